"""From a graph, whatever its origin, to arrays of one-way links with delays and bandwidths."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.errors import InputError
from pdes.files.graphs.graph import Edge, Graph, Node

if TYPE_CHECKING:
    import networkx as nx

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

KM_PER_SECOND = 200_000.0  # light in glass fibre
_EARTH_RADIUS_KM = 6371.0
_DELAY_WHEN_NONE_IS_KNOWN = 0.001
_MAX_NAMES_LISTED = 8


class _Quantity(NamedTuple):
    names: tuple[str, ...]
    expected: str
    is_valid: Callable[[float], bool]


_DELAY = _Quantity(("delay",), "a number of seconds, 0 or more", lambda x: 0 <= x < math.inf)
_BANDWIDTH = _Quantity(
    ("bandwidth", "linkspeedraw"), "a positive number of bits a second", lambda x: 0 < x < math.inf
)
_LATITUDE = _Quantity(("latitude", "lat"), "degrees from -90 to 90", lambda x: abs(x) <= 90)
_LONGITUDE = _Quantity(
    ("longitude", "lon", "lng", "long"), "degrees from -360 to 360", lambda x: abs(x) <= 360
)


@dataclass
class Topology:
    """Routers 0 to size - 1, and one-way links sorted by source and then target."""

    size: int
    source: Integers
    target: Integers
    delay: Floats
    bandwidth: Floats  # NaN where the graph gives none
    positions: Floats | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        """Sort the links, and of parallel ones keep the shortest, and of those the fastest."""
        order = np.lexsort((-self.bandwidth, self.delay, self.target, self.source))
        _, firsts = np.unique((self.source * self.size + self.target)[order], return_index=True)
        kept = order[firsts]
        self.source, self.target = self.source[kept], self.target[kept]
        self.delay, self.bandwidth = self.delay[kept], self.bandwidth[kept]

    @cached_property
    def degree(self) -> Integers:
        """The number of links that leave each router."""
        return np.bincount(self.source, minlength=self.size)

    @cached_property
    def first_link(self) -> Integers:
        """Where each router's links begin."""
        return np.searchsorted(self.source, np.arange(self.size))


def from_networkx(graph: "nx.Graph[Any]") -> Graph:
    """Describe a NetworkX graph as the file readers would."""
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError(
            f"Expected a NetworkX graph, not a {type(graph).__name__}. pdes.load reads graph files."
        )
    directed = graph.is_directed()
    return Graph(
        "The graph",
        {node: Node(data, f"node {node!r}") for node, data in graph.nodes(data=True)},
        [
            Edge(a, b, directed, data, f"edge {a!r} to {b!r}")
            for a, b, data in graph.edges(data=True)
        ],
    )


def topology_of(graph: Graph, default_delay: float | None) -> Topology:
    """Work out every link's delay and bandwidth, and note whatever had to be assumed."""
    edges = [edge for edge in graph.edges if edge.source != edge.target]
    if not edges:
        lack = "no link between two nodes" if graph.nodes else "no nodes"
        raise InputError(f"{graph.name}: there is nothing to simulate, as it has {lack}.")
    number = {node: index for index, node in enumerate(graph.nodes)}
    source = np.array([number[edge.source] for edge in edges])
    target = np.array([number[edge.target] for edge in edges])
    places = np.array(
        [[_read(graph, node, q) for q in (_LONGITUDE, _LATITUDE)] for node in graph.nodes.values()]
    )
    bandwidth = np.array([_read(graph, edge, _BANDWIDTH) for edge in edges])
    delay = np.array([_read(graph, edge, _DELAY) for edge in edges])
    delay = np.where(np.isnan(delay), _flight_time(places[source], places[target]), delay)
    lacks_a_quantity = np.isnan(delay).all() or np.isnan(bandwidth).all()
    notes = _fill_unknown_delays(delay, default_delay)
    notes += _unused_attributes(edges) if lacks_a_quantity else []

    two_way = np.array([not edge.directed for edge in edges])
    topology = Topology(
        size=len(number),
        source=np.concatenate([source, target[two_way]]),
        target=np.concatenate([target, source[two_way]]),
        delay=np.concatenate([delay, delay[two_way]]),
        bandwidth=np.concatenate([bandwidth, bandwidth[two_way]]),
        positions=_positions(places, source, target),
        notes=notes,
    )
    if loops := len(graph.edges) - len(edges):
        notes.append(f"Links from a node to itself are left out ({loops:,}).")
    if unused := len(edges) + two_way.sum() - len(topology.source):
        notes.append(
            "Of parallel links only the one of least delay carries traffic, which leaves "
            f"{unused:,} one-way links out."
        )
    return topology


def _read(graph: Graph, item: Node | Edge, quantity: _Quantity) -> float:
    """Return an attribute, whatever the case of its name, or NaN if it is absent or blank."""
    given = {str(name).strip().lower(): value for name, value in item.attributes.items()}
    for name in quantity.names:
        value = given.get(name)
        if value is None or (isinstance(value, str) and not value.strip()):
            continue
        try:
            if not isinstance(value, bool) and quantity.is_valid(float(value)):
                return float(value)
        except (TypeError, ValueError, OverflowError):
            pass
        raise InputError(
            f"{graph.where(item)}: the {quantity.names[0]} must be {quantity.expected}, "
            f"not {value!r:.40}."
        )
    return math.nan


def _flight_time(start: Floats, end: Floats) -> Floats:
    """Return the time along the great circle, by the haversine formula."""
    (lon1, lat1), (lon2, lat2) = np.radians(start).T, np.radians(end).T
    h = (
        np.sin((lat2 - lat1) / 2) ** 2
        + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    )
    seconds: Floats = 2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(h.clip(0, 1))) / KM_PER_SECOND
    # The last bits of a sine vary with the processor. Whole nanoseconds hide that.
    return seconds.round(9)


def _fill_unknown_delays(delay: Floats, default: float | None) -> list[str]:
    unknown = np.isnan(delay)
    if not unknown.any():
        return []
    if default is not None:
        origin = "the parameter `delay`"
    elif unknown.all():
        default, origin = _DELAY_WHEN_NONE_IS_KNOWN, "the default of the parameter `delay`"
    else:
        default, origin = float(np.median(delay[~unknown])), "the median link's delay"
    delay[unknown] = default
    return [
        f"{unknown.sum():,} of {len(delay):,} links have neither a delay nor a latitude and "
        f"longitude at both ends. They take {origin}, {default:.6g} s."
    ]


def _unused_attributes(edges: list[Edge]) -> list[str]:
    """Show the user a delay or a bandwidth that goes by another name."""
    used = {"source", "target", "id", "key", *_DELAY.names, *_BANDWIDTH.names}
    names = {str(name) for edge in edges for name in edge.attributes}
    others = sorted(name for name in names if name.strip().lower() not in used)
    listed = ", ".join(map(repr, others[:_MAX_NAMES_LISTED]))
    return [f"Edge attributes that are not used: {listed}."] if others else []


def _positions(places: Floats, source: Integers, target: Integers) -> Floats | None:
    """Return where to draw the routers: one without coordinates goes beside a neighbour."""
    known = ~np.isnan(places.sum(axis=1))
    if 2 * known.sum() < len(known):
        return None
    positions = np.where(known[:, None], places, places[known].mean(axis=0))
    for here, there in ((source, target), (target, source)):
        beside = ~known[here] & known[there]
        positions[here[beside]] = places[there[beside]]
    return positions
