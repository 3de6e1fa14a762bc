"""The nodes and connections of a simulator's file, and where each class can go among them.

What the file says of a class at a node that it cannot reach does not change the results.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

from pdes.errors import InputError
from pdes.queueing.jmt.elements import Item, Keys, by_name
from pdes.queueing.jmt.jmt_distributions import NEVER, read_time
from pdes.queueing.jmt.jmt_forks import Split, read_split
from pdes.queueing.jmt.jmt_routing import Router, switch_row, switched
from pdes.queueing.jmt.sections import Parameters
from pdes.queueing.spec.routing_graph import State, walk
from pdes.queueing.spec.schema import EXIT

T = TypeVar("T")

MAX_NESTING = 100
SERVERS = ("Server", "PreemptiveServer", "PSServer", "Delay")

_SIM_TAGS = ("userClass", "node", "measure", "connection", "blockingRegion", "preload")
_SECTIONS = (
    *SERVERS,
    *("Queue", "Router", "RandomSource", "JobSink", "ServiceTunnel", "LogTunnel", "ClassSwitch"),
    *("Fork", "Join"),
)
_PETRI_SECTIONS = ("Storage", "Linkage", "Enabling", "Timing", "Firing")
# These tags matter only to disciplines and measures that are refused or absent.
_NODE_TAGS = ("section", "classSoftDeadlines", "quantumSize", "quantumSwitchoverTime")


class JsimModel:
    def __init__(self, sim: Item) -> None:
        for child in sim.children():
            if child.tag not in _SIM_TAGS:
                raise child.refuse(f"<{child.tag}>")
        self.classes = by_name(sim.children("userClass"))
        self.sim = sim = replace(sim, classes=tuple(self.classes))
        self.priorities = {name: c.number("priority", "0") for name, c in self.classes.items()}
        self.closed = {name for name, each in self.classes.items() if each.get("type") == "closed"}
        self.notes: dict[str, None] = {}
        self.nodes = {
            n: replace(node, owner=n) for n, node in by_name(sim.children("node")).items()
        }
        self.sections = {name: _sections(node) for name, node in self.nodes.items()}
        self.links: dict[str, dict[str, str]] = {name: {} for name in self.nodes}
        for link in sim.children("connection"):
            source, target = (
                link.known(link.get(end), self.nodes, "node") for end in ("source", "target")
            )
            self.links[source][target] = EXIT if "JobSink" in self.sections[target] else target
        self.first_jobs = self._first_jobs()
        # Each state that can occur. At a join, the class is that of the job that goes on.
        self.reached: set[State] = set()
        self.reached_whole: set[State] = set()  # by jobs, and not only by their tasks
        self.task_classes: dict[State, set[str]] = {}  # on reaching the join, for each fork
        self.passing: dict[str, set[str]] = defaultdict(set)  # whole jobs that come to each join
        self._explore([*self.first_jobs, *self._arrivals()], ())

    def note(self, text: str) -> None:
        self.notes[text] = None

    def having(self, section: str) -> list[str]:
        return [name for name, sections in self.sections.items() if section in sections]

    def visitors(self, name: str) -> dict[str, float]:
        """Return the priority of each class that can come to a node."""
        return {c: priority for c, priority in self.priorities.items() if (name, c) in self.reached}

    def for_each_class(self, name: str, read: Callable[[str], T]) -> dict[str, T]:
        """Translate something for each class. It must be possible for those that come here."""
        found = {}
        for job_class in self.classes:
            try:
                found[job_class] = read(job_class)
            except InputError:
                if (name, job_class) in self.reached:
                    raise
        return found

    def merged(self, classes: dict[str, Keys]) -> Keys:
        """Move up the keys that all classes share, so that `--set cpu.service=` reaches them."""
        first = next(iter(classes.values()), {}) if len(classes) == len(self.classes) else {}
        is_cyclic = len(classes) > 1 and any("routing" in keys for keys in classes.values())
        shared = {
            key: value
            for key, value in first.items()
            if all(keys.get(key) == value for keys in classes.values())
            and (key not in ("to", "routing") or not is_cyclic)  # JMT takes turns class by class
            and (len(classes) == 1 or not isinstance(value, dict) or key == "to")  # so do traces
        }
        rest = {
            c: {k: v for k, v in keys.items() if k not in shared} for c, keys in classes.items()
        }
        return shared | ({"classes": rest} if any(rest.values()) else {})

    def gaps(self, name: str) -> dict[str, Any]:
        """Return the time between the arrivals of each class that a source sends."""
        strategies = Parameters(self.sections[name]["RandomSource"], "ServiceStrategy")
        by_class = strategies["ServiceStrategy"].by_class().items()
        gaps = {c: read_time(each) for c, each in by_class if c not in self.closed}
        return {job_class: gap for job_class, gap in gaps.items() if gap not in (None, NEVER)}

    def leaving(self, name: str, job_class: str) -> Keys:
        """Return the routing of the jobs that come to a node as this class."""
        if (section := self.sections[name].get("ClassSwitch")) is None:
            return self._route(name, job_class)
        rows = Parameters(section, "matrix")["matrix"].by_class()
        if job_class not in rows or not (weights := switch_row(rows[job_class])):
            raise section.error(f"the class switch has no probabilities for {job_class!r}")
        routes = {new_class: self._route(name, new_class) for new_class in weights}
        for new_class, keys in routes.items():
            if "routing" in keys:
                origins = [row for row in rows.values() if new_class in switch_row(row)]
                if len(weights) > 1 or len(origins) > 1:
                    raise section.refuse(f"mixing class switch with {keys['routing']} routing")
                return keys | {"to": [f"{to}:{new_class}" for to in keys["to"]]}
        return switched(weights, routes, self.nodes)

    def switch_shares(self, name: str) -> dict[str, dict[str, float]]:
        """For each class that comes to a class switch, return the share that becomes each class."""
        rows = Parameters(self.sections[name]["ClassSwitch"], "matrix")["matrix"].by_class()
        weights = {job_class: switch_row(rows[job_class]) for job_class in self.visitors(name)}
        return {
            job_class: {c: weight / sum(row.values()) for c, weight in row.items()}
            for job_class, row in weights.items()
        }

    def steps(self, name: str) -> Iterator[tuple[str, str, str]]:
        """Yield each class that leaves a station, a place where it goes, and its class there."""
        for job_class in self.visitors(name):
            for text in self.leaving(name, job_class)["to"]:
                yield job_class, *self.arrival(text, job_class)

    def feeds_itself(self, name: str) -> bool:
        return any(to == name for _, to, _ in self.steps(name))

    def split(self, name: str, job_class: str) -> Split:
        return read_split(self.sections[name]["Fork"], job_class, self._router(name))

    def join_of(self, fork: str) -> str:
        frontier, seen = [(name, 0) for name in self.links[fork]], {fork}
        for name, depth in frontier:
            sections = self.sections[name]
            if "Join" in sections and "Fork" in sections:
                raise self.nodes[name].refuse("scaler of tasks")
            if "Join" in sections and depth == 0:
                return name
            if name not in seen:
                seen.add(name)
                depth += ("Fork" in sections) - ("Join" in sections)
                frontier += [(later, depth) for later in self.links[name]]
        raise self.nodes[fork].refuse("fork without a join")

    def arrival(self, text: str, job_class: str) -> State:
        """Return the node and the class that one item of a `to` leads to."""
        if text in self.nodes or ":" not in text:
            return text, job_class
        name, _, new_class = text.rpartition(":")
        return name, new_class

    def _first_jobs(self) -> dict[State, int]:
        placed: dict[State, int] = {}
        for station in self.sim.descendants("stationPopulations"):
            name = station.known(station.get("stationName"), self.nodes, "node")
            for entry in station.children("classPopulation"):
                job_class = entry.known(entry.get("refClass"), self.classes, "class")
                placed[name, job_class] = entry.count("population")
        for name, item in self.classes.items():
            is_unplaced = name in self.closed and all(name != each for _, each in placed)
            if is_unplaced and (jobs := item.count("customers")):
                placed[item.known(item.get("referenceSource"), self.nodes, "node"), name] = jobs
        return {state: jobs for state, jobs in placed.items() if jobs}

    def _arrivals(self) -> list[State]:
        return [(name, c) for name in self.having("RandomSource") for c in self.gaps(name)]

    def _router(self, name: str) -> Router:
        if not self.links[name]:
            raise self.nodes[name].error("no connection leads out of this node")
        return Router(self.links[name], self.closed, self.note)

    def _route(self, name: str, job_class: str) -> Keys:
        router = self._router(name)
        if (section := self.sections[name].get("Router")) is None:
            raise self.nodes[name].error("this node lacks its Router section")
        strategies = Parameters(section, "RoutingStrategy")["RoutingStrategy"].by_class()
        if job_class in strategies and (keys := router.route(strategies[job_class], job_class)):
            return keys
        is_trapped = job_class in self.closed and EXIT in self.links[name].values()
        why = ", as a closed class never takes a sink" if is_trapped else ""
        raise section.error(f"the class {job_class!r} has no route from here{why}")

    def _steps(self, to: Iterable[str], job_class: str) -> list[State]:
        states = (self.arrival(text, job_class) for text in to)
        return [state for state in states if state[0] in self.nodes]

    def _explore(self, starts: list[State], forks: tuple[str, ...]) -> set[str]:
        """Follow jobs, or the tasks of the last of `forks`. Return their classes at its join."""
        ending = self.join_of(forks[-1]) if forks else None

        def onward(state: State) -> Iterator[State]:
            name, job_class = state
            if name == ending:
                return
            self.reached.add(state)
            if not forks:
                self.reached_whole.add(state)
            if "Fork" in self.sections[name]:
                if name in forks or len(forks) == MAX_NESTING:
                    raise self.nodes[name].error(f"it is nested in itself, or {MAX_NESTING} deep")
                if state not in self.task_classes:
                    tasks = self._steps(self.split(*state).keys["to"], job_class)
                    self.task_classes[state] = self._explore(tasks, (*forks, name))
                self.reached.add((name := self.join_of(name), job_class))
            elif "Join" in self.sections[name]:
                self.passing[name].add(job_class)
            yield from self._steps(self.leaving(name, job_class)["to"], job_class)

        return {job_class for name, job_class in walk(starts, onward) if name == ending}


def _sections(node: Item) -> dict[str, Item]:
    for child in node.children():
        if child.tag not in _NODE_TAGS:
            raise child.refuse(f"<{child.tag}>")
    sections = {section.kind: section for section in node.children("section")}
    for kind, section in sections.items():
        if kind not in _SECTIONS:
            raise section.refuse(f"{kind} section{', of a Petri net,' * (kind in _PETRI_SECTIONS)}")
    return sections
