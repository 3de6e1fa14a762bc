"""A whole file of JSIMgraph or JSIMwiz: its classes, nodes, connections and first populations."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from pdes.errors import InputError
from pdes.files.xml import read_xml
from pdes.queueing.jmt.elements import Item, Keys, by_name
from pdes.queueing.jmt.jmt_distributions import NEVER, ZERO, read_time
from pdes.queueing.jmt.jmt_file import JmtFile
from pdes.queueing.jmt.jmt_measures import Asked, Measure
from pdes.queueing.jmt.jmt_routing import Router, switch_row, switched
from pdes.queueing.jmt.jsim_what_if import Analysis
from pdes.queueing.jmt.sections import Parameters, Queue, server
from pdes.queueing.spec.lints import some
from pdes.queueing.spec.routing_graph import State, walk
from pdes.queueing.spec.schema import EXIT, Place

T = TypeVar("T")

_SIM_TAGS = ("userClass", "node", "measure", "connection", "preload")
_SERVERS = ("Server", "PreemptiveServer", "PSServer", "Delay")
_SECTIONS = (
    *_SERVERS,
    *("Queue", "Router", "RandomSource", "JobSink", "ServiceTunnel", "LogTunnel", "ClassSwitch"),
    *("Fork", "Join"),
)
_PETRI_SECTIONS = ("Storage", "Linkage", "Enabling", "Timing", "Firing")
# These tags matter only to disciplines and measures that are refused or absent.
_NODE_TAGS = ("section", "classSoftDeadlines", "quantumSize", "quantumSwitchoverTime")
_FEATURES = {"blockingRegion": "finite capacity region"}


def read_jsim(path: Path) -> JmtFile:
    """Read a `.jsimg` or `.jsimw` file, which are the same format."""
    root = Item(read_xml(path), str(path))
    sims = [root] if root.tag == "sim" else root.children("sim")
    if len(sims) != 1:
        raise root.error("this is not a JMT model, which has one <sim> element")
    reader = _Reader(sims[0])
    file = JmtFile(str(path), reader.tables, reader.lines, (*reader.notes,), asked=reader.asked())
    for item in root.descendants("parametric"):
        if item.get("enabled", "true") == "true":
            file = file.with_what_if(Analysis(item, reader.tables, reader.populations).read)
    return file


class _Reader:
    def __init__(self, sim: Item) -> None:
        for child in sim.children():
            if child.tag not in _SIM_TAGS:
                raise child.refuse(_FEATURES.get(child.tag, f"<{child.tag}>"))
        self.classes = by_name(sim.children("userClass"))
        self.sim = sim = replace(sim, classes=tuple(self.classes))
        self.closed = {name for name, each in self.classes.items() if each.get("type") == "closed"}
        self.tables: dict[str, Any] = {"class": {}, "source": {}, "station": {}}
        self.lines: dict[Place, int] = {}
        self.notes: dict[str, None] = {}
        self.lines_outside: list[str] = []
        self.populations: dict[str, tuple[str, int]] = {}
        self.nodes = {
            n: replace(node, owner=n) for n, node in by_name(sim.children("node")).items()
        }
        self.sections = {name: _sections(node) for name, node in self.nodes.items()}
        self.links: dict[str, dict[str, str]] = {name: {} for name in self.nodes}
        for link in sim.children("connection"):
            ends = (link.known(link.get(end), self.nodes, "node") for end in ("source", "target"))
            source, target = ends
            self.links[source][target] = EXIT if "JobSink" in self.sections[target] else target
        for name, job_class in self.classes.items():
            self._add("class", name, job_class, {"priority": job_class.number("priority", "0")})
        placed = self._first_jobs()
        self.reached = walk([*placed, *self._arrivals()], self._onward)
        for name in self.nodes:
            self._read_node(name)
        self._narrow_routers()
        self._populate(placed)
        if 0 < (until := sim.limit("maxSimulated", "-1")) < math.inf:
            self.tables["run"] = {"until": until}
        if loggers := [name for name, each in self.sections.items() if "LogTunnel" in each]:
            self._note(f"No log is written at {some(loggers)}. `run.records` keeps every visit.")
        if sim.children("measure"):
            self._note("JMT's stopping rule is not used. `pdes batch-means` runs to a precision.")

    def asked(self) -> Asked:
        measures = []
        for item in self.sim.children("measure"):
            kind, job_class = item.get("type"), item.get("referenceUserClass", "")
            if job_class not in ("", *self.classes):  # as in a file that was edited by hand
                kind, job_class = f"{kind} of {job_class}", ""
            measures.append(Measure(kind, item.get("referenceNode", ""), job_class))
        sinks = (name for name, sections in self.sections.items() if "JobSink" in sections)
        return Asked(tuple(measures), tuple(sinks), tuple(self.lines_outside))

    def _note(self, text: str) -> None:
        self.notes[text] = None

    def _add(self, kind: str, name: str, item: Item, keys: Keys) -> None:
        if name in self.tables.setdefault(kind, {}):
            raise item.error(f"two of the {kind}s would be named {name!r}")
        self.tables[kind][name] = keys
        self.lines[kind, name] = item.line

    # Where each class can go. What the file says of any other state cannot change the results.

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

    def _gaps(self, name: str) -> dict[str, Any]:
        strategies = Parameters(self.sections[name]["RandomSource"], "ServiceStrategy")
        by_class = strategies["ServiceStrategy"].by_class().items()
        gaps = {c: read_time(each) for c, each in by_class if c not in self.closed}
        return {job_class: gap for job_class, gap in gaps.items() if gap not in (None, NEVER)}

    def _arrivals(self) -> Iterator[State]:
        for name, sections in self.sections.items():
            if "RandomSource" in sections:
                yield from ((name, job_class) for job_class in self._gaps(name))

    def _onward(self, state: State) -> Iterator[State]:
        name, job_class = state
        if "Fork" in self.sections[name]:
            to = self._branches(name)
        else:
            to = self._leaving(name, job_class)["to"]
        for text in to:
            target, _, after = (text, "", "") if text in self.nodes else text.rpartition(":")
            if target in self.nodes and "JobSink" not in self.sections[target]:
                yield target, after or job_class

    def _route(self, name: str, job_class: str) -> Keys:
        node, sections = self.nodes[name], self.sections[name]
        if not self.links[name]:
            raise node.error("no connection leads out of this node")
        if "Router" not in sections:
            raise node.error("this node lacks its Router section")
        strategies = Parameters(sections["Router"], "RoutingStrategy")["RoutingStrategy"].by_class()
        router = Router(self.links[name], self.closed, self._note)
        if job_class in strategies and (keys := router.route(strategies[job_class], job_class)):
            return keys
        why = ", as a closed class never takes a sink" * (job_class in self.closed)
        why *= EXIT in self.links[name].values()
        raise sections["Router"].error(f"the class {job_class!r} has no route from here{why}")

    def _leaving(self, name: str, job_class: str) -> Keys:
        """Return the routing of the jobs that come to a node as this class."""
        if (section := self.sections[name].get("ClassSwitch")) is None:
            return self._route(name, job_class)
        row = Parameters(section, "matrix")["matrix"].by_class().get(job_class)
        if row is None or not (weights := switch_row(row)):
            raise section.error(f"the class switch has no probabilities for {job_class!r}")
        routes = {new_class: self._route(name, new_class) for new_class in weights}
        for new_class, keys in routes.items():
            if (
                "routing" in keys
                and len(weights) == 1
                and len(self._becoming(name, new_class)) == 1
            ):
                return keys | {"to": [f"{to}:{new_class}" for to in keys["to"]]}
            if "routing" in keys:
                raise section.refuse(f"random class switch with {keys['routing']} routing")
        return switched(weights, routes, self.nodes)

    def _becoming(self, name: str, new_class: str) -> list[str]:
        rows = self.sections[name]["ClassSwitch"].part("matrix").by_class()
        return [job_class for job_class, row in rows.items() if new_class in switch_row(row)]

    def _each_class(self, name: str, read: Callable[[str], T]) -> dict[str, T]:
        """Translate something for each class. It must be possible for those that come here."""
        found = {}
        for job_class in self.classes:
            try:
                found[job_class] = read(job_class)
            except InputError:
                if (name, job_class) in self.reached:
                    raise
        return found

    def _visitors(self, name: str) -> dict[str, float]:
        classes = self.tables["class"].items()
        return {c: keys["priority"] for c, keys in classes if (name, c) in self.reached}

    # The tables

    def _read_node(self, name: str) -> None:
        node, sections = self.nodes[name], self.sections[name]
        if "JobSink" in sections:
            return
        if "Fork" in sections:
            self._read_fork(name)
        elif "RandomSource" in sections:
            gaps = self._gaps(name)
            for job_class, gap in gaps.items():
                keys = {"interarrival": gap, "job_class": job_class, **self._route(name, job_class)}
                self._add("source", name if len(gaps) == 1 else f"{name} {job_class}", node, keys)
        elif "Join" in sections:
            for strategy in Parameters(sections["Join"], "JoinStrategy")["JoinStrategy"].parts:
                if strategy.kind != "NormalJoin":
                    raise strategy.refuse(f"join strategy {strategy.get('name', strategy.kind)!r}")
            routes = self._each_class(name, lambda job_class: self._route(name, job_class))
            self._add("join", name, node, self._merged(routes))
        else:
            self._read_station(name)

    def _read_station(self, name: str) -> None:
        """A router, a logger or a class switch becomes a station that takes no time."""
        node, sections, visitors = self.nodes[name], self.sections[name], self._visitors(name)
        queue = Queue(sections["Queue"], visitors) if "Queue" in sections else None
        keys, service = queue.keys if queue else {}, {"servers": math.inf}
        times: dict[str, Item] | None = None
        for kind in sections.keys() & _SERVERS:
            service, times = server(sections[kind], visitors)
        waits_outside = queue is not None and queue.waits_outside
        if "discipline" in service and ("discipline" in keys or waits_outside):
            raise node.refuse("processor sharing with a queue policy or a waiting queue")
        if waits_outside and service["servers"] > sections["Queue"].part("size").number():
            raise node.refuse("waiting queue with more servers than places")
        self.lines_outside += [name] * waits_outside
        keys = keys | service

        def treatment(job_class: str) -> Keys:
            time = ZERO if times is None else self._service(name, job_class, times.get(job_class))
            impatience = queue.impatience(job_class, keys) if queue else {}
            return {"service": time, **impatience, **self._leaving(name, job_class)}

        self._add("station", name, node, keys | self._merged(self._each_class(name, treatment)))

    def _narrow_routers(self) -> None:
        """A router passes one job at a time, so one that is blocked holds up the rest."""
        stations = self.tables["station"]
        for name, keys in stations.items():
            blocks = (stations.get(to, {}).get("when_full") == "block" for to in self.links[name])
            if self.sections[name].keys() & {"ServiceTunnel", "LogTunnel"} and any(blocks):
                keys["servers"] = 1

    def _service(self, name: str, job_class: str, strategy: Item | None) -> Any:
        time = strategy and read_time(strategy)
        if time is None and strategy is not None and (name, job_class) in self.reached:
            self._note(f"{job_class} comes to {name}, where its service is disabled: it takes 0.")
            return ZERO
        if time in (None, NEVER):
            item = strategy or self.nodes[name]
            raise item.error(f"the class {job_class!r} needs a service time that is finite")
        return time

    def _merged(self, classes: dict[str, Keys]) -> Keys:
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

    def _branches(self, name: str) -> list[str]:
        names = ("jobsPerLink", "isSimplifiedFork", "ForkStrategy")
        parameters = Parameters(self.sections[name]["Fork"], *names)
        if "isSimplifiedFork" in parameters and parameters["isSimplifiedFork"].text != "true":
            raise parameters["isSimplifiedFork"].refuse("advanced fork strategy")
        return list(self.links[name].values()) * parameters["jobsPerLink"].count(most=10_000)

    def _read_fork(self, name: str) -> None:
        node, sections = self.nodes[name], self.sections[name]
        if "Queue" in sections and "capacity" in Queue(sections["Queue"], {}).keys:
            raise node.refuse("fork with a finite queue")
        self._add("fork", name, node, {"to": self._branches(name), "join": self._join_of(name)})

    def _join_of(self, fork: str) -> str:
        frontier, seen = [(name, 0) for name in self.links[fork]], {fork}
        for name, depth in frontier:
            if "Join" in self.sections[name] and depth == 0:
                return name
            if name not in seen:
                seen.add(name)
                depth += ("Fork" in self.sections[name]) - ("Join" in self.sections[name])
                frontier += [(later, depth) for later in self.links[name]]
        raise self.nodes[fork].refuse("fork without a join")

    def _own_keys(self, station: str, job_class: str) -> Keys:
        keys: Keys = self.tables["station"][station]
        if len(self.classes) > 1:
            keys = keys.setdefault("classes", {}).setdefault(job_class, {})
        return keys

    def _populate(self, placed: dict[State, int]) -> None:
        totals: dict[str, int] = defaultdict(int)
        for (name, job_class), jobs in placed.items():
            if name not in self.tables["station"]:
                raise self.nodes[name].refuse("first population outside a station")
            self._own_keys(name, job_class)["jobs"] = jobs
            totals[job_class] += jobs
        for job_class in filter(self.closed.__contains__, self.classes):
            home = self.classes[job_class].get("referenceSource", "")
            if home in self.tables["station"]:
                self._own_keys(home, job_class)["reference"] = True
                self.populations[job_class] = home, totals[job_class]
            elif totals[job_class]:
                self._note(
                    f"The class {job_class} has no station as its reference, so `system.response` "
                    "and `system.throughput` leave it out."
                )


def _sections(node: Item) -> dict[str, Item]:
    for child in node.children():
        if child.tag not in _NODE_TAGS:
            raise child.refuse(f"<{child.tag}>")
    sections = {section.kind: section for section in node.children("section")}
    for kind, section in sections.items():
        if kind not in _SECTIONS:
            raise section.refuse(f"{kind} section{', of a Petri net,' * (kind in _PETRI_SECTIONS)}")
    return sections
