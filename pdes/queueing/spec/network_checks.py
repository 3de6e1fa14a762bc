"""Rules between tables that need the whole routing graph."""

from pdes.queueing.spec.routing_graph import Graph, State
from pdes.queueing.spec.routing_rules import cost_rule
from pdes.queueing.spec.schema import DETOURS, Region, SpecError, Station


def check_network(graph: Graph) -> None:
    _check_regions(graph)
    _check_detour_loops(graph)
    for name, station in graph.description.all(Station).items():
        if graph.ages_at(station) and (station.is_preemptive or station.uses("take")):
            key = "preemption" if station.is_preemptive else "take"
            problem = "cannot be combined with a class that has `aging`."
            raise SpecError(graph.description.place(name, key), problem)


def _check_regions(graph: Graph) -> None:
    regions, place = graph.description.all(Region), graph.description.place

    def counting(name: str, job_class: str) -> set[str]:
        return {each for each in graph.regions_of(name) if regions[each].counts(job_class)}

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


def _check_detour_loops(graph: Graph) -> None:
    """Refuse detours that can send a job round for ever with no time passing."""
    ways: dict[tuple[State, str], set[State]] = {}
    for state in graph.states:
        for way in ("dropped", "baulked"):
            if (hops := graph.detours(*state, way)) and not graph.nodes[state[0]].transit.all():
                ways[state, way] = {(hop.target, hop.becomes or state[1]) for hop in hops}
    while True:
        looping = {state for state, _ in ways}
        kept = {key: ends for key, ends in ways.items() if ends <= looping}
        if len(kept) == len(ways):
            break
        ways = kept
    for (name, _), way in ways:
        problem = (
            "can send a job round for ever within one instant. Give a `transit`, or put a station "
            "with a delay on the way."
        )
        raise SpecError(graph.description.place(name, DETOURS[way]), problem)
