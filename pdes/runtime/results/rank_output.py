"""The records and log of one rank: kept in memory, or streamed to parts as they commit."""

from collections.abc import Iterator
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.compiler.row_formats import parsed
from pdes.errors import RunError
from pdes.files.atomic import WriteError
from pdes.kernel.output_spool import Rows
from pdes.runtime.results.parts import ORDER, RECORDS, Part, PartWriter, Table, arrow_table
from pdes.runtime.stats.columns import Columns, plain_values

LOG, LOG_FILE = "log-by-rank", "log.txt"
_ARROW_TYPES = {
    "float": "double",
    "int": "int64",
    "bool": "bool",
    "str": "string",
    "bytes": "binary",
}

Layouts = dict[str, list[str]]  # The columns of each kind of record.


class Chunk(NamedTuple):
    """Some rows of one kind of record."""

    name: str
    columns: Columns  # The time and the LP come first.
    order: Columns
    types: dict[str, str | None]  # What the columns of Python objects are annotated with.


def _members(about: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, member in about["members"]:
        if isinstance(member, dict) and "record" in member:
            yield from _members(member, f"{prefix}{name}.")
        else:
            yield prefix + name, member


def with_time_and_lp(keys: NDArray[Any], columns: Columns) -> Columns:
    """Lead with the event's time and LP, under other names if the record has those."""
    leading = {"time": keys["time"].copy(), "lp": keys["lp"].astype(np.int64)}
    return {
        f"event.{name}" if name in columns else name: v for name, v in leading.items()
    } | columns


def _order_of(keys: NDArray[Any]) -> Columns:
    return {name: keys[name.removeprefix("_")].copy() for name in ORDER}


def _decoded(channel: str, rows: Rows) -> Iterator[Chunk]:
    if channel == "object":
        # Two classes of one name are kept apart here, to be refused by their columns.
        kinds = [(name, *values) for name, values, _ in rows.data]
        for kind in dict.fromkeys(kinds):
            own = rows.where(np.array([each == kind for each in kinds]))
            fields = {
                name: np.fromiter((row[1][name] for row in own.data), object, len(own.data))
                for name in kind[1:]
            }
            types = dict(zip(fields, own.data[0][2], strict=True))
            yield Chunk(kind[0], with_time_and_lp(own.keys, fields), _order_of(own.keys), types)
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
    yield Chunk(about["record"], with_time_and_lp(rows.keys, columns), _order_of(rows.keys), {})


def joined_layouts(left: Layouts, right: Layouts) -> Layouts:
    """Return the layouts of both. A name that has two is given none."""
    return left | {name: own if left.get(name, own) == own else [] for name, own in right.items()}


def require_one_layout(layouts: Layouts) -> None:
    for name in (name for name, columns in layouts.items() if not columns):
        raise RunError(f"Two different records are both named {name}. Rename one.")


def _table_of(chunk: Chunk) -> Table:
    """Return a chunk for Parquet. A type comes from the values, so that none is ever cut to fit."""
    import pyarrow as pa

    columns: dict[str, Any] = chunk.columns | chunk.order
    for name, annotated in chunk.types.items():
        values = [each.name if isinstance(each, Enum) else each for each in columns[name]]
        try:
            columns[name] = pa.array(values)
        except (pa.ArrowException, OverflowError, UnicodeError) as error:
            raise RunError(f"Parquet cannot hold the records {chunk.name}: {error}") from None
        if annotated and pa.types.is_null(columns[name].type):
            columns[name] = columns[name].cast(_ARROW_TYPES[annotated])
    return arrow_table(columns)


class RankOutput:
    """A write that fails ends all writing, and is kept as `failure` while the run goes on."""

    def __init__(self, rank: int, folder: Path | None, token: str, room: int, alone: bool) -> None:
        self.rank, self.folder, self._token, self._room = rank, folder, token, room
        self._alone = alone
        self.chunks: dict[str, list[Columns]] = {}
        self.layouts: Layouts = {}
        self.parts: list[Part] = []
        self.serial = 0
        self.failure: WriteError | None = None
        self._writers: dict[str, PartWriter] = {}

    def add_records(self, channel: str, rows: Rows) -> None:
        for chunk in _decoded(channel, rows):
            self.layouts = joined_layouts(self.layouts, {chunk.name: list(chunk.columns)})
            require_one_layout(self.layouts)
            if self.folder is not None:
                self.write(f"{RECORDS}/{chunk.name}", _table_of(chunk))
                continue
            kept = chunk.columns if self._alone else chunk.columns | chunk.order
            self.chunks.setdefault(chunk.name, []).append(kept)
            self._room -= sum(column.nbytes for column in chunk.columns.values())
            if self._room < 0:
                raise RunError(
                    "The records have outgrown max_memory. Raise it (--max-memory), or give a "
                    "single run out= (--out) to stream them to disk."
                )

    def add_log(self, lines: Rows) -> None:
        if self.folder is not None:
            columns = with_time_and_lp(lines.keys, {"line": lines.data})
            self.write(LOG, arrow_table(columns | _order_of(lines.keys)))

    def write(self, kind: str, table: Table) -> None:
        import pyarrow as pa

        assert self.folder is not None
        if self.failure is not None:
            return
        try:
            if kind in self._writers and self._writers[kind].schema != table.schema:
                table = _widened(table, self._writers[kind].schema)
                if self._writers[kind].schema != table.schema:
                    self.parts.append(self._writers.pop(kind).close())
            if kind not in self._writers:
                place = self.folder, kind, self.serial, self.rank, self._token
                self._writers[kind], self.serial = PartWriter(*place, table.schema), self.serial + 1
            self._writers[kind].write(table)
        except WriteError as error:
            self._give_up(error)
        except pa.ArrowException as error:
            raise RunError(f"Parquet cannot hold the {kind}: {error}") from None

    def close_parts(self) -> None:
        """Make all that has been written durable. What follows goes into new parts."""
        try:
            while self._writers:
                self.parts.append(self._writers.popitem()[1].close())
        except WriteError as error:
            self._give_up(error)

    def _give_up(self, error: WriteError) -> None:
        self.failure = error
        while self._writers:
            self._writers.popitem()[1].abandon()


def _widened(table: Table, schema: Any) -> Table:
    """Return a table with the types that hold both its values and a schema's, if there are any."""
    import pyarrow as pa

    try:
        return table.cast(pa.unify_schemas([schema, table.schema], promote_options="permissive"))
    except (pa.ArrowException, ValueError):
        return table
