"""Channel loads by walking every route, written from the manual and sharing no code with pdes.

A topology gives the router of each endpoint, and for two routers each path with its probability.
"""

import math
from collections import Counter
from itertools import pairwise, product

import networkx as nx
import numpy as np
import pytest


class Torus:
    has_access_links = False

    def __init__(self, radix, dimensions):
        self.radix, self.dimensions = radix, dimensions
        self.points = [point[::-1] for point in product(range(radix), repeat=dimensions)]
        self.homes = list(range(len(self.points)))
        self.group_size = radix ** (dimensions - 1)

    def near(self, source):
        return [d for d in self.homes if len(self.paths(source, d)[0][0]) == 2]

    def paths(self, source, target):
        start, goal, ways = self.points[source], self.points[target], []
        for here, there in zip(start, goal, strict=True):
            steps = {1: (there - here) % self.radix, -1: (here - there) % self.radix}
            ways.append([way for way in steps if steps[way] == min(steps.values())])
        found = []
        for chosen in (every := list(product(*ways))):
            point, path = list(start), [source]
            for dimension, way in enumerate(chosen):
                while point[dimension] != goal[dimension]:
                    point[dimension] = (point[dimension] + way) % self.radix
                    path.append(self.points.index(tuple(point)))
            found.append((path, 1 / len(every)))
        return found


class WithAccessLinks:
    has_access_links = True

    def near(self, source):
        return [(source + step) % len(self.homes) for step in (-1, 1)]


class FatTree(WithAccessLinks):
    """Every shortest path is as likely as any other."""

    def __init__(self, k):
        half, order = range(k // 2), []
        for pod in range(k):
            order += [(layer, pod, i) for layer in ("edge", "aggregation") for i in half]
            order += [("core", pod // 2, i) for i in half if pod % 2 == 0]
        self.graph, number = nx.Graph(), order.index
        for pod, i, j in product(range(k), half, half):
            self.graph.add_edge(number(("edge", pod, j)), number(("aggregation", pod, i)))
            self.graph.add_edge(number(("core", i, j)), number(("aggregation", pod, i)))
        self.homes = [number(switch) for switch in order if switch[0] == "edge" for _ in half]
        self.group_size = len(half) ** 2

    def paths(self, source, target):
        every = list(nx.all_shortest_paths(self.graph, source, target))
        return [(path, 1 / len(every)) for path in every]


class Dragonfly(WithAccessLinks):
    def __init__(self, p, a, h, routing):
        self.a, self.groups, self.routing = a, a * h + 1, routing
        self.homes = [router for router in range(self.groups * a) for _ in range(p)]
        self.group_size = a * p
        self.gate = {
            (group, (group + link + 1) % self.groups): group * a + link // h
            for group, link in product(range(self.groups), range(a * h))
        }

    def paths(self, source, target):
        first, last = source // self.a, target // self.a
        direct = first == last or self.routing == "minimal"
        found = []
        for via in (vias := [first] if direct else range(self.groups)):
            path = [source]
            for here, there in pairwise(dict.fromkeys([first, via, last])):
                path += [self.gate[here, there], self.gate[there, here]]
            found.append((list(dict.fromkeys([*path, target])), 1 / len(vias)))
        return found


class Graph:
    """For a graph in which shortest paths are unique."""

    has_access_links = False

    def __init__(self, graph, group_size):
        self.graph, self.homes, self.group_size = graph, list(graph), group_size

    def near(self, source):
        return list(self.graph[source])

    def paths(self, source, target):
        return [(nx.shortest_path(self.graph, source, target, "delay"), 1)]


def shares(topology, pattern, hot_share=0.1):
    """Return the part of each endpoint's load that goes to each other."""
    size, group, found = len(topology.homes), topology.group_size, Counter()
    groups = [range(first, min(first + group, size)) for first in range(0, size, group)]
    for source in range(size):
        hot = hot_share if pattern == "hot-spot" and source != 0 else 0
        found[source, 0] += hot
        others = [other for other in range(size) if other != source]
        if pattern == "neighbour":
            others = topology.near(source)
        elif pattern == "adversarial":
            others = groups[(source // group + 1) % len(groups)]
        for other in others:
            found[source, other] += (1 - hot) / len(others)
    return +found


def channel_loads(topology, demands):
    """Return each link's utilization at a load of 1, and the mean hops."""
    loads, between = Counter(), Counter()
    for (source, destination), share in demands.items():
        between[topology.homes[source], topology.homes[destination]] += share
        if topology.has_access_links:
            loads["injection", source] += share
            loads["ejection", destination] += share
    hops = 0
    for ends, share in between.items():
        for path, chance in topology.paths(*ends):
            hops += share * chance * (len(path) - 1)
            loads.update(dict.fromkeys(pairwise(path), share * chance))
    return loads, hops / sum(demands.values())


def utilizations(result, has_access_links):
    links = result.records("LinkLoad")
    found = dict(zip(zip(links.source, links.target, strict=True), links.utilization, strict=True))
    assert len(found) == len(links)
    for row in result.records("EndpointLoad").itertuples() if has_access_links else ():
        found |= {
            ("injection", row.endpoint): row.injection,
            ("ejection", row.endpoint): row.ejection,
        }
    return found


def assert_carries(result, topology, demands, load):
    """Each link's count of packets is Poisson about its channel load."""
    loads, hops = channel_loads(topology, demands)
    found, span = utilizations(result, topology.has_access_links), result.end - result.warmup
    assert loads.keys() <= found.keys()
    for link, utilization in found.items():
        expected = load * loads[link]
        assert abs(utilization - expected) <= 5 * math.sqrt(expected / span), link
    metrics = result.metrics
    noise = 5 * math.sqrt(metrics["router.hops.variance"] / metrics["router.delivered"])
    assert metrics["router.hops"] == pytest.approx(hops, abs=noise + 1e-9)
    assert metrics["router.dropped"] == 0
    assert metrics["router.throughput"] == pytest.approx(
        load, rel=5 / metrics["router.sent"] ** 0.5
    )
    assert metrics["link.utilization"] == pytest.approx(np.mean(list(found.values())))
    assert metrics["link.utilization.max"] == max(found.values())
