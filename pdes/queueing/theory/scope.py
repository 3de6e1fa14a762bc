"""The keys that theory has considered. Any other, such as a new one, leaves its node unsolved."""

import math

from pdes.queueing.spec.routing_graph import Graph
from pdes.queueing.spec.schema import Region, Station

_CONSIDERED = {
    *("to", "routing", "transit", "classes", "join"),
    *("interarrival", "rate", "period", "times", "open", "close", "limit", "batch", "size"),
    *("job_class", "service", "speed", "scale_by_size", "servers", "selection", "discipline"),
    *("preemption", "quantum", "capacity", "when_full", "baulk", "patience", "jobs", "units"),
    *("arrival_rate", "release", "shifts", "on_shift_end", "uptime", "repair", "on_breakdown"),
    *("stop_at_start", "stop_at_departure", "sample_every", "sample_random", "count"),
    *("reference", "priority"),
}


def unmodelled(graph: Graph, name: str) -> str | None:
    """Say what a node has that no formula here allows for, if it has any such thing."""
    node, description = graph.nodes[name], graph.description
    tables = [node, *node.classes.values()]
    keys = {key for table in tables for key in table.model_fields_set} - _CONSIDERED
    if "speed_by_jobs" in keys and _is_closed_queue(graph, name):
        keys.remove("speed_by_jobs")
    if keys:
        return f"has `{min(keys)}`"
    if not isinstance(node, Station):
        return None
    if any(name in region.stations for region in description.all(Region).values()):
        return "lies in a region"
    if node.discipline == "ps" and node.uses("patience"):
        return "has `patience` under processor sharing"
    if node.discipline == "priority":
        keys = {key for each in description.classes.values() for key in each.model_fields_set}
        if keys := keys - _CONSIDERED:
            return f"serves a class that has `{min(keys)}`"
    return None


def _is_closed_queue(graph: Graph, name: str) -> bool:
    node = graph.nodes[name]
    if not isinstance(node, Station) or node.members > 1 or not node.server_count < math.inf:
        return False
    return not any((name, each) in graph.can_leave for each in graph.classes_at[name])
