import gc
import json
import math
import shutil

import networkx as nx
import numpy as np
import pytest
from released import samples

import pdes
from pdes.files.graphs import graph_of
from pdes.files.graphs.graph import Ends
from pdes.model import computed
from pdes.models import packet_network
from pdes.models.network import build, own_routes, routing
from pdes.models.network.backbone import generate
from pdes.models.network.graph_links import Reading, topology_of
from pdes.models.network.router import NO_PORT
from pdes.models.network.routing import Routes, delay_costs


def routes_of(graph, destinations, by_delay=True):
    topology = topology_of(graph_of(graph, Ends()), Reading())
    costs = delay_costs(topology.delay) if by_delay else np.ones_like(topology.target)
    return topology, Routes(topology, costs, destinations)


def follow(topology, ports, router):
    """Return where a packet ends, and its total delay."""
    delay = 0.0
    for _ in range(topology.size):
        if ports[router] == NO_PORT:
            return router, delay
        link = topology.first_link[router] + ports[router]
        router, delay = int(topology.target[link]), delay + topology.delay[link]
    raise AssertionError("the route loops")


def ends_from(topology, routes, table, router):
    ends = (follow(topology, ports, router) for ports in table[: routes.destinations[router]])
    return sorted(end for end in ends if end[0] != router)


def random_graph(seed, directed, edges=32):
    graph = nx.gnm_random_graph(30, edges, seed=seed, directed=directed)
    random = np.random.default_rng(seed)
    for _, _, link in graph.edges(data=True):
        link["delay"] = random.choice([0.0, 0.0, 1.0, 2.0, random.random()])
    return graph


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_routes_reach_each_reachable_router_once_by_a_shortest_path(seed, directed):
    graph = random_graph(seed, directed)
    topology, routes = routes_of(graph, 30)
    table, _ = routes.table()
    for router in graph:
        shortest = nx.single_source_dijkstra_path_length(graph, router, weight="delay")
        expected = [
            (end, pytest.approx(shortest[end])) for end in sorted(shortest) if end != router
        ]
        assert ends_from(topology, routes, table, router) == expected


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_tie_goes_to_the_first_neighbour_breadth_first_too(monkeypatch, seed, directed):
    monkeypatch.setattr(routing, "_ENTRIES_AT_A_TIME", 1)
    graph = nx.compose(
        random_graph(seed, directed, 50), nx.path_graph(30, [nx.Graph, nx.DiGraph][directed])
    )
    table, mean = routes_of(graph, 30, by_delay=False)[1].table()
    hops = dict(nx.all_pairs_shortest_path_length(graph))
    for router in graph:
        for end in graph:
            nearer = (
                hops[n].get(end) == hops[router].get(end, 0) - 1 for n in sorted(graph[router])
            )
            assert table[end, router] == next((n for n, is_ in enumerate(nearer) if is_), NO_PORT)
        others = len(hops[router]) - 1 or math.nan
        assert mean[router] == pytest.approx(sum(hops[router].values()) / others, nan_ok=True)


@pytest.mark.parametrize("largest_exact", [2.0**53, 2.0**31])
@pytest.mark.parametrize("destinations", [1, 2, 7, 30])
@pytest.mark.parametrize("directed", [False, True])
def test_the_rows_of_any_routers_are_those_of_the_table(
    monkeypatch, directed, destinations, largest_exact
):
    monkeypatch.setattr(routing, "_LARGEST_EXACT", largest_exact)
    for seed in range(6):
        _, routes = routes_of(random_graph(seed, directed, 25 + 10 * seed), destinations, seed % 2)
        table, _ = routes.table()
        assert list(routes.sends) == list((table != NO_PORT).any(axis=0))
        for count in 1, 5, 30:
            routers = np.sort(np.random.default_rng(seed).choice(30, count, replace=False))
            assert np.array_equal(routes(routers), table.T[routers])


def test_each_component_keeps_destinations_when_they_are_bounded():
    graph = nx.disjoint_union_all([nx.path_graph(40), nx.path_graph(2), nx.empty_graph(1)])
    topology, routes = routes_of(graph, 5)
    table, _ = routes.table()
    assert table.shape == (5, 43)
    ends = [{end for end, _ in ends_from(topology, routes, table, router)} for router in graph]
    sample = set().union(*ends[:40])
    assert len(sample) == 5
    assert ends == [*(sample - {router} for router in range(40)), {41}, {40}, set()]


@pytest.fixture
def by_rank(monkeypatch):
    """Make even a small network give each rank its own rows, and list the rows that each gets."""
    asked, rows_and_extents = [], own_routes._rows_and_extents

    def spy(routes, routers):
        asked.append(routers.tolist())
        return rows_and_extents(routes, routers)

    monkeypatch.setattr(build, "_SHARED_LINKS", 0)
    monkeypatch.setattr(own_routes, "_rows_and_extents", spy)
    return asked


