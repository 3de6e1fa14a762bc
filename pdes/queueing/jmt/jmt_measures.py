"""The metric that has the meaning of each of JMT's measures.

A metric of pdes means the same in every format. Where JMT's measure means something else, it
becomes one more metric, worked out from the others; where it cannot, a note says so.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import pdes
from pdes.queueing.audit import Audit
from pdes.queueing.ratios import Ratio, Term
from pdes.queueing.spec.lints import some
from pdes.queueing.spec.routing_graph import Graph, loses, walk
from pdes.queueing.spec.schema import Description, Fork, Source, Station
from pdes.queueing.theory.traffic import long_run_rate

# The counter behind each rate, and the key without which nothing is counted.
_RATES = {
    "Arrival Rate": ("arrival_rate", "arrivals", None),
    "Drop Rate": ("drop_rate", "dropped", None),
    "Reneging Rate": ("reneging_rate", "reneged", "patience"),
    "Balking Rate": ("baulking_rate", "baulked", "baulk"),
}
_OLD_NAMES = {
    "Queue Length": "Number of Customers",
    "Customer Number": "System Number of Customers",
}
_BLOCKED = "it counts a blocked job at the full station, and `in_station` and `response` upstream"


class Measure(NamedTuple):
    kind: str
    node: str = ""
    job_class: str = ""  # or all


class Asked(NamedTuple):
    """A file's measures, and what of the file their meanings depend on."""

    measures: tuple[Measure, ...] = ()
    sinks: tuple[str, ...] = ()
    lines_outside: tuple[str, ...] = ()  # stations whose full queue keeps a line before it


class Meaning(NamedTuple):
    """A metric, its formula if it is a new one, and why it is not the one that a reader expects."""

    metric: str
    ratio: Ratio | None = None
    reason: str = ""
    is_same: bool = True


def add_measures(model: pdes.Model, description: Description, asked: Asked) -> None:
    """Give a model its further metrics, their exact values and their notes."""
    meanings = Meanings(Graph(description), asked)
    assert isinstance(model.report, Audit)
    missing: dict[str, list[str]] = defaultdict(list)
    remarks: dict[tuple[str, bool, str], list[str]] = defaultdict(list)
    rates = meanings.add_exact_by_class(model.exact)
    for measure in dict.fromkeys([*asked.measures, *meanings.implied()]):
        kind = _OLD_NAMES.get(measure.kind, measure.kind)
        if (meaning := meanings.of(measure._replace(kind=kind))) is None:
            missing[kind] += [measure.node] * (measure.node not in ("", *missing[kind]))
            continue
        if meaning.ratio is not None:
            model.report.ratios[meaning.metric] = meaning.ratio
            if (value := _exact(meaning.ratio, model.exact, rates)) is not None:
                model.exact[meaning.metric] = value
        if meaning.reason:
            remarks[kind, meaning.is_same, meaning.reason].append(meaning.metric)
    for (kind, is_same, reason), names in remarks.items():
        verb = "is" if is_same else "differs from"
        model.notes.append(f"JMT's {kind} {verb} {some([*dict.fromkeys(names)])}: {reason}.")
    if missing:
        listed = (f"{kind} at {some(at)}" if at else kind for kind, at in missing.items())
        model.notes.append(f"JMT's measures without a metric here: {'; '.join(listed)}.")


def _exact(ratio: Ratio, exact: dict[str, float], rates: dict[str, float]) -> float | None:
    """Work a ratio out from what each of its terms gains in a unit of time."""

    def growth(term: Term) -> float:
        if term.part == "area":
            return exact.get(term.metric, math.nan)
        rate = rates.get(term.metric, math.nan)
        return rate * exact.get(term.metric, math.nan) if term.part == "total" and rate else rate

    top, bottom = ratio.sums(growth, 1.0)
    return top / bottom if math.isfinite(top) and bottom > 0 else None


