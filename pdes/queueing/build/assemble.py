"""Putting the model together, and choosing its end where the author gave none."""

import math
from collections.abc import Iterable

import numpy as np

from pdes.model.output_traits import MIN_RARE_EVENTS, OutputTraits
from pdes.queueing.audit import Audit
from pdes.queueing.build import links
from pdes.queueing.build.fields import fields_of
from pdes.queueing.build.network_model import NetworkModel
from pdes.queueing.build.placement import Placement
from pdes.queueing.build.rare_values import slow_inputs
from pdes.queueing.build.traits import traits_of
from pdes.queueing.monitor.deadlock import NetworkMonitor
from pdes.queueing.monitor.stop_watch import StopWatch
from pdes.queueing.spec.lints import lints, some
from pdes.queueing.spec.log_columns import with_log_columns
from pdes.queueing.spec.network_checks import check_network
from pdes.queueing.spec.routing_graph import Graph, State, walk
from pdes.queueing.spec.schema import DETOURS, EXIT, Description, Source, SpecError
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
    stop_watch = StopWatch(placement) if _stops(placement) and not _empties(placement) else None
    if stop_watch or _can_deadlock(placement) or description.run.on_deadlock == "warn":
        model._monitor = NetworkMonitor(placement, stop_watch)
    for name, station in placement.stations.items():
        if station.sample_every:
            series = f"{name}.in_station"
            model.sample(series, every=station.sample_every, random=station.sample_random)
    return model


def _stops(placement: Placement) -> bool:
    return any(each.stop_at_start or each.stop_at_departure for each in placement.stations.values())


def _can_deadlock(placement: Placement) -> bool:
    return bool(placement.resources) or any(
        station.blocks or (station.waits_for_a_batch and placement.graph.is_in_closed_chain(name))
        for name, station in placement.stations.items()
    )


def _empties(placement: Placement) -> bool:
    """Say whether there is a last arrival, and every job has a way out."""
    graph, sources = placement.graph, placement.description.all(Source).values()
    is_finite = all(source.ends for source in sources) and not placement.feeds
    return is_finite and graph.can_leave.issuperset(graph.states)


def _goes_on_for_ever(placement: Placement) -> bool:
    graph, stations = placement.graph, placement.stations
    for name, station in stations.items():
        if (station.stop_at_start or station.stop_at_departure) and not graph.classes_at[name]:
            raise SpecError(placement.description.place(name), "no job comes here to stop the run.")
    if not _empties(placement):
        return not _stops(placement)
    for name, station in stations.items():
        if station.uptime or station.period:
            key = "uptime" if station.uptime else "period"
            problem = "goes on after the last job has left, so [run] needs an `until`."
            raise SpecError(placement.description.place(name, key), problem)
    _refuse_endless_retrials(placement)
    return False


def _refuse_endless_retrials(placement: Placement) -> None:
    """Where a line can stand still for good, jobs that never give up would keep the run going."""
    graph, stations = placement.graph, placement.stations
    tolerates = placement.description.run.on_deadlock == "warn" and _can_deadlock(placement)
    if not (tolerates or any(s.closes_for_good or s.waits_for_a_batch for s in stations.values())):
        return

    def ways(state: State) -> list[str]:
        station = stations.get(state[0])
        return (
            [w for w in station.turns_away(state[1]) if graph.detours(*state, w)] if station else []
        )

    def onward(state: State) -> Iterable[State]:
        if state[0] == EXIT:
            return ()
        return graph.detour_steps(state) if ways(state) else graph.steps(state)

    for state in graph.states:
        for way in ways(state):
            hops = graph.detours(*state, way)
            reached = walk([(hop.target, hop.becomes or state[1]) for hop in hops], onward)
            if all(name != EXIT for name, _ in reached):
                problem = "may keep a job retrying for ever, so [run] needs an `until`."
                raise SpecError(placement.description.place(state[0], DETOURS[way]), problem)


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
