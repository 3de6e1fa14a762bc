"""Put a router on every node of a topology, and give the network its traffic."""

from __future__ import annotations

import math
from copy import copy
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

import pdes
from pdes.files.graphs import GraphFile, graph_of
from pdes.files.graphs.graph import Ends
from pdes.model.initial import Shared
from pdes.model.pair_links import Links, checked_lookaheads
from pdes.model.structs.stored_names import stored_as
from pdes.models.network.attributes import Choice
from pdes.models.network.graph_links import Reading, topology_of
from pdes.models.network.interconnect.any_graph import AnyGraph
from pdes.models.network.interconnect.fabric import LinkSettings
from pdes.models.network.interconnect.own_routing import RoutingFunction
from pdes.models.network.interconnect.traffic_options import (
    shapes_traffic,
    takes_traffic,
    traffic_of,
)
from pdes.models.network.link_arrays import Topology, pieces
from pdes.models.network.own_routes import give_own_routes, with_shared_table
from pdes.models.network.router import (
    BANDWIDTH,
    BUFFER,
    NO_PORT,
    PACKET_BYTES,
    Link,
    Router,
    UnrecordedRouter,
    longest_wait,
    warn_of_packets_in_flight,
)
from pdes.models.network.routing import Routes, delay_costs

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

Routing = Literal["delay", "hops"] | RoutingFunction
Destinations = int | Literal["all"] | None

_MAX_DEFAULT_RATE = 1000.0
_MAX_DEFAULT_TRAFFIC = 1e6
_SMALL_NETWORK = 100
_SHARED_ENTRIES = 2**24
_SHARED_LINKS = 2**22
_MAX_ENTRIES_AT_ONCE = 2**30  # The most that one process searches, for a mean or a fingerprint.


class PacketModel(pdes.Model):
    """A packet network, which can stand for the one that release 0.1.0 stored."""

    def _as_first_released(self) -> pdes.Model:
        """That release had one shared table of any size, and no warnings in its report."""
        earlier, routers = (
            copy(self),
            with_shared_table(self._groups["router"], _MAX_ENTRIES_AT_ONCE),
        )
        earlier._groups = self._groups | {"router": routers}
        if isinstance(self.report, partial) and "warnings" in self.report.keywords:
            earlier.report = partial(self.report.func, *self.report.args)
        is_same = routers is self._groups["router"] and earlier.report is self.report
        return self if is_same else earlier


@takes_traffic
def packet_network(
    graph: nx.Graph[Any] | pd.DataFrame | GraphFile,
    *,
    rate: float | None = None,
    routing: Routing = "delay",
    bandwidth: float = BANDWIDTH,
    delay: float | None = None,
    packet_bytes: float = PACKET_BYTES,
    buffer: int = BUFFER,
    destinations: Destinations = None,
    directed: bool | None = None,
    source_from: str | None = None,
    target_from: str | None = None,
    delay_from: str | None = None,
    length_from: str | None = None,
    bandwidth_from: str | None = None,
    position_from: str | None = None,
    delay_unit: str | None = None,
    length_unit: str | None = None,
    bandwidth_unit: str | None = None,
    **options: Any,
) -> pdes.Model:
    """Build a packet network on a graph. Time is in seconds; router i is the graph's i-th node.

    Args:
        graph: A NetworkX graph, whose edges may have a `delay` and a `bandwidth`, or a pandas
            table with a row for each edge.
        rate: Packets a second from each router; by default a light load.
        routing: Follow the paths of least propagation "delay" or of fewest "hops"; or a function.
        bandwidth: Bits a second, for links without a `bandwidth` attribute.
        delay: For links with neither a `delay` attribute nor coordinates; by default the median.
        packet_bytes: The size of every packet.
        buffer: The packets that an output queue holds, the one being sent included.
        destinations: Send to at most this many routers, or to "all"; by default all, up to 4,096
            routers.
        directed: Whether all edges are one-way, or all two-way; by default as the graph says.
        source_from: The column with each edge's source: its name, or its number from 1.
        target_from: The column with each edge's target.
        delay_from: The column or edge attribute with the propagation delay.
        length_from: The one with the length of fibre, from which the delay follows.
        bandwidth_from: The one with the bandwidth.
        position_from: The node attribute that holds a longitude and then a latitude.
        delay_unit: Of the graph's delays: "s" (the default), "ms", "us", "ns", "min" or "h".
        length_unit: Of its lengths: "km" (the default), "m", "mi" or "ft".
        bandwidth_unit: Of its bandwidths: "bit/s" (the default), "Mbit/s", "MB/s" and so on.
    """
    if delay is not None:
        require("delay", delay, least=0)
    reading = Reading(
        delay=Choice(delay_from, delay_unit),
        length=Choice(length_from, length_unit),
        bandwidth=Choice(bandwidth_from, bandwidth_unit),
        position=position_from,
        directed=directed,
        default_delay=delay,
    )
    topology = topology_of(graph_of(graph, Ends(source_from, target_from)), reading)
    return assemble(topology, rate, routing, bandwidth, packet_bytes, buffer, destinations, options)


