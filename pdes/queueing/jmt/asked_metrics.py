"""Giving a model the metrics that a JMT file asks for, with their exact values and notes."""

import math
from collections import defaultdict

import pdes
from pdes.queueing.audit import Audit
from pdes.queueing.jmt.jmt_measures import Asked, Meanings
from pdes.queueing.ratios import Ratio, Term
from pdes.queueing.spec.lints import some
from pdes.queueing.spec.routing_graph import Graph, loses
from pdes.queueing.spec.schema import Description, Source
from pdes.queueing.theory.traffic import long_run_rate

_OLD_NAMES = {
    "Queue Length": "Number of Customers",
    "Customer Number": "System Number of Customers",
}


def add_measures(model: pdes.Model, description: Description, asked: Asked) -> None:
    """Give a model its further metrics, their exact values and their notes."""
    meanings = Meanings(Graph(description), asked)
    assert isinstance(model.report, Audit)
    missing: dict[str, list[str]] = defaultdict(list)
    remarks: dict[tuple[str, bool, str], list[str]] = defaultdict(list)
    rates = _add_exact_by_class(meanings, model.exact)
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


def _add_exact_by_class(meanings: Meanings, exact: dict[str, float]) -> dict[str, float]:
    """Add each class's exact `system.response`, and return the rate of each kind of event."""
    rates = {"system.response": exact.get("system.throughput", math.nan)}
    for label in {"", *map(meanings.label, meanings.graph.classes)}:
        for name, station in meanings.stations.items():
            is_absent = label and label[1:-1] not in meanings.graph.classes_at[name]
            flow = 0.0 if is_absent else exact.get(f"{name}.throughput{label}", math.nan)
            loss = exact.get(f"{name}.loss", math.nan) if loses(station) else 0.0
            arrivals = flow / (1 - loss) if loss < 1 else math.nan
            rates[f"{name}.response{label}"] = flow
            if not (station.uses("baulk") or station.uses("patience")):
                rates[f"{name}.arrivals{label}"] = arrivals
                rates[f"{name}.dropped{label}"] = arrivals * loss
    for job_class in filter(meanings.label, meanings.graph.classes):
        if "system.response" in exact:
            _add_class(meanings, job_class, exact, rates)
    return rates


def _add_class(
    meanings: Meanings, job_class: str, exact: dict[str, float], rates: dict[str, float]
) -> None:
    label = meanings.label(job_class)
    visited = [name for name in meanings.stations if job_class in meanings.graph.classes_at[name]]
    ends = [name for name in visited if meanings.stations[name].of_class(job_class, "reference")]
    rate = sum(rates[f"{name}.response{label}"] for name in ends)
    if not meanings.changes_class(job_class):
        for source in meanings.graph.description.all(Source).values():
            rate += long_run_rate(source) * meanings.graph.class_mix(source).get(job_class, 0.0)
        has_transit = any(node.transit.any() for node in meanings.graph.nodes.values())
        if rate > 0 and not has_transit:
            present = sum(exact[f"{name}.in_station{label}"] for name in visited)
            exact[f"system.response{label}"] = present / rate
    elif any((name, job_class) in meanings.graph.can_leave for name in visited):
        return
    rates[f"system.response{label}"] = rate
