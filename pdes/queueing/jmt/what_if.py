"""A what-if analysis, as one setting and the values that a sweep gives it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pdes.queueing.jmt.jmt_distributions import scaled
from pdes.queueing.reader import Tables, with_value
from pdes.queueing.spec.schema import Place

SETTING = "what_if"
MAX_STEPS = 10_000


@dataclass(frozen=True)
class Population:
    """A closed class has `base + slope * value` jobs. Those that it gains start at `home`."""

    home: str
    base: float
    slope: float


@dataclass(frozen=True)
class WhatIf:
    meaning: str  # of the setting's value
    values: tuple[float, ...]
    # The distributions that it stretches, as they are when the value is `unit`.
    times: Mapping[Place, str] = field(default_factory=dict)
    unit: float = 1.0
    is_rate: bool = False
    populations: Mapping[str, Population] = field(default_factory=dict)

    def varies(self, tables: Tables, place: Place) -> bool:
        """Say whether a setting's place holds, or lies within, a value that this changes."""
        is_arrivals = place[0] == "source" and place[2] in ("rate", "times")
        place = (*place[:2], "interarrival") if is_arrivals else place
        jobs = (class_place(tables, p.home, c, "jobs") for c, p in self.populations.items())
        return any(own[: len(place)] == place[: len(own)] for own in (*self.times, *jobs))

    def applied(self, tables: Tables, value: Any) -> Tables:
        """Return the tables at one value, or raise `ValueError`."""
        if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1e300:
            raise ValueError(f"needs a number, 0 or more, not {value!r}.")
        if self.times and value == 0:
            raise ValueError("needs a number above 0.")
        for place, text in self.times.items():
            factor = self.unit / value if self.is_rate else value / self.unit
            tables = with_value(tables, place, scaled(text, factor), place)
        for job_class, population in self.populations.items():
            jobs = population.base + population.slope * value
            if jobs < -1e-6 or abs(jobs - round(jobs)) > 1e-6:
                raise ValueError(f"would give the class {job_class} {jobs:g} jobs.")
            tables = _populated(tables, job_class, population.home, round(jobs))
        return tables


def class_place(tables: Tables, station: str, job_class: str, key: str) -> Place:
    """Return where a station's key stands for one class."""
    within = ("classes", job_class) if len(tables["class"]) > 1 else ()
    return ("station", station, *within, key)


def own_keys(tables: Tables, station: str, job_class: str) -> dict[str, Any]:
    """Return the table, made if need be, of a station's keys for one class."""
    keys: dict[str, Any] = tables
    for key in class_place(tables, station, job_class, "")[:-1]:
        keys = keys.setdefault(key, {})
    return keys


def value_at(tables: Tables, place: Place) -> Any:
    found: Any = tables
    for key in place:
        found = found.get(key) if found is not None else None
    return found


def _populated(tables: Tables, job_class: str, home: str, jobs: int) -> Tables:
    """Leave jobs where the file puts them, as far as there are enough."""
    for name in [*(name for name in tables["station"] if name != home), home]:
        place = class_place(tables, name, job_class, "jobs")
        if name == home or value_at(tables, place):
            here = jobs if name == home else min(jobs, value_at(tables, place))
            tables, jobs = with_value(tables, place, here, place), jobs - here
    return tables


def evenly(first: float, last: float, steps: int) -> tuple[float, ...]:
    if not math.isfinite(last):
        return (first,)
    values = (first + (last - first) * step / max(steps - 1, 1) for step in range(steps))
    return tuple(dict.fromkeys(float(f"{value:.12g}") for value in values))
