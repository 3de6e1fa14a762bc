"""The cycles, rare events and heavy tails that a network's description shows."""

import math
from collections.abc import Iterator

import numpy as np

from pdes.model.output_traits import OutputTraits
from pdes.queueing.spec.distributions import DistributionSpec
from pdes.queueing.spec.routing_graph import loses, walk
from pdes.queueing.spec.schema import Node, Source, Station
from pdes.queueing.theory import Theory

# However many servers break down, each has to go through several breakdowns of its own.
_MAX_SERVERS_POOLED = 6
_CONGESTION = ("wait", "response", "in_queue", "in_station")
_FLOW = ("utilization", "busy", "throughput", "arrivals")
# The variance of a mean wait is finite if the fourth moment of the service time is. Between
# shapes 3 and 4 the intervals still cover, so there the output itself decides.
_LIGHT_SHAPE, _HEAVY_IN_A_LINE, _HEAVY_ANYWHERE = 4, 3, 2


def traits_of(theory: Theory) -> OutputTraits:
    graph, traits = theory.graph, OutputTraits(has_light_tails=True)
    is_open = any(
        isinstance(node, Source) or (isinstance(node, Station) and node.arrival_rate.any())
        for node in graph.nodes.values()
    )
    for name, node in graph.nodes.items():
        if isinstance(node, Source):
            _add_schedule(traits, node.rate, node.period)
            _add_arrivals(traits, name, node)
        elif isinstance(node, Station):
            _add_schedule(traits, node.shifts, node.period)
            _add_breakdowns(traits, name, node)
            traits.constants += [f"{name}.{each}" for each in _constants(node)]
        for key, shape in _pareto_shapes(node):
            traits.has_light_tails &= shape > _LIGHT_SHAPE
            holds_up_a_line = (
                is_open and key in ("service", "repair") and _is_one_line(theory, name)
            )
            if shape <= (_HEAVY_IN_A_LINE if holds_up_a_line else _HEAVY_ANYWHERE):
                cause = f"the `{key}` of {name} is Pareto with shape {shape:g}"
                ruled = _CONGESTION + _FLOW * (shape <= _HEAVY_ANYWHERE)
                for place in [*walk([name], graph.targets), "system"]:
                    traits.heavy_tails |= {f"{place}.{each}": cause for each in ruled}
    if not any(map(loses, graph.description.all(Station).values())):
        traits.constants.append("system.lost")
    sources = graph.description.all(Source).values()
    if not all(source.ends for source in sources):
        closings = (source.close for source in sources if source.close < math.inf)
        traits.last_change = max(traits.last_change, *closings, 0.0)
    return traits


def _add_schedule(
    traits: OutputTraits, steps: tuple[tuple[float, float], ...] | None, period: float | None
) -> None:
    if steps is None or (len(steps) == 1 and steps[0][0] == 0):
        return
    if period is None:
        traits.last_change = max(traits.last_change, steps[-1][0])
    else:
        traits.cycles.append(period)


def _add_arrivals(traits: OutputTraits, name: str, source: Source) -> None:
    traits.last_change = max(traits.last_change, source.open)
    if not source.ends and source.gaps is not None and source.gaps.mean < math.inf:
        traits.rare_events[f"an arrival from {name}"] = source.gaps.mean


def _add_breakdowns(traits: OutputTraits, name: str, station: Station) -> None:
    if station.uptime is not None and station.repair is not None:
        servers = min(station.members * float(station.server_count.min()), _MAX_SERVERS_POOLED)
        if (cycle := station.uptime.mean + station.repair.mean) < math.inf:
            traits.rare_events[f"a breakdown at {name}"] = cycle / servers


def _constants(station: Station) -> Iterator[str]:
    if not station.is_bounded:
        yield "dropped"
    if not station.uses("baulk"):
        yield "baulked"
    if not station.uses("patience"):
        yield "reneged"
    if station.serves_batches or station.shifts or station.uptime:
        return
    if np.isinf(station.server_count).all():
        yield from ("wait", "in_queue", "utilization")
    if station.discipline == "ps":
        yield from ("wait", "in_queue")


def _pareto_shapes(node: Node) -> Iterator[tuple[str, float]]:
    servers = node.named_servers.values() if isinstance(node, Station) else ()
    for table in (node, *node.classes.values(), *servers):
        for key, value in table:
            if (
                isinstance(value, DistributionSpec)
                and value.family == "pareto"
                and key != "patience"
            ):
                yield key, value.parameters[0]


def _is_one_line(theory: Theory, name: str) -> bool:
    """Say whether a line grows for as long as one server is held up, the others being too few."""
    if (demand := theory.demands.get(name)) is None:
        return False
    node, flows = demand.station, theory.flows or {}
    means = zip(demand.classes, demand.mean, strict=True)
    with np.errstate(invalid="ignore"):
        work = sum(flows.get((name, each), 0.0) * mean for each, mean in means)
    return (
        bool((demand.servers == 1).all() or (work >= demand.servers - 1).any())
        and node.discipline in ("fcfs", "lcfs", "random", "priority", "sjf")
        and node.preemption == "none"
        and not (node.is_bounded or node.uses("patience") or node.uses("baulk"))
    )
