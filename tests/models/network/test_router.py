import math

import networkx as nx
import pytest

import pdes
from pdes.models import packet_network

# With these a packet takes 1 ms to send.
SLOW = {"bandwidth": 1e6, "packet_bytes": 125}
MEAN_HOPS = {"Abilene": 2.418182, "Geant2012": 3.528205, "Kdl": 22.726544}


def one_link(**settings):
    return packet_network(nx.DiGraph([(0, 1, {"delay": 0.005})]), **SLOW, **settings)


def notes(graph, **settings):
    return " ".join(packet_network(graph, **settings).notes)


def test_one_link_is_an_m_d_1_queue():
    metrics = pdes.run(one_link(rate=700), until=1000).metrics
    wait = 0.7 / (2 * (1 - 0.7)) * 0.001
    assert metrics["router.latency"] - 0.006 == pytest.approx(wait, rel=0.03)
    assert metrics["router.latency.min"] == pytest.approx(0.006)
    assert metrics["router.sent"] == pytest.approx(700_000, rel=0.005)
    assert metrics["link.utilization"] == pytest.approx(0.7, rel=0.005)
    assert (metrics["router.hops"], metrics["router.dropped"]) == (1, 0)


@pytest.mark.parametrize(
    ("buffer", "carried"),
    # Erlang's loss formula, and M/D/1/2 from its embedded chain, both at load 2.
    [(1, 2 / 3), (2, 2 / (math.exp(-2) + 2))],
)
def test_a_full_buffer_drops(buffer, carried):
    metrics = pdes.run(one_link(rate=2000, buffer=buffer), until=200).metrics
    lost = metrics["router.dropped"] / metrics["router.sent"]
    assert lost == pytest.approx(1 - carried / 2, rel=0.005)
    assert metrics["link.utilization"] == pytest.approx(carried, rel=0.005)
    assert metrics["router.latency.max"] <= 0.005 + buffer * 0.001 + 1e-6


def test_utilization_counts_only_the_time_from_warmup_to_the_end():
    result = pdes.run(one_link(rate=5000, buffer=500), warmup=1, until=3)
    (link,) = result.records("LinkLoad").itertuples()
    assert link.utilization == pytest.approx(1)
    assert link.dropped == result.metrics["router.dropped"] > 0


def test_utilization_agrees_with_the_packets_carried():
    result = pdes.run(packet_network(nx.star_graph(3), rate=100, **SLOW), warmup=50, until=300)
    links = result.records("LinkLoad")
    assert len(links) == 6
    assert list(links.utilization) == pytest.approx([0.1] * 6, rel=0.03)
    assert result.metrics["link.utilization.max"] == links.utilization.max()
    crossings = result.metrics["router.hops"] * result.metrics["router.delivered"]
    assert result.metrics["link.utilization"] == pytest.approx(
        crossings * 0.001 / 250 / 6, rel=1e-3
    )


@pytest.mark.parametrize(
    ("routing", "hops", "delay"), [("delay", 4 / 3, 4 / 3), ("hops", 1, 11 / 3)]
)
def test_routing_by_delay_goes_round_a_long_link(routing, hops, delay):
    graph = nx.Graph()
    graph.add_weighted_edges_from(
        [("a", "b", 0.001), ("b", "c", 0.001), ("a", "c", 0.009)], "delay"
    )
    metrics = pdes.run(packet_network(graph, routing=routing), until=50).metrics
    assert metrics["router.hops"] == pytest.approx(hops, rel=0.01)
    assert metrics["router.latency"] == pytest.approx(delay * 0.001, rel=0.02)


def test_delay_comes_from_the_great_circle_or_else_the_median():
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, {0: {"lat": 0, "lon": 179.5}, 1: {"Latitude": 0, "lng": -179.5}})
    result = pdes.run(packet_network(graph))
    one_degree = 2 * math.pi * 6371 / 360 / 200_000
    assert result.metrics["router.latency.min"] == pytest.approx(one_degree + 1.2e-6, rel=1e-5)
    assert result.metrics["router.latency.max"] == pytest.approx(2 * one_degree, rel=0.01)
    assert any("1 of 2 links" in note and "median" in note for note in result.notes)


def test_traffic_stays_in_its_component():
    graph = nx.disjoint_union_all([nx.path_graph(2), nx.empty_graph(1), nx.complete_graph(5)])
    result = pdes.run(packet_network(graph))
    assert result.metrics["router.hops.max"] == 1
    delivered = list(result.column("router.delivered"))
    assert delivered == pytest.approx([1e4, 1e4, 0, *[1e4] * 5], rel=0.05)


