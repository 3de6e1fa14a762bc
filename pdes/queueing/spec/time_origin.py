"""Where time 0 lies for a network whose arrivals have dates. Runs must not begin in 1970."""

import math
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

from pdes.files.time_cells import DAY, UNITS, BadCell, split_time
from pdes.files.timestamps import MONDAY, WEEK, Timestamps, from_cells
from pdes.queueing.spec.arrival_log import LoggedTimes, in_ticks
from pdes.queueing.spec.common_keys import SpecError
from pdes.queueing.spec.schema import Description, Source, Station

_PLACE = ("run", "origin")
_LONG_IDLE = 5  # times the length of the log


def from_origin(description: Description) -> Description:
    """Return the network with its recorded times counted from one origin, and a note of it."""
    sources = description.all(Source).items()
    logs = {name: s.times for name, s in sources if isinstance(s.times, LoggedTimes)}
    dated = {name: times for name, times in logs.items() if times.log.stamps is not None}
    given, notes = description.run.origin, list(description.notes)
    if given is not None and not logs:
        raise SpecError(_PLACE, "needs a source with recorded `times`.")
    if given is None and all(_is_on_unix_clock(description, times) for times in dated.values()):
        moved = {}
    elif dated:
        moved = _dated_from_origin(description, dated, notes)
    elif isinstance(given, float):
        moved = {name: _less(times.values, given) for name, times in logs.items()}
    else:
        raise SpecError(_PLACE, "needs a number, since the recorded `times` have no dates.")
    nodes = dict(description.nodes)
    for name, values in moved.items():
        if values[0] < 0:
            raise SpecError(_PLACE, f"is after the first arrival at {name}.")
        times = replace(logs[name], values=tuple(values))
        nodes[name] = nodes[name].model_copy(update={"times": times})
    description = replace(description, nodes=nodes, notes=notes)
    notes += _idle_start(description)
    return description


def _less(values: tuple[float, ...], origin: float) -> list[float]:
    return [float(Decimal(repr(value)) - Decimal(repr(origin))) for value in values]


def _schedules(description: Description) -> list[tuple[float, float | None]]:
    """Return the last time in each table of shifts or rates, and its period."""
    tables = [(s.shifts, s.period) for s in description.all(Station).values()]
    tables += [(s.rate, s.period) for s in description.all(Source).values()]
    return [(steps[-1][0], period) for steps, period in tables if steps and len(steps) > 1]


def _is_on_unix_clock(description: Description, times: LoggedTimes) -> bool:
    """Say whether the network's own times are Unix times too, so that nothing is to be moved."""
    run, sources = description.run, description.all(Source).values()
    own = [run.warmup, run.until or 0.0, *(last for last, _ in _schedules(description))]
    own += [time for source in sources for time in (source.open, source.close)]
    first = times.values[0]
    return times.log.is_numbers and any(first / 2 < time < 2 * times.values[-1] for time in own)


def _dated_from_origin(
    description: Description, dated: dict[str, LoggedTimes], notes: list[str]
) -> dict[str, list[float]]:
    stamps = {name: times.log.stamps for name, times in dated.items() if times.log.stamps}
    earliest = min(stamps, key=lambda name: int(stamps[name].instants[0]))
    clock, tick = stamps[earliest], dated[earliest].log.tick or 1
    for name, each in stamps.items():
        place = description.place(name, "times")
        if dated[name].log.tick != tick:
            raise SpecError(place, f"needs the same `unit` as the times of {earliest}.")
        if (each.is_dated, each.offset is None) != (clock.is_dated, clock.offset is None):
            raise SpecError(
                place, f"and those of {earliest} must both have dates and zones, or not."
            )
    if (given := description.run.origin) is not None:
        origin, why = _given_origin(given, clock, tick, dated[earliest].log.is_numbers), ""
    else:
        origin, why = _usual_origin(description, clock, tick, dated[earliest].log.is_numbers)
    unit = next((name for name, each in UNITS.items() if each == tick), "the log's own unit")
    zone = " UTC" if clock.offset == 0 else ""
    notes.append(f"Time 0 is {clock.spell(origin)}{zone}{why}, and times are in {unit}.")
    for name, times in dated.items():
        if times.log.table is not None and (np.diff(times.log.order) < 0).any():
            notes.append(
                f"The log of {name} is out of order, so it was sorted. Values that are taken from "
                "it by `file` were not: give only their `column`."
            )
    return {name: in_ticks(each.instants - origin, tick) for name, each in stamps.items()}


def _usual_origin(
    description: Description, clock: Timestamps, tick: int, is_numbers: bool
) -> tuple[int, str]:
    first, schedules = int(clock.instants[0]), _schedules(description)
    if not schedules:
        return first, ", the first arrival"
    local, why = first + (clock.offset or 0), ", since shifts or rates follow the clock"
    periods = [round(period * tick) for _, period in schedules if period]
    if is_numbers and periods:  # Periods keep the phase that they have on the Unix clock.
        common = math.lcm(*periods)
        return first - first % (common if common <= 8 * WEEK else max(periods)), why
    if clock.is_dated and WEEK in periods:
        return first - (local - MONDAY) % WEEK, why
    return first - local % DAY, why


def _given_origin(given: Any, clock: Timestamps, tick: int, is_numbers: bool) -> int:
    if isinstance(given, float):
        if is_numbers or (given == 0 and not clock.is_dated):
            return int(Decimal(repr(given)) * tick)
        raise SpecError(_PLACE, 'needs a date or a time of day, such as "2026-01-05 08:00".')
    cell = split_time(given)
    try:
        if cell is None or (cell.date and not clock.is_dated):
            raise BadCell(0, "is no date or time of day like those of the log")
        if cell.date and not cell.date[:4].isdigit():
            raise BadCell(0, "needs its year first, as in 2026-01-05")
        (instant,) = from_cells([cell], None).instants.tolist()
    except BadCell as error:
        raise SpecError(_PLACE, f"{given!r} {error}.") from None
    offset = clock.offset or 0
    if not cell.date:  # on the day of the first arrival
        instant += (int(clock.instants[0]) + offset) // DAY * DAY
    return int(instant - (offset if cell.offset is None else 0))


def _idle_start(description: Description) -> list[str]:
    """Note a run that is nearly all before its first arrival."""
    sources, stations = description.all(Source).values(), description.all(Station).values()
    recorded = [source.times.values for source in sources if source.times]
    is_fed = any(station.uses("jobs") or station.has("arrival_rate") for station in stations)
    if not recorded or len(recorded) < len(sources) or is_fed or description.run.origin:
        return []
    first, last = min(each[0] for each in recorded), max(each[-1] for each in recorded)
    if not first - description.run.warmup > _LONG_IDLE * (last - first) > 0:
        return []
    return [
        f"Nothing arrives until time {first:.10g}, and the idle time before it is averaged into "
        "utilization and the like. Set `origin` or `warmup` under [run]."
    ]