class Meanings:
    def __init__(self, graph: Graph, asked: Asked) -> None:
        self.graph, self.asked = graph, asked
        self.stations = graph.description.all(Station)
        self.has_forks = bool(graph.description.all(Fork))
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
        for name in self.stations:
            if self._blocks(name) or self.awaited.get(name):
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
        if name not in self.stations:
            return None
        if kind in _RATES:
            metric = f"{name}.{_RATES[kind][0]}{label}"
            return Meaning(metric, Ratio(self._events(kind, [name], label)))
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

    def _blocked_terms(self, name: str, job_class: str) -> tuple[Term, ...] | None:
        """Return the blocked jobs that JMT adds here and takes away, or None if not known."""
        senders = [sender for sender, awaited in self.awaited.items() if name in awaited]
        terms = [Term(f"{sender}.blocked", "area") for sender in senders]
        terms += [Term(f"{name}.blocked", "area", -1.0)] * bool(self.awaited.get(name))
        others = (
            n for n in self.graph.nodes if n not in self.stations and self.graph.classes_at[n]
        )
        if self._blocks(name) and any(name in self.graph.targets(other) for other in others):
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

    def _of_system(self, kind: str, job_class: str) -> Meaning | None:
        label = self.label(job_class)
        response = f"system.response{label}"
        if kind == "Response Time":
            return Meaning(response)
        if kind == "Throughput":
            ratio = Ratio((Term(response, "count"),)) if label else None
            return Meaning(f"system.throughput{label}", ratio)
        if kind == "Power":
            return Meaning(response, None, "it is the throughput divided by this", False)
        if kind in _RATES:
            ratio = Ratio(self._events(kind, self.stations, label))
            return Meaning(f"system.{_RATES[kind][0]}{label}", ratio)
        if kind != "Number of Customers":
            return None
        if not self.has_forks:
            present = (Term(f"{name}.in_station{label}", "area") for name in self.stations)
            return Meaning(f"system.in_station{label}", Ratio((*present,)) if label else None)
        meaning = Meaning(f"system.jmt_customers{label}", Ratio((Term(response, "total"),)))
        if any(map(loses, self.stations.values())) or (label and self._changes_class(job_class)):
            reason = "it also counts jobs that go on to be lost or to change class"
            return meaning._replace(reason=reason, is_same=False)
        return meaning._replace(reason="it counts jobs, and `system.in_station` counts tasks")

    def _changes_class(self, job_class: str) -> bool:
        return len(self.chain(job_class)) > 1

    def add_exact_by_class(self, exact: dict[str, float]) -> dict[str, float]:
        """Add each class's exact `system.response`, and return the rate of each kind of event."""
        rates = {"system.response": exact.get("system.throughput", math.nan)}
        for label in {"", *map(self.label, self.graph.classes)}:
            for name, station in self.stations.items():
                is_absent = label and label[1:-1] not in self.graph.classes_at[name]
                flow = 0.0 if is_absent else exact.get(f"{name}.throughput{label}", math.nan)
                loss = exact.get(f"{name}.loss", math.nan) if loses(station) else 0.0
                arrivals = flow / (1 - loss) if loss < 1 else math.nan
                rates[f"{name}.response{label}"] = flow
                if not (station.uses("baulk") or station.uses("patience")):
                    rates[f"{name}.arrivals{label}"] = arrivals
                    rates[f"{name}.dropped{label}"] = arrivals * loss
        for job_class in filter(self.label, self.graph.classes):
            if "system.response" in exact:
                self._add_class(job_class, exact, rates)
        return rates

    def _add_class(self, job_class: str, exact: dict[str, float], rates: dict[str, float]) -> None:
        label = self.label(job_class)
        visited = [name for name in self.stations if job_class in self.graph.classes_at[name]]
        ends = [name for name in visited if self.stations[name].of_class(job_class, "reference")]
        rate = sum(rates[f"{name}.response{label}"] for name in ends)
        if not self._changes_class(job_class):
            for source in self.graph.description.all(Source).values():
                rate += long_run_rate(source) * self.graph.class_mix(source).get(job_class, 0.0)
            has_transit = any(node.transit.any() for node in self.graph.nodes.values())
            if rate > 0 and not has_transit:
                present = sum(exact[f"{name}.in_station{label}"] for name in visited)
                exact[f"system.response{label}"] = present / rate
        elif any((name, job_class) in self.graph.can_leave for name in visited):
            return
        rates[f"system.response{label}"] = rate