def test_every_assumption_is_noted():
    graph = nx.MultiGraph([(0, 1, {"latency": 2}), (0, 1), (1, 1), (1, 2, {"bandwidth": 1e9})])
    graph.add_node(3)
    said = notes(graph, destinations=2)
    for phrase in [
        "parallel",
        "itself",
        "'latency'",
        "no bandwidth",
        "2 components",
        "sample of 2",
    ]:
        assert phrase in said
    assert "0.25 s" in notes(graph, delay=0.25)


def test_the_default_load_is_light_on_slow_links():
    graph = nx.path_graph(10)
    nx.set_edge_attributes(graph, 1e6, "bandwidth")
    metrics = pdes.run(packet_network(graph)).metrics
    assert 0 < metrics["link.utilization.max"] < 0.5


def test_a_run_too_short_for_its_delays_warns():
    result = pdes.run(packet_network(nx.path_graph(2), delay=20))
    assert result.metrics["router.latency"] is None
    assert any("100% of the packets" in warning for warning in result.warnings)


@pytest.mark.parametrize("sync", ["null-message", "window", "time-warp"])
def test_a_congested_backbone_is_the_same_on_ranks(sync):
    model = pdes.load("backbone", nodes=60, bandwidth=2e7, buffer=5)
    alone = pdes.run(model, until=0.1)
    split = pdes.run(model, until=0.1, ranks=4, sync=sync, transport="in-process")
    assert alone.metrics["router.dropped"] > 0
    assert split.engine["remote_events"] > 0
    assert (split.digest, split.metrics) == (alone.digest, alone.metrics)


def test_the_interpreter_agrees():
    model = pdes.load("backbone", nodes=20, bandwidth=2e7, buffer=3)
    assert pdes.run(model, until=0.1, compile=False).digest == pdes.run(model, until=0.1).digest


def test_a_large_backbone_bounds_its_destinations():
    result = pdes.run(pdes.load("backbone", nodes=20_000, destinations=8, rate=1), until=0.5)
    assert (result.column("router.delivered") > 0).sum() == 8
    assert any("sample of 8 routers" in note for note in result.notes)


@pytest.mark.parametrize("name", MEAN_HOPS)
def test_the_zoo_has_its_published_mean_hops_in_both_formats(shared_data, name):
    graphml, gml = (
        pdes.run(pdes.load(shared_data / "zoo" / f"{name}.{suffix}", routing="hops", rate=200))
        for suffix in ("graphml", "gml")
    )
    assert (gml.digest, gml.metrics) == (graphml.digest, graphml.metrics)
    assert gml.exact["router.hops"] == pytest.approx(MEAN_HOPS[name], abs=1e-6)
    assert gml.metrics["router.hops"] == pytest.approx(MEAN_HOPS[name], rel=0.015)
    assert gml.metrics["router.dropped"] == 0


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,c,-1,", "the delay must be"),
        ("b,c,inf,", "the delay must be"),
        ("b,c,10ms,", "the delay must be a number of seconds, 0 or more, not '10ms'"),
        ("b,c,1,0", "the bandwidth must be"),
    ],
)
def test_a_bad_link_gives_its_file_and_line(tmp_path, row, message):
    (tmp_path / "net.csv").write_text(f"source,target,delay,bandwidth\na,b,1,1e6\n\n{row}\n")
    with pytest.raises(pdes.InputError, match=f"net.csv, line 4: {message}"):
        pdes.load(tmp_path / "net.csv")


@pytest.mark.parametrize(
    ("graph", "settings", "message"),
    [
        (nx.Graph(), {}, "no nodes"),
        (nx.Graph([(1, 1)]), {}, "no link between two nodes"),
        ("net.gml", {}, "Expected a NetworkX graph"),
        (nx.Graph([(1, 2, {"delay": -1})]), {}, "edge 1 to 2: the delay"),
        (nx.path_graph(2), {"rate": -1}, "rate must be"),
        (nx.path_graph(2), {"rate": math.inf}, "rate must be"),
        (nx.path_graph(2), {"buffer": 0}, "buffer must be"),
        (nx.path_graph(2), {"delay": math.nan}, "delay must be"),
        (nx.path_graph(2), {"routing": "ospf"}, "'delay' or 'hops'"),
    ],
)
def test_bad_arguments(graph, settings, message):
    with pytest.raises(pdes.InputError, match=message):
        packet_network(graph, **settings)


def test_a_bandwidth_by_another_name_is_pointed_out():
    graph = nx.Graph([(0, 1, {"delay": 0.1, "capacity": 1e6})])
    assert "not used: 'capacity'" in notes(graph)
    graph.edges[0, 1]["bandwidth"] = 1e6
    assert "not used" not in notes(graph)
