"""Which of the features in `lps.composition` a network needs, for each kind of node."""

from collections.abc import Iterator

from pdes.queueing.lps.variates import BASIC_FAMILIES
from pdes.queueing.spec.distributions import DistributionSpec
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
    polls = bool(graph.polled)
    if isinstance(nodes[0], Source):
        is_coupled = polls = any(cost_rule(node.routing) for node in nodes)
    needs = {
        "ties": can_tie,
        "coupling": is_coupled,
        "polling": polls,
        "basic": all(each.family in BASIC_FAMILIES for each in _distributions(graph)),
        "regions": bool(description.all(Region)),
        "history": any((rule := cost_rule(name)) and rule.needs_history for name in rules),
        "unfinished": description.run.record_unfinished,
    }
    features = {feature for feature, is_needed in needs.items() if is_needed}
    for node in nodes:
        features |= {feature for feature, is_needed in _needs(graph, node).items() if is_needed}
    return features


def _distributions(graph: Graph) -> Iterator[DistributionSpec]:
    for node in graph.nodes.values():
        servers = node.named_servers.values() if isinstance(node, Station) else ()
        for table in (node, *node.classes.values(), *servers):
            yield from (value for _, value in table if isinstance(value, DistributionSpec))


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
