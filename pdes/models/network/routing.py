"""Shortest-path routing tables whose size is bounded, however large the network.

The table has a row for each destination and a column for each router. Traffic never leaves its
connected component, so the components share rows: row k leads each router to the k-th destination
of its own component. Where the table would be too large, only a sample of routers are destinations.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from pdes.models.network.link_arrays import Floats, Integers, Topology
from pdes.models.network.router import NO_PORT

DEFAULT_TABLE_ENTRIES = 2**24
_ENTRIES_AT_A_TIME = 2**18
_MAX_LINK_COST = 2**30


class Routes(NamedTuple):
    ports: NDArray[np.uint16]
    destinations: Integers  # how many rows each router's component uses
    mean_cost: Floats  # of each router's routes; NaN if it reaches no destination
    components: int
    is_sampled: bool


def delay_costs(delay: Floats) -> Floats:
    """Scale delays to whole numbers of at least 1: sums are then exact, and no route can loop."""
    costs: Floats = np.rint(delay / (delay.max() or 1.0) * _MAX_LINK_COST)
    return costs.clip(min=1.0)


def find_routes(topology: Topology, costs: Floats, max_destinations: int) -> Routes:
    """Find each router's first link on a cheapest path to each destination."""
    size, source, target = topology.size, topology.source, topology.target
    links = csr_array((costs, (source, target)), shape=(size, size))
    components, component = connected_components(links, connection="weak")
    members = np.bincount(component)
    rows = min(int(members.max()), max_destinations)
    row = _rank_in_component(component, shuffled=rows < members.max())
    chosen = np.flatnonzero(row < rows)

    # Searching the reversed graph from an extra node that leads to every destination of a row
    # gives all routers' distances for that row at once.
    starts = np.concatenate([target, size + row[chosen]])
    ends = np.concatenate([source, chosen])
    weights = np.concatenate([costs, np.ones(len(chosen))])
    reverse = csr_array((weights, (starts, ends)), shape=(size + rows, size + rows))

    ports = np.empty((rows, size), np.uint16)
    total_cost, reachable = np.zeros(size), np.zeros(size)
    step = max(_ENTRIES_AT_A_TIME // max(len(source), size), 1)
    for first in range(0, rows, step):
        batch = np.arange(first, min(first + step, rows))
        distance = dijkstra(reverse, indices=size + batch)[:, :size] - 1
        ports[batch] = _first_ports(topology, costs, distance)
        routed = ports[batch] != NO_PORT
        total_cost += distance.sum(axis=0, where=routed)
        reachable += routed.sum(axis=0)
    return Routes(
        ports=ports,
        destinations=np.minimum(members, rows)[component],
        mean_cost=total_cost / np.where(reachable > 0, reachable, np.nan),
        components=int(components),
        is_sampled=bool(rows < members.max()),
    )


def _rank_in_component(component: NDArray[np.integer], *, shuffled: bool) -> Integers:
    """Number the routers of each component from 0."""
    size = len(component)
    # NumPy promises that RandomState's streams never change.
    within = np.random.RandomState(0).permutation(size) if shuffled else np.arange(size)
    order = np.lexsort((within, component))
    rank = np.empty(size, np.int64)
    rank[order] = np.arange(size) - np.searchsorted(component[order], component[order])
    return rank


def _first_ports(topology: Topology, costs: Floats, distance: Floats) -> NDArray[np.uint16]:
    """Take the lowest-numbered neighbour on a shortest path, so that ties never depend on SciPy."""
    source, target, first_link = topology.source, topology.target, topology.first_link
    port = (np.arange(len(source)) - first_link[source]).astype(np.uint16)
    ports = np.full(distance.shape, NO_PORT, np.uint16)
    # A row at a time stays in the cache. NaN, unlike infinity, equals nothing.
    for row, to_go in zip(ports, np.where(distance < np.inf, distance, np.nan), strict=True):
        on_path = np.flatnonzero(to_go.take(target) + costs == to_go.take(source))
        np.minimum.at(row, source[on_path], port[on_path])
    return ports
