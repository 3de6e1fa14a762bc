"""Which of the features in `lps.composition` a network needs, for each kind of node."""

from pdes.queueing.spec.routing_graph import Graph
from pdes.queueing.spec.routing_rules import cost_rule
from pdes.queueing.spec.schema import DETOURS, Fork, Node, Region, Resource, Source, Station


def features_of(graph: Graph, nodes: list[Node], can_tie: bool) -> set[str]:
    """Return the features of the class that some nodes share."""
    description = graph.description
    rules = graph.routing_rules(graph.nodes)
    is_coupled = bool(graph.polled or description.all(Resource)) or any(
        station.blocks for station in description.all(Station).values()
    )
    if isinstance(nodes[0], Source):
        is_coupled = any(cost_rule(node.routing) for node in nodes)
    needs = {
        "ties": can_tie,
        "coupling": is_coupled,
        "regions": bool(description.all(Region)),
        "history": any((rule := cost_rule(name)) and rule.needs_history for name in rules),
        "unfinished": description.run.record_unfinished,
    }
    features = {feature for feature, is_needed in needs.items() if is_needed}
    for node in nodes:
        features |= {feature for feature, is_needed in _needs(graph, node).items() if is_needed}
    return features


def _needs(graph: Graph, node: Node) -> dict[str, object]:
    if isinstance(node, Source):
        return {"held": node.when_blocked != "drop"}
    if isinstance(node, Fork):
        return {"uneven": node.branches or node.tasks or node.tasks_to}
    if not isinstance(node, Station):
        return {}
    is_cut_short = node.uses("patience") if node.discipline == "ps" else node.is_preemptive
    return {
        "interruptions": is_cut_short or node.quantum or node.shifts or node.uptime,
        "detours": any(map(node.uses, DETOURS.values())),
        "batches": node.serves_batches,
        "units": node.uses("take"),
        "aging": graph.ages_at(node),
        "speeds": node.speed_by_jobs,
        "weights": node.uses("weight"),
        "yields": not node.blocked_keep_place,
    }
