"""Who sends to whom, as users list it: demand matrices and lists of flows."""

import math
import os
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdes.errors import InputError, did_you_mean
from pdes.files.csv import Table, read_table
from pdes.files.numerals import is_number
from pdes.files.text import FilePath
from pdes.models.network.interconnect.fabric import Fabric, Ids

Floats = NDArray[np.float64]
Where = Callable[[int], str]
Demands = tuple[Ids, Ids, Floats, Where]

_SOURCE = ("source", "src", "from", "origin")
_DESTINATION = ("destination", "target", "dst", "dest", "to")
_DEMAND = ("demand", "weight", "rate", "value", "traffic", "volume")
_BYTES, _START = ("bytes", "size"), ("start", "start_time", "time")
_FLOW_COLUMNS = ("source", "destination", "bytes", "start")
_FLOW = np.dtype(list(zip(_FLOW_COLUMNS, ("i8", "i8", "i8", "f8"), strict=True)))
_LIST_COLUMNS = 3
_MAX_BYTES = 2**53
_MAX_NAMES_COMPARED = 10_000


def _spelling(name: object) -> str:
    """Spell 2, "2" and "2.0" alike, as a spreadsheet may turn one into another."""
    whole, point, zeros = (text := unicodedata.normalize("NFC", str(name).strip())).partition(".")
    return whole if point and whole.lstrip("-").isdigit() and not zeros.strip("0") else text


class Endpoints:
    """The numbers of endpoints, by what users call them."""

    def __init__(self, fabric: Fabric) -> None:
        self._fabric = fabric

    @cached_property
    def _by_name(self) -> dict[str, int] | None:
        if (names := self._fabric.names()) is None:
            return None
        exact = {str(name): number for number, name in enumerate(names)}
        if len(exact) < len(names):
            raise InputError("Two nodes have names that are spelt alike, so no list can name them.")
        return {_spelling(name): number for name, number in exact.items()} | exact

    def find(self, name: object) -> int | None:
        text = _spelling(name)
        if self._by_name is not None:
            return self._by_name.get(str(name), self._by_name.get(text))
        is_valid = text.isascii() and text.isdigit() and len(text) < 20
        return int(text) if is_valid and int(text) < self._fabric.endpoints else None

    def number(self, name: object, where: str) -> int:
        if (found := self.find(name)) is not None:
            return found
        if self._by_name is None:
            hint = f" They are numbered from 0 to {self._fabric.endpoints - 1:,}."
        else:
            hint = did_you_mean(str(name), list(self._by_name)[:_MAX_NAMES_COMPARED])
        raise InputError(f"{where}: there is no endpoint {name!r}.{hint}")

    def in_order(self, where: str) -> Ids:
        """Return those of a matrix's rows if it has no names, unless numbered nodes raise doubt."""
        names = [_spelling(name) for name in self._fabric.names() or ()]
        if all(map(str.isdecimal, names)) and sorted(names, key=int) != names:
            raise InputError(
                f"{where}: the graph's nodes are numbered, but do not come in that order, so a "
                "matrix needs their names above it and on its left."
            )
        return np.arange(self._fabric.endpoints)

    def numbers(self, names: Iterable[object], where: Where) -> Ids:
        found = []
        for row, name in enumerate(names):
            number = self.find(name)
            found.append(self.number(name, where(row)) if number is None else number)
        return np.array(found, np.int64)


def read_demands(given: Any, fabric: Fabric, *, both_ways: bool) -> tuple[Ids, Ids, Floats]:
    """Return the source, destination and size of each demand above 0."""
    endpoints = Endpoints(fabric)
    if isinstance(given, str | os.PathLike):
        sources, destinations, demands, where = _demands_in(_table_in(given), fabric, endpoints)
    elif hasattr(given, "columns") and hasattr(given, "stack"):  # A DataFrame, with its labels.
        return read_demands(given.stack().dropna().to_dict(), fabric, both_ways=both_ways)
    elif isinstance(given, Mapping):
        pairs = list(given)
        if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
            raise InputError("A dict of demands has keys of the form (source, destination).")
        where = lambda row: f"demands[{pairs[row]!r}]"  # noqa: E731
        sources, destinations = (
            endpoints.numbers((p[end] for p in pairs), where) for end in (0, 1)
        )
        demands = _floats(list(given.values()), "demands")
    else:
        size, square_array = fabric.endpoints, _floats(given, "demands")
        if square_array.shape != (size, size):
            raise InputError(
                f"An array of demands has a row and a column for each of {size:,} endpoints, not "
                f"the shape {square_array.shape}."
            )
        sources, destinations = endpoints.in_order("demands")[np.array(square_array.nonzero())]
        demands = square_array[sources, destinations]
        where = lambda row: f"demands[{sources[row]}, {destinations[row]}]"  # noqa: E731
    _require(np.isfinite(demands) & (demands >= 0), where, "a demand is a finite number, 0 or more")
    kept = np.flatnonzero(demands > 0)
    _require_routes(fabric, sources[kept], destinations[kept], both_ways, lambda i: where(kept[i]))
    return sources[kept], destinations[kept], demands[kept]


