"""The what-if analysis of a simulator's file: its kind, its last value and its number of steps."""

import math
from collections.abc import Mapping

from pdes.queueing.jmt.elements import Item
from pdes.queueing.jmt.jmt_distributions import nominal_mean
from pdes.queueing.jmt.what_if import MAX_STEPS, Population, WhatIf, class_place, evenly, value_at
from pdes.queueing.reader import Tables
from pdes.queueing.spec.schema import Place


class Analysis:
    """A `<parametric>` element. `closed` gives each closed class's first station and its jobs."""

    def __init__(self, item: Item, tables: Tables, closed: Mapping[str, tuple[str, int]]) -> None:
        self.item, self.tables, self.closed = item, tables, closed
        self.fields = {field.get("name"): field for field in item.children("field")}

    def read(self) -> WhatIf:
        readers = {
            "ArrivalRateParametricAnalysis": self._arrival_rates,
            "ServiceTimesParametricAnalysis": self._service_times,
            "NumberOfCustomerParametricAnalysis": self._customers,
            "PopulationMixParametricAnalysis": self._mix,
        }
        if self.item.kind == "SeedParametricAnalysis":
            raise self.item.error("it varies the seed, as `pdes replicate` does")
        if self.item.kind not in readers:
            raise self.item.refuse(self.item.kind)
        return readers[self.item.kind]()

    def _field(self, name: str) -> Item:
        if name not in self.fields:
            raise self.item.error(f"it lacks the field {name!r}")
        return self.fields[name]

    @property
    def _steps(self) -> int:
        return max(self._field("Steps").count("value", MAX_STEPS), 1)

    @property
    def _one_class(self) -> str | None:
        if self._field("Is single class").get("value") != "true":
            return None
        return self.item.known(self._field("Class").get("value"), self.tables["class"], "class")

    def _arrival_rates(self) -> WhatIf:
        only = self._one_class
        times: dict[Place, object] = {
            ("source", name, "interarrival"): source["interarrival"]
            for name, source in self.tables["source"].items()
            if only in (None, source["job_class"])
        }
        return self._stretching("arrival rate", "", times, is_rate=True)

    def _service_times(self) -> WhatIf:
        stations, only = self.tables["station"], self._one_class
        name = self.item.known(self._field("Station").get("value"), stations, "station")
        classes = [only] if only else self.tables["class"]
        places = [class_place(self.tables, name, each, "service") for each in classes]
        shared = stations[name].get("service")
        times = {place: value_at(self.tables, place) or shared for place in places}
        return self._stretching("mean service time", f" at {name}", times, is_rate=False)

    def _stretching(
        self, what: str, where: str, times: Mapping[Place, object], *, is_rate: bool
    ) -> WhatIf:
        texts = {
            place: text
            for place, text in times.items()
            if isinstance(text, str)
            and not text.startswith("poisson")
            and 0 < nominal_mean(text) < math.inf
        }
        if not texts:
            raise self.item.error(f"there is no {what} that it could vary")
        if only := self._one_class:
            mean = nominal_mean(next(iter(texts.values())))
            meaning, unit = f"the {what} of {only}{where}", 1 / mean if is_rate else mean
        else:
            meaning, unit = f"each {what}{where}, in percent of the file's", 100.0
        values = evenly(unit, self._field("To").number("value"), self._steps)
        return WhatIf(meaning, values, texts, unit, is_rate)

    def _customers(self) -> WhatIf:
        only = self._one_class
        closed = {name: each for name, each in self.closed.items() if only in (None, name)}
        total = sum(jobs for _, jobs in closed.values())
        if not closed or not (only or total):
            raise self.item.error("there is no population that it could vary")
        # All classes grow in proportion, so only some totals give each a whole number.
        stride = 1 if only else total // math.gcd(*(jobs for _, jobs in closed.values()))
        totals = range(total, max(self._field("To").count("value"), total) + 1, stride)
        steps = self._steps
        chosen = (totals[step * (len(totals) - 1) // max(steps - 1, 1)] for step in range(steps))
        populations = {
            name: Population(home, 0, 1 if only else jobs / total)
            for name, (home, jobs) in closed.items()
        }
        meaning = f"the number of jobs of {only or 'all closed classes'}"
        return WhatIf(meaning, tuple(dict.fromkeys(chosen)), populations=populations)

    def _mix(self) -> WhatIf:
        chosen = self.item.known(self._field("Class").get("value"), self.closed, "closed class")
        total = sum(jobs for _, jobs in self.closed.values())
        first, last = (self._field(name).number("value") for name in ("From", "To"))
        if not (total and 0 <= first <= 1 and 0 <= last <= 1):
            raise self.item.error("a mix needs jobs, and shares from 0 to 1")
        start = math.floor(total * first + 0.5)
        gains = evenly(0, (last - first) * total, self._steps)
        counts = (min(max(start + math.floor(gain + 0.5), 0), total) for gain in gains)
        values = tuple(dict.fromkeys(count / total for count in counts))
        return population_mix(self.item, self.closed, chosen, values)


def population_mix(
    item: Item, closed: Mapping[str, tuple[str, int]], chosen: str, values: tuple[float, ...]
) -> WhatIf:
    if len(closed) != 2:
        raise item.error("a mix needs exactly two closed classes")
    total = sum(jobs for _, jobs in closed.values())
    populations = {
        name: Population(home, 0, total) if name == chosen else Population(home, total, -total)
        for name, (home, _) in closed.items()
    }
    return WhatIf(f"the share of {chosen} in the {total:,} jobs", values, populations=populations)
