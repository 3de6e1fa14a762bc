"""Lists of edges with a form of their own: Matrix Market, TNTP and Rocketfuel's maps."""

import re

import numpy as np

from pdes.errors import InputError
from pdes.files.graphs.arrow_columns import choose_ends, graph_of_table, plain_name
from pdes.files.graphs.edge_layout import head_of
from pdes.files.graphs.graph import Ends, Graph
from pdes.files.graphs.graph_builder import GraphBuilder
from pdes.files.graphs.row_splitting import SPACES, Layout, split_rows

MAX_MATRIX_ROWS = 10**8

_BANNER = re.compile(r"^\s*%+\s*MatrixMarket(.*)", re.IGNORECASE | re.MULTILINE)
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_TNTP_COLUMNS = "init_node term_node capacity length free_flow_time b power speed toll link_type"
_ROUTER = re.compile(r"\s*(\d+)\s+@.*?->(.*?)(?:=.*)?")
_EXTERNAL_ROUTER = re.compile(r"\s*-\d+\s+=")


def read_matrix_market(name: str, text: str, ends: Ends) -> Graph:
    """Read a sparse matrix, in which an entry links its row to its column."""
    ends.refuse(name)
    banner = _BANNER.search(text)
    words = banner[1].lower().split() if banner else []
    if len(words) < 4 or words[:2] != ["matrix", "coordinate"] or words[3] not in _SYMMETRIES:
        raise InputError(
            f"{name}: expected a sparse matrix, with a first line such as '%%MatrixMarket matrix "
            f"coordinate real general', and found {' '.join(words)[:60]!r}."
        )
    rows = head_of(text).rows
    if not rows or not re.fullmatch(r"\s*\d{1,18}\s+\d{1,18}\s+\d{1,18}\s*", rows[0].text):
        raise InputError(f"{name}: the numbers of rows, columns and entries must come first.")
    size, width, entries = map(int, rows[0].text.split())
    if size != width or size > MAX_MATRIX_ROWS:
        raise InputError(
            f"{name}, line {rows[0].number}: a network's matrix is square, with at most "
            f"{MAX_MATRIX_ROWS:,} rows. This one is {size:,} by {width:,}."
        )
    # Some published files have values although they say "pattern", or the other way round.
    cells = max(len(rows[1].text.split()), 2) if len(rows) > 1 else 2
    names = ["row", "column", "value", "imaginary"][:cells]
    table, _ = split_rows(text, name, Layout(SPACES, names, rows[0].number + 1, len(names)))
    _require_count(name, entries, len(table.columns["row"]))
    ids = []
    for end in names[:2]:
        numbers = table.numbers(end)
        is_valid = (numbers >= 1) & (numbers <= size) & (numbers == numbers.round())
        for row in np.flatnonzero(~is_valid)[:1].tolist():
            problem = f"the {end} must be from 1 to {size}, not {table.cell(end, row)!r:.40}"
            raise table.error(row, problem)
        ids.append(numbers.astype(np.int32) - 1)
    graph = Graph(name, size, ids[0], ids[1], words[3] == "general", table.without(*names[:2]))
    graph.node_names = lambda: range(1, size + 1)
    graph.why_one_way = "The matrix is 'general', so its links are one-way." * (
        words[3] == "general"
    )
    return graph


def read_tntp(name: str, text: str, ends: Ends) -> Graph:
    """Read a road network's file of one-way links, `*_net.tntp`."""
    head = head_of(text, "~#")
    stated = re.search(r"<NUMBER OF LINKS>\s*(\d{1,18})", text[:100_000], re.IGNORECASE)
    rows = [row for row in head.rows if not row.text.lstrip().startswith("<")]
    if not stated or not rows:
        raise InputError(
            f"{name}: this TNTP file has no links. Give the network's file, *_net.tntp, which has "
            "<NUMBER OF LINKS>."
        )
    width = len(rows[0].text.replace(";", " ").split())
    names = [*_TNTP_COLUMNS.split(), *map(str, range(11, width + 1))][: max(width, 2)]
    for line in head.comments:
        titles = [title.strip() for title in line.text.strip("~; \t").split("\t") if title.strip()]
        if line.number < rows[0].number and len(set(titles)) == width:
            # A title that only respells the usual one gives way to it.
            pairs = list(zip(titles, names, strict=True))
            names[2:] = [n if plain_name(t).startswith(plain_name(n)) else t for t, n in pairs[2:]]
    layout = Layout(SPACES, names, rows[0].number, 2, comment_marks="~#")
    table, _ = split_rows(text.replace(";", " "), name, layout)
    _require_count(name, int(stated[1]), len(table.columns[names[0]]))
    graph = graph_of_table(table, choose_ends(table, ends), one_way=True)
    graph.why_one_way = "TNTP's links are one-way."
    graph.notes.append("TNTP's units differ from file to file.")
    return graph


def read_rocketfuel_map(name: str, text: str, ends: Ends) -> Graph:
    """Read a `.cch` file, in which each line has a router and its neighbours."""
    ends.refuse(name)
    builder, external = GraphBuilder(name), 0
    neighbours: list[tuple[str, str]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip() or line.lstrip().startswith("#") or _EXTERNAL_ROUTER.match(line):
            continue
        place, router = f"line {number}", _ROUTER.fullmatch(line)
        if router is None or re.sub(r"<\d+>|\{-?\d+\}|\s", "", router[2]):
            raise InputError(
                f"{name}, {place}: expected 'id @place ... -> <id> <id> ... =name', and found "
                f"{line[:40]!r}."
            )
        builder.add_node(router[1], {}, place)
        external += router[2].count("{")
        for neighbour in re.findall(r"<(\d+)>", router[2]):
            builder.add_edge(router[1], neighbour, None, {}, place)
            neighbours.append((neighbour, place))
    for neighbour, place in neighbours:
        if neighbour not in builder:
            builder.add_node(neighbour, {}, place)
    graph = builder.build()
    graph.notes += [f"Links to other providers are left out ({external:,})."] * bool(external)
    return graph


def _require_count(name: str, stated: int, found: int) -> None:
    if stated != found:
        raise InputError(
            f"{name}: the file says that it has {stated:,} links, but it has {found:,}. It may "
            "have been cut short; if not, correct that number."
        )


# By suffix: what marks the format in a file's first comment or first other line, and its reader.
FORMATS = {
    ".mtx": (_BANNER, read_matrix_market),
    ".tntp": (re.compile(r"^\s*(~\s|<NUMBER OF \w+>)", re.IGNORECASE | re.MULTILINE), read_tntp),
    ".cch": (re.compile(r"^\s*(\d+\s+@.*->|-\d+\s+=\S+\s+r\d)", re.MULTILINE), read_rocketfuel_map),
}
