"""Cutting millions of lines into columns with PyArrow, and keeping each row's line number.

PyArrow's own CSV reader knows neither comments nor runs of spaces, and loses the lines' numbers.
"""

import csv
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pdes.errors import InputError
from pdes.files.graphs.arrow_columns import ArrowColumns

SPACES = " "
"""As a delimiter: any run of spaces and tabs."""

_CHARACTERS_AT_A_TIME = 2**22
_SPREADSHEET_ERROR = r"#(N/A|[A-Z/0]+[!?])"
_PLAINLY_QUOTED = r'^\s*"[^"]*"\s*$'


class Layout(NamedTuple):
    delimiter: str
    names: list[str]  # A column without a name is known by its number, from 1.
    first_line: int  # Of the rows, from 1.
    least_cells: int = 0
    comment_marks: str = "#%"
    last_takes_rest: bool = False


def is_comment(line: str, marks: str = "#%") -> bool:
    line = line.lstrip()
    return line.startswith(tuple(marks)) and not re.match(_SPREADSHEET_ERROR, line)


def cells_of(line: str, delimiter: str) -> list[str]:
    """Split one line, and trim its cells."""
    try:
        cells = next(csv.reader([_prepared(line, delimiter)], **_dialect(delimiter)), [])
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip().strip("\u200b\ufeff") for cell in cells]


def split_rows(text: str, name: str, layout: Layout) -> tuple[ArrowColumns, int]:
    """Return the rows as columns of text, and the number of comments among them."""
    chunks: list[list[Any]] = [[] for _ in layout.names]
    numbers, comments = [np.empty(0, np.int32)], 0
    for first, block in _blocks(text, layout.first_line):
        rows, lines, skipped = _split_by_arrow(block, layout) or _split_quoted(
            block, layout, name, first
        )
        numbers.append((lines + first).astype(np.int32))
        comments += skipped
        for column, cells in zip(chunks, _columns(rows, numbers[-1], name, layout), strict=True):
            column.append(cells)
    columns = dict(
        zip(layout.names, (pa.chunked_array(c, pa.string()) for c in chunks), strict=True)
    )
    return ArrowColumns(name, columns, np.concatenate(numbers), layout.delimiter), comments


def _blocks(text: str, line: int) -> Iterator[tuple[int, str]]:
    """Yield whole lines from one on, with the first one's number. No quoted cell is cut."""

    def line_end(position: int) -> int:
        return text.find("\n", position) + 1 or len(text)

    start = 0
    for _ in range(line - 1):
        start = line_end(start)
    while start < len(text):
        end = line_end(start + _CHARACTERS_AT_A_TIME)
        quotes = text.count('"', start, end)
        while quotes % 2 and end < min(len(text), start + 2 * _CHARACTERS_AT_A_TIME):
            quotes += text.count('"', end, end := line_end(end))
        yield line, text[start:end]
        line, start = line + text.count("\n", start, end), end


def _split_by_arrow(block: str, layout: Layout) -> tuple[Any, NDArray[Any], int] | None:
    """Return the rows, their lines from 0 and the comments' count, unless quoting is intricate."""
    delimiter = layout.delimiter
    lines = pc.split_pattern(pa.array([block], pa.string()), "\n").values
    bare = pc.utf8_trim_whitespace(lines)
    kept = pc.not_equal(pc.utf8_trim(bare, f' \t"\xa0\u200b\ufeff{delimiter}'), "")
    lines, comments = bare if delimiter == SPACES else lines, 0
    if any(mark in block for mark in layout.comment_marks):
        marked = pc.match_substring_regex(bare, f"^[{layout.comment_marks}]")
        marked = pc.and_not(marked, pc.match_substring_regex(bare, f"^{_SPREADSHEET_ERROR}"))
        kept, comments = pc.and_not(kept, marked), marked.true_count
        if delimiter == SPACES and not layout.last_takes_rest:
            lines = pc.replace_substring_regex(lines, r'\s+#(\s[^"]*)?$', "")
    lines = lines.filter(kept)
    most = len(layout.names) - 1 if layout.last_takes_rest else None
    if delimiter == SPACES:
        rows = pc.ascii_split_whitespace(lines, max_splits=most)
    else:
        rows = pc.split_pattern(lines, delimiter, max_splits=most)
    if '"' in block and not layout.last_takes_rest:
        cells = rows.values
        quoted = cells.filter(pc.match_substring(cells, '"'))
        if pc.match_substring_regex(quoted, _PLAINLY_QUOTED).false_count:
            return None
        rows = pa.ListArray.from_arrays(rows.offsets, pc.utf8_trim(cells, ' \t"'))
    return rows, np.flatnonzero(kept.to_numpy(zero_copy_only=False)), comments


def _dialect(delimiter: str) -> dict[str, Any]:
    return {"delimiter": delimiter, "skipinitialspace": True}


def _prepared(line: str, delimiter: str) -> str:
    if delimiter != SPACES:
        return line
    return re.sub(r'\s+#(\s[^"]*)?$', "", line).replace("\t", " ").strip()


def _split_quoted(
    block: str, layout: Layout, name: str, first: int
) -> tuple[Any, NDArray[Any], int]:
    rows, numbers, comments = [], [], 0
    record: list[tuple[int, str]] = []

    def lines() -> Iterator[str]:
        nonlocal comments
        for number, line in enumerate(block.split("\n")):
            if not record and is_comment(line, layout.comment_marks):
                comments += 1
                continue
            record.append((number, _prepared(line, layout.delimiter) + "\n"))
            yield record[-1][1]

    dialect = _dialect(layout.delimiter)
    try:
        for cells in csv.reader(lines(), **dialect):
            if len(record) > 1 or cells[-1:] != [cell.rstrip("\n") for cell in cells[-1:]]:
                # A stray quotation mark swallows the rows below it, so here be strict.
                next(csv.reader((line for _, line in record), strict=True, **dialect))
            if any(map(str.strip, cells)):
                rows.append(cells)
                numbers.append(record[0][0])
            record.clear()
    except csv.Error:
        raise InputError(
            f"{name}, line {first + record[0][0]}: a quotation mark opens here and does not close, "
            f"or a cell has more than {csv.field_size_limit():,} characters."
        ) from None
    return pa.array(rows, pa.list_(pa.string())), np.array(numbers, np.int32), comments


def _columns(rows: Any, lines: NDArray[Any], name: str, layout: Layout) -> Iterator[Any]:
    offsets, width = rows.offsets.to_numpy(), len(layout.names)
    starts, lengths = offsets[:-1], np.diff(offsets)
    wrong = lengths < layout.least_cells
    if (lengths > width).any():
        row_of = np.arange(len(starts)).repeat(lengths)
        beyond = np.flatnonzero(np.arange(len(row_of)) - starts[row_of] >= width)
        filled = pc.not_equal(pc.utf8_trim_whitespace(rows.values.take(beyond)), "")
        wrong[row_of[beyond[filled.to_numpy(zero_copy_only=False)]]] = True
    for row in np.flatnonzero(wrong)[:1]:
        advice = " Put quotation marks round a cell that holds the delimiter."
        advice *= int(lengths[row] > width and layout.delimiter != SPACES)
        raise InputError(
            f"{name}, line {lines[row]}: {lengths[row]} cells, but the table has {width} columns. "
            f"Each row is one edge.{advice}"
        )
    for index in range(width):
        yield rows.values.take(pa.array(starts + index, mask=lengths <= index)).fill_null("")
