"""The metric that has the meaning of each of JMT's measures.

A metric of pdes means the same in every format. Where JMT's measure means something else, it
becomes one more metric, worked out from the others; where it cannot, a note says so.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

from pdes.queueing.ratios import Ratio, Term
from pdes.queueing.spec.routing_graph import Graph, loses, walk
from pdes.queueing.spec.schema import Fork, Region, Source, Station

# The counter behind each rate, and the key without which nothing is counted.
_RATES = {
    "Arrival Rate": ("arrival_rate", "arrivals", None),
    "Drop Rate": ("drop_rate", "dropped", None),
    "Reneging Rate": ("reneging_rate", "reneged", "patience"),
    "Balking Rate": ("baulking_rate", "baulked", "baulk"),
}
_OF_REGIONS = {
    "Number of Customers": ("in_station", "jmt_customers"),
    "Response Time": ("response", "jmt_response"),
    "Queue Time": ("wait", "jmt_queue_time"),
}
_BLOCKED = "it counts a blocked job at the full station, and `in_station` and `response` upstream"


class Measure(NamedTuple):
    kind: str
    node: str = ""
    job_class: str = ""  # or all


class RegionParts(NamedTuple):
    """The regions that stand for one of JMT's, in order, and what a job of each class takes up."""

    names: tuple[str, ...]
    weights: Mapping[str, float]
    sizes: Mapping[str, float]


class Asked(NamedTuple):
    """A file's measures, and what of the file their meanings depend on."""

    measures: tuple[Measure, ...] = ()
    sinks: tuple[str, ...] = ()
    lines_outside: tuple[str, ...] = ()  # stations whose full queue keeps a line before it
    gates: Mapping[str, str] = {}  # for a source that can be blocked, where its first job waits
    regions: Mapping[str, RegionParts] = {}
    fork_entrances: tuple[str, ...] = ()  # stations that drop the jobs that would get no task
    # For each class switch and class that comes to it, the share that becomes each class.
    switches: Mapping[str, Mapping[str, Mapping[str, float]]] = {}


class Meaning(NamedTuple):
    """A metric, its formula if it is a new one, and why it is not the one that a reader expects."""

    metric: str
    ratio: Ratio | None = None
    reason: str = ""
    is_same: bool = True


