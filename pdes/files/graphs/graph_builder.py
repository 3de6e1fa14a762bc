"""A graph that is put together a node and an edge at a time, as the nested formats give it."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pdes.errors import InputError
from pdes.files.graphs.graph import Graph, RecordColumns
from pdes.files.graphs.node_names import lookalike_warnings

_ZERO_FRACTION = re.compile(r"(?<=\d)\.0*$")


class _Edge(NamedTuple):
    source: Hashable
    target: Hashable
    one_way: bool | None
    place: str


class GraphBuilder:
    def __init__(self, name: str) -> None:
        self.name = name
        self._numbers: dict[Hashable, int] = {}
        self._node_places: list[str] = []
        self._node_attributes: list[Mapping[Any, Any]] = []
        self._edges: list[_Edge] = []
        self._edge_attributes: list[Mapping[Any, Any]] = []

    def __contains__(self, node: Hashable) -> bool:
        return node in self._numbers

    def add_node(self, node: Hashable, attributes: Mapping[Any, Any], place: str) -> None:
        """Add a node whose id must be new."""
        if node in self._numbers:
            first = self._node_places[self._numbers[node]]
            raise InputError(f"{self.name}, {place}: the id {node!r} is already used at {first}.")
        self._numbers[node] = len(self._numbers)
        self._node_places.append(place)
        self._node_attributes.append(attributes)

    def add_edge(
        self,
        source: Hashable,
        target: Hashable,
        one_way: bool | None,
        attributes: Mapping[Any, Any],
        place: str,
    ) -> None:
        """Add an edge, whose nodes may come later. `one_way` is None for all edges or for none."""
        self._edges.append(_Edge(source, target, one_way, place))
        self._edge_attributes.append(attributes)

    def build(self, ends: Iterable[str] = ("source", "target")) -> Graph:
        """Return the graph. `ends` are the keys that are no attributes."""
        edges = self._edges
        pairs = [[self._number(end, edge.place) for end in edge[:2]] for edge in edges]
        source, target = np.array(pairs, np.int32).reshape(-1, 2).T
        is_stated = not edges or edges[0].one_way is not None
        return Graph(
            self.name,
            len(self._numbers),
            source,
            target,
            np.array([edge.one_way for edge in edges], bool) if is_stated else None,
            RecordColumns(self._edge_attributes, lambda row: edges[row].place, tuple(ends)),
            RecordColumns(self._node_attributes, self._node_places.__getitem__),
            warnings=lookalike_warnings(self._numbers),
            node_names=list(self._numbers).copy,
        )

    def _number(self, node: Hashable, place: str) -> int:
        if node not in self._numbers:
            whole = _ZERO_FRACTION.sub("", str(node))
            for spelling in whole, f"{whole}.0":
                if spelling in self._numbers:
                    return self._numbers[spelling]
            raise InputError(f"{self.name}, {place}: there is no node with the id {node!r}.")
        return self._numbers[node]
