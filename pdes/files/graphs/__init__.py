"""Graphs: from GraphML, GML, node-link JSON, edge lists, NetworkX and pandas.

NetworkX reads several of these formats too, but takes a gigabyte for a million edges, and forgets
where each stood, so that a bad delay could not be traced to its line. It also refuses GML whose
parallel edges are not declared.
"""

from __future__ import annotations

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pdes.errors import InputError
from pdes.files.compression import format_suffix, unpacked
from pdes.files.text import LARGEST_FILE, FilePath, read_bytes

if TYPE_CHECKING:
    from pdes.files.graphs.graph import Ends, Graph

LARGEST_EDGE_LIST = 4 * 2**30
_LARGEST_KEPT = 2**24  # A larger file is read again for each model, to save memory.

_EDGE_LIST = "edge_list:read_edge_list"
# Each takes the file's name, its bytes and the `Ends`, and is imported when needed.
GRAPH_READERS = {
    ".graphml": "graphml:read_graphml",
    ".gml": "gml:read_gml",
    ".json": "node_link:read_node_link",
    **dict.fromkeys((".parquet", ".pq"), "typed_tables:read_parquet"),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".edges", ".edgelist"), _EDGE_LIST),
    **dict.fromkeys((".el", ".as-rel", ".as-rel2", ".mtx", ".tntp", ".cch", ".intra"), _EDGE_LIST),
}


class GraphFile:
    """A file, which is parsed when a model is built, since the model's settings say how."""

    def __init__(self, name: str, data: bytes | None = None) -> None:
        self.name, self._data = name, data
        self._path = os.path.abspath(name)
        self._version = _version(self._path)

    def contents(self) -> bytes:
        if self._data is not None:
            return self._data
        data = read_bytes(self._path, _limit(self.name))
        if _version(self._path) != self._version:
            raise InputError(f"{self.name}: the file has changed since it was opened.")
        return data

    def __reduce__(self) -> tuple[Any, ...]:
        return GraphFile, (self.name, self.contents())  # A worker may not see the file.


def open_graph(path: FilePath) -> GraphFile:
    """Open a file whose suffix is one of the `GRAPH_READERS`, compressed or not."""
    size, _ = _version(path)
    return GraphFile(
        str(path), None if size > _LARGEST_KEPT else read_bytes(path, _limit(str(path)))
    )


def _version(path: FilePath) -> tuple[int, int]:
    try:
        status = os.stat(path)
    except OSError:
        return 0, 0
    return status.st_size, status.st_mtime_ns


def release_arrow_memory() -> None:
    """Return to the system what PyArrow has kept of a graph that is no longer in use."""
    if "pyarrow" in sys.modules:
        sys.modules["pyarrow"].default_memory_pool().release_unused()


def graph_of(graph: Any, ends: Ends) -> Graph:
    """Return the graph of a `GraphFile`, a pandas table of edges or a NetworkX graph."""
    if isinstance(graph, GraphFile):
        data = unpacked(graph.contents(), graph.name, _limit(graph.name))
        return _call(_reader(graph.name), graph.name, data, ends)
    if "pandas" in sys.modules and isinstance(graph, sys.modules["pandas"].DataFrame):
        return _call("typed_tables:from_frame", graph, ends)
    return _from_networkx(graph, ends)


def _reader(name: str) -> str:
    return GRAPH_READERS[format_suffix(name)]


def _limit(name: str) -> int:
    is_table = _reader(name).startswith(("edge_list", "typed_tables"))
    return LARGEST_EDGE_LIST if is_table else LARGEST_FILE


def _call(reader: str, *arguments: Any) -> Graph:
    module, _, function = reader.partition(":")
    graph: Graph = getattr(import_module(f"{__name__}.{module}"), function)(*arguments)
    return graph


def _from_networkx(graph: Any, ends: Ends) -> Graph:
    import networkx as nx

    from pdes.files.graphs.graph_builder import GraphBuilder

    if not isinstance(graph, nx.Graph):
        raise InputError(
            f"Expected a NetworkX graph or a pandas table, not a {type(graph).__name__}. "
            "pdes.load reads graph files."
        )
    builder = GraphBuilder("The graph")
    ends.refuse(builder.name)
    for node, data in graph.nodes(data=True):
        builder.add_node(node, data, f"node {node!r}")
    for a, b, data in graph.edges(data=True):
        builder.add_edge(a, b, graph.is_directed(), data, f"edge {a!r} to {b!r}")
    return builder.build()
