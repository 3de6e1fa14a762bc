"""What a column's name says about it, and which column of a table holds the observations."""

import re

from pdes.errors import InputError
from pdes.files.bare_digits import with_separators
from pdes.files.csv import Table
from pdes.files.csv_layout import SAMPLE_ROWS
from pdes.files.numerals import is_number
from pdes.files.time_cells import split_time

_DURATION = re.compile(
    r"\b(dur|length|elapsed|gap|inter|between|wait|delay|servic|talk|handl|hold|spent|taken"
    r"|process|repair|cycle|stay|latency|lead)"
)
_INSTANT = re.compile(r"stamp|epoch|unix|\b(date|clock|start|end\b|finish|begin|created|at$|ts$)")
_ARRIVAL = re.compile(r"\barriv(ed|al|als? (time|minute|second|hour|day)s?)?( \w{1,3})?$")
_UNIT = re.compile(r"\b(s|ms|h|secs?|seconds|mins?|minutes|hrs?|hours|days)\b")
_STAMP = re.compile(r"stamp|epoch|unix")
_DAY = re.compile(r"\b(date|day|ymd|yyyymmdd)")
_BIRTH = re.compile(r"birth|\b(dob|born)\b")
_IDENTIFIER = re.compile(r"\b(id|no|nr|code|index|agent|ticket|zip|phone)$|#")


def _words(column: str) -> str:
    return " ".join(re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column).lower()))


def names_instants(column: str) -> bool:
    """Say whether a name, such as "arrival" or "service start", is one for points in time."""
    words = _words(column)
    return bool(_INSTANT.search(words) or (_ARRIVAL.search(words) and not _DURATION.search(words)))


def names_durations(column: str) -> bool:
    """Say whether a name, such as "talk time", is one for lengths of time."""
    return bool(_DURATION.search(_words(column))) and not names_instants(column)


def names_stamps(column: str) -> bool:
    """Say whether a name, such as "timestamp", is one for points in time and nothing else."""
    return (
        bool(_STAMP.search(words := _words(column)))
        and not re.search("diff|delta", words)
        and not _DURATION.search(words)
    )


def names_unit(column: str) -> bool:
    """Say whether a name, such as "wait (min)", gives the unit of its numbers."""
    return bool(_UNIT.search(_words(column)))


def names_identifiers(column: str) -> bool:
    """Say whether a name, such as "agent" or "order no", is one for labels."""
    return bool(_IDENTIFIER.search(_words(column)))


def only_column(table: Table) -> str:
    """Return the one column that can hold observations, or ask which is meant."""
    samples = {name: [c for c in table.texts(name) if c][:SAMPLE_ROWS] for name in table.columns}
    choices = [name for name, cells in samples.items() if _may_hold_values(cells)] or table.columns
    # Beside a measurement, a column of dates only says when it was taken.
    undated = [name for name in choices if not all(map(_is_date, samples[name]))]
    if len(undated) == 1 and _is_measurement(undated[0], samples[undated[0]]):
        return undated[0]
    if len(choices) > 1:
        raise InputError(f"{table.name}: choose a column with --column: {', '.join(choices)}.")
    return choices[0]


def date_columns(table: Table) -> dict[str, list[str]]:
    """Return the columns of dates with no time of day, other than dates of birth."""
    found = {}
    for name in table.columns:
        texts = table.texts(name)
        if _DAY.search(_words(name)):
            texts = [with_separators(text) or text for text in texts]
        cells = [split_time(text) for text in texts[:SAMPLE_ROWS] if text]
        is_dates = cells and all(cell and cell.date and not cell.time for cell in cells)
        if is_dates and not _BIRTH.search(_words(name)):
            found[name] = texts
    return found


def _may_hold_values(cells: list[str]) -> bool:
    like_values = sum(cell[0].isdigit() or split_time(cell) is not None for cell in cells)
    return any(map(is_number, cells)) or 2 * like_values > len(cells)


def _is_date(text: str) -> bool:
    return (cell := split_time(text)) is not None and bool(cell.date)


def _is_measurement(column: str, cells: list[str]) -> bool:
    if names_identifiers(column):
        return False
    is_named = names_durations(column) or names_unit(column)
    return is_named or not all(map(str.isdigit, cells))
