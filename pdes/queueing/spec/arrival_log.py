"""A source's recorded `times`, with the dates and the other columns of the log that holds them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainValidator

from pdes.errors import InputError
from pdes.files import timestamps
from pdes.files.csv import Table
from pdes.files.observations import Floats, ReadOptions, read_column, read_observations
from pdes.files.time_cells import UNITS
from pdes.files.timestamps import Timestamps
from pdes.queueing.spec import validators
from pdes.queueing.spec.distributions import DistributionSpec, read_distribution
from pdes.queueing.spec.recorded_values import FILE_KEYS, every_row, open_log, require_times

# A number is taken for a Unix time only if it is this many times the length of its log.
_FAR = 2


@dataclass(frozen=True, eq=False)
class ArrivalLog:
    """`order` lists the table's rows by time. `tick` is the model's unit in nanoseconds."""

    table: Table | None = None
    order: NDArray[np.intp] = field(default_factory=lambda: np.arange(0))
    stamps: Timestamps | None = None  # in the order of time
    tick: int | None = None
    is_numbers: bool = False  # Unix times, which a network may also take as they stand

    def has(self, column: str) -> bool:
        return self.table is not None and self.table.find(column) is not None

    def texts(self, column: str) -> list[tuple[str, str]]:
        """Return each arrival's cell in a column, and where it stands."""
        assert self.table is not None
        self.table.values(column)  # refuses letters of an unknown code page
        cells = self.table.texts(column)
        return [(cells[row], self.table.where(row)) for row in self.order.tolist()]

    def lengths(self, column: str, *, may_be_empty: bool) -> Floats:
        """Return each arrival's time or size in a column, with NaN for an empty cell."""
        assert self.table is not None
        unit = next((name for name, tick in UNITS.items() if tick == self.tick), None)
        options = ReadOptions(column, "durations", unit)
        found = (read_column if may_be_empty else every_row)(self.table, options)
        require_times(self.table, found)
        if found.unit and self.tick and unit is None:
            raise InputError(f"{found.name} needs a `unit` under the source's `times`.")
        values = np.full(len(self.table.rows), np.nan)
        values[found.rows] = found.values
        return values[self.order]


@dataclass(frozen=True, eq=False)
class LoggedTimes(DistributionSpec):
    """Times of arrival that know their log. Dated ones count from the first, for now."""

    log: ArrivalLog = field(default_factory=ArrivalLog)
    first_row: int = 0  # among the rows of all logs, from 1, if a station looks jobs up in them


@dataclass(frozen=True, eq=False)
class LogColumn(DistributionSpec):
    """`{ column = "talk" }`: each job's own value in its log. It stands in until the build."""

    column: str = ""


class LoggedClasses(dict[str, float]):
    """A source's `job_class` from a column: each class's share, and each job's class."""

    column = ""
    names: tuple[str, ...] = ()


class _Recording(list[float]):
    """What a network file holds in place of a log's `file`: its times, and the log itself."""

    times: LoggedTimes


def inlined(keys: Mapping[str, Any]) -> list[float]:
    """Read a source's `times` from their file, as values that `read_times` takes back."""
    times = read_times(keys)
    recording = _Recording(times.values)
    recording.times = times
    return recording


def read_times(value: Any) -> LoggedTimes:
    """Return times of arrival from a file, from dates, or from numbers."""
    if isinstance(value, Mapping) and value.get("order", "once") == "once":
        if isinstance(value.get("values"), _Recording) and value.keys() <= {"values", "order"}:
            recording: _Recording = value["values"]
            return recording.times
        if "file" in value and value.keys() <= {*FILE_KEYS, "order"}:
            return _from_file(value)
        if "values" in value and _are_dates(value["values"]) and value.keys() <= {"values", "unit"}:
            return _from_dates(value["values"], value.get("unit"))
    if _are_dates(value):
        return _from_dates(value, None)
    recorded = read_distribution(value)
    if recorded.family != "recorded":
        raise ValueError("needs a list or a file, used once.")
    return _from_numbers(np.array(recorded.values), ArrivalLog(), None)


def _are_dates(value: Any) -> bool:
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        return False
    first = value.flat[0] if isinstance(value, np.ndarray) and value.size else None
    if first is None and hasattr(value, "__len__"):
        first = next(iter(value), None)
    return hasattr(first, "isoformat") or isinstance(first, np.datetime64)