def assemble(
    topology: Topology,
    rate: float | None,
    routing: Routing,
    bandwidth: float,
    packet_bytes: float,
    buffer: int,
    destinations: Destinations,
    options: dict[str, Any],
) -> pdes.Model:
    """Build the model. The parameters are those of `packet_network`."""
    traffic = traffic_of(options)
    if shapes_traffic(options) or callable(routing):
        most = "all" if destinations is None else destinations
        known = None if callable(routing) else _routes(topology, routing, most)
        shares = known is not None and _shares_table(topology, known)
        settings = LinkSettings(bandwidth, packet_bytes, buffer)
        return AnyGraph(topology, settings, routing, known, shares).model(rate, traffic)
    rate = _light_rate(topology) if rate is None else rate
    require("rate", rate, least=0)
    require("bandwidth", bandwidth, least=1)
    require("packet_bytes", packet_bytes, least=1)
    require("buffer", buffer, least=1, whole=True)
    routes = _routes(topology, routing, destinations)

    model = PacketModel(
        until=10.0 if topology.size <= _SMALL_NETWORK else 1.0,
        report=partial(_report, len(topology.source), **_warnings(topology, routes, destinations)),
        notes=_notes(topology, routes, rate, bandwidth),
    )
    keeps_records = traffic.records is None or traffic.records
    routers = model.add(
        "router", Router if keeps_records else UnrecordedRouter, count=topology.size
    )
    routers.set(
        rate=np.where(routes.sends, float(rate), 0.0),
        destinations=routes.destinations,
        first_link=topology.first_link,
        degree=topology.degree,
    )
    if traffic.quantiles is not None:
        routers.set(latency=pdes.Tally(quantiles=traffic.quantiles))
    if traffic.records is None and len(topology.source) > _SHARED_LINKS:
        model.notes.append(
            "A record of each link takes much of the memory. records=false keeps none."
        )
    mean_cost = None
    if _shares_table(topology, routes):
        table, mean_cost = routes.table()
        routers.set(routes=table)
    else:
        give_own_routes(routers, routes)
        if routing == "hops" and _entries(routes) <= _MAX_ENTRIES_AT_ONCE:
            mean_cost = routes.mean_cost()
    if routing == "hops" and mean_cost is not None and routes.sends.any():
        model.exact["router.hops"] = float(mean_cost[routes.sends].mean())
    # `set` and `connect` would each copy these arrays twice, and they are most of a large model.
    links = _links(topology, bandwidth, packet_bytes, buffer)
    routers._values["links"] = Shared(links.view(np.int64).reshape(len(links), -1), len(links), -1)
    model._links.append(Links(topology.source, topology.target, links["crossing"]))
    model.positions = topology.positions
    return model


def require(name: str, value: Any, *, least: float, whole: bool = False) -> None:
    """Check a numeric parameter."""
    if not isinstance(value, Integral if whole else Real) or not least <= float(value) < math.inf:
        kind = "a whole number" if whole else "a finite number"
        raise pdes.InputError(f"{name} must be {kind} of at least {least:g}, not {value!r}.")


