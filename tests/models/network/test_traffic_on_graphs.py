import fabric_oracle as oracle
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import pdes
from pdes.loading import sources
from pdes.models import packet_network
from pdes.models.network import build

UNIT, ACK = {"bandwidth": 12_000}, 64 / 1500  # A packet takes 1 s to send.
CITIES = "source,target,delay\nBern,Zürich,0.5\nZürich,Milan,0.5\nMilan,Rome,0.5\n"


def random_graph(seed):
    graph, random = (
        nx.connected_watts_strogatz_graph(11, 4, 0.4, seed=seed),
        np.random.default_rng(seed),
    )
    nx.set_edge_attributes(graph, {edge: random.uniform(0.1, 2) for edge in graph.edges}, "delay")
    return graph


def rows_of(model):
    """Return a model's demand matrix, with the busiest sender's row adding up to 1."""
    values = model._groups["router"]._values
    starts, partners, sums = (
        values[f"pattern.{n}"].array for n in ("row_starts", "partners", "cumulative")
    )
    return {
        (source, int(partner)): pytest.approx(share)
        for source, part in enumerate(map(slice, starts, starts[1:]))
        for partner, share in zip(partners[part], np.diff(sums[part], prepend=0), strict=True)
    }


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["uniform", "neighbour", "adversarial", "hot-spot"])
def test_each_link_carries_its_channel_load(pattern):
    topology = oracle.Graph(graph := random_graph(len(pattern)), group_size=3)
    demands = oracle.shares(topology, pattern)
    load = 0.8 / max(oracle.channel_loads(topology, demands)[0].values())
    result = pdes.run(
        packet_network(graph, traffic=pattern, load=load, **UNIT), warmup=200, until=4200
    )
    oracle.assert_carries(result, topology, demands, load)


@pytest.mark.slow
def test_a_ranks_own_routes_give_what_the_shared_table_does(monkeypatch):
    settings = {"traffic": "permutation", "arrivals": "on-off", "load": 0.3, **UNIT}
    shared = pdes.run(packet_network(random_graph(1), **settings), until=200)
    monkeypatch.setattr(build, "_SHARED_ENTRIES", 0)
    model = packet_network(random_graph(1), **settings)
    assert "own_routes" in model._groups["router"]._values
    assert pdes.run(model, until=200, ranks=3, transport="in-process").metrics == shared.metrics


@pytest.mark.slow
def test_a_load_is_a_share_of_the_slowest_link_and_links_are_told_apart_by_speed():
    graph = nx.Graph([(0, 1, {"bandwidth": 12e3}), (1, 2, {"bandwidth": 48e3})])
    for offer in {"load": 0.6}, {"rate": 0.6}:
        metrics = pdes.run(packet_network(graph, demands={(0, 2): 5}, **offer), until=2e4).metrics
        assert metrics["link.utilization[12 kbit/s].max"] == pytest.approx(0.6, rel=0.03)
        assert metrics["link.utilization[48 kbit/s].max"] == pytest.approx(0.15, rel=0.03)
    with pytest.raises(pdes.InputError, match="not both"):
        packet_network(graph, rate=1, load=1)


@pytest.mark.slow
def test_patterns_keep_to_routers_that_reach_one_another():
    graph = nx.DiGraph([("x", "y"), ("in", "a"), ("a", "b"), ("b", "c"), ("c", "a"), ("c", "out")])
    model = packet_network(graph, traffic="hot-spot", hot_spot="b", hot_share=1, load=0.1, **UNIT)
    result = pdes.run(model, until=3000)
    assert (result.column("router.sent") > 0).tolist() == [n in "abc" for n in graph]
    assert result.column("router.delivered")[4] == pytest.approx(600, rel=0.15)
    assert "3 of 7" in " ".join(model.notes)
    assert rows_of(packet_network(graph, demands={("in", "out"): 1})) == {(2, 6): 1}
    with pytest.raises(pdes.InputError, match="no route leads to the destination"):
        packet_network(graph, demands={("a", "y"): 1})
    with pytest.raises(pdes.InputError, match="no route leads back"):
        packet_network(graph, flows=[("in", "out", 100)])
    with pytest.raises(pdes.InputError, match="both ways"):
        packet_network(nx.DiGraph([(0, 1)]), load=0.1)


