"""Edge lists in every form, against links worked out with dictionaries."""

import bz2
import csv
import gzip
import io
import json
import lzma
import math
import pickle
import random
import re
import shlex
import tarfile

import networkx as nx
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import pdes
from pdes.files import graphs
from pdes.files.graphs import row_splitting
from pdes.models import packet_network


def links_of(model):
    """Return each one-way link's delay and bandwidth, from what the routers are given."""
    (links,) = model._links
    sending = model._groups["router"]._values["links"].array.view(float)[:, 1]
    values = zip((links.lookaheads - sending).round(9), (12_000 / sending).round(), strict=True)
    return dict(zip(zip(links.sources, links.targets, strict=True), values, strict=True))


def expected_links(edges, one_way, numbers=None):
    """With `one_way` None, an edge also gives the way back unless that is listed."""
    numbers, listed = numbers or {}, {(a, b) for a, b, *_ in edges}
    rivals = {}
    for a, b, delay, bandwidth in edges:
        here, there = (numbers.setdefault(node, len(numbers)) for node in (a, b))
        rivals.setdefault((here, there), []).append((delay, bandwidth))
        if one_way is False or (one_way is None and (b, a) not in listed):
            rivals.setdefault((there, here), []).append((delay, bandwidth))
    best = {pair: min(each, key=lambda x: (x[0], -x[1])) for pair, each in rivals.items()}
    return {pair: values for pair, values in best.items() if pair[0] != pair[1]}


@pytest.fixture
def load(tmp_path):
    def load(name, contents, **settings):
        data = contents.encode() if isinstance(contents, str) else contents
        (tmp_path / name).write_bytes(data)
        return pdes.load(tmp_path / name, **settings)

    return load


def random_edges(seed, names):
    draw = random.Random(seed)
    return [
        (*draw.choices(names, k=2), draw.choice([0.0, 0.001, 0.0025]), draw.choice([1e6, 2.5e9]))
        for _ in range(40)
    ]


def joined(edges, delimiter, end="\n"):
    return "".join(delimiter.join(map(str, edge)) + end for edge in edges)


def written(edges, **dialect):
    csv.writer(text := io.StringIO(), **dialect).writerows([TITLES, *edges])
    return text.getvalue()


def frame(edges):
    return pd.DataFrame(edges, columns=TITLES)


def networkx_lines(edges):
    return joined([(a, b, {"delay": d, "bandwidth": w}) for a, b, d, w in edges], " ")


def tntp(edges):
    head = f"<NUMBER OF NODES> 9\n<NUMBER OF LINKS> {len(edges)}\n<END OF METADATA>\n\n"
    titles = "~ \tInit node \tTerm node \tCapacity \tLength \tFree Flow Time \t;\n"
    return head + titles + joined([("", a, b, w, 1, d, ";") for a, b, d, w in edges], "\t")


TITLES = ["source", "target", "delay", "bandwidth"]
BY_NUMBER = {"delay_from": "3", "bandwidth_from": "4"}
SNAP = "# Directed graph: x.txt\n# Nodes: 9\n# FromNodeId\tToNodeId\tdelay\tbandwidth\n"
IN_UNITS = {"source_from": "a", "target_from": "B", "delay_from": "t", "delay_unit": "ms"}
IN_UNITS |= {"bandwidth_from": "c", "bandwidth_unit": "Mbps"}
# name: (how it is written, settings, whether it is one-way)
FORMS = {
    "plain.csv": (written, {}, None),
    "quoted.csv": (lambda e: written(e, quoting=csv.QUOTE_ALL), {}, None),
    "forced.csv": (written, {"directed": True}, True),
    "two-way.csv": (written, {"directed": False}, False),
    "tabs.tsv": (lambda e: written(e, delimiter="\t").encode("utf-16"), {}, None),
    "german.csv": (lambda e: written(e, delimiter=";").replace(".", ","), {}, None),
    "titled.csv": (lambda e: "Links from A to B\n\n" + written(e) + ",,,\n# end, of, it", {}, None),
    "pandas.csv.gz": (lambda e: gzip.compress(frame(e).to_csv().encode()), {}, None),
    "typed.parquet": (lambda e: frame(e).to_parquet(), {}, None),
    "typed.parquet.gz": (lambda e: gzip.compress(frame(e).to_parquet()), {}, None),
    "units.csv": (
        lambda e: "b,a,t,c\n" + joined([(b, a, d * 1000, w / 1e6) for a, b, d, w in e], ","),
        IN_UNITS,
        None,
    ),
    "snap-through-excel.csv": (
        lambda e: (
            '"# Directed graph, of x",,,\n# FromNodeId'
            + written(e)[6:].replace("target", "ToNodeId")
        ),
        {},
        True,
    ),
    "bare.csv": (lambda e: joined(e, ","), BY_NUMBER, None),
    "caida.txt.bz2": (
        lambda e: bz2.compress(f"# c|o\n{joined(e, '|')}".encode()),
        BY_NUMBER,
        None,
    ),
    "snap.txt.xz": (lambda e: lzma.compress((SNAP + joined(e, "\t")).encode()), {}, True),
}
SPACED_FORMS = {
    "snap.txt": (lambda e: SNAP + joined(e, "  ", " # why\r\n"), {}, True),
    "konect.edges": (lambda e: "% sym weighted\n" + joined(e, " "), BY_NUMBER, False),
    "header.dat": (lambda e: joined([TITLES, *e], " \t"), {}, None),
    "networkx.edgelist": (networkx_lines, {}, None),
    "roads_net.tntp": (tntp, {"delay_from": "free_flow_time", "bandwidth_from": "capacity"}, True),
}


