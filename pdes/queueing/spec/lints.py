"""What is legal in a network but is more often a slip. Each becomes one of the model's notes."""

from collections.abc import Iterator

from pdes.queueing.spec.routing_graph import Graph
from pdes.queueing.spec.routing_rules import FreeServer, LeastWait
from pdes.queueing.spec.schema import Region, Source, Station

_MAX_NAMED = 5


def lints(graph: Graph) -> Iterator[str]:
    """Yield a sentence for each."""
    description = graph.description
    stations, regions = description.all(Station), description.all(Region)
    if unreached := [
        name for name in stations if not graph.classes_at[name] and name not in regions
    ]:
        yield f"No job can reach {some(unreached)}: no `to` leads there."
    unlimited = (n for n, s in stations.items() if not s.has("capacity") and n not in regions)
    if endless := [name for name in unlimited if stations[name].has("when_full")]:
        yield f"`when_full` has no effect at {some(endless)}. It goes with the `capacity`."
    has_priorities = len({(each.priority, each.aging) for each in description.classes.values()}) > 1
    ranking = [name for name, station in stations.items() if station.discipline == "priority"]
    if has_priorities and not ranking:
        yield 'The classes differ in priority, but no station has discipline = "priority".'
    if ranking and not has_priorities:
        yield f"The classes do not differ in `priority`, so none goes first at {some(ranking)}."
    for name, rules in graph.polled.items():
        station = stations[name]
        ignored = {"`take`": station.uses("take"), "batches": station.serves_batches}
        for rule in sorted(rules & {FreeServer.name, LeastWait.name}):
            speeds = {"`speed_by_jobs`": rule == LeastWait.name and station.speed_by_jobs}
            if keys := [key for key, is_used in (ignored | speeds).items() if is_used]:
                yield f"{rule} routing counts the jobs at {name}, and ignores its {some(keys)}."
    for name, source in description.all(Source).items():
        if source.when_blocked != "drop" and not graph.is_blocked(name):
            yield f'`when_blocked` has no effect at {name}: no next stop has when_full = "block".'
        if source.interarrival is not None and source.interarrival.family == "poisson":
            yield f"The gaps of {name} are whole numbers. For Poisson arrivals, give its `rate`."


def some(names: list[str]) -> str:
    """List the first few names, and count the rest."""
    more = f" and {len(names) - _MAX_NAMED:,} more" if len(names) > _MAX_NAMED else ""
    return ", ".join(names[:_MAX_NAMED]) + more
