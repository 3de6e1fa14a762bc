"""A table of edges in PyArrow's columns, and the graph that it stands for."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pdes.errors import InputError
from pdes.files.csv import Table
from pdes.files.csv_layout import FORMULA_STARTS, SAMPLE_ROWS
from pdes.files.graphs.graph import Ends, Graph, Ids, as_number, find_column
from pdes.files.graphs.stray_rows import NamedEdges
from pdes.files.numerals import COMMA, proven_mark

# What the two ends are called, in lower case and without punctuation. The first pair found counts.
_END_NAMES = re.findall(
    r"(\w+)/(\w+)",
    "source/target src/dst src/tgt src/dest source/destination source/dest from/to "
    "origin/destination fromnodeid/tonodeid fromnode/tonode initnode/termnode sourceid/targetid "
    "srcid/dstid node1/node2 id1/id2 numericid1/numericid2",
)
_DIRECTION_COLUMNS = {
    "type": {"directed": True, "undirected": False},  # Gephi's
    **dict.fromkeys(
        ("directed", "oneway"),
        dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0"), False),
    ),
}
_ROWS_FOR_DECIMAL_MARK = 20_000


@dataclass
class ArrowColumns:
    """`Columns` of text, from a file with this `delimiter`, or of any of Arrow's types."""

    file: str
    columns: dict[str, Any]
    lines: NDArray[Any] | None = None
    delimiter: str = ""

    def __post_init__(self) -> None:
        self.names = list(self.columns)

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def cell(self, name: str, row: int) -> Any:
        value = self.columns[name][row].as_py()
        return value.strip() if isinstance(value, str) else value

    def sample(self, name: str, count: int) -> list[Any]:
        return list(self.columns[name][:count].to_pylist())

    def numbers(self, name: str, count: int | None = None) -> NDArray[np.float64]:
        column = self.columns[name][:count]
        kind = column.type
        if pa.types.is_duration(kind):
            per_second: int = 1000 ** ("s", "ms", "us", "ns").index(kind.unit)
            return _floats(column.cast(pa.int64())) / per_second
        if pa.types.is_integer(kind) or pa.types.is_floating(kind):
            return _floats(column)
        if not _is_text(column):
            return np.array([as_number(value) for value in column.to_pylist()], float)
        column = pc.utf8_trim_whitespace(column)
        cells = (cell for row in self._rows(SAMPLE_ROWS) for cell in row if COMMA in cell)
        if self.delimiter != ";" and COMMA not in map(proven_mark, cells):
            try:
                is_blank = pc.is_in(column, pa.array(["", "NA"], column.type))
                return _floats(pc.if_else(is_blank, None, column))
            except pa.ArrowInvalid:
                pass
        return self._spreadsheet_numbers(name, column.fill_null(""))

    def _rows(self, count: int) -> list[list[str]]:
        texts = (each[:count] for each in self.columns.values() if _is_text(each))
        rows = zip(*(each.to_pylist() for each in texts), strict=True)
        return [[(cell or "").strip() for cell in row] for row in rows]

    def _spreadsheet_numbers(self, name: str, column: Any) -> NDArray[np.float64]:
        """Read each different text once, with the other columns to show the decimal mark."""
        codes, texts = _encoded(column)
        firsts = _first_mentions(codes, len(texts))
        others = [cell for row in self._rows(_ROWS_FOR_DECIMAL_MARK) for cell in row]
        rows = [[text] for text in texts.to_pylist()]
        rows[0] += others
        lines = (firsts + 1 if self.lines is None else self.lines[firsts]).tolist()
        table = Table(self.file, [name], rows, lines, True, self.delimiter, False)
        return np.array([as_number(value) for value in table.values(name)], float)[codes]

    def without(self, *names: str) -> "ArrowColumns":
        return replace(self, columns={k: v for k, v in self.columns.items() if k not in names})

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.file}, {self.place(row)}: {problem}.")


def _is_text(column: Any) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def _floats(column: Any) -> NDArray[np.float64]:
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(), np.float64)


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def end_columns(names: Sequence[str], ends: Ends) -> Iterator[tuple[int, int, int]]:
    """Yield each way to find the ends among some names: its rank, and their two positions."""
    plain, folded = list(map(plain_name, names)), [name.casefold() for name in names]
    for rank, pair in enumerate(_END_NAMES):
        found = []
        for usual, given in zip(pair, ends, strict=True):
            name = usual if given is None else str(given).strip().casefold()
            among = folded if name in folded or given is not None else plain
            found += [among.index(name)] if name in among else []
        if len(found) == 2:
            yield rank, found[0], found[1]