@pytest.mark.parametrize("name", FORMS | SPACED_FORMS)
def test_every_form_gives_the_links_that_were_written(load, monkeypatch, name):
    write, settings, one_way = (FORMS | SPACED_FORMS)[name]
    sets = [range(9), ["007", "7", "Zürich", "r-1", "NA", "x_2"], ["New York", "São Paulo", "A 1"]]
    for seed, names in enumerate(sets[:2] if name in SPACED_FORMS else sets):
        monkeypatch.setattr(row_splitting, "_CHARACTERS_AT_A_TIME", [50, 2**22, 1][seed])
        edges = random_edges(seed, list(names))
        assert links_of(load(name, write(edges), **settings)) == expected_links(edges, one_way)


@pytest.mark.parametrize("block", [40, 2**22])
def test_names_may_hold_delimiters_quotes_and_new_lines(load, monkeypatch, block):
    monkeypatch.setattr(row_splitting, "_CHARACTERS_AT_A_TIME", block)
    edges = random_edges(0, ["Austin, TX", 'the "hub"', "two\n# lines", "#1", "plain"])
    text = written(edges, quoting=csv.QUOTE_NONNUMERIC)
    assert links_of(load("net.csv", text)) == expected_links(edges, None)


def test_a_pandas_table_of_any_types():
    edges = random_edges(1, range(9))
    table = frame(edges).astype({"source": float, "target": "category"})
    table["delay"] = pd.to_timedelta(table["delay"], unit="s")
    table["bandwidth"] = [str(x) if row % 2 else x for row, x in enumerate(table["bandwidth"])]
    assert links_of(packet_network(table)) == expected_links(edges, None)


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_a_matrix_keeps_its_numbering_and_its_isolated_nodes(load, symmetry):
    matrix = scipy.sparse.random_array((12, 12), density=0.1, rng=1).tocsr()
    matrix = (matrix + matrix.T if symmetry == "symmetric" else matrix).tocoo()
    scipy.io.mmwrite(file := io.BytesIO(), matrix, symmetry=symmetry, comment="made up")
    model = load("m.mtx", file.getvalue(), delay_from="value")
    entries = zip(matrix.row, matrix.col, matrix.data.round(9), strict=True)
    assert links_of(model) == {(a, b): (delay, 1e10) for a, b, delay in entries if a != b}
    assert model._size == 12


def test_rocketfuels_maps_and_latencies(load):
    model = load(
        "1.cch",
        "7 @Rome,+Italy + bb\t(2) &1 -> <3> <9> {-4}  =a.net r0\n"
        "3 @?  \t(1) -> <7>  =10.0.0.1! r1\n5 @Oslo (0) ->  =c.net r0\n-4 =other.net r1\n",
    )
    assert set(links_of(model)) == {(0, 1), (1, 0), (0, 3), (3, 0)}
    model = load("latencies.intra", "Rome,+Italy1 Oslo,+Norway2 9\nOslo,+Norway2 Rome,+Italy1 8\n")
    assert links_of(model) == {(0, 1): (0.009, 1e10), (1, 0): (0.008, 1e10)}


