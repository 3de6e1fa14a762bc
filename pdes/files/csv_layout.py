"""Find the table in a CSV file's text: its delimiter, its rows, and the titles above it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import islice, pairwise
from typing import NamedTuple

from pdes.errors import InputError
from pdes.files.numerals import COMMA, is_number
from pdes.files.time_cells import split_time

SAMPLE_ROWS = 200
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

# The comma comes last: it also turns up inside the numbers of files that use the others.
_DELIMITERS = "\t;|,"
_NO_DELIMITER = "\0"
_DELIMITER_HINT = re.compile(r'\s*"?sep=([,;|\t])"?[,;\t]*(?=\n)', re.IGNORECASE)
_DIGITS_AND_A_COMMA = re.compile(r"[-+]?[\d.]+(,\d+([eE][-+]?\d+)?)?")
_SPOILT_NUMBER = re.compile(
    r"(about|approx\.?|ca\.?|[-+<>~=$€£])? ?\.?\d.*|#(n/a|[\w/]+[!?])|n/?a|nan|null|none|[-?]",
    re.IGNORECASE,
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    blanks_above: int = 0

    @property
    def filled(self) -> int:
        """The number of cells that are not empty."""
        return sum(map(bool, self.cells))

    @property
    def has_number(self) -> bool:
        """Whether a cell holds a number, a time or a date."""
        return any(map(is_number, self.cells)) or any(map(split_time, self.cells))

    def names(self, expect: Collection[str]) -> bool:
        """Say whether the row holds an expected name. A number stands for a column's position."""
        expected = {column.casefold() for column in expect if not column.isdigit()}
        return any(cell.casefold() in expected for cell in self.cells)

    @property
    def is_words(self) -> bool:
        """Whether the row could be a header or a title. "1.5 s" and "N/A" are bad data."""
        words = (cell for cell in self.cells if cell and not _SPOILT_NUMBER.fullmatch(cell))
        return not self.has_number and any(words)


def find_table(text: str, name: str, expect: Collection[str]) -> tuple[str, list[Row]]:
    """Return the delimiter, and the rows that are not blank from the header down."""
    if hint := _DELIMITER_HINT.match(text):
        delimiter, text = hint[1], "\n" * hint[0].count("\n") + text[hint.end() :]
    else:
        delimiter = _find_delimiter(text, name)
    rows = list(filled_rows(_split(text, delimiter, name)))
    if not rows:
        raise InputError(f"{name}: the file is empty.")
    return delimiter, below_titles(rows, name, expect)


def below_titles(rows: list[Row], name: str, expect: Collection[str]) -> list[Row]:
    """Return the rows from the header down."""
    return rows[_count_titles(rows[:SAMPLE_ROWS], name, expect) :]


def filled_rows(records: Iterable[tuple[int, list[str]]]) -> Iterator[Row]:
    """Trim the cells of numbered lines, and leave out the lines that are blank."""
    blanks = 0
    for line, cells in records:
        if any(trimmed := [_trim(cell) for cell in cells]):
            yield Row(line, trimmed, blanks)
            blanks = 0
        else:
            blanks += 1


def _split(text: str, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text).readlines()
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if reader.line_num > done + 1:
                # A stray quotation mark swallows the rows below it, so here be strict.
                record = lines[done : reader.line_num]
                next(csv.reader(record, reader.dialect, strict=True))
            yield done + 1, cells
            done = reader.line_num
    except csv.Error:
        raise InputError(
            f"{name}, line {done + 1}: a quotation mark opens here and does not close, or a cell "
            f"has more than {csv.field_size_limit():,} characters."
        ) from None


def _trim(cell: str) -> str:
    cell = cell.strip().strip("\u200b\ufeff")
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(FORMULA_STARTS) else cell


