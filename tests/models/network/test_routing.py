import networkx as nx
import numpy as np
import pytest

from pdes.models.network.backbone import generate
from pdes.models.network.link_arrays import from_networkx, topology_of
from pdes.models.network.router import NO_PORT
from pdes.models.network.routing import delay_costs, find_routes


def follow(topology, routes, row, router):
    """Return where a packet ends, and its total delay."""
    delay = 0.0
    for _ in range(topology.size):
        if routes.ports[row, router] == NO_PORT:
            return router, delay
        link = topology.first_link[router] + routes.ports[row, router]
        router, delay = int(topology.target[link]), delay + topology.delay[link]
    raise AssertionError("the route loops")


def ends_from(topology, routes, router):
    ends = (follow(topology, routes, row, router) for row in range(routes.destinations[router]))
    return sorted(end for end in ends if end[0] != router)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_routes_reach_each_reachable_router_once_by_a_shortest_path(seed, directed):
    graph = nx.gnm_random_graph(30, 32, seed=seed, directed=directed)
    random = np.random.default_rng(seed)
    for _, _, link in graph.edges(data=True):
        link["delay"] = random.choice([0.0, 0.0, 1.0, 2.0, random.random()])
    topology = topology_of(from_networkx(graph), None)
    routes = find_routes(topology, delay_costs(topology.delay), 30)
    for router in graph:
        shortest = nx.single_source_dijkstra_path_length(graph, router, weight="delay")
        expected = [
            (end, pytest.approx(shortest[end])) for end in sorted(shortest) if end != router
        ]
        assert ends_from(topology, routes, router) == expected


def test_each_component_keeps_destinations_when_they_are_bounded():
    graph = nx.disjoint_union_all([nx.path_graph(40), nx.path_graph(2), nx.empty_graph(1)])
    topology = topology_of(from_networkx(graph), None)
    routes = find_routes(topology, np.ones(len(topology.delay)), 5)
    assert routes.ports.shape == (5, 43)
    ends = [{end for end, _ in ends_from(topology, routes, router)} for router in graph]
    sample = set().union(*ends[:40])
    assert len(sample) == 5
    assert ends == [*(sample - {router} for router in range(40)), {41}, {40}, set()]


@pytest.mark.parametrize("nodes", [2, 3, 4, 5, 33, 80, 600])
def test_the_backbone_is_connected_and_sparse(nodes):
    topology = generate(nodes, layout=0)
    graph = nx.Graph(zip(topology.source, topology.target, strict=True))
    assert len(graph) == nodes
    assert nx.is_connected(graph)
    assert graph.number_of_edges() < 3 * nodes
    assert topology.delay.min() > 0
    assert not np.array_equal(topology.positions, generate(nodes, layout=1).positions)
