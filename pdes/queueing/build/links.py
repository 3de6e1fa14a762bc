"""The links between a network's LPs.

Transit time is lookahead. A rule that needs another LP's present state talks to it at once, both
ways, so its links have none.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

import pdes
from pdes.queueing.build.placement import Placement
from pdes.queueing.spec.routing_graph import Graph
from pdes.queueing.spec.routing_rules import cost_rule
from pdes.queueing.spec.schema import EXIT, Fork, Join, Region, Source, Station
from pdes.queueing.spec.validators import Floats, Matrix

Groups = dict[str, pdes.Group]
Pair = tuple[str, str]

_AT_ONCE = np.array(0.0)


def connect(model: pdes.Model, groups: Groups, placement: Placement) -> None:
    between: dict[Pair, Floats] = {}
    at_once: dict[Pair, None] = {}
    graph = placement.graph
    for name in placement.names:
        node = graph.nodes[name]
        can_wait = not isinstance(node, Source) or node.when_blocked != "drop"
        for owner in dict.fromkeys(graph.owner(name, each) for each in graph.classes_at[name]):
            if isinstance(matrix := node.of_class(owner, "to"), Matrix):
                _connect_matrix(model, placement, name, matrix)
                continue
            for target in (hop.target for hop in graph.hops(name, owner) if hop.target != EXIT):
                between[name, target] = node.transit
                blocks = target in placement.stations and placement.stations[target].blocks
                if cost_rule(node.of_class(owner, "routing")) or (blocks and can_wait):
                    at_once |= dict.fromkeys([(name, target), (target, name)])
        if isinstance(node, Fork):
            between[name, node.join] = node.transit
        for job_class in graph.classes_at[name]:
            detours = graph.detour_steps((name, job_class))
            between |= {(name, target): node.transit for target, _ in detours if target != EXIT}
        entrances = (
            region for target in graph.targets(name) for region in graph.regions_of(target)
        )
        between |= {(name, region): node.transit for region in entrances}
    for resource, holders in graph.holders.items():
        at_once |= {
            (name, resource): None for name in holders if _gives_back(graph, name, resource)
        }
    at_once |= dict.fromkeys(_region_pairs(placement))
    for (name, target), lookahead in (between | dict.fromkeys(at_once, _AT_ONCE)).items():
        if len(groups[name]) > 1 and len(groups[target]) > 1:
            model.connect_all(groups[name], groups[target], lookahead=float(lookahead.min()))
        else:
            model.connect(groups[name], groups[target], lookahead=lookahead)


def _gives_back(graph: Graph, name: str, resource: str) -> bool:
    node = graph.nodes[name]
    if isinstance(node, Station) and (resource in node.release or graph.turns_away(name)):
        return True
    hops = (hop for job_class in graph.classes_at[name] for hop in graph.hops(name, job_class))
    return isinstance(node, Join) or any(hop.target == EXIT for hop in hops)


def _region_pairs(placement: Placement) -> Iterator[Pair]:
    for name, region in placement.description.all(Region).items():
        for station in region.stations:
            yield from ((name, station), (station, name))
            yield from combinations(placement.graph.regions_of(station), 2)
        if region.is_bounded:  # A job that it drops gives back all that it holds.
            yield from ((name, other) for other in placement.resources)


def _connect_matrix(model: pdes.Model, placement: Placement, name: str, matrix: Matrix) -> None:
    station, first = placement.stations[name], placement.first[name]
    senders, receivers = first + matrix.rows, first + matrix.columns
    if station.blocks:
        model.connect(senders, receivers, lookahead=0.0)
        model.connect(receivers, senders, lookahead=0.0)
    else:
        transit = np.broadcast_to(station.transit, matrix.size)[matrix.rows]
        model.connect(senders, receivers, lookahead=transit)