def _light_rate(topology: Topology) -> float:
    """Choose a rate from the graph alone, so that changing another parameter leaves it be."""
    slowest = np.nanmin(topology.bandwidth, initial=math.inf)
    traffic = min(_MAX_DEFAULT_TRAFFIC, slowest / (8 * PACKET_BYTES) / 2)
    return float(f"{min(_MAX_DEFAULT_RATE, traffic / topology.size):.2g}")


def _links(
    topology: Topology, bandwidth: float, packet_bytes: float, buffer: int
) -> np.ndarray[Any, Any]:
    links = np.empty(len(topology.source), list(Link.__annotations__.items()))
    for part in pieces(len(links)):
        transmission = 8 * packet_bytes / np.nan_to_num(topology.bandwidth[part], nan=bandwidth)
        links["target"][part] = topology.target[part]
        links["transmission"][part] = transmission
        links["crossing"][part] = checked_lookaheads(transmission + topology.delay[part])
        links["longest_wait"][part] = longest_wait(transmission, buffer)
    return links


def _routes(topology: Topology, routing: Routing, destinations: Destinations) -> Routes:
    if routing not in ("delay", "hops"):
        raise pdes.InputError(f"routing must be 'delay' or 'hops', not {routing!r}.")
    if (most := topology.degree.max()) > NO_PORT:
        raise pdes.InputError(f"A router has {most:,} links, and the limit is {NO_PORT:,}.")
    if destinations is None:
        destinations = max(_SHARED_ENTRIES // topology.size, 2)
    elif destinations == "all":
        destinations = topology.size
    require("destinations, unless it is 'all',", destinations, least=1, whole=True)
    costs = delay_costs(topology.delay) if routing == "delay" else np.ones_like(topology.target)
    return Routes(topology, costs, destinations)


def _entries(routes: Routes) -> int:
    return routes.width * routes.size


def _shares_table(topology: Topology, routes: Routes) -> bool:
    """A table that is small and quickly made is made once, for all ranks and all replications."""
    return _entries(routes) <= _SHARED_ENTRIES and len(topology.source) <= _SHARED_LINKS


def _warnings(topology: Topology, routes: Routes, destinations: Destinations) -> dict[str, Any]:
    """Return the report's keywords: none without a warning, as stored studies know it."""
    warnings = list(topology.warnings)
    if routes.is_sampled and destinations is None:
        warnings.append(
            f"All traffic goes to a sample of {routes.width:,} of the {routes.size:,} routers, so "
            "the links next to those carry far more than under uniform traffic. Set "
            f"destinations=all, which takes a search from each router and "
            f"{2 * routes.size**2 / 1e6:,.0f} MB among the ranks, or a number to choose a sample."
        )
    return {"warnings": tuple(warnings)} if warnings else {}


def _notes(topology: Topology, routes: Routes, rate: float, bandwidth: float) -> list[str]:
    links = len(topology.source)
    notes = [
        f"{topology.size:,} routers and {links:,} one-way links. "
        f"Each router sends {rate:,.6g} packets a second.",
        *topology.notes,
    ]
    notes += topology.bandwidth_notes(bandwidth)
    if routes.components > 1:
        notes.append(f"The network has {routes.components:,} components; traffic stays in its own.")
    if routes.is_sampled:
        notes.append(
            f"Destinations are drawn from a fixed sample of {routes.width:,} routers, which "
            "bounds the routing table. The parameter `destinations` sets the number."
        )
    if not _shares_table(topology, routes):
        notes.append(
            "When a run starts, each rank works out its own routers' rows of the routing table: "
            f"{2 * _entries(routes) / 1e6:,.0f} MB in all."
        )
    if silent := (~routes.sends).sum():
        notes.append(f"Routers that can reach no destination send nothing ({silent:,}).")
    return notes


@stored_as("_report")
def _report(
    links: int, result: pdes.Result, warnings: tuple[str, ...] = ()
) -> dict[str, float | None]:
    for warning in warnings:
        result.warn(warning)
    warn_of_packets_in_flight(result)
    totals, peaks = (result._pieces("router", f"{name}_utilization") for name in ("total", "peak"))
    return {
        "link.utilization": math.fsum(total for _, piece in totals for total in piece) / links,
        "link.utilization.max": float(max(piece.max() for _, piece in peaks)),
    }
