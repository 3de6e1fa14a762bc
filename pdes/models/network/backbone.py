"""A generated continental network.

Routers are scattered over a rectangle, one to each cell of a grid. Neighbours are joined as in a
Gabriel graph, which is connected and planar. One router in 16 also belongs to a long-haul layer,
joined in the same way, one in 16 of those to the next, and so on.
"""

import math
from typing import Any

import numpy as np
from scipy.spatial import Delaunay, KDTree

import pdes
from pdes.models.network.build import Destinations, Routing, assemble, require
from pdes.models.network.interconnect.traffic_options import takes_traffic
from pdes.models.network.link_arrays import KM_PER_SECOND, Floats, Integers, Topology
from pdes.models.network.router import BANDWIDTH, BUFFER, PACKET_BYTES

_WIDTH_KM, _HEIGHT_KM = 4500.0, 2500.0
_SCATTER = 0.6  # the part of its cell in which a router may lie
_LAYER_RATIO = 16
_MIN_TO_TRIANGULATE = 5
_MAX_NODES = 10_000_000


@takes_traffic
def build(
    nodes: int = 2000,
    layout: int = 0,
    rate: float | None = None,
    routing: Routing = "delay",
    bandwidth: float = BANDWIDTH,
    packet_bytes: float = PACKET_BYTES,
    buffer: int = BUFFER,
    destinations: Destinations = None,
    **options: Any,
) -> pdes.Model:
    """Packets on a generated geographic network. Time is in seconds.

    Args:
        nodes: The number of routers.
        layout: The seed of the map, which the run's seed does not change.
        rate: Packets a second from each router; by default a light load.
        routing: Follow the paths of least propagation "delay" or of fewest "hops".
        bandwidth: Bits a second on every link.
        packet_bytes: The size of every packet.
        buffer: The packets that an output queue holds, the one being sent included.
        destinations: Send to at most this many routers, or "all"; by default all, up to 4,096.
    """
    topology = generate(nodes, layout)
    return assemble(topology, rate, routing, bandwidth, packet_bytes, buffer, destinations, options)


def generate(nodes: int, layout: int) -> Topology:
    """Draw the map."""
    require("nodes", nodes, least=2, whole=True)
    require("layout", layout, least=0, whole=True)
    if nodes > _MAX_NODES:
        raise pdes.InputError(f"nodes can be at most {_MAX_NODES:,}, not {nodes:,}.")
    # NumPy promises that RandomState's streams never change.
    random = np.random.RandomState(np.random.MT19937(layout))
    positions = _scatter(nodes, random)
    layer, layers = random.permutation(nodes), []
    while len(layer) >= 2:
        layers.append(layer[_gabriel_pairs(positions[layer])])
        layer = layer[: len(layer) // _LAYER_RATIO]
    pairs = np.concatenate(layers)
    source, target = np.concatenate([pairs, pairs[:, ::-1]]).T
    delay = np.sqrt(((positions[source] - positions[target]) ** 2).sum(axis=1)) / KM_PER_SECOND
    return Topology(nodes, source, target, delay, np.full(len(delay), np.nan), positions)


def _scatter(nodes: int, random: np.random.RandomState) -> Floats:
    """Place the routers, numbered from west to east."""
    rows = math.ceil(math.sqrt(nodes * _HEIGHT_KM / _WIDTH_KM))
    cells = np.column_stack(np.divmod(np.arange(nodes), rows))
    cell_size = np.array([_WIDTH_KM / math.ceil(nodes / rows), _HEIGHT_KM / rows])
    positions: Floats = (cells + _SCATTER * random.random_sample((nodes, 2))) * cell_size
    return positions


def _gabriel_pairs(points: Floats) -> Integers:
    """Return the pairs that have no third point inside the circle of which they are a diameter."""
    if len(points) < _MIN_TO_TRIANGULATE:
        pairs = np.column_stack(np.triu_indices(len(points), 1))
    else:
        starts, neighbours = Delaunay(points).vertex_neighbor_vertices
        pairs = np.column_stack([np.repeat(np.arange(len(points)), np.diff(starts)), neighbours])
        pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    _, nearest = KDTree(points).query(points[pairs].mean(axis=1))
    kept: Integers = pairs[(nearest == pairs[:, 0]) | (nearest == pairs[:, 1])]
    return kept