@pytest.mark.slow
def test_a_sample_of_destinations_is_the_set_of_endpoints():
    result = pdes.run(packet_network(random_graph(2), load=0.1, destinations=4, **UNIT), until=500)
    sends, receives = (result.column(f"router.{name}") > 0 for name in ("sent", "delivered"))
    assert sends.sum() == 4
    assert (sends == receives).all()


def test_a_flow_over_unlike_links_takes_the_time_worked_out_by_hand():
    graph = nx.Graph([("a", "b", {"bandwidth": 24e3, "delay": 1}), ("b", "c", {"delay": 2})])
    result = pdes.run(packet_network(graph, flows=[("a", "c", 15_000)], **UNIT), compile=False)
    assert result.metrics["flow.completion_time"] == pytest.approx(0.5 + 10 + 1.5 * ACK + 2 * 3)


def test_a_users_function_routes_a_graph_with_no_table():
    def clockwise(router, packet):
        return (router.id + 1) % 5

    model = packet_network(nx.cycle_graph(5), routing=clockwise, demands={(1, 0): 1}, **UNIT)
    assert pdes.run(model, until=100, compile=False).metrics["router.hops"] == 4


@pytest.mark.slow
def test_flows_on_the_backbone_give_one_answer_on_real_ranks():
    model = pdes.load("backbone", nodes=40, flow_bytes=90_000, load=0.02, bandwidth=1e8)
    one, two = pdes.run(model), pdes.run(model, ranks=2)
    assert (one.digest, one.warnings) == (two.digest, [])
    assert one.metrics["router.throughput"] == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize(
    "text",
    [
        "source,destination,demand\nBern,Rome,3\nBern,Milan,1\nRome,Zürich,2\nRome,Bern,0\n",
        "Mbps;To;From\n3,0;Rome;Bern\n1,0;Milan;Bern\n2,0;Zürich;Rome\n",
        ",Rome,Milan,Zürich\nRome,0,0,2\nBern,3,1,\n",
        "from/to,Rome,Milan,Zürich,Bern\nRome,0,0,2,0\nBern,3,1,0,0\n",
        "Bern,Zürich,Milan,Rome\n0,0,1,3\n0,0,0,0\n0,0,0,0\n0,2,0,0\n",
        "0,0,1,3\n0,0,0,0\n0,0,0,0\n0,2,0,0\n",
        "0 0 1 3\n0 0 0 0\n0 0 0 0\n0 2 0 0\n",
        "Bern,Rome,3\nBern,Milan,1\nRome,Zu\u0308rich,2\n",
        "# source target demand\nBern  Rome 3\nBern Milan 1\nRome Zürich 2\n",
    ],
)
def test_a_demand_file_names_a_graphs_nodes(text, tmp_path):
    (tmp_path / "cities.csv").write_text(CITIES, encoding="utf-8")
    (tmp_path / "demands.csv").write_text(text, encoding="utf-8")
    model = pdes.load(tmp_path / "cities.csv", demands=tmp_path / "demands.csv")
    assert rows_of(model) == {(0, 3): 0.75, (0, 2): 0.25, (3, 1): 0.5}


def test_numbers_in_a_demand_file_are_the_nodes_names_and_not_their_order(tmp_path):
    (tmp_path / "graph.txt").write_text("# edges\n7 0\n0 2\n")
    (tmp_path / "demands.csv").write_text("src,dst,demand\n2.0,7,1\n")
    assert rows_of(pdes.load(tmp_path / "graph.txt", demands=tmp_path / "demands.csv")) == {
        (2, 0): 1
    }
    with pytest.raises(pdes.InputError, match="do not come in that order"):
        pdes.load(tmp_path / "graph.txt", demands=1 - np.eye(3))


