"""Rules between tables that need the whole routing graph."""

from collections.abc import Iterator

from pdes.queueing.spec.routing_graph import Graph, State, walk
from pdes.queueing.spec.routing_rules import LeastWait, cost_rule
from pdes.queueing.spec.schema import (
    DETOURS,
    EXIT,
    Fork,
    Region,
    Resource,
    Source,
    SpecError,
    Station,
)


def check_network(graph: Graph) -> None:
    _check_regions(graph)
    _check_detour_loops(graph)
    _check_batches(graph)
    _check_least_wait(graph)
    for name, station in graph.description.all(Station).items():
        if graph.ages_at(station) and (station.is_preemptive or station.uses("take")):
            key = "preemption" if station.is_preemptive else "take"
            problem = "cannot be combined with a class that has `aging`."
            raise SpecError(graph.description.place(name, key), problem)


def _check_regions(graph: Graph) -> None:
    regions, place = graph.description.all(Region), graph.description.place
    counting = graph.regions_counting
    for name, job_class in graph.starts:
        if inside := counting(name, job_class):
            problem = (
                f"has jobs that begin inside the region {min(inside)!r}, past its entrance. "
                "Give them to a source, or to a station outside."
            )
            raise SpecError(place(name), problem)
    for state in graph.states if regions else ():
        if cost_rule(rule := graph.nodes[state[0]].of_class(state[1], "routing")):
            for step in graph.steps(state):
                if entered := counting(*step) - counting(*state):
                    problem = (
                        f"{rule} routing cannot lead into the region {min(entered)!r}. Put a "
                        "station with `service = 0` inside it, and choose from there."
                    )
                    raise SpecError(place(state[0], "routing"), problem)


def _check_least_wait(graph: Graph) -> None:
    for name, job_class in graph.states:
        if graph.nodes[name].of_class(job_class, "routing") == LeastWait.name:
            kinds = {graph.nodes[hop.target].KIND for hop in graph.hops(name, job_class)}
            if len(kinds) > 1:
                problem = (
                    "least-wait cannot compare a station with a resource, which has no mean "
                    "service time. Use free-server."
                )
                raise SpecError(graph.description.place(name, "routing"), problem)


def _check_detour_loops(graph: Graph) -> None:
    """Refuse detours that can send a job round for ever with no time passing."""
    ways = {
        (state, way): ends for state in graph.states for way, ends in _instant_ways(graph, state)
    }
    while True:
        looping = {state for state, _ in ways}
        kept = {key: ends for key, ends in ways.items() if ends <= looping}
        if len(kept) == len(ways):
            break
        ways = kept
    for name, way in ((state[0], way) for state, way in ways if way in DETOURS):
        problem = (
            "can send a job round for ever within one instant. Give a `transit`, or put a station "
            "with a delay on the way."
        )
        raise SpecError(graph.description.place(name, DETOURS[way]), problem)


def _instant_ways(graph: Graph, state: State) -> Iterator[tuple[str, set[State]]]:
    """Yield each way in which a job can leave a node as it comes, and where that leads."""
    name, job_class = state
    node = graph.nodes[name]
    if isinstance(node, Source) or node.transit.all():
        return

    def is_zero(key: str) -> bool:
        time = node.of_class(job_class, key)
        return time is not None and time.mean == 0

    for way in DETOURS:
        if (hops := graph.detours(*state, way)) and (way != "reneged" or is_zero("patience")):
            yield way, {(hop.target, hop.becomes or job_class) for hop in hops}
    if (type(node) is not Station or is_zero("service")) and not graph.is_blocked(name):
        yield "served", set(graph.steps(state))


def _check_batches(graph: Graph) -> None:
    """Refuse a batch that waits for more jobs than a region or a resource lets in."""
    for name, station in graph.description.all(Station).items():
        if not station.waits_for_a_batch or not graph.classes_at[name]:
            continue
        for other, limit in graph.description.all(Resource).items():
            takes = (limit.of_class(each, "take") for each in graph.classes_at[other])
            fewest = min((1 if take == "size" else take for take in takes), default=1)
            is_short = limit.server_count.max() < fewest * station.batch_min
            if is_short and _is_held_by_all(graph, other, name):
                problem = (
                    f"is more jobs than the {limit.KIND} {other!r} lets in at once, so no batch "
                    "would ever start. Lower it, or give a `batch_timeout`."
                )
                raise SpecError(graph.description.place(name, "batch_min"), problem)


def _is_held_by_all(graph: Graph, resource: str, station: str) -> bool:
    """Say whether each job at a station has a unit of a resource, or a place in a region."""
    if isinstance(region := graph.nodes[resource], Region):
        return station in region.stations and all(map(region.counts, graph.classes_at[station]))

    def onward(state: State) -> Iterator[State]:
        if state[0] != EXIT:
            yield from graph.detour_steps(state)
            yield from graph.successors(state) if state[0] != resource else ()

    without = list(graph.starts)
    for state in graph.states:
        node = graph.nodes[state[0]]
        if isinstance(node, Fork) or (isinstance(node, Station) and resource in node.release):
            without += [*graph.steps(state), *graph.detour_steps(state)]
    return all(name != station for name, _ in walk(without, onward))
