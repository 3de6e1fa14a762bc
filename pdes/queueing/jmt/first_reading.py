"""A simulator's file as release 0.1.0 read it, so that what that release stored of it resumes.

It let closed classes take sinks, counted none of their cycles, and had none of JMT's rules for
blocking. These tables are a stored format: they must keep giving that release's fingerprints.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pdes
from pdes.errors import InputError
from pdes.queueing.build.network_model import NetworkModel
from pdes.queueing.jmt.elements import Keys
from pdes.queueing.jmt.jmt_distributions import ZERO, read_time
from pdes.queueing.jmt.jmt_forks import MAX_TASKS
from pdes.queueing.jmt.jmt_routing import Router, switch_row, switched
from pdes.queueing.jmt.jsim_model import SERVERS, JsimModel
from pdes.queueing.jmt.sections import Parameters, Queue, server
from pdes.queueing.jmt.what_if import own_keys
from pdes.queueing.reader import NetworkFile, Tables
from pdes.runtime.fingerprint import fingerprint

_SET_BY_USERS = ("until", "warmup", "stoppable", "report")


@dataclass(frozen=True)
class FirstReading:
    """Gives the model that release 0.1.0 built of a file, in place of today's."""

    file: NetworkFile
    settings: Mapping[str, Any]
    as_built: tuple[Any, ...]  # to tell what has been set on today's model since

    @classmethod
    def attach(cls, model: pdes.Model, file: NetworkFile, settings: Mapping[str, Any]) -> None:
        assert isinstance(model, NetworkModel)
        as_built = tuple(getattr(model, name) for name in _SET_BY_USERS)
        model._first_reading = cls(file, settings, as_built)

    def __call__(self, model: pdes.Model) -> pdes.Model:
        try:
            earlier = self.file(**self.settings)
        except InputError:  # so that release stored nothing of it
            return model
        assert isinstance(earlier, NetworkModel)
        for name, value in zip(_SET_BY_USERS, self.as_built, strict=True):
            if getattr(model, name) != value:
                setattr(earlier, name, getattr(model, name))
        earlier._samples = model._samples
        if fingerprint(earlier) == fingerprint(model):
            return model
        earlier._warnings = (
            f"Release 0.1.0 began this, and it goes on with the model as that release read it. "
            f"{self.file.name} is now read differently, as JMT reads it. For the corrected "
            "answer, start afresh in another folder.",
        )
        return earlier


def first_tables(model: JsimModel) -> Tables | None:
    """Return the tables, or None where the file has what that release is known to have refused."""
    if model.sim.children("blockingRegion"):
        return None
    classes = {name: {"priority": priority} for name, priority in model.priorities.items()}
    tables: Tables = {"class": classes, "source": {}, "station": {}}
    try:
        for name in model.nodes:
            for kind, own_name, keys in _of_node(model, name):
                tables.setdefault(kind, {})[own_name] = keys
    except InputError:
        return None
    for (name, job_class), jobs in model.first_jobs.items():
        own_keys(tables, name, job_class)["jobs"] = jobs
    if 0 < (until := model.sim.number("maxSimulated", "-1")) < math.inf:
        tables["run"] = {"until": until}
    return tables


def _of_node(model: JsimModel, name: str) -> Iterator[tuple[str, str, Keys]]:
    sections = model.sections[name]
    if "Fork" in sections:
        tasks = sections["Fork"].part("jobsPerLink").count(most=MAX_TASKS)
        yield (
            "fork",
            name,
            {"to": [*model.links[name].values()] * tasks, "join": model.join_of(name)},
        )
    elif "RandomSource" in sections:
        by_class, routes = (
            sections["RandomSource"].part("ServiceStrategy").by_class(),
            _routes(model, name),
        )
        gaps = {c: gap for c, each in by_class.items() if (gap := read_time(each))}
        for job_class, gap in gaps.items():
            keys = {"interarrival": gap, "job_class": job_class, **routes.get(job_class, {})}
            yield "source", name if len(gaps) == 1 else f"{name} {job_class}", keys
    elif "Join" in sections:
        yield "join", name, model.merged(_routes(model, name))
    elif "JobSink" not in sections:
        yield "station", name, _station(model, name)


def _routes(model: JsimModel, name: str) -> dict[str, Keys]:
    sections, router = model.sections[name], Router(model.links[name], set(), lambda note: None)
    strategies = (
        sections["Router"].part("RoutingStrategy").by_class() if "Router" in sections else {}
    )
    routes = {c: keys for c, each in strategies.items() if (keys := router.route(each, c))}
    if "ClassSwitch" not in sections:
        return routes
    rows = Parameters(sections["ClassSwitch"], "matrix")["matrix"].by_class()
    weights = {job_class: switch_row(row) for job_class, row in rows.items()}
    return {
        job_class: switched(each, routes, model.nodes)
        for job_class, each in weights.items()
        if each and each.keys() <= routes.keys()
    }


def _queue(queue: Queue) -> Keys:
    """Only -1 was no limit, so Java's largest integer was a capacity."""
    if (size := queue.parameters["size"].number()) != -1:
        queue.bound(size)
    return queue.keys


def _station(model: JsimModel, name: str) -> Keys:
    sections, routes = model.sections[name], _routes(model, name)
    keys = _queue(Queue(sections["Queue"], model.priorities)) if "Queue" in sections else {}
    service: Keys = {"servers": math.inf}
    times = dict.fromkeys(model.classes, ZERO)
    for kind in sections.keys() & SERVERS:
        service, strategies, _ = server(sections[kind], model.priorities)
        times = {job_class: read_time(each) for job_class, each in strategies.items()}
    classes = {c: {"service": times[c], **routes[c]} for c in routes if times.get(c)}
    return keys | service | model.merged(classes)