def _table_in(path: FilePath) -> Table:
    """Read a CSV file or a workbook, or else columns that spaces set apart."""
    table = read_table(path, expect=(*_SOURCE, *_DESTINATION))
    if len(table.columns) > 1:
        return table
    texts = [(0, table.columns[0])] * table.has_header
    texts += [(line, row[0]) for line, row in zip(table.lines, table.rows, strict=True)]
    header, lines, rows = None, [], list[list[str]]()
    for line, text in texts:
        cells = text.lstrip("#%").split()
        if (
            not rows
            and {*_SOURCE} & (words := {*map(str.casefold, cells)})
            and {*_DESTINATION} & words
        ):
            header = cells
        elif cells and not text.startswith(("#", "%")):
            lines.append(line or table.lines[0] - 1)
            rows.append(cells)
    if not rows:
        raise InputError(f"{table.name} has no rows.")
    columns = header or [str(number + 1) for number in range(len(rows[0]))]
    table = replace(table, columns=columns, rows=rows, lines=lines, has_header=header is not None)
    is_whole = np.array([len(row) == len(columns) for row in rows])
    _require(is_whole, table.where, f"each row must have {len(columns)} values")
    return table


def _demands_in(table: Table, fabric: Fabric, endpoints: Endpoints) -> Demands:
    """Tell a list from a matrix, which may have names above it, and on its left too."""
    if table.find(*_SOURCE) and table.find(*_DESTINATION):
        return _listed_in(table, endpoints)
    size, width, first = fabric.endpoints, len(table.columns), table.rows[0]
    if table.has_header:
        above, body = table.columns, table
    else:
        above, body = first, replace(table, rows=table.rows[1:], lines=table.lines[1:])
    # Without a header, numbers alone can be read in several ways. A diagonal of zeros decides.
    is_plain = not table.has_header and all(map(is_number, filter(None, first)))
    may_be_list = is_plain and width == _LIST_COLUMNS
    if is_plain and len(table.rows) == width and (first[0] or width == size):
        if may_be_list and _has_empty_diagonal(table) != (width == size):
            raise InputError(
                f"{table.name} could be a matrix or a list. Give a list the header "
                f"source,destination,demand, or a matrix {size:,} rows and zeros on its diagonal."
            )
        if width == size:
            every = endpoints.in_order(table.name)
            return _matrix_in(table, every, every, table.columns)
    heads = [endpoints.find(name) for name in above]
    if len(body.rows) == width == size and {*heads} == {*range(size)}:
        if not may_be_list or _has_empty_diagonal(body):
            return _matrix_in(body, np.array(heads), np.array(heads), body.columns)
    elif table.has_header or (
        heads[0] is None and not is_number(first[0]) and None not in heads[1:]
    ):
        columns = endpoints.numbers(above[1:], lambda _: f"{table.name}, header of a matrix")
        rows = endpoints.numbers(body.texts(body.columns[0]), body.where)
        return _matrix_in(body, rows, columns, body.columns[1:])
    if width != _LIST_COLUMNS:
        raise InputError(
            f"{table.name} must be a list with the columns source, destination and demand, or a "
            f"matrix with a row and a column for each of the {size:,} endpoints."
        )
    return _listed_in(table, endpoints)


def _has_empty_diagonal(table: Table) -> bool:
    return not any(table.numbers(name, blank=0.0)[row] for row, name in enumerate(table.columns))


def _listed_in(table: Table, endpoints: Endpoints) -> Demands:
    sources, destinations, others = _ends_in(table, endpoints)
    column = table.find(*_DEMAND) or (others[0] if len(others) == 1 else None)
    if column is None and others:
        raise InputError(f"{table.name}: name one of the columns {', '.join(others)} `demand`.")
    demands = np.array(table.numbers(column)) if column else np.ones(len(sources))
    return sources, destinations, demands, table.where


