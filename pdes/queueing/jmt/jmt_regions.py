"""A finite capacity region, as one region for each of its limits."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from pdes.queueing.jmt.elements import Item, Keys
from pdes.queueing.jmt.jsim_model import JsimModel
from pdes.queueing.spec.validators import MAX_SERVERS

# What a job takes up, and the tags and attributes that limit its sum: for all, a group or a class.
_LIMITS = {
    ("classWeight", "weight"): {
        "globalConstraint": "maxJobs",
        "groupConstraint": "maxJobsPerGroup",
        "classConstraint": "maxJobsPerClass",
    },
    ("classSize", "size"): {
        "globalMemoryConstraint": "maxMemory",
        "groupMemoryConstraint": "maxMemoryPerGroup",
        "classMemoryConstraint": "maxMemoryPerClass",
    },
}
_TAGS = {
    *("regionNode", "dropRules", "groupClassList", "classSoftDeadline", "classDueDate"),
    *(tag for (amount, _), limits in _LIMITS.items() for tag in (amount, *limits)),
}


class FiniteRegion:
    def __init__(self, item: Item, model: JsimModel) -> None:
        self.name, self.model = item.get("name"), model
        self.item = item = replace(item, owner=self.name)
        for child in item.children():
            if child.tag not in _TAGS:
                raise child.refuse(f"<{child.tag}>")
        nodes = item.children("regionNode")
        self.stations = [node.known(node.get("nodeName"), model.nodes, "node") for node in nodes]
        for name in self.stations:
            if "Queue" not in model.sections[name] or "Router" not in model.sections[name]:
                raise item.refuse(f"region around {name!r}, which is no station,")
        self.classes = [
            c for c in model.classes if any(c in model.visitors(n) for n in self.stations)
        ]
        self.drops = self._by_class("dropRules", lambda each: each.get("dropThisClass") == "true")

    def _by_class(self, tag: str, read: Callable[[Item], float]) -> dict[str, float]:
        items = self.item.children(tag)
        return {i.known(i.get("jobClass"), self.model.classes, "class"): read(i) for i in items}

    def amounts(self, tag: str, attribute: str) -> dict[str, float]:
        given = self._by_class(tag, lambda each: each.number(attribute))
        return {job_class: given.get(job_class, 1.0) for job_class in self.classes}

    def _bound_classes(self, limit: Item) -> list[str]:
        if limit.tag.startswith("class"):
            return [limit.known(limit.get("jobClass"), self.model.classes, "class")]
        if limit.tag.startswith("group"):
            members = self.item.descendants("groupClass")
            return [
                m.get("jobClass") for m in members if m.get("jobGroup") == limit.get("jobGroup")
            ]
        return self.classes

    def _limits(self) -> Iterator[tuple[tuple[str, ...], int]]:
        """Yield some classes, and the most of their jobs that may be inside together."""
        for amount, attributes in _LIMITS.items():
            amounts = self.amounts(*amount)
            for limit in self.item.children(*attributes):
                most, bound = limit.limit(attributes[limit.tag]), self._bound_classes(limit)
                classes = tuple(c for c in self.classes if c in bound and amounts[c] > 0)
                if not 0 <= most < math.inf or not classes:
                    continue
                if not limit.tag.startswith("global"):
                    self._check_switches(limit, bound)
                if len({amounts[job_class] for job_class in classes}) > 1:
                    raise limit.refuse(f"limit on classes that differ in {amount[1]}")
                if (jobs := math.floor(most / amounts[classes[0]] + 1e-9)) < 1:
                    raise limit.error(f"no job of {classes[0]!r} fits into the region")
                yield classes, jobs

    def tables(self, is_measured: bool) -> dict[str, Keys]:
        """Return the regions in the order of entry. The one of all classes has JMT's name."""
        everyone = tuple(self.classes)
        limits: dict[tuple[str, ...], int] = (
            {everyone: MAX_SERVERS} if is_measured and everyone else {}
        )
        for classes, jobs in self._limits():
            limits[classes] = min(jobs, limits.get(classes, jobs))
        self._note_order(limits)
        return {
            self.name if classes == everyone else f"{self.name} {'+'.join(classes)}": self._keys(
                classes, limits[classes]
            )
            for classes in sorted(limits, key=len)
        }

    def _keys(self, classes: tuple[str, ...], limit: int) -> Keys:
        keys: Keys = {"stations": self.stations, "limit": limit}
        if len(classes) < len(self.classes):
            keys["job_classes"] = list(classes)
        waiting = [job_class for job_class in classes if not self.drops.get(job_class)]
        if not waiting:
            keys["when_full"] = "drop"
        elif len(waiting) < len(classes) and limit < MAX_SERVERS:
            keys["classes"] = {c: {"baulk": limit} for c in classes if c not in waiting}
        if len({self.model.priorities[job_class] for job_class in waiting}) > 1:
            keys["discipline"] = "priority"
        return keys

    def _check_switches(self, limit: Item, bound: list[str]) -> None:
        """JMT counts a job in under one class and out under another, so that its count drifts."""
        for name in self.stations:
            is_switch = "ClassSwitch" in self.model.sections[name]
            for before, to, after in self.model.steps(name):
                if (before in bound) != (after in bound) and (is_switch or to in self.stations):
                    feature = f"limit on some classes, where {before} becomes {after} inside,"
                    raise limit.refuse(feature)

    def _note_order(self, limits: dict[tuple[str, ...], int]) -> None:
        binding = [classes for classes, jobs in limits.items() if jobs < MAX_SERVERS]
        for job_class in self.classes:
            if not self.drops.get(job_class) and sum(job_class in each for each in binding) > 1:
                self.model.note(
                    f"A job waits for the limits of {self.name} one after the other, where JMT "
                    "keeps one line. So the waits of single classes differ from JMT's."
                )