def _find_delimiter(text: str, name: str) -> str:
    lines = list(islice(filter(str.strip, io.StringIO(text)), SAMPLE_ROWS))
    delimiter = next((option for option in _DELIMITERS if _divides(option, lines)), COMMA)
    if delimiter == COMMA and _is_one_column(lines, name):
        return _NO_DELIMITER
    return delimiter


def _divides(delimiter: str, lines: list[str]) -> bool:
    """Say whether the delimiter splits most rows, or, below many titles, the last two alike."""
    try:
        widths = list(map(len, csv.reader(lines, delimiter=delimiter, skipinitialspace=True)))
    except csv.Error:
        return False
    if 2 * sum(width > 1 for width in widths) > len(widths):
        return True
    split = [line for line, width in zip(lines, widths, strict=False) if width > 1]
    # The first of them would be the header. If it has commas, these are cells that hold a ";".
    return len(widths) > 1 and widths[-1] == widths[-2] > 1 and COMMA not in split[0]


def _is_one_column(lines: list[str], name: str) -> bool:
    """Tell one column with decimal commas from two columns of whole numbers."""
    lines = [line.strip() for line in lines if line.strip(", \n")]
    if len(lines) > 2 and all(map(split_time, lines[-2:])) and not re.search(r",\S", lines[0]):
        return not any(COMMA in line and not split_time(line) for line in lines)  # "Jan 5, 2026"
    first = next((i for i, line in enumerate(lines) if _DIGITS_AND_A_COMMA.fullmatch(line)), None)
    if first is None or not all(is_number(line) for line in lines[first:]):
        return False
    if first > 0:
        return COMMA not in lines[first - 1] and '"' not in lines[first - 1]
    if all(COMMA in line for line in lines):
        raise InputError(
            f"{name}: {lines[0]!r} could be two columns or one number with a decimal comma. "
            "Add a header line that names the columns."
        )
    return True


def _count_titles(rows: list[Row], name: str, expect: Collection[str]) -> int:
    """Count the rows above the header, or above the data if there is no header."""
    for index, row in enumerate(rows):
        if row.names(expect):
            return index
    if preamble := _count_preamble(rows):
        return preamble
    last_words = max(next((i for i, row in enumerate(rows) if not row.is_words), 0) - 1, 0)
    if all(row.filled == 1 for row in rows[last_words:]):
        if not any(row.has_number for row in rows[last_words:]):
            return 0
        if last_words > 0:
            _check_lone_header(rows[last_words - 1], rows[last_words], name)
        return last_words
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    for index, (row, below) in enumerate(pairwise(rows)):
        is_odd = row.filled == 1 or len(row.cells) != width or row.cells[0].startswith("#")
        # An odd row straight above the data is a header that lacks a name, and no title.
        if not (is_odd and (below.is_words or _is_remark(below, rows[index + 2 :]))):
            return index
    return 0


def _check_lone_header(above: Row, row: Row, name: str) -> None:
    """In one column, a title over the header looks just like the header over a bad value."""
    title, header = (next(filter(None, each.cells)) for each in (above, row))
    if not row.blanks_above and not title.startswith("#"):
        raise InputError(
            f"{name}, line {row.line}: {header!r} is either a value that is not a number, or "
            f"the header below the title {title!r}. If it is the header, name it as the column, "
            "or leave a blank line above it."
        )


def _is_remark(row: Row, rest: list[Row]) -> bool:
    """Say whether a row is a short one, such as a date, with a wider header still to come."""
    return bool(rest) and rest[0].is_words and rest[0].filled > row.filled


def _count_preamble(rows: list[Row]) -> int:
    """Count the rows that a blank line sets apart from a header with numbers straight below."""
    for index in range(1, len(rows) - 1):
        above, row, below = rows[index - 1 : index + 2]
        if is_number(above.cells[0]):
            break
        heads_numbers = row.is_words and below.has_number and not below.blanks_above
        if heads_numbers and row.blanks_above and row.filled >= below.filled:
            return index
        if above.is_words and row.has_number and above.filled >= row.filled:
            break
    return 0
