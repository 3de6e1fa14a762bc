"""A whole `.jsimg` file: its classes, nodes, connections and first populations."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from pdes.errors import did_you_mean
from pdes.files.xml import read_xml
from pdes.queueing.jmt import sections as translate
from pdes.queueing.jmt.elements import Item, read_distribution
from pdes.queueing.jmt.sections import Keys
from pdes.queueing.reader import NetworkFile
from pdes.queueing.spec.schema import EXIT, Place

_SIM_TAGS = ("userClass", "node", "measure", "connection", "preload")
_SERVERS = ("Server", "PreemptiveServer", "PSServer", "Delay")
_SECTIONS = (
    *_SERVERS,
    *("Queue", "Router", "RandomSource", "JobSink", "ServiceTunnel", "ClassSwitch", "Fork", "Join"),
)
# These tags matter only to disciplines and measures that are refused or absent.
_NODE_TAGS = ("section", "classSoftDeadlines", "quantumSize", "quantumSwitchoverTime")
_FEATURES = {"blockingRegion": "finite capacity region"}
_MEASURES = {
    *("Number of Customers", "Queue Time", "Response Time", "Utilization", "Throughput"),
    *("System Response Time", "System Throughput", "System Number of Customers"),
}


def read_jsim(path: Path) -> NetworkFile:
    """Read a file of JSIMgraph."""
    root = Item(read_xml(path), str(path))
    sims = [root] if root.tag == "sim" else root.children("sim")
    if len(sims) != 1:
        raise root.error("this is not a JMT model, which has one <sim> element")
    reader = _Reader(sims[0])
    notes = reader.notes()
    if root.element.find(".//parametric") is not None:
        notes.append("The file's what-if analysis is not run. `pdes sweep` varies a value.")
    return NetworkFile(str(path), reader.tables, reader.lines, tuple(notes))


class _Reader:
    def __init__(self, sim: Item) -> None:
        self.sim = sim
        for child in sim.children():
            if child.tag not in _SIM_TAGS:
                raise child.refuse(_FEATURES.get(child.tag, f"<{child.tag}>"))
        self.tables: dict[str, Any] = {"class": {}, "source": {}, "station": {}}
        self.lines: dict[Place, int] = {}
        self.classes = _by_name(sim.children("userClass"))
        self.nodes = {
            name: replace(node, owner=name) for name, node in _by_name(sim.children("node")).items()
        }
        self.sections = {name: _sections(node) for name, node in self.nodes.items()}
        self.links: dict[str, list[str]] = {name: [] for name in self.nodes}
        for link in sim.children("connection"):
            source, target = (self._node(link, link.get(end)) for end in ("source", "target"))
            self.links[source].append(target)
        for name, job_class in self.classes.items():
            priority = job_class.number(job_class.get("priority", "0"))
            self._add("class", name, job_class, {"priority": priority})
        for name in self.nodes:
            self._read_node(name)
        self._populate()
        if (until := sim.number(sim.get("maxSimulated", "-1"))) > 0:
            self.tables["run"] = {"until": until}

    def notes(self) -> list[str]:
        measures = self.sim.children("measure")
        is_open = any(each.get("type") == "open" for each in self.classes.values())
        offered = {kind for kind in _MEASURES if is_open or not kind.startswith("System")}
        absent = sorted({measure.get("type") for measure in measures} - offered)
        notes = [f"JMT's measures without a metric here: {', '.join(absent)}."] if absent else []
        if measures:
            notes.append("JMT's stopping rule is not used. `pdes batch-means` runs to a precision.")
        return notes

    def _node(self, item: Item, name: str) -> str:
        if name not in self.nodes:
            raise item.error(f"there is no node {name!r}.{did_you_mean(name, self.nodes)}"[:-1])
        return name

    def _add(self, kind: str, name: str, item: Item, keys: Keys) -> None:
        if name in self.tables.setdefault(kind, {}):
            raise item.error(f"two of the {kind}s would be named {name!r}")
        self.tables[kind][name] = keys
        self.lines[kind, name] = item.line

    def _read_node(self, name: str) -> None:
        node, sections = self.nodes[name], self.sections[name]
        if "JobSink" in sections:
            return
        targets = {to: EXIT if "JobSink" in self.sections[to] else to for to in self.links[name]}
        if not targets:
            raise node.error("no connection leads out of this node")
        if "Fork" in sections:
            self._read_fork(name, list(targets.values()))
            return
        if "Router" not in sections:
            raise node.error("this node lacks its Router section")
        routes = translate.router(sections["Router"], targets)
        if "RandomSource" in sections:
            self._read_source(name, routes)
        elif "Join" in sections:
            translate.check_rest(sections["Join"], ("JoinStrategy",))
            for strategy in sections["Join"].part("JoinStrategy").parts:
                if strategy.kind != "NormalJoin":
                    raise strategy.refuse(f"join strategy {strategy.get('name', strategy.kind)!r}")
            self._add("join", name, node, self._merged(routes))
        else:
            self._read_station(name, routes)

    def _read_source(self, name: str, routes: dict[str, Keys]) -> None:
        section = self.sections[name]["RandomSource"]
        translate.check_rest(section, ("ServiceStrategy",))
        laws = {
            c: read_distribution(each)
            for c, each in section.part("ServiceStrategy").by_class().items()
        }
        arriving = {job_class: law for job_class, law in laws.items() if law is not None}
        for job_class, law in arriving.items():
            if job_class not in routes:
                raise section.error(f"the class {job_class!r} has no route from here")
            keys = {"interarrival": law, "job_class": job_class, **routes[job_class]}
            own_name = name if len(arriving) == 1 else f"{name} {job_class}"
            self._add("source", own_name, self.nodes[name], keys)

    def _read_station(self, name: str, routes: dict[str, Keys]) -> None:
        """A router or class switch becomes a station that takes no time."""
        node, sections = self.nodes[name], self.sections[name]
        keys = translate.queue(sections["Queue"]) if "Queue" in sections else {}
        if "ClassSwitch" in sections:
            routes = translate.switched(sections["ClassSwitch"], routes)
        laws: dict[str, str | None] = dict.fromkeys(self.classes, "constant(value=0)")
        service: Keys = {"servers": math.inf}
        for kind in sections.keys() & _SERVERS:
            service, laws = translate.server(sections[kind])
        if "discipline" in keys and "discipline" in service:
            raise node.refuse("processor sharing with a queue policy")
        # A class with no route gets no service either, so that it is an error for one to come.
        classes = {c: {"service": laws[c], **routes[c]} for c in routes if laws.get(c) is not None}
        self._add("station", name, node, keys | service | self._merged(classes))

    def _merged(self, classes: dict[str, Keys]) -> Keys:
        """Move up the keys that all classes share, so that `--set cpu.service=` reaches them."""
        first = next(iter(classes.values()), {}) if len(classes) == len(self.classes) else {}
        is_cyclic = len(classes) > 1 and any("routing" in keys for keys in classes.values())
        shared = {
            key: value
            for key, value in first.items()
            if all(keys.get(key) == value for keys in classes.values())
            and (key == "service" or not is_cyclic)  # JMT takes turns class by class
        }
        rest = {
            c: {k: v for k, v in keys.items() if k not in shared} for c, keys in classes.items()
        }
        return shared | ({"classes": rest} if any(rest.values()) else {})

    def _read_fork(self, name: str, targets: list[str]) -> None:
        node, sections = self.nodes[name], self.sections[name]
        if "Queue" in sections and "capacity" in translate.queue(sections["Queue"]):
            raise node.refuse("fork with a finite queue")
        for parameter in sections["Fork"].parts:
            if parameter.get("name", "") == "isSimplifiedFork" and parameter.text != "true":
                raise parameter.refuse("advanced fork strategy")
        translate.check_rest(sections["Fork"], ("jobsPerLink",))
        tasks = sections["Fork"].part("jobsPerLink").number()
        if not 1 <= tasks <= 10_000:
            raise node.error("a fork makes from 1 to 10,000 tasks for each link")
        self._add("fork", name, node, {"to": targets * int(tasks), "join": self._join_of(name)})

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

    def _populate(self) -> None:
        placed: dict[str, dict[str, float]] = {}
        for preload in self.sim.children("preload"):
            for station in preload.children("stationPopulations"):
                name = self._node(station, station.get("stationName"))
                for entry in station.children("classPopulation"):
                    jobs = entry.number(entry.get("population"))
                    placed.setdefault(entry.get("refClass"), {})[name] = jobs
        for name, job_class in self.classes.items():
            if job_class.get("type") == "closed":
                population = job_class.number(job_class.get("customers"))
                home = self._node(job_class, job_class.get("referenceSource"))
                placed.setdefault(name, {home: population})
        for name, counts in placed.items():
            for home, jobs in (pair for pair in counts.items() if pair[1]):
                if home not in self.tables["station"]:
                    raise self.nodes[home].refuse("first population outside a station")
                keys = self.tables["station"][home]
                if len(self.classes) > 1:
                    keys = keys.setdefault("classes", {}).setdefault(name, {})
                keys["jobs"] = jobs


def _by_name(items: list[Item]) -> dict[str, Item]:
    named: dict[str, Item] = {}
    for item in items:
        if named.setdefault(item.get("name"), item) is not item:
            raise item.error(f"the name {item.get('name')!r} is used twice")
    return named


def _sections(node: Item) -> dict[str, Item]:
    for child in node.children():
        if child.tag not in _NODE_TAGS:
            raise child.refuse(f"<{child.tag}>")
    sections = {section.kind: section for section in node.children("section")}
    for kind, section in sections.items():
        if kind not in _SECTIONS:
            raise section.refuse(f"{kind} section")
    return sections