CONGESTED = {"nodes": 60, "bandwidth": 2e7, "buffer": 5, "routing": "hops"}


@pytest.mark.parametrize(
    "options",
    [
        {"compile": False},
        {"ranks": 3, "sync": "time-warp", "partition": "round-robin"},
        {"ranks": 4},
    ],
)
def test_each_rank_holds_only_its_own_rows_and_the_answer_is_the_same(
    request, monkeypatch, options
):
    shared = pdes.run(pdes.load("backbone", **CONGESTED), until=0.05)
    asked = request.getfixturevalue("by_rank")
    monkeypatch.setattr(computed, "BLOCK", 8)
    model = pdes.load("backbone", **CONGESTED)
    assert "routes" not in model._groups["router"]._values
    own = pdes.run(model, until=0.05, transport="in-process", **options)
    assert (own.metrics, own.exact) == (shared.metrics, shared.exact)
    ranks = options.get("ranks", 1)
    assert [len(routers) for routers in asked] == [60 // ranks] * ranks
    assert sorted(router for routers in asked for router in routers) == list(range(60))
    assert own.digest == pdes.run(model, until=0.05).digest
    del own
    gc.collect()
    assert not own_routes._HELD


@pytest.mark.slow
@pytest.mark.timeout(240)
def test_real_ranks_and_workers_work_out_their_own_rows(request):
    shared = pdes.load("backbone", **CONGESTED)
    request.getfixturevalue("by_rank")
    own = pdes.load("backbone", **CONGESTED)
    assert pdes.run(own, until=0.05, ranks=2).metrics == pdes.run(shared, until=0.05).metrics
    studies = [
        pdes.replicate(model, until=0.05, replications=4, workers=workers)
        for model, workers in ((own, 1), (shared, 0))
    ]
    assert list(studies[0].runs["router.latency"]) == list(studies[1].runs["router.latency"])


def test_a_released_checkpoint_resumes_with_the_one_table_that_it_had(by_rank, tmp_path):
    home = samples.HERE / "0.1.0"
    shutil.unpack_archive(home / "checkpoints" / "backbone.zip", tmp_path)
    result = pdes.run(samples.checkpointed_model("backbone"), resume=tmp_path, **samples.SEED)
    released = json.loads((home / "checkpoints.json").read_text())["backbone"]
    assert result.digest == released["digest"]
    assert "own_routes" in samples.checkpointed_model("backbone")._groups["router"]._values


def test_a_checkpoint_with_rows_resumes_only_under_the_same_routes(by_rank, tmp_path, monkeypatch):
    model = pdes.load("backbone", **CONGESTED)
    pdes.run(model, until=0.02, checkpoint=tmp_path)
    with pytest.raises(pdes.InputError, match="different model"):
        pdes.run(
            pdes.load("backbone", **CONGESTED | {"routing": "delay"}), resume=tmp_path, until=0.05
        )
    monkeypatch.delattr(Routes, "table")
    assert pdes.run(model, until=0.05, resume=tmp_path).digest == pdes.run(model, until=0.05).digest


def test_a_sample_that_nobody_asked_for_is_a_warning_and_all_ends_it(monkeypatch):
    monkeypatch.setattr(build, "_SHARED_ENTRIES", 200)
    sampled, chosen, whole = (
        pdes.run(packet_network(nx.cycle_graph(50), destinations=destinations), until=1)
        for destinations in (None, 4, "all")
    )
    assert sampled.digest == chosen.digest
    (warning,) = sampled.warnings
    assert "sample of 4 of the 50 routers" in warning
    assert "destinations=all" in warning
    assert chosen.warnings == whole.warnings == []
    assert (whole.column("router.delivered") > 0).all()
    assert whole.metrics["router.hops"] == pytest.approx(625 / 49, rel=0.02)


def test_rows_that_do_not_fit_in_memory_are_refused(by_rank, monkeypatch):
    monkeypatch.setattr(own_routes, "memory_limits", lambda: {"machine": 10_000})
    with pytest.raises(pdes.InputError, match=r"60 routers to 60 destinations.*more machines"):
        pdes.run(pdes.load("backbone", nodes=60))


@pytest.mark.parametrize("nodes", [2, 3, 4, 5, 33, 80, 600])
def test_the_backbone_is_connected_and_sparse(nodes):
    topology = generate(nodes, layout=0)
    graph = nx.Graph(zip(topology.source, topology.target, strict=True))
    assert len(graph) == nodes
    assert nx.is_connected(graph)
    assert graph.number_of_edges() < 3 * nodes
    assert topology.delay.min() > 0
    assert not np.array_equal(topology.positions, generate(nodes, layout=1).positions)
