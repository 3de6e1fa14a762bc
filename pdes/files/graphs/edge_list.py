"""An edge list in text: CSV, or as SNAP, KONECT, CAIDA, Rocketfuel or NetworkX write one.

The contents decide the format, since all of these are published as `.txt`.
"""

import ast
import csv
import io
import re
from pathlib import Path
from typing import Any

from pdes.errors import InputError
from pdes.files.compression import format_suffix
from pdes.files.graphs.arrow_columns import ArrowColumns, choose_ends, graph_of_table
from pdes.files.graphs.comment_headers import doubts_about_ends
from pdes.files.graphs.edge_layout import Head, find_layout, head_of
from pdes.files.graphs.graph import Ends, Graph, RecordColumns
from pdes.files.graphs.published_formats import FORMATS
from pdes.files.graphs.row_splitting import split_rows
from pdes.files.text import as_windows_1252, decode, is_legacy
from pdes.files.workbook import find_sheet, is_workbook

# SNAP's "# Directed graph ..." and KONECT's "% asym ...", and their opposites.
_DIRECTION = re.compile(r"\s*(?:#\s*(?:un)?directed graph|%\s*(?:a?sym|bip))\b", re.IGNORECASE)
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")


def read_edge_list(name: str, data: bytes, ends: Ends) -> Graph:
    """Read an edge list. The columns besides its two ends are the edges' attributes."""
    text = _text(name, data, ends)
    head = head_of(text)
    first_lines = "\n".join(line.text for line in sorted([*head.comments[:1], *head.rows[:1]]))
    for suffix, (sign, read) in FORMATS.items():
        if sign.search(first_lines) or (head.rows and suffix == format_suffix(name)):
            return read(name, text, ends)
    layout, has_header = find_layout(head, name, ends)
    table, comments = split_rows(text, name, layout)
    del text
    if table.lines is None or not len(table.lines):
        but = ", but for comments, which begin with # or %" * bool(comments)
        raise InputError(
            f"{name}, line {layout.first_line - 1}: there are no rows below the header{but}."
        )
    notes: list[str] = []
    doubts = [] if has_header or ends != Ends() else doubts_about_ends(head.comments, table)
    if not has_header:
        table, notes = _without_header(table, ends)
        ends = Ends(ends.source or "1", ends.target or "2")
    one_way = None
    if declared := _declared_direction(head, layout.first_line):
        if "bip" in declared.lower():
            raise InputError(f"{name}: this is a bipartite graph, whose two sides share their ids.")
        one_way = not re.search(r"undirected|\bsym", declared, re.IGNORECASE)
    graph = graph_of_table(table, choose_ends(table, ends), one_way)
    graph.notes += notes
    if graph.one_way is True:
        graph.why_one_way = f"The file says {declared!r}, so its links are one-way."
    graph.warnings += doubts
    if comments:
        graph.notes.append(
            f"Lines among the rows that begin with # or % are comments ({comments:,})."
        )
    if layout.last_takes_rest:
        graph.edges = RecordColumns(_dictionaries(table, "3"), table.place)
    elif not has_header:
        graph.warnings += _counts_warning(table, graph)
        graph.units = {"delay": "ms"}  # Only Rocketfuel's latencies have that column.
    return graph


def _text(name: str, data: bytes, ends: Ends) -> str:
    if not is_workbook(data):
        legacy = is_legacy(data)
        text = decode(data, name=name, declared="latin-1" if legacy else None)
        return as_windows_1252(text) if legacy else text
    _, rows = find_sheet(data, name, (ends.source or "source", ends.target or "target"), None)
    written, done = io.StringIO(), 0
    for row in rows:
        written.write("\n" * (row.line - done - 1))
        cells = (cell.replace("\n", " ") for cell in row.cells)
        csv.writer(written, lineterminator="\n").writerow(cells)
        done = row.line
    return written.getvalue()


def _declared_direction(head: Head, first_line: int) -> str | None:
    above = (line for line in head.comments if line.number < first_line)
    matches = (_DIRECTION.match(line.text) for line in above)
    return next((match[0].strip() for match in matches if match), None)


def _without_header(table: ArrowColumns, ends: Ends) -> tuple[ArrowColumns, list[str]]:
    """Check and name the columns, and say how they were taken."""
    names, count = table.names, len(table.columns["1"])
    is_square = 2 < count == len(names) and ends == Ends()
    if is_square and not any(table.cell(n, row).strip("0.") for row, n in enumerate(names)):
        raise InputError(
            f"{table.file}: this looks like an adjacency matrix. Give a row for each edge, or if "
            "it has that, --set source_from=1."
        )
    note = (
        f"The file has no header: column {ends.source or 1} is taken as each link's source, and "
        f"column {ends.target or 2} as its target."
    )
    is_rocketfuel = len(names) == 3 and format_suffix(table.file) == ".intra"
    if is_rocketfuel and "latencies" in Path(table.file).name.lower():
        columns = dict(zip(("1", "2", "delay"), table.columns.values(), strict=True))
        return ArrowColumns(table.file, columns, table.lines, table.delimiter), [note]
    if table.delimiter == "|" and len(names) > 2 and table.cell("3", 0) in ("-1", "0", "1", "2"):
        note += " CAIDA's relations are not used: routes are shortest paths, whatever the policy."
        return table.without(*names[2:]) if ends == Ends() else table, [note]
    return table, [note]


def _counts_warning(table: ArrowColumns, graph: Graph) -> list[str]:
    """Some lists begin with their numbers of nodes and edges, which look just like an edge."""
    nodes, edges = (table.cell(column, 0) for column in "12")
    if not re.fullmatch(r"\d{1,18} \d{1,18}", f"{nodes} {edges}") or len(graph.source) < 4:
        return []
    counts_edges = int(edges) == len(graph.source) - 1 and int(nodes) >= graph.size - 2
    stands_apart = min(graph.source[1:].min(), graph.target[1:].min()) > 1
    if not (counts_edges or (stands_apart and int(nodes) == graph.size - 2)):
        return []
    return [
        f"The first row, {nodes} {edges}, is taken as a link. If it counts the nodes and the "
        "edges, begin it with #."
    ]


def _dictionaries(table: ArrowColumns, column: str) -> list[dict[Any, Any]]:
    """Read the attributes as NetworkX's `write_edgelist` gives them."""
    texts, parsed = table.columns[column].to_pylist(), {}
    for row, text in enumerate(texts):
        if text not in parsed:
            try:
                parsed[text] = dict(ast.literal_eval(_NUMPY_SCALAR.sub(r"\1", text.strip())))
            except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
                raise table.error(row, f"expected a dictionary, not {text!r:.40}") from None
    return [parsed[text] for text in texts]
