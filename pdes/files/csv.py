"""The one reader of CSV files and workbooks, and a writer of CSV that is safe in a spreadsheet.

The reader finds the delimiter, the header and the decimal mark from the file itself. Where the
file does not settle one of them it stops and says so: a guess would be a silent wrong number.
"""

import codecs
import csv
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pdes.errors import InputError, did_you_mean
from pdes.files.atomic import WriteError, atomic_write
from pdes.files.csv_layout import FORMULA_STARTS, SAMPLE_ROWS, Row, find_table
from pdes.files.numerals import COMMA, POINT, proven_mark, spell
from pdes.files.text import FilePath, as_windows_1252, decode, is_legacy, read_bytes
from pdes.files.workbook import find_sheet, is_workbook


@dataclass(frozen=True)
class Table:
    """A CSV file's cells, trimmed. Without a header, the columns are named "1", "2" and so on."""

    name: str
    columns: list[str]
    rows: list[list[str]]
    lines: list[int]
    has_header: bool
    delimiter: str
    is_legacy: bool  # then its letters outside ASCII can be told apart, but may be the wrong ones
    row_word: str = "line"

    def where(self, row: int) -> str:
        """Return the file and line of a row, to begin a message with."""
        return f"{self.name}, {self.row_word} {self.lines[row]}"

    def find(self, *names: str) -> str | None:
        """Return the column that has one of these names, whatever its case."""
        for name in names:
            for column in sorted(self.columns, key=lambda column: column != name):
                if column.casefold() == name.casefold():
                    return column
        return None

    def texts(self, column: str) -> list[str]:
        """Return a column's cells as they stand."""
        found = self.find(column)
        if found is None:
            hint = did_you_mean(column, self.columns) if self.has_header else " It has no header."
            raise InputError(f"{self.name}: there is no column {column!r}.{hint}")
        index = self.columns.index(found)
        return [row[index] for row in self.rows]

    def values(self, column: str) -> list[str]:
        """Return a column's cells, those that are numbers spelt as Python spells them."""
        cells = self.texts(column)
        mark = self._decimal_mark(cells)
        values = [spell(cell, mark) or cell for cell in cells]
        for row, value in enumerate(values if self.is_legacy else ()):
            if not value.isascii():
                raise InputError(
                    f"{self.where(row)}: column {column!r} may hold {value!r}, but the file does "
                    "not say which encoding it has. Save it as UTF-8."
                )
        return values

    def numbers(self, column: str, *, blank: float | None = None) -> list[float]:
        """Return a column of numbers. An empty cell is an error, unless `blank` stands for it."""
        cells = self.texts(column)
        mark = self._decimal_mark(cells)
        numbers = []
        for row, cell in enumerate(cells):
            if spelt := spell(cell, mark):
                numbers.append(float(spelt))
            elif not cell and blank is not None:
                numbers.append(blank)
            else:
                problem = f"holds {cell!r}, which is not a number" if cell else "is empty"
                raise InputError(f"{self.where(row)}: column {column!r} {problem}.")
        return numbers

    def _decimal_mark(self, cells: list[str]) -> str:
        if self.delimiter != ";" and not any(COMMA in cell for cell in cells):
            others = (cell for row in self.rows[:SAMPLE_ROWS] for cell in row if COMMA in cell)
            if COMMA not in map(proven_mark, others):
                return POINT
        proofs: dict[str, int] = {}
        for row, cell in enumerate(cells):
            if mark := proven_mark(cell):
                proofs.setdefault(mark, row)
        if len(proofs) > 1:
            first, second = proofs.values()
            raise InputError(
                f"{self.where(second)}: {cells[second]!r} and {cells[first]!r} on line "
                f"{self.lines[first]} have different decimal marks. Use one throughout."
            )
        return next(iter(proofs), None) or self._mark_of_other_columns(cells)

    def _mark_of_other_columns(self, cells: list[str]) -> str:
        for row, cell in enumerate(cells):
            if spell(cell, POINT) == spell(cell, COMMA):
                continue
            marks = {mark for other in self.rows for text in other if (mark := proven_mark(text))}
            if len(marks) == 1:
                return marks.pop()
            whole, fraction = sorted((spell(cell, POINT) or "", spell(cell, COMMA) or ""), key=len)
            raise InputError(
                f"{self.where(row)}: {cell!r} could mean {whole} or {fraction}, and no other "
                f"number in the file settles it. Write {whole} or {fraction}0."
            )
        return POINT


def read_table(path: FilePath, *, expect: Collection[str] = (), sheet: str | None = None) -> Table:
    """Read a CSV file, or a workbook's `sheet`. Columns to `expect` help to find the header."""
    name, data = str(path), read_bytes(path)
    if in_workbook := is_workbook(data):
        sheet, rows = find_sheet(data, name, expect, sheet)
        name, delimiter, legacy = f"{name}, sheet {sheet}", "", False
    elif sheet is not None:
        raise InputError(f"{name}: only an .xlsx workbook has a `sheet`.")
    else:
        legacy = is_legacy(data)
        text = decode(data, name=name, declared="latin-1" if legacy else None)
        delimiter, rows = find_table(as_windows_1252(text) if legacy else text, name, expect)
    has_header = rows[0].is_words or rows[0].names(expect)
    if has_header:
        header, rows = rows[0], rows[1:]
        if not rows:
            raise InputError(f"{name}, line {header.line}: there are no rows below the header.")
    else:
        header = Row(rows[0].line, [""] * len(rows[0].cells))
        rows[0] = rows[0]._replace(blanks_above=0)
    columns = _name_columns(header, rows, name)
    if len(columns) == 1:
        rows = list(_with_blanks(rows))
    return Table(
        name=name,
        columns=list(columns),
        rows=[[_cell(row, index) for index in columns.values()] for row in rows],
        lines=[row.line for row in rows],
        has_header=has_header,
        delimiter=delimiter,
        is_legacy=legacy,
        row_word="row" if in_workbook else "line",
    )


def write_table(path: FilePath, columns: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a CSV file. Text that a spreadsheet would run as a formula gets an apostrophe."""
    try:
        with atomic_write(Path(path)) as file:
            # Without the byte-order mark, Excel reads accents in the local code page.
            writer = csv.writer(codecs.getwriter("utf-8-sig")(file))
            writer.writerow(map(_as_text, columns))
            writer.writerows(map(_as_text, row) for row in rows)
    except WriteError as error:
        raise InputError(f"{path}: cannot be written: {error.reason}.") from None


def _as_text(value: object) -> object:
    if isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_STARTS):
        return f"'{value}"
    return value


def _with_blanks(rows: list[Row]) -> Iterator[Row]:
    """In one column, a blank row is how a spreadsheet saves an empty cell."""
    for row in rows:
        yield from (Row(line, []) for line in range(row.line - row.blanks_above, row.line))
        yield row


def _cell(row: Row, index: int) -> str:
    return row.cells[index] if index < len(row.cells) else ""


def _name_columns(header: Row, rows: list[Row], name: str) -> dict[str, int]:
    """Map each column's name to its position, leaving out those that are wholly empty."""
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise InputError(
                f"{name}, line {row.line}: {len(row.cells)} cells, but line {header.line} has "
                f"{len(header.cells)}. Put quotation marks round a cell that holds the delimiter."
            )
    columns: dict[str, int] = {}
    for index, title in enumerate(header.cells):
        if title in columns:
            raise InputError(f"{name}, line {header.line}: two columns are named {title!r}.")
        if title or any(_cell(row, index) for row in rows):
            columns[title or str(index + 1)] = index
    return columns
