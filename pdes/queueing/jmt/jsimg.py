"""A file of JSIMgraph or JSIMwiz, as the tables of a network."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

from pdes.files.xml import read_xml
from pdes.queueing.jmt.elements import Item, Keys
from pdes.queueing.jmt.first_reading import first_tables
from pdes.queueing.jmt.jmt_distributions import NEVER, ZERO, read_time
from pdes.queueing.jmt.jmt_file import JmtFile
from pdes.queueing.jmt.jmt_forks import fork_parameters, tasks_awaited
from pdes.queueing.jmt.jmt_measures import Asked, Measure, RegionParts
from pdes.queueing.jmt.jmt_regions import FiniteRegion
from pdes.queueing.jmt.jsim_model import SERVERS, JsimModel
from pdes.queueing.jmt.jsim_what_if import Analysis
from pdes.queueing.jmt.older_routing import route_as_when_saved
from pdes.queueing.jmt.sections import Queue, server
from pdes.queueing.jmt.what_if import own_keys
from pdes.queueing.reader import NetworkFile
from pdes.queueing.spec.lints import some
from pdes.queueing.spec.routing_graph import State
from pdes.queueing.spec.schema import Place

_NO_TIME: Keys = {"servers": math.inf, "service": ZERO}


def read_jsim(path: Path) -> JmtFile:
    """Read a `.jsimg` or `.jsimw` file, which are the same format."""
    root = Item(read_xml(path), str(path))
    sims = [root] if root.tag == "sim" else root.children("sim")
    if len(sims) != 1:
        raise root.error("this is not a JMT model, which has one <sim> element")
    model = JsimModel(sims[0])
    found = _Translation(model)
    notes = (*model.notes, *dict.fromkeys(route_as_when_saved(root, found.tables)))
    first = NetworkFile(str(path), tables) if (tables := first_tables(model)) else None
    file = JmtFile(str(path), found.tables, found.lines, notes, asked=found.asked(), first=first)
    for item in root.descendants("parametric"):
        if item.get("enabled", "true") == "true":
            file = file.with_what_if(Analysis(item, found.tables, found.populations).read)
    return file


class _Translation:
    def __init__(self, model: JsimModel) -> None:
        self.model, sim = model, model.sim
        self.tables: dict[str, Any] = {"class": {}, "source": {}, "station": {}}
        self.lines: dict[Place, int] = {}
        self.populations: dict[str, tuple[str, int]] = {}
        self.measures = [self._measure(item) for item in sim.children("measure")]
        self.lines_outside: list[str] = []
        self.fork_entrances: list[str] = []
        self.gates: dict[str, str] = {}
        self.regions: dict[str, RegionParts] = {}
        # Where a class goes in place of a node that has become several.
        self.entrances: dict[State, str] = {}
        self.awaited: dict[State, int | None] = {}  # tasks, for each fork and class
        self.queues = {
            name: Queue(model.sections[name]["Queue"], model.visitors(name))
            for name in model.having("Queue")
        }
        for name, job_class in model.classes.items():
            self._add("class", name, job_class, {"priority": model.priorities[name]})
        self._name_forks_and_joins()
        for name, sections in model.sections.items():
            if "Fork" in sections:
                self._add_fork(name)
            elif "RandomSource" in sections:
                self._add_source(name)
            elif "Join" in sections:
                self._add_join(name)
            elif "JobSink" not in sections:
                self._add_station(name)
        for item in sim.children("blockingRegion"):
            self._add_region(FiniteRegion(item, model))
        self._check_choices()
        self._populate()
        if 0 < (until := sim.limit("maxSimulated", "-1")) < math.inf:
            self.tables["run"] = {"until": until}
        if loggers := model.having("LogTunnel"):
            model.note(f"No log is written at {some(loggers)}. `run.records` keeps every visit.")
        if self.measures:
            model.note("JMT's stopping rule is not used. `pdes batch-means` runs to a precision.")

    def asked(self) -> Asked:
        sinks, outside = tuple(self.model.having("JobSink")), tuple(self.lines_outside)
        switches = {
            name: self.model.switch_shares(name) for name in self.model.having("ClassSwitch")
        }
        entrances = tuple(self.fork_entrances)
        return Asked(
            tuple(self.measures), sinks, outside, self.gates, self.regions, entrances, switches
        )

    def _measure(self, item: Item) -> Measure:
        kind, job_class = item.get("type"), item.get("referenceUserClass", "")
        if job_class not in ("", *self.model.classes):  # as in a file that was edited by hand
            kind, job_class = f"{kind} of {job_class}", ""
        return Measure(kind, item.get("referenceNode", ""), job_class)

    def _add(self, kind: str, name: str, item: Item, keys: Keys) -> None:
        if name in self.tables.setdefault(kind, {}):
            raise item.error(f"two of the {kind}s would be named {name!r}")
        self.tables[kind][name] = keys
        self.lines[kind, name] = item.line

    def _redirected(self, keys: Keys, job_class: str) -> Keys:
        def renamed(text: str) -> str:
            state = self.model.arrival(text, job_class)
            return self.entrances.get(state, state[0]) + text[len(state[0]) :]

        found = dict(keys)
        for key in keys.keys() & {"to", "tasks_to"}:
            if isinstance(keys[key], dict):
                found[key] = {renamed(text): value for text, value in keys[key].items()}
            else:
                found[key] = [renamed(text) for text in keys[key]]
        return found

    def _leaving(self, name: str, job_class: str) -> Keys:
        return self._redirected(self.model.leaving(name, job_class), job_class)

    def _routes(self, name: str) -> Keys:
        return self.model.merged(self.model.for_each_class(name, lambda c: self._leaving(name, c)))

    def _may_be_blocked(self, name: str) -> bool:
        queues = (self.queues[to] for to in self.model.links[name] if to in self.queues)
        return any(queue.keys.get("when_full") == "block" for queue in queues)

    def _add_source(self, name: str) -> None:
        """Behind a job that is blocked, JMT's source keeps the next of each class, and pauses."""
        node, gaps = self.model.nodes[name], self.model.gaps(name)
        gate = f"{name} gate" if gaps and self._may_be_blocked(name) else None
        if gate:
            keys = {"service": ZERO, "capacity": 1, "when_full": "block"}
            self._add("station", gate, node, keys | self._routes(name))
            self.gates[name] = gate
        for job_class, gap in gaps.items():
            way = (
                {"to": [gate], "when_blocked": "pause"} if gate else self._leaving(name, job_class)
            )
            keys = {"interarrival": gap, "job_class": job_class, **way}
            self._add("source", name if len(gaps) == 1 else f"{name} {job_class}", node, keys)

    def _add_station(self, name: str) -> None:
        """A router, a logger or a class switch becomes a station that takes no time."""
        model, queue = self.model, self.queues.get(name)
        node, sections = model.nodes[name], model.sections[name]
        keys, service = queue.keys if queue else {}, {"servers": math.inf}
        times: dict[str, Item] | None = None
        weights: dict[str, Keys] = {}
        for kind in sections.keys() & SERVERS:
            service, times, weights = server(sections[kind], model.visitors(name))
        if queue is not None and queue.waits_outside:
            if "discipline" in service or service["servers"] > queue.size:
                raise node.refuse("waiting queue with sharing, or with more servers than places,")
            self.lines_outside.append(name)
        if "discipline" in service and "discipline" in keys:
            raise node.refuse("processor sharing with a queue policy")
        keys = keys | service
        if keys.get("when_full") == "block" and model.feeds_itself(name):
            model.note(
                f"A job that returns straight to {name} keeps its place there. In JMT it goes "
                "behind the jobs that are blocked, so the waits at it and before it differ."
            )
        if self._may_be_blocked(name):
            if times is None and "ClassSwitch" not in sections:
                keys["servers"] = 1  # A router's blocked job holds up the rest.
            if "capacity" in keys:
                keys["blocked_keep_place"] = False

        def treatment(job_class: str) -> Keys:
            time = ZERO if times is None else self._service(name, job_class, times.get(job_class))
            own = {"service": time, **weights.get(job_class, {}), **self._leaving(name, job_class)}
            return own | (queue.impatience(job_class, keys) if queue else {})

        self._add("station", name, node, keys | model.merged(model.for_each_class(name, treatment)))

    def _service(self, name: str, job_class: str, strategy: Item | None) -> Any:
        time = strategy and read_time(strategy)
        if time is None and strategy is not None and (name, job_class) in self.model.reached:
            self.model.note(
                f"{job_class} comes to {name}, where its service is disabled: it takes 0."
            )
            return ZERO
        if time in (None, NEVER):
            item = strategy or self.model.nodes[name]
            raise item.error(f"the class {job_class!r} needs a service time that is finite")
        return time

    def _name_forks_and_joins(self) -> None:
        """A fork or a join whose strategy differs by class becomes one for each."""
        model = self.model
        wanted: dict[str, set[int | None]] = defaultdict(set)
        for (fork, job_class), arriving in model.task_classes.items():
            join, split = model.join_of(fork), model.split(fork, job_class)
            count = tasks_awaited(model.sections[join]["Join"], job_class, split, arriving)
            self.awaited[fork, job_class] = count
            wanted[join].add(count)
        for join, classes in model.passing.items():
            self.entrances |= {(join, job_class): f"{join} bypass" for job_class in classes}
        for (fork, job_class), count in self.awaited.items():
            join = model.join_of(fork)
            own = join if len(wanted[join]) == 1 else f"{join} for {count or 'all'}"
            for task_class in model.task_classes[fork, job_class]:
                if self.entrances.setdefault((join, task_class), own) != own:
                    raise model.nodes[join].refuse(f"join that treats {task_class!r} in two ways")
        for fork in model.having("Fork"):
            ways = {
                c: (model.split(fork, c), self._join_for(fork, c)) for c in model.visitors(fork)
            }
            if any(way != next(iter(ways.values())) for way in ways.values()):
                self.entrances |= {(fork, job_class): f"{fork} {job_class}" for job_class in ways}

    def _join_for(self, fork: str, job_class: str) -> str:
        join, arriving = self.model.join_of(fork), self.model.task_classes.get((fork, job_class))
        return self.entrances[join, min(arriving)] if arriving else join

    def _add_fork(self, name: str) -> None:
        model, node = self.model, self.model.nodes[name]
        parameters = fork_parameters(model.sections[name]["Fork"])
        if "block" in parameters and parameters["block"].limit() < math.inf:
            raise parameters["block"].refuse("fork with a limit on its jobs")
        if name in self.queues and self.queues[name].size < math.inf:
            raise node.refuse("fork with a finite queue")
        found: dict[str, list[tuple[float, Keys]]] = {}
        for job_class in model.visitors(name):
            split, join = model.split(name, job_class), {"join": self._join_for(name, job_class)}
            written = split.cases or [(1.0, split.keys)]
            cases = [(share, self._redirected(keys, job_class) | join) for share, keys in written]
            if found.setdefault(self.entrances.get((name, job_class), name), cases) != cases:
                raise node.refuse("fork whose classes go straight on to different forks")
        unused = {"to": list(model.links[name].values()), "join": model.join_of(name)}
        for own, cases in (found or {name: [(1.0, unused)]}).items():
            if len(cases) == 1 and cases[0][0] == 1:
                self._add("fork", own, node, cases[0][1])
                continue
            kept, to = math.fsum(share for share, _ in cases), {}
            for number, (share, keys) in enumerate(cases, start=1):
                self._add("fork", f"{own} case {number}", node, keys)
                to[f"{own} case {number}"] = share / kept
            self._add("station", own, node, _NO_TIME | {"baulk": [max(1 - kept, 0.0)], "to": to})
            self.fork_entrances.append(own)

    def _add_join(self, name: str) -> None:
        model, joins = self.model, {}
        for (fork, job_class), count in self.awaited.items():
            if model.join_of(fork) == name:
                joins[self._join_for(fork, job_class)] = {"wait_for": count} if count else {}
        for own, keys in (joins or {name: {}}).items():
            self._add("join", own, model.nodes[name], keys | self._routes(name))
        if name in model.passing:
            self._add("station", f"{name} bypass", model.nodes[name], _NO_TIME | self._routes(name))

    def _add_region(self, region: FiniteRegion) -> None:
        tables = region.tables(any(measure.node == region.name for measure in self.measures))
        for name, keys in tables.items():
            self._add("region", name, region.item, keys)
        self.regions[region.name] = RegionParts(
            tuple(tables),
            region.amounts("classWeight", "weight"),
            region.amounts("classSize", "size"),
        )

    def _check_choices(self) -> None:
        """JMT's routing by load does not see the jobs that wait for room in a queue."""
        model = self.model
        for name in model.having("Router"):
            hidden = [to for to in model.links[name] if to in self.lines_outside]
            rules = (model.leaving(name, c).get("routing") for c in model.visitors(name))
            if hidden and "shortest-queue" in rules:
                feature = f"routing to the shortest queue, beside the waiting queue {hidden[0]},"
                raise model.nodes[name].refuse(feature)

    def _populate(self) -> None:
        model = self.model
        totals: dict[str, int] = defaultdict(int)
        for (name, job_class), jobs in model.first_jobs.items():
            if name not in self.tables["station"]:
                raise model.nodes[name].refuse("first population outside a station")
            own_keys(self.tables, name, job_class)["jobs"] = jobs
            totals[job_class] += jobs
        for job_class, item in model.classes.items():
            home = item.get("referenceSource", "")
            if job_class not in model.closed:
                if (home, job_class) in model.reached and "Queue" in model.sections[home]:
                    model.note(
                        f"JMT also ends a job of the open class {job_class} where it comes to its "
                        f"reference, {home}. So its system measures and residence times differ."
                    )
                continue
            if is_station := home in self.tables["station"]:
                own_keys(self.tables, home, job_class)["reference"] = True
                self.populations[job_class] = home, totals[job_class]
            if totals[job_class] and not (is_station and (home, job_class) in model.reached_whole):
                model.note(
                    f"The reference of the class {job_class} is no station that its jobs come to "
                    "whole, so `system.response` and `system.throughput` leave it out."
                )
