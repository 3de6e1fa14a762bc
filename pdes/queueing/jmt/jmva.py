"""A file of JMVA, which gives service times and visits, as a network that has those visits.

Product form needs no more of the routes than that. So from every station a job goes to each in
proportion to its visits, and every queue is one of processor sharing.
"""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pdes.files.xml import read_xml
from pdes.queueing.jmt.elements import Item, Keys, by_name
from pdes.queueing.jmt.jmt_distributions import ZERO
from pdes.queueing.jmt.jmt_file import JmtFile
from pdes.queueing.jmt.jmt_measures import Asked, Measure
from pdes.queueing.jmt.jsim_what_if import population_mix
from pdes.queueing.jmt.what_if import MAX_STEPS, Population, WhatIf, class_place, own_keys
from pdes.queueing.spec.schema import EXIT, Place

MAX_ROUTES = 2_000_000

_STATIONS = ("delaystation", "listation", "ldstation")
_PARAMETERS = ("classes", "stations", "ReferenceStation")


def read_jmva(path: Path) -> JmtFile:
    """Read a `.jmva` file. The solutions that it holds are not used."""
    root = Item(read_xml(path), str(path))
    if root.tag != "model" or len(root.children("parameters")) != 1:
        raise root.error("this is not a JMVA model, which has a <model> with its <parameters>")
    reader = _Reader(root.children("parameters")[0])
    for algorithm in root.descendants("algType"):
        if (name := algorithm.get("name", "MVA")) != "MVA":
            reader.notes.append(f"The results are exact, where the file asks for {name}.")
    file = JmtFile(str(path), reader.tables, reader.lines, (*reader.notes,), asked=reader.asked())
    for item in root.children("whatIf")[:1]:
        file = file.with_what_if(partial(reader.what_if, item))
    return file


