"""Finding an edge list's delimiter and header from its first lines."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pdes.errors import InputError
from pdes.files.csv_layout import SAMPLE_ROWS
from pdes.files.graphs.arrow_columns import end_columns
from pdes.files.graphs.comment_headers import titles_in
from pdes.files.graphs.graph import Ends
from pdes.files.graphs.row_splitting import SPACES, Layout, cells_of, is_comment
from pdes.files.numerals import is_number

_DELIMITERS = "\t;|,"
_DELIMITER_HINT = re.compile(r'"?sep=([,;|\t])"?[,;\t]*', re.IGNORECASE)
_NETWORKX_ROW = re.compile(r"[^{]+?([\s,;|])\s*\{.*\}\s*")
_QUOTED_COMMENT = re.compile(r'^"(#[^"]*)"[,;\t"]*$')  # As a spreadsheet saves it.
_ROCKETFUEL_NAME = re.compile(r",\+[A-Za-z]")


class Line(NamedTuple):
    number: int
    text: str


class Head(NamedTuple):
    """The lines at the top of a file that are not blank."""

    comments: list[Line]
    rows: list[Line]


def head_of(text: str, marks: str = "#%") -> Head:
    head = Head([], [])
    for number, match in enumerate(re.finditer(r"[^\n]*\n|[^\n]+", text), 1):
        if len(head.rows) == SAMPLE_ROWS:
            break
        line = _QUOTED_COMMENT.sub(r"\1", match[0].rstrip("\n"))
        if is_comment(line, marks):
            head.comments.append(Line(number, line))
        elif line.strip().strip(f' "{_DELIMITERS}'):
            head.rows.append(Line(number, line))
    return head


def find_layout(head: Head, name: str, ends: Ends) -> tuple[Layout, bool]:
    """Return the layout, and whether the file names its columns."""
    rows, delimiters = head.rows, _DELIMITERS + SPACES
    if rows and (hint := _DELIMITER_HINT.fullmatch(rows[0].text.strip(" "))):
        rows, delimiters = rows[1:], hint[1]
    if not rows:
        raise InputError(f"{name}: the file is empty{', but for comments' * bool(head.comments)}.")
    if headers := list(_headers(rows, delimiters, ends)):
        *_, line, delimiter = min(headers)
        return _below(line, cells_of(line.text, delimiter), delimiter, name), True
    if match := _NETWORKX_ROW.fullmatch(rows[0].text):
        delimiter = SPACES if match[1].isspace() and match[1] != "\t" else match[1]
        return Layout(delimiter, ["1", "2", "3"], rows[0].number, 3, last_takes_rest=True), False
    delimiter = delimiters if len(delimiters) == 1 else _delimiter([row.text for row in rows])
    cells = [cells_of(row.text, delimiter) for row in rows]
    for line in reversed([each for each in head.comments if each.number < rows[0].number]):
        if titles := titles_in(line.text, delimiter, len(cells[0]), _named_only(ends)):
            return _below(line, titles, delimiter, name), True
    if _is_header(cells, delimiter, ends):
        return _below(rows[0], cells[0], delimiter, name), True
    width = max((index + 1 for index, cell in enumerate(cells[0]) if cell), default=0)
    width = width if delimiter == SPACES else len(cells[0])
    if width < 2:
        raise InputError(
            f"{name}, line {rows[0].number}: expected a source and a target, and found "
            f"{rows[0].text[:40]!r}. Begin a line that is no edge with #."
        )
    # Rows of several lengths may be an adjacency list, whose links would be lost.
    return Layout(delimiter, [str(n + 1) for n in range(width)], rows[0].number, width), False


def _named_only(ends: Ends) -> Ends:
    return Ends(*(None if str(end).isdecimal() else end for end in ends))


def _headers(
    rows: list[Line], delimiters: str, ends: Ends
) -> Iterator[tuple[bool, int, Line, str]]:
    """Yield the lines that name both ends, each with how much else is to be preferred."""
    ends = _named_only(ends)
    for delimiter in delimiters:
        for index, line in enumerate(rows):
            if not re.search(r"[^\W\d]", line.text):
                continue
            titles = cells_of(line.text, delimiter)
            for rank, *_ in end_columns(titles, ends):
                above, below = (
                    cells_of(rows[n].text, delimiter) if 0 <= n < len(rows) else []
                    for n in (index - 1, index + 1)
                )
                # A title, such as "Links from A to B", has the words but not the rows' shape.
                fits = delimiter != SPACES or not below or 0 <= len(titles) - len(below) <= 1
                # Below another whole row, these may be nodes that happen to have such names.
                is_edge = len(above) == len(titles) and all(above)
                if fits and not (is_edge and (rank > 0 or delimiter == SPACES)):
                    yield delimiter == SPACES, rank, line, delimiter
                break


def _below(header: Line, titles: list[str], delimiter: str, name: str) -> Layout:
    width = len(titles)
    while not titles[-1]:
        titles = titles[:-1]
    spare = width - len(titles) if delimiter != SPACES else 0
    names = [title or str(n + 1) for n, title in enumerate([*titles, *[""] * spare])]
    for title in titles:
        if title and titles.count(title) > 1:
            raise InputError(f"{name}, line {header.number}: two columns are named {title!r}.")
    names = [each + "'" * names[:n].count(each) for n, each in enumerate(names)]
    # Between spaces an empty cell leaves no trace, so only a lone attribute may be left out.
    least = len(names) if delimiter == SPACES and len(names) > 3 else 0
    return Layout(delimiter, names, header.number + 1, least)


def _delimiter(lines: list[str]) -> str:
    """Choose one for rows that have no known header."""
    found = next((d for d in _DELIMITERS if 2 * sum(d in line for line in lines) > len(lines)), "")
    words = [line.split() for line in lines]
    if found == "\t":
        # Tabs may be mixed with spaces, or doubled to line the columns up.
        pairs = [cells_of(line, found)[:2] for line in lines]
        numeric = all(is_number(word) for each in words for word in each[:2])
        if all(len(pair) == 2 and all(pair) for pair in pairs) and not (
            numeric and any(" " in "".join(pair) for pair in pairs)
        ):
            return found
        return SPACES if len({len(each) for each in words}) == 1 else found
    if found == ",":
        names = any("," in "".join(each[:2]) for each in words)
        decimals = all(is_number(word) for each in words for word in each if "," in word)
        spaced = all(len(each) > 2 for each in words)
        if spaced and (any(map(_ROCKETFUEL_NAME.search, lines)) or (decimals and not names)):
            return SPACES
    return found or SPACES


def _is_header(cells: list[list[str]], delimiter: str, ends: Ends) -> bool:
    """Say whether the first row, in which no known names stand, is a header after all."""
    first, below = cells[0], cells[1:]
    if any(end is not None and not str(end).isdecimal() for end in ends):
        return True
    if any(map(is_number, first)) or len(first) < 2:
        return False
    if any(row[n : n + 1] and is_number(row[n]) for row in below[:1] for n in range(len(first))):
        return True
    if any(cell in row for cell in filter(None, first) for row in below):
        return False
    # Words over other words. Spaced lists seldom have a header, and CSV files mostly do.
    return delimiter != SPACES and ends == Ends()