def _matrix_in(table: Table, sources: Ids, destinations: Ids, columns: list[str]) -> Demands:
    cells = np.array([table.numbers(column, blank=0.0) for column in columns]).T
    row, column = np.nonzero(cells)
    return sources[row], destinations[column], cells[row, column], lambda at: table.where(row[at])


def _ends_in(table: Table, endpoints: Endpoints) -> tuple[Ids, Ids, list[str]]:
    """Return a list's sources and destinations, and the names of its other columns."""
    named = table.find(*_SOURCE), table.find(*_DESTINATION)
    ends = [name for name in named if name] if table.has_header else table.columns[:2]
    if len(ends) < 2:
        raise InputError(f"{table.name} needs the columns `source` and `destination`.")
    sources, destinations = (endpoints.numbers(table.texts(end), table.where) for end in ends)
    return sources, destinations, [name for name in table.columns if name not in ends]


def read_flows(given: Any, fabric: Fabric) -> NDArray[Any]:
    """Return rows of `ListedFlow`, in the order of their sources."""
    endpoints, where = Endpoints(fabric), _in_list
    if isinstance(given, str | os.PathLike):
        table = _table_in(given)
        sources, destinations, others = _ends_in(table, endpoints)
        named = table.find(*_BYTES), table.find(*_START)
        size, start = named if table.has_header else (*others, None, None)[:2]
        if (
            size is None
            or (start is None and len(others) > 1)
            or (len(others) > 2 and not table.has_header)
        ):
            raise InputError(
                f"{table.name} needs the columns source, destination, bytes and start, in seconds. "
                "Without `start`, it may have no other."
            )
        sizes, where = np.array(table.numbers(size)), table.where
        starts = np.array(table.numbers(start)) if start else np.zeros(len(sizes))
    else:
        rows = _flow_rows(given)
        sources, destinations = (endpoints.numbers((r[end] for r in rows), where) for end in (0, 1))
        sizes = _floats([row[2] for row in rows], "flows")
        starts = _floats([row[3] if len(row) > 3 else 0.0 for row in rows], "flows")
    is_whole = (sizes >= 1) & (sizes <= _MAX_BYTES) & (sizes == np.floor(sizes))
    _require(is_whole, where, "a flow has a whole number of bytes, 1 or more")
    _require((starts >= 0) & (starts < math.inf), where, "a flow starts at a time of 0 or more")
    _require(sources != destinations, where, "a flow goes from one endpoint to another")
    _require_routes(fabric, sources, destinations, True, where)
    flows = np.rec.fromarrays([sources, destinations, sizes, starts], dtype=_FLOW).view(
        _FLOW, np.ndarray
    )
    return flows[sources.argsort(kind="stable")]


def _in_list(row: int) -> str:
    return f"flows[{row}]"


def _flow_rows(given: Any) -> list[Sequence[Any]]:
    if hasattr(given, "itertuples"):
        if missing := [name for name in _FLOW_COLUMNS[:_LIST_COLUMNS] if name not in given.columns]:
            raise InputError(f"The table of flows needs a column {missing[0]!r}.")
        given = given[[name for name in _FLOW_COLUMNS if name in given]].itertuples(index=False)
    rows = list(given) if isinstance(given, Iterable) else []
    is_row = (isinstance(row, tuple | list | np.ndarray) and len(row) in (3, 4) for row in rows)
    if not rows or not all(is_row):
        raise InputError("flows is a file, or a list of (source, destination, bytes, start).")
    return rows


def _floats(values: Any, name: str) -> Floats:
    try:
        return np.array(values.toarray() if hasattr(values, "toarray") else values, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} holds something that is not a number.") from None


def _require(holds: NDArray[np.bool_], where: Where, rule: str) -> None:
    for row in np.flatnonzero(~holds)[:1].tolist():
        raise InputError(f"{where(row)}: {rule}.")


def _require_routes(
    fabric: Fabric, sources: Ids, destinations: Ids, both_ways: bool, where: Where
) -> None:
    _require(~fabric.unreachable(sources, destinations), where, "no route leads to the destination")
    if both_ways:
        rule = "no route leads back from the destination, for the acknowledgements"
        _require(~fabric.unreachable(destinations, sources), where, rule)
