"""GraphML. Attribute values stay text: whoever uses one knows what it should be."""

from xml.etree.ElementTree import Element

from pdes.errors import InputError
from pdes.files.graphs.graph import Ends, Graph
from pdes.files.graphs.graph_builder import GraphBuilder
from pdes.files.xml import line_of, parse_xml


def read_graphml(name: str, data: bytes, ends: Ends) -> Graph:
    """Read the one graph of a GraphML file."""
    ends.refuse(name)
    return _Reader(name, data).read()


class _Reader:
    def __init__(self, name: str, data: bytes) -> None:
        self.graph = GraphBuilder(name)
        self.root = parse_xml(data, name)
        self.names: dict[str, str] = {}
        self.defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}

    def read(self) -> Graph:
        body = self.only_graph()
        for key in self.root.findall("key"):
            self.declare(key)
        directed = body.get("edgedefault", "").lower() == "directed"
        for node in body.findall("node"):
            self.graph.add_node(self.required(node, "id"), self.data(node), _place(node))
        for edge in body.findall("edge"):
            source, target = self.required(edge, "source"), self.required(edge, "target")
            one_way = edge.get("directed", str(directed)).lower() in ("true", "1")
            self.graph.add_edge(source, target, one_way, self.data(edge), _place(edge))
        return self.graph.build()

    def only_graph(self) -> Element:
        graphs = list(self.root.iter("graph"))
        if self.root.tag != "graphml" or not graphs:
            raise self.error(self.root, "expected a <graph> inside <graphml>")
        if len(graphs) > 1:
            raise self.error(graphs[1], "a second or nested <graph> is not supported")
        if (hyperedge := graphs[0].find("hyperedge")) is not None:
            raise self.error(hyperedge, "<hyperedge> is not supported")
        return graphs[0]

    def declare(self, key: Element) -> None:
        key_id = self.required(key, "id")
        name = self.names[key_id] = key.get("attr.name", key_id)
        if (default := key.findtext("default")) is not None:
            for tag, defaults in self.defaults.items():
                if key.get("for", "all") in (tag, "all"):
                    defaults[name] = default

    def data(self, element: Element) -> dict[str, str]:
        values = dict(self.defaults[element.tag])
        for data in element.findall("data"):
            key = self.required(data, "key")
            if key not in self.names:
                raise self.error(data, f"no <key> declares {key!r}")
            values[self.names[key]] = data.text or ""
        return values

    def required(self, element: Element, attribute: str) -> str:
        if attribute not in element.attrib:
            raise self.error(element, f"<{element.tag}> has no {attribute!r}")
        return element.attrib[attribute].strip()

    def error(self, element: Element, problem: str) -> InputError:
        return InputError(f"{self.graph.name}, {_place(element)}: {problem}.")


def _place(element: Element) -> str:
    return f"line {line_of(element)}"
