"""Parts: the Parquet files in which each rank keeps its own tables, records and log.

A part never changes once it has its name, and no other run gives a file that name. So a checkpoint
and a result can share one by a hard link, and a reader finds its own part or none.
"""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.errors import InputError
from pdes.files.atomic import atomic_write, make_folder, naming_failure, sync_folder

RECORDS, TABLES = "records", "tables"
ORDER = ("_depth", "_minus_priority", "_sender", "_count")
"""With the time, these columns give the order of events, which merges the rows of several ranks."""

Table = Any  # PyArrow's, which is imported only by runs that store something.


class Part(NamedTuple):
    name: str  # Its path within the folder: KIND/SERIAL-RANK-TOKEN.parquet.
    rows: int | None  # Format 1 kept neither this nor the size.
    size: int | None

    @property
    def kind(self) -> str:
        return self.name.rpartition("/")[0]

    @property
    def serial_and_rank(self) -> tuple[int, int]:
        serial, rank, _ = self.name.rpartition("/")[2].split("-")
        return int(serial), int(rank)


class PartWriter:
    def __init__(
        self, folder: Path, kind: str, serial: int, rank: int, token: str, schema: Any
    ) -> None:
        import pyarrow.parquet as pq

        self.name, self.schema = f"{kind}/{serial:06}-{rank}-{token}.parquet", schema
        self._path, self._rows = folder / self.name, 0
        # Dictionaries cost numbers more time than they save space.
        texts = [field.name for field in schema if field.type == "string"]
        with naming_failure(self._path), ExitStack() as stack:
            make_folder(self._path.parent)
            file = stack.enter_context(atomic_write(self._path, token))
            self._writer = stack.enter_context(
                pq.ParquetWriter(file, schema, use_dictionary=texts, write_page_checksum=True)
            )
            self._stack = stack.pop_all()

    def write(self, table: Table) -> None:
        with naming_failure(self._path), ExitStack() as on_failure:
            on_failure.callback(self.abandon)
            self._writer.write_table(table)
            on_failure.pop_all()
        self._rows += len(table)

    def close(self) -> Part:
        with naming_failure(self._path):
            self._stack.close()
            return Part(self.name, self._rows, self._path.stat().st_size)

    def abandon(self) -> None:
        with suppress(Exception), self._stack:
            raise InterruptedError
        self._writer.is_open = False  # Or it would try again to close when it is collected.


def arrow_array(values: NDArray[Any]) -> Any:
    """Return an array of numbers as Arrow's. `pyarrow.array` would first import pandas."""
    import pyarrow as pa

    data = np.packbits(values, bitorder="little") if values.dtype == bool else values
    buffers = [None, pa.py_buffer(np.ascontiguousarray(data))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def arrow_texts(texts: Sequence[str | None]) -> Any:
    import pyarrow as pa

    encoded = [(text or "").encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)])
    if offsets[-1] >= 2**31:
        return pa.array(texts, pa.string())
    valid = np.packbits(np.array([text is not None for text in texts], bool), bitorder="little")
    buffers = [valid, offsets.astype(np.int32), b"".join(encoded)]
    return pa.Array.from_buffers(pa.string(), len(texts), list(map(pa.py_buffer, buffers)))


def arrow_table(columns: dict[str, Any]) -> Table:
    """Return a table of Arrow's arrays, or of NumPy's that hold numbers or text."""
    import pyarrow as pa

    def array(values: Any) -> Any:
        if not isinstance(values, np.ndarray):
            return values
        return arrow_texts(values.tolist()) if values.dtype == object else arrow_array(values)

    return pa.Table.from_arrays(list(map(array, columns.values())), list(columns))


def share(part: Part, source: Path, target: Path, token: str) -> None:
    """Give a part to another folder: by a hard link if that can be made, or else as a copy."""
    old, new = source / part.name, target / part.name
    with naming_failure(new):
        make_folder(new.parent)
        if new.exists():
            return
        try:
            os.link(old, new)
            sync_folder(new.parent)
        except OSError:
            with old.open("rb") as original, atomic_write(new, token) as copy:
                shutil.copyfileobj(original, copy)


def problem_with(path: Path, part: Part) -> str | None:
    """Say what is plainly wrong with a part's file, without reading it."""
    try:
        size = path.stat().st_size
    except OSError as error:
        return str(error.strerror)
    return None if part.size in (None, size) else f"it has {size:,} bytes, not {part.size:,}"


@contextmanager
def opened(path: Path, part: Part, contents: Any = None) -> Iterator[Any]:
    """Open a part, from its `contents` if those are at hand. Any damage is an `InputError`."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        if contents is None and (problem := problem_with(path, part)):
            raise OSError(problem)
        with path.open("rb") if contents is None else pa.BufferReader(contents) as source:
            file = pq.ParquetFile(source, page_checksum_verification=True)
            if part.rows not in (None, file.metadata.num_rows):
                raise OSError(f"it has {file.metadata.num_rows:,} rows, not {part.rows:,}")
            yield file
    except (OSError, UnicodeError, pa.ArrowException) as error:
        raise InputError(f"{path} is missing or damaged: {str(error).strip()}") from None


def read_batches(path: Path, part: Part) -> Iterator[Table]:
    with opened(path, part) as file:
        for number in range(file.num_row_groups):
            yield file.read_row_group(number)


def read_rows(file: Any, columns: list[str], id_column: str, lps: range | None) -> Table:
    """Read some columns of the rows of some LPs, and skip the row groups that have none."""
    if lps is None:
        return file.read(columns)
    paths = [file.schema.column(number).path for number in range(len(file.schema))]
    position, groups = paths.index(id_column), []
    for number in range(file.num_row_groups):
        known = file.metadata.row_group(number).column(position).statistics
        if not (known and known.has_min_max) or (known.max >= lps.start and known.min < lps.stop):
            groups.append(number)
    table = file.read_row_groups(groups, columns)
    ids = table[id_column].to_numpy()
    chosen = (lps.start <= ids) & (ids < lps.stop)
    return table if chosen.all() else table.filter(arrow_array(chosen))
