"""Any graph as a fabric: each router is its own endpoint, and routes come from the table."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

import pdes
from pdes.checks import require_positive
from pdes.model.model import Group
from pdes.models.network.interconnect.fabric import Fabric, Ids, LinkSettings, Theory
from pdes.models.network.interconnect.fabric_model import fabric_model
from pdes.models.network.interconnect.fabric_router import Timing
from pdes.models.network.interconnect.own_routing import RoutingFunction
from pdes.models.network.interconnect.route_rules import GraphRouter
from pdes.models.network.interconnect.traffic_options import Traffic
from pdes.models.network.link_arrays import Floats, Topology
from pdes.models.network.own_routes import give_own_routes
from pdes.models.network.router import longest_wait
from pdes.models.network.routing import Routes

_MAX_EXACT_KINDS = 8
_PREFIXES = ("", "k", "M", "G", "T")


class AnyGraph(Fabric):
    """`links.bandwidth` is that of the slowest link, of which the load is a share."""

    router_class = GraphRouter

    def __init__(
        self,
        topology: Topology,
        links: LinkSettings,
        routing: str | RoutingFunction,
        routes: Routes | None,
        shares_table: bool,
    ) -> None:
        self._topology, self._routing, self._routes = topology, routing, routes
        self._table = routes.table() if routes is not None and shares_table else None
        self._default_bandwidth = links.bandwidth
        bandwidth = np.nan_to_num(topology.bandwidth, nan=links.bandwidth)
        self.links = replace(links, bandwidth=float(bandwidth.min()))
        self._labels, self._kinds = _kinds(bandwidth)
        self._transmission = 8 * links.packet_bytes / bandwidth
        self._strong = connected_components(self._weighted(1.0), connection="strong")[1]
        self._is_destination = (
            np.ones(topology.size, bool) if routes is None else routes.number < routes.width
        )

    def model(self, rate: float | None, traffic: Traffic) -> pdes.Model:
        if rate is not None:
            if traffic.load is not None:
                raise pdes.InputError("Give `rate` or `load`, not both.")
            require_positive("rate", rate, or_zero=True)
            traffic = replace(traffic, load=rate * self.links.packet_time)
        return fabric_model("packet network", self, self._routing, traffic)

    def _weighted(self, weights: Floats | float) -> "csr_array[Any]":
        topology = self._topology
        each = np.broadcast_to(weights, len(topology.source))
        return csr_array((each, (topology.source, topology.target)), shape=(topology.size,) * 2)

    @property
    def routers(self) -> int:
        return self._topology.size

    @property
    def endpoints(self) -> int:
        return self._topology.size

    @property
    def link_counts(self) -> dict[str, int]:
        return dict(zip(self._labels, np.bincount(self._kinds).tolist(), strict=True))

    @property
    def group_size(self) -> int:
        return math.isqrt(int(self._is_member.sum()))

    def description(self) -> str:
        return "A network on a graph, where a load is a share of the slowest link"

    def notes(self) -> list[str]:
        notes = [*self._topology.notes, *self._topology.bandwidth_notes(self._default_bandwidth)]
        if self._routes is not None and self._routes.is_sampled:
            notes.append(f"The endpoints are a fixed sample of {self._routes.width:,} routers.")
        return notes

    def warnings(self) -> list[str]:
        return self._topology.warnings

    def capacity(self) -> float:
        return 1 / int(self._is_member.sum() or 1)  # Even if all traffic crosses the slowest link.

    def most_offered(self) -> float:
        shares = self.links.packet_time / self._transmission
        return float(np.bincount(self._topology.source, shares).max())

    def least_packet_time(self) -> float:
        return float(self._transmission.min())

    def longest_trip(self, *, when_full: bool) -> float:
        """Go by way of the first router of each component, and then over the worst link."""
        times = self._transmission * (self.links.buffer if when_full else 1) + self._topology.delay
        graph = self._weighted(times)
        firsts = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
        farthest = dijkstra(graph, directed=False, indices=firsts, min_only=True).max()
        return float(2 * farthest + times.max())

    def first_endpoint(self, ids: Ids) -> Ids:
        return ids

    def for_each_router(self, function: Callable[[Ids], Any]) -> Any:
        return function(np.arange(self.routers))  # By id, the model would be cut into blocks.

    def names(self) -> Sequence[object] | None:
        return None if self._topology.node_names is None else self._topology.node_names()

    @cached_property
    def _is_member(self) -> NDArray[np.bool_]:
        largest = np.bincount(self._strong, self._is_destination).argmax()
        return np.asarray((self._strong == largest) & self._is_destination)

    def members(self) -> Ids | None:
        return None if self._is_member.all() else np.flatnonzero(self._is_member)

    def neighbour_pairs(self) -> tuple[Ids, Ids]:
        source, target = self._topology.source, self._topology.target
        kept = self._is_member[source] & self._is_member[target]
        return source[kept], target[kept]

    def unreachable(self, sources: Ids, destinations: Ids) -> NDArray[np.bool_]:
        cut_off: NDArray[np.bool_] = self._strong[sources] != self._strong[destinations]
        graph, doubtful = self._weighted(1.0), np.flatnonzero(cut_off)
        for component in np.unique(self._strong[sources[doubtful]]):
            rows = doubtful[self._strong[sources[doubtful]] == component]
            reached = breadth_first_order(graph, sources[rows[0]], return_predecessors=False)
            cut_off[rows] = ~np.isin(destinations[rows], reached)
        return cut_off | ~self._is_destination[destinations]

    def theory(self, pattern: str) -> Theory | None:
        if (
            pattern == "uniform"
            and self._routing == "hops"
            and self._table
            and self.members() is None
        ):
            return Theory(float(self._table[1].mean()), None)
        return None

    def wire(self, model: pdes.Model, routers: Group, shortest: float) -> None:
        topology, transmission = self._topology, self._transmission
        columns = (
            self._kinds,
            transmission,
            topology.delay,
            longest_wait(transmission, self.links.buffer),
        )
        routers.set(
            timings=np.rec.fromarrays(columns, list(Timing.__annotations__.items())),
            degree=topology.degree,
            first_link=topology.first_link,
            neighbours=np.split(topology.target, topology.first_link[1:]),
            first_endpoint=routers.ids,
            endpoints=1,
        )
        if self._routes is not None:
            routers.set(columns=self._routes.number)
            if self._table is None:
                give_own_routes(routers, self._routes)
            else:
                routers.set(routes=self._table[0])
        lookahead = transmission * shortest + topology.delay
        model.connect(topology.source, topology.target, lookahead=lookahead)
        model.positions = topology.positions


def _kinds(bandwidth: Floats) -> tuple[list[str], Ids]:
    """Tell links apart by their bandwidth, or by its power of ten if there are many."""
    speeds, kinds = np.unique(bandwidth, return_inverse=True)
    if len(speeds) <= _MAX_EXACT_KINDS and len({*map(_speed, speeds)}) == len(speeds):
        return list(map(_speed, speeds)), kinds
    powers, kinds = np.unique(np.floor(np.log10(bandwidth)), return_inverse=True)
    return [f"from {_speed(10**power)}" for power in powers], kinds


def _speed(bits: float) -> str:
    thousands = min(max(int(math.log10(bits) // 3), 0), len(_PREFIXES) - 1)
    return f"{bits / 1000**thousands:g} {_PREFIXES[thousands]}bit/s"
