"""The sheets of an .xlsx workbook, as the rows of text that a CSV file would give."""

import io
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator
from datetime import datetime, time, timedelta

from pdes.errors import InputError, did_you_mean
from pdes.files.csv_layout import SAMPLE_ROWS, Row, below_titles, filled_rows
from pdes.files.text import LARGEST_FILE

_LARGEST_UNPACKED = 4 * LARGEST_FILE


def is_workbook(data: bytes) -> bool:
    """Say whether a file's contents are an .xlsx workbook, whatever its name."""
    return data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data


def find_sheet(
    data: bytes, name: str, expect: Collection[str], sheet: str | None
) -> tuple[str, list[Row]]:
    """Return the sheet that holds the table, and its rows that are not blank from the header."""
    sheets = _read_sheets(data, name, sheet)
    filled = {title: rows for title, rows in sheets.items() if rows}
    if not filled:
        raise InputError(f"{name}: the {'sheet' if sheet else 'workbook'} is empty.")
    tables = [title for title, rows in filled.items() if sum(r.has_number for r in rows) > 1]
    named = [
        title
        for title, rows in filled.items()
        if any(row.names(expect) for row in rows[:SAMPLE_ROWS])
    ]
    choices = [title for title in named if title in tables] or named or tables or list(filled)
    if len(choices) > 1:
        raise InputError(f"{name}: set `sheet` to one of {', '.join(choices)}.")
    return choices[0], below_titles(filled[choices[0]], name, expect)


def _read_sheets(data: bytes, name: str, sheet: str | None) -> dict[str, list[Row]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _LARGEST_UNPACKED:
                raise InputError(f"{name}: unpacks to over {_LARGEST_UNPACKED // 2**20} MiB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            if sheet is not None and sheet not in book.sheetnames:
                hint = did_you_mean(sheet, book.sheetnames)
                raise InputError(f"{name}: there is no sheet {sheet!r}.{hint}")
            found = {}
            for each in book.worksheets:
                if each.title == sheet or (sheet is None and each.sheet_state == "visible"):
                    each.reset_dimensions()  # some programs state too small a range
                    found[each.title] = _rows(each.iter_rows(values_only=True), book.epoch)
            return found
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{name}: the workbook is damaged: {error}") from None


def _rows(values: Iterable[Iterable[object]], epoch: datetime) -> list[Row]:
    def numbered() -> Iterator[tuple[int, list[str]]]:
        for line, row in enumerate(values, start=1):
            yield line, [cell_text(_as_duration(value, epoch)) for value in row]

    rows = list(filled_rows(numbered()))
    width = max((i + 1 for row in rows for i, cell in enumerate(row.cells) if cell), default=0)
    return [row._replace(cells=(row.cells + [""] * width)[:width]) for row in rows]


def _as_duration(value: object, epoch: datetime) -> object:
    """A duration of over a day, in a cell formatted as a clock, comes as a date of about 1900."""
    if isinstance(value, datetime) and value.year <= 1904:
        from openpyxl.utils.datetime import to_excel

        return timedelta(milliseconds=round(to_excel(value, epoch) * 86_400_000))  # type: ignore[no-untyped-call]
    return value


def cell_text(value: object) -> str:
    """Spell a typed value so that the readers of text cannot mistake it."""
    if value is None:
        return ""
    if isinstance(value, datetime | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        rest = (datetime.min + timedelta(0, value.seconds, value.microseconds)).time()
        return f"{value.days} days {rest}"
    text = str(value)
    # 1.234 could be read as a thousand and more, and 1.2340 cannot.
    return text + "0" if isinstance(value, float) and text[-4:-3] == "." else text
