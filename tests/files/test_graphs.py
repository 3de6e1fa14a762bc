import json

import networkx as nx
import pytest

from pdes import InputError
from pdes.files.graphs import graph_of, open_graph
from pdes.files.graphs.graph import Ends


@pytest.fixture
def read(tmp_path):
    def read(suffix, text):
        (tmp_path / f"g.{suffix}").write_text(text, encoding="utf-8")
        return graph_of(open_graph(tmp_path / f"g.{suffix}"), Ends())

    return read


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph])
@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("graphml", lambda graph: "\n".join(nx.generate_graphml(graph))),
        ("gml", lambda graph: "\n".join(nx.generate_gml(graph))),
        ("json", lambda graph: json.dumps(nx.node_link_data(graph, edges="edges"))),
        ("json", lambda graph: json.dumps(nx.node_link_data(graph, edges="links"))),
    ],
)
def test_what_networkx_writes_reads_back(read, suffix, write, kind):
    original = kind()
    original.add_nodes_from([(0, {"lat": -1.5}), 1, 2, 3])
    original.add_weighted_edges_from([(0, 1, 1e-5), (0, 1, 2e-5), (1, 2, 0.5)], weight="delay")
    graph = read(suffix, write(original))
    assert graph.size == 4
    assert graph.nodes.numbers("lat")[0] == -1.5
    edges = zip(graph.source, graph.target, graph.edges.numbers("delay"), strict=True)
    assert list(edges) == list(original.edges(data="delay"))
    assert set(graph.one_way) == {original.is_directed()}


def test_graphml_defaults_and_mixed_directions(read):
    graph = read(
        "graphml",
        """<graphml><key id="d" for="edge" attr.name="delay"><default>2</default></key>
        <graph edgedefault="undirected"><node id="a"/><node id="b"/>
        <edge source="a" target="b"/>
        <edge source="a" target="b" directed="true"><data key="d">3</data></edge>
        </graph></graphml>""",
    )
    found = [(graph.edges.cell("delay", n), graph.one_way[n], graph.edges.place(n)) for n in (0, 1)]
    assert found == [("2", False, "line 3"), ("3", True, "line 4")]


def test_gml_with_comments_repeated_labels_and_undeclared_parallel_edges(read):
    graph = read(
        "gml",
        """# drawn in an editor
        Creator "x" graph [ node [ id 1 label "a ] # b" graphics [ id 9 ] ]
        node [ id 2 label "a ] # b" ] edge [ source 1 target 2 ] edge [ source 1 target 2 ] ]""",
    )
    assert (graph.size, list(graph.source), list(graph.target)) == (2, [0, 0], [1, 1])


def test_d3_links_may_refer_to_positions(read):
    graph = read("json", '{"nodes": [{"name": "a"}, {}], "links": [{"source": 1, "target": 0}]}')
    assert (graph.source[0], graph.target[0]) == (1, 0)


def test_an_edge_list_from_a_spreadsheet(read):
    graph = read("csv", "Links;;\n\nTarget;Source;Delay\nZu\u0308rich;007;0,002\n7;Zürich;\n")
    assert (graph.size, list(graph.source), list(graph.target)) == (3, [0, 1], [1, 2])
    assert graph.edges.numbers("Delay") == pytest.approx([0.002, float("nan")], nan_ok=True)


@pytest.mark.parametrize("suffix", ["graphml", "gml", "json", "csv"])
def test_an_empty_file_is_named(read, suffix):
    with pytest.raises(InputError, match=rf"g\.{suffix}: the file is empty"):
        read(suffix, "\n")


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        ("graphml", "<html/>", "line 1: expected a <graph>"),
        ("graphml", "<graphml><graph>\n<node/></graph></graphml>", "line 2: <node> has no 'id'"),
        ("graphml", "<graphml><graph/>\n<graph/></graphml>", "line 2: a second or nested"),
        ("graphml", "<graphml><graph>\n<hyperedge/></graph></graphml>", "line 2: <hyperedge>"),
        ("gml", "graph [\nnode [ id 1 ]\nedge [ source 1 target 2 ] ]", "line 3: there is no node"),
        ("gml", "graph [\nnode [ id 1 ]\nnode [ id 1 ] ]", "line 3: .* already used at line 2"),
        ("gml", "graph [\nnode [ id 1", r"line 2: `node \[` is never closed"),
        ("gml", 'graph [\nlabel "x ]', "line 2: a quotation mark"),
        ("gml", "graph [\nnode [ id ] ]", "line 2: 'id' has no value"),
        ("gml", "graph [ ]\n]", "line 2: expected a GML key"),
        ("json", '{"nodes": [\n}', "line 2: not valid JSON"),
        ("json", "[]", "expected a JSON object"),
        ("json", '{"nodes": [{}], "edges": [{"source": 0}]}', r"edges\[0\]: there is no 'target'"),
        ("json", '{"nodes": []}', "needs a list called 'edges'"),
        ("csv", "one,two\na,b", "must name 'source' and 'target', but it has 'one', 'two'"),
        ("csv", "source,target\na,b\nc,", "line 3: the target is empty"),
        ("csv", "source,target\na,b\nsource,target", "line 3: the header is repeated"),
    ],
)
def test_a_broken_file_is_explained(read, suffix, text, message):
    with pytest.raises(InputError, match=message):
        read(suffix, text)