def test_a_slow_uplink_stays_slow(load):
    text = "source,target,delay,bandwidth\nhome,isp,0.001,1e6\nisp,home,0.001,100e6\n"
    up, down = pdes.run(load("net.csv", text, rate=500), until=100).records("LinkLoad").itertuples()
    assert (up.utilization, down.utilization) == pytest.approx((1, 0.06), rel=0.02)
    assert (up.dropped, down.dropped) == pytest.approx((50_000 * 5 / 6, 0), rel=0.02)


@pytest.mark.parametrize(
    ("title", "yes", "no"), [("Type", "Directed", "Undirected"), ("one_way", 1, "")]
)
def test_a_column_may_say_which_links_are_one_way(load, title, yes, no):
    model = load("net.csv", f"Source,Target,{title}\na,b,{yes}\nb,c,{no}\n")
    assert set(links_of(model)) == {(0, 1), (1, 2), (2, 1)}


def test_nodes_with_the_names_of_columns_are_no_header(load):
    model = load("flow.txt", "src a\nsrc dst\na dst\n", directed=True)
    assert set(links_of(model)) == {(0, 1), (0, 2), (1, 2)}


def test_comments_missing_values_and_whole_numbers(load):
    text = "source,target,delay\n1,2.0,0.5\n#1,3,1\n2,1e+05,NaN\n100000,3.00,NA\n3,1.5,\n"
    model = load("net.csv", text, delay=0.25)
    assert links_of(model) == expected_links(
        [(n, n + 1, 0.25 if n else 0.5, 1e10) for n in range(4)], None
    )
    assert "comments (1)" in " ".join(model.notes)
    graph = nx.Graph([(0, 1, {"delay": math.nan})])
    assert links_of(packet_network(graph, delay=2))[0, 1] == (2, 1e10)
    gml = "graph [ node [ id 1 ] node [ id 2 ] edge [ source 1.0 target 2.00 ] ]"
    assert set(links_of(load("net.gml", gml))) == {(0, 1), (1, 0)}


@pytest.mark.parametrize(
    ("name", "text", "warning"),
    [
        ("net.csv", "source,target\nRome,Oslo\noslo,Bern\n", "'Oslo' and 'oslo' differ only in"),
        (
            "net.json",
            '{"nodes": [{"id": "a"}, {"id": "A"}], "edges": [{"source": "a", "target": "A"}]}',
            "'a' and 'A'",
        ),
        ("net.csv", "source,target,oneway\na,b,yes\nb,c,-1", "not used, since '-1'"),
        ("net.txt", "4 3\n0 1\n1 2\n2 3\n", "The first row, 4 3, is taken as a link"),
    ],
)
def test_a_doubtful_file_is_warned_of(load, name, text, warning):
    (given,) = pdes.run(load(name, text), until=1).warnings
    assert warning in given


@pytest.mark.parametrize(
    ("attribute", "value", "expected"),
    [
        ("dist", 4000, (0.02, 1e10)),
        ("Length (m)", 4000, (2e-5, 1e10)),
        ("latencyMs", 9, (0.009, 1e10)),
        ("capacity_gbps", 2.5, (0.001, 2.5e9)),
        ("weight", 0.5, (0.5, 1e10)),
    ],
)
def test_the_note_gives_the_option_that_uses_an_attribute(load, attribute, value, expected):
    edge = {"source": 0, "target": 1, attribute: value, "label": "x"}
    text = json.dumps({"nodes": [{"id": 0}, {"id": 1}], "edges": [edge]})
    (note,) = (note for note in load("net.json", text).notes if "--set" in note)
    options = re.findall(r"--set ('[^']*'|[\w=/]+)", note.partition(" or --set")[0])
    settings = dict(shlex.split(option)[0].split("=") for option in options)
    assert links_of(load("net.json", text, **settings))[0, 1] == expected


def test_a_pair_of_coordinates_and_other_keys_for_the_ends(load):
    nodes = [{"id": 0, "pos": [0, 0]}, {"id": 1, "pos": [90, 0]}]
    text = json.dumps({"nodes": nodes, "edges": [{"from": 0, "to": 1}]})
    model = load("net.json", text, position_from="pos", source_from="from", target_from="to")
    assert links_of(model)[1, 0][0] == pytest.approx(math.pi / 2 * 6371 / 200_000)