class _Reader:
    def __init__(self, parameters: Item) -> None:
        self.parameters = parameters
        _check_tags(parameters, _PARAMETERS)
        self.classes = self._listed("classes", ("closedclass", "openclass"))
        self.stations = self._listed("stations", _STATIONS)
        if len(self.classes) * len(self.stations) ** 2 > MAX_ROUTES:
            raise parameters.error(f"classes times stations squared is above {MAX_ROUTES:,}")
        if len({item.number("priority", "0") for item in self.classes.values()}) > 1:
            raise parameters.refuse("approximation for classes that differ in priority")
        self.tables: dict[str, Any] = {
            "class": {name: {} for name in self.classes},
            "source": {},
            "station": {name: self._queue(item) for name, item in self.stations.items()},
        }
        self.lines: dict[Place, int] = {("station", n): s.line for n, s in self.stations.items()}
        self.notes: list[str] = []
        self.closed: dict[str, tuple[str, int]] = {}
        self.visits: dict[str, dict[str, float]] = {name: {} for name in self.classes}
        for name, station in self.stations.items():
            for job_class, item in self._by_class(station, "visits").items():
                if count := _amount(item, item.text):
                    self.visits[job_class][name] = count
        self.times = {name: self._times(name) for name in self.stations}
        for name, item in self.classes.items():
            self._add_class(name, item)

    def _listed(self, tag: str, kinds: tuple[str, ...]) -> dict[str, Item]:
        lists = self.parameters.children(tag)
        if len(lists) != 1 or not lists[0].children():
            raise self.parameters.error(f"the model needs one list of {tag}")
        _check_tags(lists[0], kinds)
        return {n: replace(item, owner=n) for n, item in by_name(lists[0].children()).items()}

    def _by_class(self, station: Item, tag: str) -> dict[str, Item]:
        items = [item for group in station.children(tag) for item in group.children()]
        found = {
            item.known(item.get("customerclass"), self.classes, "class"): item for item in items
        }
        if not len(items) == len(found) == len(self.classes):
            raise station.error(f"<{tag}> needs one value for each class")
        return found

    def _queue(self, station: Item) -> Keys:
        _check_tags(station, ("servicetimes", "visits"))
        if station.tag == "delaystation":
            return {"servers": math.inf}
        return {"servers": station.limit("servers", "1"), "discipline": "ps"}

    def _times(self, name: str) -> dict[str, float]:
        station = self.stations[name]
        items = self._by_class(station, "servicetimes")
        if station.tag != "ldstation":
            return {job_class: _amount(item, item.text) for job_class, item in items.items()}
        times = {
            job_class: [_amount(item, text) for text in item.text.strip(";").split(";")]
            for job_class, item in items.items()
        }
        served = [row for c, row in times.items() if name in self.visits[c] and any(row)]
        if not all(map(all, served)):
            raise station.error("a load-dependent service time is 0 for some numbers of jobs only")
        speeds = [[row[0] / time for time in row] for row in served] or [[1.0]]
        if any(
            len(row) != len(speeds[0]) or not np.allclose(row, speeds[0], 1e-9, 0) for row in speeds
        ):
            raise station.error(
                "product form needs all classes to depend on the load in proportion"
            )
        self.tables["station"][name] |= {"servers": 1, "speed_by_jobs": speeds[0]}
        return {job_class: row[0] for job_class, row in times.items()}

    def _add_class(self, job_class: str, item: Item) -> None:
        if not (visits := self.visits[job_class]):
            raise item.error("this class visits no station")
        is_open = item.tag == "openclass"
        total = sum(visits.values()) + is_open
        to = {name: count / total for name, count in visits.items()}
        to |= {EXIT: 1 / total} if is_open else {}
        for name in visits:
            service = _exponential(self.times[name][job_class])
            own_keys(self.tables, name, job_class).update(service=service, to=to)
        if not is_open:
            home, jobs = self._reference(job_class), item.count("population")
            own_keys(self.tables, home, job_class).update(jobs=jobs, reference=True)
            self.closed[job_class] = home, jobs
        elif rate := _amount(item, item.get("rate")):
            keys = {"interarrival": f"exponential(rate={rate})", "job_class": job_class, "to": to}
            self.tables["source"][f"{job_class} arrivals"] = keys
            self.lines["source", f"{job_class} arrivals"] = item.line

    def _reference(self, job_class: str) -> str:
        home = next(iter(self.stations))
        for item in self.parameters.descendants("Class"):
            if item.get("name") == job_class:
                home = item.known(item.get("refStation"), self.stations, "station")
        if home not in self.visits[job_class]:
            unvisited, home = home, next(iter(self.visits[job_class]))
            self.notes.append(f"{job_class} never visits {unvisited}, so {home} is its reference.")
        return home

    def asked(self) -> Asked:
        measures = [Measure("System Throughput", "", job_class) for job_class in self.classes]
        measures += [
            Measure("Residence Time", name, job_class)
            for name in self.stations
            for job_class in ("", *self.classes)
            if not job_class or name in self.visits[job_class]
        ]
        return Asked(tuple(measures))

    def what_if(self, item: Item) -> WhatIf:
        texts = item.get("values").strip(";").split(";")
        if len(texts) > MAX_STEPS:
            raise item.error(f"it has more than {MAX_STEPS:,} steps")
        values = tuple(dict.fromkeys(float(f"{_amount(item, text):.12g}") for text in texts))
        kind, only = item.get("type"), item.get("className", "")
        classes = [item.known(only, self.classes, "class")] if only else list(self.classes)
        if kind == "Population Mix":
            chosen = item.known(only, self.closed, "closed class")
            return population_mix(item, self.closed, chosen, values)
        if kind == "Customer Numbers":
            closed = {name: self.closed[name] for name in classes if name in self.closed}
            changes = {
                n: Population(at, 0, 1 if only else jobs) for n, (at, jobs) in closed.items()
            }
            what_if = WhatIf("number of jobs", values, populations=changes)
        elif kind == "Arrival Rates":
            gaps: dict[Place, str] = {
                ("source", name, "interarrival"): _exponential(1) if only else keys["interarrival"]
                for name, keys in self.tables["source"].items()
                if keys["job_class"] in classes
            }
            what_if = WhatIf("arrival rate", values, gaps, is_rate=True)
        elif kind == "Service Demands":
            name = item.known(item.get("stationName"), self.stations, "station")
            times = {
                class_place(self.tables, name, each, "service"): _exponential(
                    1 / self.visits[each][name] if only else self.times[name][each]
                )
                for each in classes
                if name in self.visits[each]
            }
            what_if = WhatIf(f"service demand at {name}", values, times)
        else:
            raise item.refuse(f"analysis of {kind!r}")
        if not (what_if.times or what_if.populations):
            raise item.error(f"there is no {what_if.meaning} that it could vary")
        whose = (
            f"the {what_if.meaning} of {only}" if only else f"a factor on each {what_if.meaning}"
        )
        return replace(what_if, meaning=whose)


def _exponential(mean: float) -> str:
    return f"exponential(mean={mean})" if mean else ZERO


def _amount(item: Item, text: str) -> float:
    if not 0 <= (number := item.as_number(text)) < math.inf:
        raise item.error(f"{number:g} is not a finite number, 0 or more")
    return number


def _check_tags(item: Item, known: tuple[str, ...]) -> None:
    for child in item.children():
        if child.tag not in known:
            raise child.refuse(f"<{child.tag}>")