@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("form", ["frame", "file", "file with no index", "savetxt"])
def test_a_matrix_as_pandas_and_numpy_save_it(form, size, tmp_path):
    matrix, path = np.zeros((size, size)), tmp_path / "demands.csv"
    matrix[0, 1], matrix[size - 1, 0] = 2, 1
    frame = pd.DataFrame(matrix)
    if form == "savetxt":
        np.savetxt(path, matrix)
    else:
        frame.to_csv(path, index=form == "file")
    model = pdes.load("torus", radix=size, dimensions=1, demands=frame if form == "frame" else path)
    assert rows_of(model) == {(0, 1): 1, (size - 1, 0): 0.5}


@pytest.mark.parametrize(
    ("option", "text", "message"),
    [
        ("demands", "source,target,demand\n0,1,2\n0,9,1\n", "line 3: there is no endpoint '9'"),
        ("demands", "source,target,demand\n0,1,-2\n", "line 2: a demand is a finite number"),
        ("demands", "source,target,demand\n0,1,\n", "line 2: column 'demand' is empty"),
        ("demands", "source,target,day,night\n0,1,2,3\n", "name one of the columns day, night"),
        ("demands", "source,target,demand\n1,1,2\n", "no demand above 0"),
        ("demands", "0,1,1,1,1\n" * 5, "a row and a column for each of the 4 endpoints"),
        ("demands", "0,1,2\n1,0,2\n2,1,0\n", "could be a matrix"),
        ("flows", "source,target,bytes,at\n0,1,2,3\n", "needs the columns"),
        ("flows", "source,target,bytes\n0,1,0.5\n", "line 2: a flow has a whole number of bytes"),
        ("flows", "source,target,bytes,start\n0,0,5,0\n", "from one endpoint to another"),
        ("flows", "source,target,bytes,start\n0,1,5,-1\n", "starts at a time of 0 or more"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(option, text, message, tmp_path):
    (path := tmp_path / "list.csv").write_text(text)
    with pytest.raises(pdes.InputError, match=message):
        pdes.load("torus", radix=2, **{option: path})


def test_a_file_of_flows_is_the_same_as_a_list(tmp_path):
    (path := tmp_path / "flows.csv").write_text("start,bytes,src,dst\n2e-6,3000,3,1\n0,100,0,2\n")
    models = (
        pdes.load("torus", radix=2, flows=f) for f in (path, [(3, 1, 3000, 2e-6), (0, 2, 100)])
    )
    from_file, from_list = (pdes.run(model, compile=False) for model in models)
    assert from_file.metrics["flow.completed"] == 2
    assert from_file.digest == from_list.digest


def test_records_and_quantiles_change_only_what_is_kept():
    plain, other = (
        pdes.run(packet_network(random_graph(3), rate=5, **options), until=20, compile=False)
        for options in ({}, {"records": False, "quantiles": [0.5]})
    )
    assert plain.metrics.items() < other.metrics.items()
    assert other.metrics["router.latency.p50"] == pytest.approx(
        other.metrics["router.latency"], rel=0.2
    )
    assert len(plain.records("LinkLoad")) == 44
    assert other._records.names() == []


@pytest.mark.parametrize(
    ("name", "values"), [("arrivals", ["poisson", "on-off"]), ("pattern_seed", [0, 1])]
)
@pytest.mark.parametrize("fixed", [{}, {"flows": [(0, 1, 100)]}], ids=["alone", "listed flows"])
def test_a_sweep_that_includes_an_options_default_keeps_its_load_and_length(name, values, fixed):
    models = [packet_network(random_graph(1), **fixed, **{name: value}) for value in values]
    first, second = ((m.until, m._groups["router"]._values["load"].words.tolist()) for m in models)
    assert first == second


def test_the_command_takes_a_hot_spot_as_it_is_spelt(tmp_path):
    (tmp_path / "graph.txt").write_text("7 x\nx 007\n007 1e3\n1e3 1000\n")
    source = sources.load(tmp_path / "graph.txt")
    for place, name in enumerate(["7", "x", "007", "1e3", "1000"]):
        model = source(traffic="hot-spot", hot_spot=source.parse("hot_spot", name))
        assert model._groups["router"]._values["pattern.hot_place"].words.item() == place