def choose_ends(table: ArrowColumns, ends: Ends) -> tuple[str, str]:
    """Return the columns of the source and the target."""
    names, given = table.names, []
    for end, name in zip(Ends._fields, ends, strict=True):
        if str(name).isdecimal() and str(name) not in names and 0 < int(str(name)) <= len(names):
            name = names[int(str(name)) - 1]
        given.append(name if name is None else find_column(names, name, f"{end}_from", table.file))
    for _, source, target in end_columns(names, Ends(*given)):
        if source == target:
            raise InputError(f"{table.file}: {names[source]!r} is both the source and the target.")
        return names[source], names[target]
    raise InputError(
        f"{table.file}: the header must name 'source' and 'target', but it has "
        f"{', '.join(map(repr, names[:12]))}. Or name the two columns with --set source_from=NAME "
        "--set target_from=NAME."
    )


def graph_of_table(table: ArrowColumns, ends: tuple[str, str], one_way: bool | None) -> Graph:
    """Number the nodes in the order of first mention. The other columns are attributes."""
    count = len(table.columns[ends[0]])
    codes, names = _node_codes(table, ends)
    source, target = codes[:count], codes[count:]
    firsts = [_first_mentions(each, len(names)) for each in (source, target)]
    order = np.argsort(np.minimum(2 * firsts[0], 2 * firsts[1] + 1))
    number = np.empty(len(names), np.int32)
    number[order] = np.arange(len(names))
    graph = Graph(table.file, len(names), number[source], number[target], one_way, table)
    graph.node_names = lambda: names.take(order).to_pylist()
    if _is_text(names):
        graph.warnings += NamedEdges(table, names, source, target).check(ends, order)
    used = list(ends)
    for name in table.names:
        if (
            name not in ends
            and (directions := _directions(table, name, graph.warnings)) is not None
        ):
            graph.one_way, used = directions, [*ends, name]
            graph.why_one_way = f"The column {name!r} says which links are one-way."
    graph.edges = table.without(*used)
    return graph


def _encoded(column: Any) -> tuple[Ids, Any]:
    """Return a code for each cell, and the cell of each code."""
    chunks = column.dictionary_encode().chunks
    if not chunks:
        return np.empty(0, np.int32), pa.array([], column.type)
    return np.concatenate([each.indices.to_numpy() for each in chunks]), chunks[-1].dictionary


def _first_mentions(codes: Ids, size: int) -> NDArray[np.int64]:
    firsts = np.full(size, len(codes), np.int32)
    np.minimum.at(firsts, codes, np.arange(len(codes), dtype=np.int32))
    return firsts.astype(np.int64)


def _node_codes(table: ArrowColumns, ends: tuple[str, str]) -> tuple[Ids, Any]:
    """Code all the sources and then all the targets. Also return the name of each code."""
    columns = [table.columns[end] for end in ends]
    for end, column in zip(Ends._fields, columns, strict=True):
        if column.null_count:
            raise table.error(pc.index(column.is_null(), True).as_py(), f"the {end} is empty")
    if columns[0].type != columns[1].type or not pa.types.is_integer(columns[0].type):
        try:
            columns = [column.cast(pa.string()) for column in columns]
        except pa.ArrowException:
            raise InputError(f"{table.file}: nodes must be named by text or numbers.") from None
    codes, names = _encoded(
        pa.chunked_array(columns[0].chunks + columns[1].chunks, columns[0].type)
    )
    if not _is_text(names):
        return codes, names
    untidy = pc.match_substring_regex(names, r"^[\s']|\s$|[^ -~]|^-?\d+[.,eE]")
    if not untidy.true_count:
        return codes, names
    mark = "," if table.delimiter == ";" else r"\."
    whole = re.compile(rf"-?(\d+({mark}0*|\.0)|\d({mark}\d+)?[eE]\+\d\d)", re.ASCII)
    tidy = [_tidy(name, whole) for name in names.filter(untidy).to_pylist()]
    names = pc.replace_with_mask(names, untidy, pa.array(tidy, names.type))
    merged, names = _encoded(pa.chunked_array([names]))
    return merged[codes], names


def _tidy(name: str, whole: re.Pattern[str]) -> str:
    name = name.strip().strip("\u200b\ufeff")
    if name[:1] == "'" and name[1:].startswith(FORMULA_STARTS):
        name = name[1:]
    # A column with a gap in it is saved as floats, and R writes 100000 as 1e+05.
    if whole.fullmatch(name) and (number := Decimal(name.replace(",", "."))) == int(number):
        return str(int(number))
    return unicodedata.normalize("NFC", name)  # An accent can be stored in two ways.


def _directions(table: ArrowColumns, name: str, warnings: list[str]) -> NDArray[np.bool_] | None:
    """Return which edges are one-way, if this column says so."""
    meanings, column = _DIRECTION_COLUMNS.get(plain_name(name)), table.columns[name]
    if meanings is None or pa.types.is_nested(column.type):
        return None
    codes, texts = _encoded(column.cast(pa.string()).fill_null(""))
    words = [text.strip().lower() for text in texts.to_pylist()]
    if not meanings.keys() & words:
        return None
    if odd := [word for word in words if word and word not in meanings]:
        warnings.append(
            f"The column {name!r} may say which links are one-way, but it is not used, since "
            f"{odd[0]!r:.40} is none of {', '.join(meanings)}."
        )
        return None
    return np.array([meanings.get(word, False) for word in words], bool)[codes]
