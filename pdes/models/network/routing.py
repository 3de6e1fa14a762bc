"""Shortest-path routing on any graph: the whole table, or the rows of some routers.

A router's row has its first port towards each destination. Traffic never leaves its connected
component, so the components share the numbers of destinations: k stands for the k-th destination of
a router's own component. Where they are bounded, only a sample of routers are destinations.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

from pdes.model.structs.stored_names import stored_as
from pdes.models.network.link_arrays import Floats, Integers, Topology, pieces
from pdes.models.network.router import NO_PORT

Ports = NDArray[np.uint16]

_ENTRIES_AT_A_TIME = 2**18
_MAX_LINK_COST = 2**30
_LARGEST_EXACT = 2.0**53


def delay_costs(delay: Floats) -> NDArray[np.int32]:
    """Scale delays to whole numbers of at least 1: sums are then exact, and no route can loop."""
    costs, longest = np.empty(len(delay), np.int32), delay.max() or 1.0
    for part in pieces(len(delay)):
        costs[part] = np.rint(delay[part] / longest * _MAX_LINK_COST).clip(min=1.0)
    return costs


@stored_as("Routes")
class Routes:
    """Each router's first link on a cheapest path to each destination, found when asked for.

    A tie goes to the lowest-numbered neighbour, so it never depends on SciPy or on the ranks.

    Attributes:
        width: The length of a row: the most destinations that a component has.
        destinations: How many destinations each router's component has.
        number: Each router's number as a destination. From `width` up, it is none.
        sends: Whether each router can reach a destination other than itself.
    """

    def __init__(self, topology: Topology, costs: NDArray[np.int32], max_destinations: int) -> None:
        self.size, self._source, self._target = topology.size, topology.source, topology.target
        self._costs = costs
        self._starts = np.append(topology.first_link, len(costs)).astype(np.int32)
        # Components need no weights, and SciPy would copy any that are not floats.
        links = self._links(np.broadcast_to(1.0, len(costs)))
        _, strong = connected_components(links, connection="strong")
        exits = np.flatnonzero(strong[self._source] != strong[self._target])
        component = connected_components(links, connection="weak")[1] if exits.size else strong
        members = np.bincount(component)
        self.components = len(members)
        self.width = min(int(members.max()), max_destinations)
        self.is_sampled = bool(self.width < members.max())
        self.destinations: Integers = np.minimum(members, self.width)[component]
        self.number = _rank_in_component(component, shuffled=self.is_sampled)
        self._chosen = np.flatnonzero(self.number < self.width)
        self.sends = self._reaches_another(links, strong, exits)

    def _stored_state(self) -> dict[str, Any]:
        """Return what a fingerprint covers. The model's links are in it already."""
        return {"costs": self._costs, "width": self.width}

    def table(self) -> tuple[Ports, Floats]:
        """Return the ports by destination and then router, and each router's mean cost."""
        ports = np.empty((self.width, self.size), np.uint16)
        return ports, self.mean_cost(ports)

    def mean_cost(self, ports: Ports | None = None) -> Floats:
        """Return the mean cost of each router's routes, or NaN, and fill `ports` on the way."""
        total, reachable = np.zeros(self.size), np.zeros(self.size)
        for destination, to_go in enumerate(self._costs_to_destinations()):
            if ports is not None:
                ports[destination] = self._first_ports(to_go, slice(0, len(self._costs)))
            np.add(total, to_go, out=total, where=to_go > 0)
            reachable += to_go > 0
        return total / np.where(reachable > 0, reachable, np.nan)

    def __call__(self, routers: Integers) -> Ports:
        """Return the rows of some routers, by whichever way takes fewer searches."""
        rows = np.full((len(routers), self.width), NO_PORT, np.uint16)
        if len(routers) > self.width or not self._search_from(routers, rows):
            own = slice(self._starts[routers.min()], self._starts[routers.max() + 1])
            for destination, to_go in enumerate(self._costs_to_destinations()):
                rows[:, destination] = self._first_ports(to_go, own)[routers]
        return rows

    def _links(self, weights: Floats) -> "csr_array[Any]":
        return csr_array((weights, self._target, self._starts), shape=(self.size, self.size))

    def _reaches_another(
        self, links: "csr_array[Any]", strong: NDArray[Any], exits: Integers
    ) -> NDArray[np.bool_]:
        """A router reaches all of its strong component, and what the links out of that lead to."""
        is_chosen = self.number < self.width
        within = np.bincount(strong, is_chosen)
        if exits.size:
            reaches = dijkstra(links.T, indices=self._chosen, min_only=True) < np.inf
            within[strong[self._source[exits[reaches[self._target[exits]]]]]] = np.inf
        sends: NDArray[np.bool_] = within[strong] > is_chosen
        return sends

    def _costs_to_destinations(self) -> Iterator[Floats]:
        """Yield every router's cost to each destination in turn: NaN if there is no path."""
        size, chosen = self.size, self._chosen
        # Searching the reversed graph from an extra node that leads to all the destinations of one
        # number gives every component's costs at once.
        ends = chosen[np.argsort(self.number[chosen], kind="stable")]
        extra = np.bincount(self.number[chosen]), ends, np.ones(len(ends))
        reverse = _with_extra_nodes(self._links(self._costs).T.tocsr(), *extra)  # type: ignore[arg-type]
        if len(self._costs) > _ENTRIES_AT_A_TIME and self._costs.min() == self._costs.max():
            for start in range(size, size + self.width):
                yield (_hops_from(reverse, start)[:size] - 1) * self._costs[0]
            return
        for part in pieces(self.width, max(_ENTRIES_AT_A_TIME // size, 1)):
            found = dijkstra(reverse, indices=size + np.arange(part.start, part.stop))[:, :size]
            yield from np.where(found < np.inf, found - 1, np.nan)

    def _first_ports(self, to_go: Floats, links: slice) -> Ports:
        """Return the lowest port on a cheapest path, for the routers that these links leave."""
        ports = np.full(self.size, NO_PORT, np.uint16)
        for part in pieces(links.stop, start=links.start):
            source, target = self._source[part], self._target[part]
            on_path = np.flatnonzero(to_go.take(target) + self._costs[part] == to_go.take(source))
            numbers = on_path + part.start - self._starts[source[on_path]]
            np.minimum.at(ports, source[on_path], numbers.astype(np.uint16))
        return ports

    def _search_from(self, routers: Integers, rows: Ports) -> bool:
        """Fill rows by a search from each router. Return False if the costs grow too large.

        Costs are multiplied by the most ports, and a path's first link adds its port. The cheapest
        path is then the one with the lowest port among equals, and that port is the remainder.
        """
        degree = np.diff(self._starts)[routers]
        scale = max(int(degree.max()), 1)
        port = np.arange(degree.sum()) - (degree.cumsum() - degree).repeat(degree)
        leaving = self._starts[routers].repeat(degree) + port
        weights = self._costs.astype(np.float64) * scale
        extra = degree, self._target[leaving], weights[leaving] + port
        graph = _with_extra_nodes(self._links(weights), *extra)
        for part in pieces(len(routers), max(_ENTRIES_AT_A_TIME // self.size, 1)):
            searches = dijkstra(graph, indices=self.size + np.arange(part.start, part.stop))
            for router, row, found in zip(routers[part], rows[part], searches, strict=True):
                found[router] = np.inf
                reached = self._chosen[found[self._chosen] < np.inf]
                if (costs := found[reached]).max(initial=0) >= _LARGEST_EXACT:
                    return False
                row[self.number[reached]] = costs.astype(np.int64) % scale
        return True


def _with_extra_nodes(
    graph: "csr_array[Any]", degree: NDArray[Any], targets: NDArray[Any], weights: Floats
) -> "csr_array[Any]":
    """Append nodes, of which the first has the first `degree[0]` of the links, and so on."""
    size = graph.shape[0] + len(degree)
    starts = np.concatenate([graph.indptr, graph.indptr[-1] + degree.cumsum()], dtype=np.int32)
    ends = np.concatenate([graph.indices, targets], dtype=np.int32)
    return csr_array((np.concatenate([graph.data, weights]), ends, starts), shape=(size, size))


def _hops_from(graph: "csr_array[Any]", start: int) -> Floats:
    """Count the links to each node breadth first, which on a large graph far outruns Dijkstra."""
    order, parent = breadth_first_order(graph, start)
    # Each pass doubles how far back `parent` points, until all point to the start.
    hops, parent[start] = np.full(len(parent), np.nan), start
    hops[order] = order != start
    while (order := order[parent[order] != start]).size:
        hops[order] += hops[parent[order]]
        parent[order] = parent[parent[order]]
    return hops


def _rank_in_component(component: NDArray[np.integer], *, shuffled: bool) -> Integers:
    """Number the routers of each component from 0."""
    size = len(component)
    # NumPy promises that RandomState's streams never change.
    within = np.random.RandomState(0).permutation(size) if shuffled else np.arange(size)
    order = np.lexsort((within, component))
    rank = np.empty(size, np.int64)
    rank[order] = np.arange(size) - np.searchsorted(component[order], component[order])
    return rank
