"""Put a router on every node of a topology, and give the network its traffic."""

from __future__ import annotations

import math
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

import pdes
from pdes.files.graphs.graph import Graph
from pdes.model.structs.stored_names import stored_as
from pdes.models.network.link_arrays import Topology, from_networkx, topology_of
from pdes.models.network.router import NO_PORT, Link, Router
from pdes.models.network.routing import DEFAULT_TABLE_ENTRIES, Routes, delay_costs, find_routes

if TYPE_CHECKING:
    import networkx as nx

Routing = Literal["delay", "hops"]

BANDWIDTH = 10e9
PACKET_BYTES = 1500
BUFFER = 100

_MAX_DEFAULT_RATE = 1000.0
_MAX_DEFAULT_TRAFFIC = 1e6
_SMALL_NETWORK = 100
_MAX_TABLE_ENTRIES = 2**30
_MAX_IN_FLIGHT = 0.1
# In packets. One that arrives just as another leaves must not be dropped for a rounding error.
_BUFFER_SLACK = 1e-4


def packet_network(
    graph: nx.Graph[Any] | Graph,
    *,
    rate: float | None = None,
    routing: Routing = "delay",
    bandwidth: float = BANDWIDTH,
    delay: float | None = None,
    packet_bytes: float = PACKET_BYTES,
    buffer: int = BUFFER,
    destinations: int | None = None,
) -> pdes.Model:
    """Build a packet network on a graph. Time is in seconds; router i is the graph's i-th node.

    Args:
        graph: A NetworkX graph, whose edges may have a `delay` and a `bandwidth`.
        rate: Packets a second from each router; by default a light load.
        routing: Follow the paths of least propagation "delay" or of fewest "hops".
        bandwidth: Bits a second, for links without a `bandwidth` attribute.
        delay: For links with neither a `delay` attribute nor coordinates; by default the median.
        packet_bytes: The size of every packet.
        buffer: The packets that an output queue holds, the one being sent included.
        destinations: Send to at most this many routers; by default all, up to 4,096 routers.
    """
    if delay is not None:
        require("delay", delay, least=0)
    topology = topology_of(graph if isinstance(graph, Graph) else from_networkx(graph), delay)
    return assemble(topology, rate, routing, bandwidth, packet_bytes, buffer, destinations)


def assemble(
    topology: Topology,
    rate: float | None,
    routing: Routing,
    bandwidth: float,
    packet_bytes: float,
    buffer: int,
    destinations: int | None,
) -> pdes.Model:
    """Build the model. The parameters are those of `packet_network`."""
    rate = _light_rate(topology) if rate is None else rate
    require("rate", rate, least=0)
    links = _links(topology, bandwidth, packet_bytes, buffer)
    routes = _routes(topology, routing, destinations)
    sends = ~np.isnan(routes.mean_cost)

    model = pdes.Model(
        until=10.0 if topology.size <= _SMALL_NETWORK else 1.0,
        report=partial(_report, len(links)),
        notes=_notes(topology, routes, rate, bandwidth),
    )
    routers = model.add("router", Router, count=topology.size)
    routers.set(
        rate=np.where(sends, float(rate), 0.0),
        destinations=routes.destinations,
        first_link=topology.first_link,
        degree=topology.degree,
        links=links,
        routes=routes.ports,
    )
    model.connect(topology.source, topology.target, lookahead=links["crossing"])
    model.positions = topology.positions
    if routing == "hops" and sends.any():
        model.exact["router.hops"] = float(routes.mean_cost[sends].mean())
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
    require("bandwidth", bandwidth, least=1)
    require("packet_bytes", packet_bytes, least=1)
    require("buffer", buffer, least=1, whole=True)
    links = np.empty(len(topology.source), list(Link.__annotations__.items()))
    links["target"] = topology.target
    links["transmission"] = 8 * packet_bytes / np.nan_to_num(topology.bandwidth, nan=bandwidth)
    links["crossing"] = links["transmission"] + topology.delay
    links["longest_wait"] = links["transmission"] * (buffer - 1 + _BUFFER_SLACK)
    return links


def _routes(topology: Topology, routing: Routing, destinations: int | None) -> Routes:
    if routing not in ("delay", "hops"):
        raise pdes.InputError(f"routing must be 'delay' or 'hops', not {routing!r}.")
    if (most := topology.degree.max()) > NO_PORT:
        raise pdes.InputError(f"A router has {most:,} links, and the limit is {NO_PORT:,}.")
    if destinations is None:
        destinations = max(DEFAULT_TABLE_ENTRIES // topology.size, 2)
    require("destinations", destinations, least=1, whole=True)
    if min(destinations, topology.size) * topology.size > _MAX_TABLE_ENTRIES:
        raise pdes.InputError(
            f"With {topology.size:,} routers, destinations can be at most "
            f"{_MAX_TABLE_ENTRIES // topology.size:,}: the routing table is limited to 2 GiB."
        )
    costs = delay_costs(topology.delay) if routing == "delay" else np.ones(len(topology.delay))
    return find_routes(topology, costs, destinations)


def _notes(topology: Topology, routes: Routes, rate: float, bandwidth: float) -> list[str]:
    links = len(topology.source)
    notes = [
        f"{topology.size:,} routers and {links:,} one-way links. "
        f"Each router sends {rate:,.6g} packets a second.",
        *topology.notes,
    ]
    if 0 < (unknown := np.isnan(topology.bandwidth).sum()) < links:
        notes.append(
            f"{unknown:,} one-way links have no bandwidth, and take {bandwidth:,.0f} bits a second."
        )
    if routes.components > 1:
        notes.append(f"The network has {routes.components:,} components; traffic stays in its own.")
    if routes.is_sampled:
        notes.append(
            f"Destinations are drawn from a fixed sample of {len(routes.ports):,} routers, which "
            "bounds the routing table. The parameter `destinations` sets the number."
        )
    if silent := np.isnan(routes.mean_cost).sum():
        notes.append(f"Routers that can reach no destination send nothing ({silent:,}).")
    return notes


@stored_as("_report")
def _report(links: int, result: pdes.Result) -> dict[str, float | None]:
    sent, delivered, dropped = (
        result.metrics[f"router.{name}"] or 0 for name in ("sent", "delivered", "dropped")
    )
    if (in_flight := sent - delivered - dropped) > _MAX_IN_FLIGHT * sent:
        result.warn(
            f"{in_flight / sent:.0%} of the packets were still on their way at the end, so latency "
            "and hops favour the short routes. Run for longer. Times are in seconds."
        )
    totals, peaks = (result._pieces("router", f"{name}_utilization") for name in ("total", "peak"))
    return {
        "link.utilization": math.fsum(total for _, piece in totals for total in piece) / links,
        "link.utilization.max": float(max(piece.max() for _, piece in peaks)),
    }
