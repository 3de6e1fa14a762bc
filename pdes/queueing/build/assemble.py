"""Putting the model together, and choosing its end where the author gave none."""

import math

import numpy as np

from pdes.model.output_traits import MIN_RARE_EVENTS, OutputTraits
from pdes.queueing.audit import Audit
from pdes.queueing.build import links
from pdes.queueing.build.fields import fields_of
from pdes.queueing.build.network_model import NetworkModel
from pdes.queueing.build.placement import Placement
from pdes.queueing.build.rare_values import slow_inputs
from pdes.queueing.build.traits import traits_of
from pdes.queueing.deadlock import DeadlockMonitor
from pdes.queueing.spec.lints import lints, some
from pdes.queueing.spec.log_columns import with_log_columns
from pdes.queueing.spec.network_checks import check_network
from pdes.queueing.spec.routing_graph import Graph
from pdes.queueing.spec.schema import Description, Source, SpecError
from pdes.queueing.spec.time_origin import from_origin
from pdes.queueing.theory import Theory

__all__ = ["NetworkModel", "assemble"]

DEFAULT_VISITS = 1e6
_MAX_STRETCH = 100
_MIN_CYCLES = 2
# With this many, a part of a cycle at the end weighs too little to matter.
_MANY_CYCLES = 100


def assemble(description: Description) -> NetworkModel:
    description = with_log_columns(from_origin(description))
    graph = Graph(description)
    check_network(graph)
    with np.errstate(all="ignore"):  # A mean that is not finite is legal, and gets no figures.
        placement, theory = Placement(graph), Theory(graph)
        if theory.overloads and max(theory.traffic.copies.values()) > 1:
            theory = Theory(graph, lump=False)  # Stored studies hold the last bits of those loads.
    until, notes = description.run.until, [*description.notes, *lints(graph)]
    traits, earlier_until = traits_of(theory), {}
    if until is None and _goes_on_for_ever(placement):
        by_visits = _default_end(placement, theory)
        until, remark = _covering_end(traits, description.run.warmup, by_visits)
        earlier_until = {until: by_visits} if until != by_visits else {}
        notes.append(f"The network sets no end, so its `until` is {until:g}.{remark}")
    if until is not None and description.run.warmup >= until:
        raise SpecError(("run", "warmup"), f"must be below the end, which is {until:g}.")
    model = NetworkModel(
        until=until,
        warmup=description.run.warmup,
        stoppable=_stops(placement),
        report=Audit(placement, theory.overloads),
        notes=notes,
    )
    model.exact.update(theory.exact)
    model._traits, model._earlier_until = traits, earlier_until
    with np.errstate(all="ignore"):  # Only for studies: a run keeps its default end.
        rare_values, model._replays = slow_inputs(theory)
    traits.rare_events |= rare_values
    model._unsolved = theory.unsolved
    groups = {
        name: model.add(name, cls, count=graph.nodes[name].members, init=fields_of(placement, name))
        for name, cls in placement.lp_classes.items()
    }
    links.connect(model, groups, placement)
    if placement.grid.can_tie:
        model._reserved_depth = placement.grid.strides[-1].depths
        model._allow_for_rounding()
    can_deadlock = placement.resources or any(s.blocks for s in placement.stations.values())
    if can_deadlock or description.run.on_deadlock == "warn":
        model._monitor = DeadlockMonitor(
            placement.first,
            placement.size,
            placement.resources,
            description.run.on_deadlock == "fail",
        )
    for name, station in placement.stations.items():
        if station.sample_every:
            series = f"{name}.in_station"
            model.sample(series, every=station.sample_every, random=station.sample_random)
    return model


def _stops(placement: Placement) -> bool:
    return any(each.stop_at_start or each.stop_at_departure for each in placement.stations.values())


def _goes_on_for_ever(placement: Placement) -> bool:
    graph, stations = placement.graph, placement.stations
    for name, station in stations.items():
        if (station.stop_at_start or station.stop_at_departure) and not graph.classes_at[name]:
            raise SpecError(placement.description.place(name), "no job comes here to stop the run.")
    sources_end = all(source.ends for source in placement.description.all(Source).values())
    if not sources_end or placement.feeds or not graph.can_leave.issuperset(graph.states):
        return not _stops(placement)
    for name, station in stations.items():
        if station.uptime or station.period:
            key = "uptime" if station.uptime else "period"
            problem = "goes on after the last job has left, so [run] needs an `until`."
            raise SpecError(placement.description.place(name, key), problem)
    return False


def _default_end(placement: Placement, theory: Theory) -> float:
    if not 0 < theory.visit_rate < math.inf:
        raise SpecError(("run",), "needs an `until`: this network never empties.")
    end = placement.description.run.warmup + DEFAULT_VISITS / theory.visit_rate
    # Rounded, so that the last bits of a linear solve cannot change a run.
    return float(np.format_float_scientific(end * (1 + 1e-6), precision=1))


def _covering_end(traits: OutputTraits, warmup: float, end: float) -> tuple[float, str]:
    """Put off an end until the run covers what is slow. Return it, and a remark if it cannot."""
    span, cycle = end - warmup, traits.cycle
    needs = {
        f"{MIN_RARE_EVENTS} times {name}": MIN_RARE_EVENTS * gap
        for name, gap in traits.rare_events.items()
    }
    if traits.last_change >= end:
        needs["the last scheduled change"] = 2 * traits.last_change - warmup
    if cycle is not None:
        needs[f"{_MIN_CYCLES} periods"] = _MIN_CYCLES * cycle
    missed = [name for name, time in needs.items() if time > _MAX_STRETCH * span]
    covering = max([span, *(time for name, time in needs.items() if name not in missed)])
    if cycle is not None and cycle <= _MAX_STRETCH * span and covering < _MANY_CYCLES * cycle:
        covering = math.ceil(covering / cycle) * cycle
    remark = f" That is too short to cover {some(missed)}: set a later one." if missed else ""
    return end if covering == span else warmup + covering, remark