class Meanings:
    def __init__(self, graph: Graph, asked: Asked) -> None:
        self.graph, self.asked = graph, asked
        self.regions = graph.description.all(Region)
        self.stations = {
            name: station
            for name, station in graph.description.all(Station).items()
            if name not in self.regions
        }
        self.has_forks = bool(graph.description.all(Fork))
        self.can_lose = any(map(loses, graph.description.all(Station).values()))
        self.is_closed = any(station.uses("reference") for station in self.stations.values())
        self.switches: dict[str, set[str]] = defaultdict(set)
        for state in graph.states:
            for _, after in graph.steps(state):
                self.switches[state[1]].add(after)
                self.switches[after].add(state[1])
        # For each station that holds jobs for want of room, the stations that they wait for.
        self.awaited = {
            name: [to for to in graph.targets(name) if to != name and self._blocks(to)]
            for name in self.stations
            if graph.is_blocked(name)
        }

    def _blocks(self, name: str) -> bool:
        return name in self.stations and self.stations[name].blocks

    def label(self, job_class: str) -> str:
        return f"[{job_class}]" if job_class and len(self.graph.classes) > 1 else ""

    def chain(self, job_class: str) -> list[str]:
        """Return the classes that a class can come from or become, and itself."""
        return sorted(walk([job_class], self.switches.__getitem__))

    def implied(self) -> Iterable[Measure]:
        """Yield the measures that a user of JMT would misread here, even unasked."""
        if gates := self.asked.gates.values():
            yield Measure("System Response Time")
        for name in self.stations:
            if (self._blocks(name) or self.awaited.get(name)) and name not in gates:
                yield from (
                    Measure(kind, name) for kind in ("Number of Customers", "Response Time")
                )
        if self.is_closed and len(self.graph.classes) > 1:
            yield from (Measure("System Throughput", "", each) for each in self.graph.classes)

    def of(self, measure: Measure) -> Meaning | None:
        kind, name, job_class = measure
        label = self.label(job_class)
        if kind.endswith(" per Sink") or (kind == "Throughput" and name in self.asked.sinks):
            if self.is_closed or self.asked.sinks != (name,):
                return None
            kind, name = f"System {kind.removesuffix(' per Sink')}", ""
        if not name:
            return self._of_system(kind.removeprefix("System "), job_class)
        if name in self.asked.regions:
            return self._of_region(kind, name, job_class)
        if name in self.asked.fork_entrances:
            ratio = Ratio(self._turned_away([name], label))
            return Meaning(f"{name}.drop_rate{label}", ratio) if kind == "Drop Rate" else None
        if kind == "Throughput":
            name = self.asked.gates.get(name, name)
        if name not in self.stations:
            return None
        if kind in _RATES:
            metric = f"{name}.{_RATES[kind][0]}{label}"
            return Meaning(metric, Ratio(self._events(kind, [name], label)))
        if kind == "Throughput" and label and name in self.asked.switches:
            return self._switched(name, job_class)
        if kind in ("Throughput", "Utilization"):
            return Meaning(f"{name}.{kind.lower()}{label}")
        rules: dict[str, Callable[[str, str], Meaning]] = {
            "Number of Customers": self._customers,
            "Response Time": self._response,
            "Residence Time": self._residence,
            "Queue Time": self._queue_time,
        }
        return rules[kind](name, job_class) if kind in rules else None

    def _events(self, kind: str, names: Iterable[str], label: str) -> tuple[Term, ...]:
        _, counter, key = _RATES[kind]
        counting = (name for name in names if key is None or self.stations[name].uses(key))
        return tuple(Term(f"{name}.{counter}{label}", "events") for name in counting)

    def _switched(self, name: str, job_class: str) -> Meaning:
        """Each class's visits, times the probability that one of them leaves as this class."""
        leaving = (
            Term(f"{name}.response{self.label(before)}", "count", shares[job_class])
            for before, shares in self.asked.switches[name].items()
            if job_class in shares
        )
        metric = f"{name}.jmt_throughput{self.label(job_class)}"
        return Meaning(metric, Ratio((*leaving,)), "at a class switch it goes by the new class")

    def _blocked_terms(self, name: str, job_class: str) -> tuple[Term, ...] | None:
        """Return the blocked jobs that JMT adds here and takes away, or None if not known."""
        senders = [sender for sender, awaited in self.awaited.items() if name in awaited]
        terms = [Term(f"{sender}.blocked", "area") for sender in senders]
        terms += [Term(f"{name}.blocked", "area", -1.0)] * bool(self.awaited.get(name))
        others = (
            n for n in self.graph.nodes if n not in self.stations and self.graph.classes_at[n]
        )
        is_entered = self.regions or any(name in self.graph.targets(other) for other in others)
        if (terms and self.regions) or (self._blocks(name) and is_entered):
            return None
        by_class = terms and self.label(job_class)
        if by_class or any(len(self.awaited[sender]) > 1 for sender in senders):
            return None
        return tuple(terms)

    def _with_blocked(self, name: str, job_class: str, ours: Meaning, jmts: Meaning) -> Meaning:
        terms = self._blocked_terms(name, job_class)
        if terms is None:
            return ours._replace(reason=_BLOCKED, is_same=False)
        if not terms:
            return ours
        assert jmts.ratio is not None
        ratio = jmts.ratio._replace(top=(*jmts.ratio.top, *terms))
        return jmts._replace(ratio=ratio, reason=_BLOCKED)

    def _customers(self, name: str, job_class: str) -> Meaning:
        metric = f"{name}.in_station{self.label(job_class)}"
        jmts = Meaning(f"{name}.jmt_customers", Ratio((Term(metric, "area"),)))
        return self._with_blocked(name, job_class, Meaning(metric), jmts)

    def _response(self, name: str, job_class: str) -> Meaning:
        metric = f"{name}.response{self.label(job_class)}"
        ratio = Ratio((Term(metric, "total"),), (Term(metric, "count"),))
        jmts = Meaning(f"{name}.jmt_response", ratio)
        return self._with_blocked(name, job_class, Meaning(metric), jmts)

    def _residence(self, name: str, job_class: str) -> Meaning:
        """The time spent at a station for each job of the chain that ends, or ends a cycle."""
        label = self.label(job_class)
        labels = [self.label(each) for each in self.chain(job_class)] if label else [""]
        ends = tuple(Term(f"system.response{each}", "count") for each in labels)
        ratio = Ratio((Term(f"{name}.response{label}", "total"),), ends)
        meaning = Meaning(f"{name}.residence{label}", ratio)
        if self.stations[name].uses("patience"):
            return meaning._replace(reason="it counts a visit that reneges in full", is_same=False)
        return self._with_blocked(name, job_class, meaning, meaning)

    def _queue_time(self, name: str, job_class: str) -> Meaning:
        station, label = self.stations[name], self.label(job_class)
        wait = f"{name}.wait{label}"
        if name in self.asked.lines_outside:
            return Meaning(wait, None, "it leaves out the wait for room in the queue", False)
        if station.discipline == "srpt" or station.preemption != "none":
            return Meaning(wait, None, "it takes each wait of a preempted job apart", False)
        if station.discipline != "ps":
            return Meaning(wait)
        response, servers = f"{name}.response{label}", float(station.server_count)
        work = Term(f"{name}.utilization{label}", "area", -servers if servers < math.inf else -1.0)
        top = [Term(response, "total"), work]
        if self.awaited.get(name):
            if label:
                return Meaning(wait, None, "under sharing it is response less service", False)
            top.append(Term(f"{name}.blocked", "area", -1.0))
        reason = "under sharing it is response less service, and `wait` is 0"
        ratio = Ratio(tuple(top), (Term(response, "count"),))
        return Meaning(f"{name}.jmt_queue_time{label}", ratio, reason)

    def _of_region(self, kind: str, name: str, job_class: str) -> Meaning | None:
        """The last part takes every job that enters. A job may have waited at the others."""
        parts, label = self.asked.regions[name], self.label(job_class)
        if name not in parts.names or name not in self.regions:
            return None
        if kind == "Throughput":
            return Meaning(f"{name}.throughput{label}")
        if kind == "Drop Rate":
            return Meaning(f"{name}.drop_rate{label}", Ratio(self._turned_away(parts.names, label)))
        if kind.startswith("FCR "):
            is_memory, limit = "Memory" in kind, self.regions[name].limit
            inside = (
                Term(f"{name}.utilization{self.label(each)}", "area", amount * limit)
                for each, amount in (parts.sizes if is_memory else parts.weights).items()
            )
            return Meaning(f"{name}.{'memory' if is_memory else 'weight'}", Ratio((*inside,)))
        if kind not in _OF_REGIONS:
            return None
        own, jmts = _OF_REGIONS[kind]
        metric, lines = f"{name}.{own}{label}", self._lines(parts.names[:-1], label)
        if not lines:
            return Meaning(metric)
        if kind == "Number of Customers":
            ratio = Ratio((Term(metric, "area"), *lines))
        else:
            ratio = Ratio((Term(metric, "total"), *lines), (Term(metric, "count"),))
        return Meaning(f"{name}.{jmts}{label}", ratio, "it includes the wait for a class's limit")

    def _lines(self, regions: Iterable[str], label: str) -> tuple[Term, ...]:
        waiting = (name for name in regions if self.regions[name].when_full != "drop")
        return tuple(Term(f"{name}.in_queue{label}", "area") for name in waiting)

    def _turned_away(self, names: Collection[str], label: str) -> tuple[Term, ...]:
        """What JMT drops at a fork, or at a region where others wait, baulks here."""
        counters = [f"{name}.dropped" for name in names]
        counters += [f"{name}.baulked" for name in names if self.graph.nodes[name].uses("baulk")]
        return tuple(Term(f"{counter}{label}", "events") for counter in counters)

    def _of_system(self, kind: str, job_class: str) -> Meaning | None:
        label = self.label(job_class)
        response = f"system.response{label}"
        if kind == "Throughput":
            ratio = Ratio((Term(response, "count"),)) if label else None
            return Meaning(f"system.throughput{label}", ratio)
        if kind == "Power":
            return Meaning(response, None, "it is the throughput divided by this", False)
        if kind in _RATES:
            forks = self.asked.fork_entrances
            events = self._events(
                kind, (name for name in self.stations if name not in forks), label
            )
            if kind == "Drop Rate":
                events += self._turned_away([*self.regions, *forks], label)
            return Meaning(f"system.{_RATES[kind][0]}{label}", Ratio(events))
        rules = {"Response Time": self._system_response, "Number of Customers": self._system_jobs}
        return rules[kind](job_class) if kind in rules else None

    def _time_inside(self, job_class: str) -> tuple[Term, ...]:
        """Return the time in the network of the jobs that have left it, as JMT counts that."""
        held = (
            Term(f"{name}.blocked", "area", -1.0)
            for name, source in self.graph.description.all(Source).items()
            if source.when_blocked != "drop" and job_class in ("", *self.graph.class_mix(source))
        )
        return Term(f"system.response{self.label(job_class)}", "total"), *held

    def _is_conserved(self, job_class: str) -> bool:
        """Say whether each job that comes, of one class or of any, leaves as it came."""
        return not self.can_lose and not (self.label(job_class) and self.changes_class(job_class))

    def _system_response(self, job_class: str) -> Meaning:
        label, reason = self.label(job_class), "it leaves out the time at a source that has paused"
        if not self.asked.gates:
            return Meaning(f"system.response{label}")
        if not self._is_conserved(job_class):
            return Meaning(f"system.response{label}", None, reason, False)
        ratio = Ratio(self._time_inside(job_class), (Term(f"system.response{label}", "count"),))
        return Meaning(f"system.jmt_response{label}", ratio, reason)

    def _system_jobs(self, job_class: str) -> Meaning:
        label = self.label(job_class)
        if self.has_forks:
            meaning = Meaning(f"system.jmt_customers{label}", Ratio(self._time_inside(job_class)))
            if self._is_conserved(job_class):
                return meaning._replace(reason="it counts jobs, and `system.in_station` tasks")
            reason = "it also counts jobs that go on to be lost or to change class"
            return meaning._replace(reason=reason, is_same=False)
        present = tuple(Term(f"{name}.in_station{label}", "area") for name in self.stations)
        if lines := self._lines(self.regions, label):
            reason = "it includes the jobs that wait to enter a region"
            return Meaning(f"system.jmt_customers{label}", Ratio(present + lines), reason)
        return Meaning(f"system.in_station{label}", Ratio(present) if label else None)

    def changes_class(self, job_class: str) -> bool:
        return len(self.chain(job_class)) > 1