def _from_dates(values: Any, unit: str | None) -> LoggedTimes:
    found = read_observations(values, ReadOptions(kind="timestamps", unit=unit))
    if found.missing or found.stamps is None:
        raise ValueError("needs a date or a time of day for every arrival.")
    return _from_stamps(found.stamps, ArrivalLog(), unit)


def _from_file(keys: Mapping[str, Any]) -> LoggedTimes:
    table, options = open_log(keys)
    found = every_row(table, replace(options, kind=options.kind or "timestamps"))
    log = ArrivalLog(table, np.arange(len(table.rows)))
    if found.stamps is not None and (options.unit or not found.are_numbers):
        return _from_stamps(found.stamps, log, options.unit)
    if found.stamps is not None:  # With no `unit`, numbers keep their own.
        return _from_numbers(np.array(table.numbers(found.column or "")), log, found.stamps)
    tick = UNITS[unit] if (unit := found.unit or options.unit) else None
    return _from_numbers(found.values, replace(log, tick=tick), None)


def _from_stamps(stamps: Timestamps, log: ArrivalLog, unit: str | None) -> LoggedTimes:
    order, tick = np.argsort(stamps.instants, kind="stable"), UNITS[unit or "seconds"]
    instants = stamps.instants[order]
    log = replace(log, order=order, stamps=stamps._replace(instants=instants), tick=tick)
    return LoggedTimes("recorded", values=tuple(in_ticks(instants - instants[0], tick)), log=log)


def _from_numbers(values: Floats, log: ArrivalLog, stamps: Timestamps | None) -> LoggedTimes:
    tick = timestamps.epoch_tick(values)
    if tick is not None and values.min() > _FAR * np.ptp(values):
        stamps = stamps or timestamps.from_numbers(list(map(repr, values.tolist())), values)
        assert stamps is not None
        order = np.argsort(stamps.instants, kind="stable")
        values, stamps = values[order], stamps._replace(instants=stamps.instants[order])
        log = replace(log, order=order, stamps=stamps, tick=tick, is_numbers=True)
    return LoggedTimes("recorded", values=tuple(values.tolist()), log=log)


def first_row(times: DistributionSpec | None) -> int:
    """Return the number of a source's first row, or 0 if no station looks its jobs up."""
    return times.first_row if isinstance(times, LoggedTimes) else 0


def in_ticks(nanoseconds: NDArray[np.int64], tick: int) -> list[float]:
    """Divide with one rounding, so that a time that is a short decimal on paper is one here."""
    return [each / tick for each in nanoseconds.tolist()]


def _column_of(value: Any) -> str | None:
    is_column = isinstance(value, Mapping) and list(value) == ["column"]
    return value["column"] if is_column and isinstance(value["column"], str) else None


def read_per_job(value: Any) -> DistributionSpec:
    """Return a distribution, or a column of the arrival log."""
    if (column := _column_of(value)) is None:
        return read_distribution(value)
    return LogColumn("constant", (1.0,), column=column)


def read_classes(value: Any) -> dict[str, float]:
    """Return the probabilities of classes, or a column of the arrival log."""
    if (column := _column_of(value)) is None:
        return validators.probabilities(value)
    classes = LoggedClasses()
    classes.column = column
    return classes


def read_origin(value: Any) -> float | str:
    """Return a number, or a date or a time of day as text."""
    if hasattr(value, "isoformat"):
        return str(value.isoformat())
    return value if isinstance(value, str) else validators.number(value)


def read_gaps(value: Any) -> DistributionSpec:
    """Return the distribution of a source's gaps, which a file may give as timestamps."""
    is_file = isinstance(value, Mapping) and "file" in value
    return read_distribution(as_gaps(value) if is_file else value)


def as_gaps(keys: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the keys of a file of gaps, with the `kind` that its cells show."""
    table, options = open_log(keys)
    is_dated = options.kind is None and every_row(table, options).stamps is not None
    return {**keys, "kind": "timestamps"} if is_dated else keys


Times = Annotated[DistributionSpec, PlainValidator(read_times)]
Gaps = Annotated[DistributionSpec, PlainValidator(read_gaps)]
PerJob = Annotated[DistributionSpec, PlainValidator(read_per_job)]
Classes = Annotated[dict[str, float], PlainValidator(read_classes)]
Origin = Annotated[float | str, PlainValidator(read_origin)]
