"""The rows that handlers record: kept in memory, or streamed to Parquet as they commit."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pdes.compiler.row_formats import parsed
from pdes.errors import InputError, RunError, did_you_mean
from pdes.kernel.output_spool import Rows
from pdes.kernel.state_arrays import leaves
from pdes.model.structs.shapes import shape_of
from pdes.runtime.results.final_state import Columns
from pdes.runtime.stats.columns import plain_values

if TYPE_CHECKING:
    import pandas as pd


def _members(about: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, member in about["members"]:
        if isinstance(member, dict) and "record" in member:
            yield from _members(member, f"{prefix}{name}.")
        else:
            yield prefix + name, member


def _with_keys(keys: NDArray[Any], columns: Columns) -> Columns:
    """Lead with the event's time and LP, under other names if the record has those."""
    leading = {"time": keys["time"], "lp": keys["lp"].astype(np.int64)}
    return {
        f"event.{name}" if name in columns else name: v for name, v in leading.items()
    } | columns


def decoded(channel: str, rows: Rows) -> Iterator[tuple[str, Columns]]:
    """Yield the name and columns of each kind of record in a channel."""
    if channel == "object":
        for title in dict.fromkeys(name for name, _ in rows.data):
            own = rows.where(np.array([name == title for name, _ in rows.data]))
            fields = {
                name: np.fromiter((values[name] for _, values in own.data), object, len(own.data))
                for name in own.data[0][1]
            }
            yield title, _with_keys(own.keys, fields)
        return
    about, columns = parsed(channel)["row"], {}
    for words, (name, member) in zip(rows.data.T, _members(about), strict=True):
        if isinstance(member, dict):
            labels = {value: label for value, label, _ in member["enum"]}
            columns[name] = np.array(
                [labels.get(word, str(word)) for word in words.tolist()], object
            )
        else:
            columns[name] = plain_values(member, words.copy())
    yield about["record"], _with_keys(rows.keys, columns)


def empty_frame(record: type) -> "pd.DataFrame":
    """Return the table of a record class of which a run wrote no row."""
    import pandas as pd

    shape = shape_of(record)
    names = [leaf.path for leaf in leaves(shape)] or record._fields  # type: ignore[attr-defined]
    keys = np.empty(0, [("time", float), ("lp", int)])
    return pd.DataFrame(_with_keys(keys, dict.fromkeys(names, np.empty(0))))


class Records:
    """With a folder, each kind is in files `NAME.PART.parquet`. A checkpoint starts a new part."""

    def __init__(self, folder: Path | None, most_bytes: int = 0) -> None:
        self.folder, self.room, self.part = folder, most_bytes, 0
        self._chunks: dict[str, list[Columns]] = {}
        self._writers: dict[str, Any] = {}
        self._layouts: dict[str, list[str]] = {}

    def add(self, name: str, columns: Columns) -> None:
        if self._layouts.setdefault(name, list(columns)) != list(columns):
            raise RunError(f"Two different records are both named {name}. Rename one.")
        if self.folder is not None:
            self._write(self.folder, name, columns)
            return
        self._chunks.setdefault(name, []).append(columns)
        self.room -= sum(column.nbytes for column in columns.values())
        if self.room < 0:
            raise RunError(
                "The records have outgrown max_memory. Give out= (--out) to stream them to disk."
            )

    def _write(self, folder: Path, name: str, columns: Columns) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        writer = self._writers.get(name)
        try:
            table = pa.table(columns, schema=writer and writer.schema)
        except (pa.ArrowException, OverflowError) as error:
            raise RunError(f"Parquet cannot hold the records {name}: {error}") from None
        if writer is None:
            folder.mkdir(parents=True, exist_ok=True)
            path = folder / f"{name}.{self.part:06}.parquet"
            writer = self._writers[name] = pq.ParquetWriter(path, table.schema)
        writer.write_table(table)

    def close_part(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()
        self.part += 1

    def resume(self, earlier: Path, parts: int) -> None:
        """Carry on after the `parts` that an interrupted run had written by its checkpoint."""
        assert self.folder is not None
        self.part, earlier, self.folder = parts, earlier.resolve(), self.folder.resolve()
        for path in earlier.glob("*.parquet"):
            if int(path.suffixes[-2][1:]) >= parts and earlier == self.folder:
                path.unlink()
            elif int(path.suffixes[-2][1:]) < parts and earlier != self.folder:
                self.folder.mkdir(parents=True, exist_ok=True)
                shutil.copy(path, self.folder)

    def names(self) -> list[str]:
        files = self.folder.glob("*.parquet") if self.folder else ()
        return sorted({*self._chunks, *(path.name.partition(".")[0] for path in files)})

    def frame(self, name: str) -> "pd.DataFrame":
        import pandas as pd

        if name not in (names := self.names()):
            raise InputError(f"The run recorded no {name!r}.{did_you_mean(name, names)}")
        if self.folder is None:
            frames = [pd.DataFrame(chunk).infer_objects() for chunk in self._chunks[name]]
        else:
            frames = [
                pd.read_parquet(path) for path in sorted(self.folder.glob(f"{name}.*.parquet"))
            ]
        return pd.concat(frames, ignore_index=True)