def tar_of(data):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        (member := tarfile.TarInfo("a.txt")).size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return file.getvalue()


MATRIX = "%%MatrixMarket matrix coordinate pattern general\n"
TWO = "source,target,delay\na,b,1\n"


@pytest.mark.parametrize(
    ("name", "contents", "settings", "message"),
    [
        ("n.txt", "# only this\n", {}, "empty, but for comments"),
        ("n.txt", "1 2\n\n2 3 4\n", {}, "line 3: 3 cells, but the table has 2"),
        ("n.txt", "1 2 3\n2 3\n", {}, "line 2: 2 cells"),
        ("n.txt", "12\n1 2\n", {}, "line 1: expected a source and a target"),
        ("n.txt", "0 1 0\n1 0 1\n0 1 0\n", {}, "adjacency matrix"),
        ("n.txt", "% bip unweighted\n1 1\n1 2\n", {}, "bipartite"),
        ("n.txt", "1 2 {}\n2 3 {oops}\n", {}, "line 2: expected a dictionary"),
        ("n.csv", "u,v\n1,2\n", {}, "it has 'u', 'v'.*source_from"),
        ("n.csv", TWO + "NaN,b,1\n", {}, r"line 3: the source is missing \(NaN\)"),
        ("n.csv", TWO + "#N/A,b,1\n", {}, "line 3: the source is missing"),
        ("n.csv", TWO + 'b,"c,1\nc,d,1\n', {}, "line 3: a quotation mark"),
        ("n.csv", TWO + "b,c,1,5\n", {}, "line 3: 4 cells"),
        ("n.csv", "source;target;delay\na;b;1.250\n", {}, "line 2: '1.250' could mean"),
        ("n.csv", TWO, {"delay_from": "dellay"}, "delay_from names 'dellay'.*'delay'"),
        ("n.csv", TWO, {"source_from": "target"}, "both the source and the target"),
        ("n.csv", TWO, {"delay_unit": "parsec"}, "no delay_unit 'parsec'"),
        ("n.csv", TWO, {"bandwidth_unit": "Mbit/s"}, "no edge has a bandwidth"),
        ("n.csv", TWO, {"directed": "no"}, "directed must be true or false"),
        ("n.gml", "graph [ ]", {"source_from": "a"}, "for edge lists and JSON"),
        ("n.mtx", "3 3 1\n1 2 1\n", {}, "expected a sparse matrix"),
        ("n.mtx", MATRIX + "3 4 1\n1 2\n", {}, "3 by 4"),
        ("n.mtx", MATRIX + "3 3 2\n1 2\n", {}, "has 2 links, but it has 1"),
        ("n.mtx", MATRIX + "3 3 1\n0 2\n", {}, "line 3: the row must be from 1 to 3"),
        ("n.tntp", "1 30208 74789\n", {}, r"\*_net.tntp"),
        ("n.cch", "1 @a (1) -> <2> =x r0\n2 @b (1) -> <1\n", {}, "line 2: expected"),
        ("n.parquet", "version 1", {}, "not a whole Parquet file"),
        ("n.txt.gz", gzip.compress(b"1 2\n" * 99)[:-9], {}, "damaged or cut short"),
        ("n.txt.gz", tar_of(b"1 2\n"), {}, "tar archive"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_broken_file_or_option_is_explained(load, name, contents, settings, message):
    with pytest.raises(pdes.InputError, match=message):
        load(name, contents, **settings)


def test_a_small_file_cannot_unpack_without_limit(load, monkeypatch):
    monkeypatch.setattr(graphs, "LARGEST_EDGE_LIST", 2**20)
    with pytest.raises(pdes.InputError, match="unpacked, it is larger than the limit of 1 MiB"):
        load("n.txt.gz", gzip.compress(b"1 2\n" * 2**19))


def test_a_large_file_travels_whole_and_may_not_change_between_models(tmp_path, monkeypatch):
    monkeypatch.setattr(graphs, "_LARGEST_KEPT", 0)
    (path := tmp_path / "n.txt").write_text("1 2\n")
    opened = graphs.open_graph(path)
    sent = pickle.dumps(opened)
    path.write_text("1 2\n2 3\n")
    assert packet_network(pickle.loads(sent))._size == 2
    with pytest.raises(pdes.InputError, match="has changed since it was opened"):
        packet_network(opened)
