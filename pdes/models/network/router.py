"""The router: one event for each packet it sends, and one for each that reaches it.

An output queue is first come, first served, so a packet's departure time is known as soon as it
joins. The queue is therefore one number, the time at which the link falls idle, and the packet is
sent straight to the next router with its wait included. No departure event is needed.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

import pdes
from pdes.model.structs.memory import inline
from pdes.model.structs.stored_names import stored_as

Times = TypeVar("Times", float, NDArray[np.float64])

BANDWIDTH = 10e9
PACKET_BYTES = 1500
BUFFER = 100

# In the routing table: this router is the destination, or cannot reach it.
NO_PORT = 2**16 - 1
DROPPED = -1.0  # in place of a wait
# In packets. One that arrives just as another leaves must not be dropped for a rounding error.
_BUFFER_SLACK = 1e-4
_MAX_IN_FLIGHT = 0.1
# In a packet: the sender could not look up the next port, which is in the receiver's own row.
_NOT_LOOKED_UP = -1


class Link(NamedTuple):
    """One direction of a link. All times are in seconds."""

    target: int
    transmission: float
    crossing: float  # transmission plus propagation, which is the lookahead
    longest_wait: float  # a packet that would wait longer finds the buffer full


class LinkLoad(NamedTuple):
    """The record that each direction of each link leaves at the end of a run."""

    source: int
    target: int
    utilization: float
    dropped: int


def longest_wait(transmission: Times, buffer: int) -> Times:
    """Return the wait beyond which a packet finds a buffer of so many packets full."""
    return transmission * (buffer - 1 + _BUFFER_SLACK)


def warn_of_packets_in_flight(result: pdes.Result) -> None:
    sent, delivered, dropped = (
        result.metrics[f"router.{name}"] or 0 for name in ("sent", "delivered", "dropped")
    )
    if (in_flight := sent - delivered - dropped) > _MAX_IN_FLIGHT * sent:
        result.warn(
            f"{in_flight / sent:.0%} of the packets were still on their way at the end, so latency "
            "and hops favour the short routes. Run for longer. Times are in seconds."
        )


class Port(pdes.Part):
    """An output queue, and the link that it feeds."""

    idle_at: float
    busy: float
    dropped: int

    @inline
    def admit(self, ctx: pdes.Context, transmission: float, longest_wait: float) -> float:
        """Put a packet in the queue, and return its wait or `DROPPED`."""
        wait = max(self.idle_at - ctx.now, 0.0)
        if wait > longest_wait:
            if ctx.now >= ctx.warmup:
                self.dropped += 1
            return DROPPED
        self.idle_at = ctx.now + wait + transmission
        self.busy += min(transmission, max(self.idle_at - ctx.warmup, 0.0))
        return wait

    def utilization(self, ctx: pdes.Context) -> float:
        """Return the share of the time since the warm-up that went on sending."""
        still_to_send = max(self.idle_at - ctx.now, 0.0)
        return min((self.busy - still_to_send) / (ctx.now - ctx.warmup), 1.0)


@stored_as("Router", added=["own_routes"])
class Router(pdes.LP):
    rate: float
    destinations: int
    first_link: int
    degree: int
    links: pdes.Table[Link]
    routes: pdes.Table[np.uint16]  # [destination, router] -> port
    own_routes: pdes.Table[np.uint16]  # [destination] -> port, in place of a large `routes`
    ports: pdes.Array[Port]

    sent: pdes.Counter
    delivered: pdes.Counter
    dropped: pdes.Counter
    latency: pdes.Tally
    hops: pdes.Tally
    total_utilization: float
    peak_utilization: float

    def start(self, ctx: pdes.Context) -> None:
        self.ports.resize(self.degree)
        if self.rate > 0:
            ctx.schedule(ctx.random.exponential(1 / self.rate), Router.originate)

    @pdes.event
    def originate(self, ctx: pdes.Context) -> None:
        ctx.schedule(ctx.random.exponential(1 / self.rate), Router.originate)
        number = NO_PORT
        while number == NO_PORT:
            destination = ctx.random.integers(0, self.destinations)
            if len(self.own_routes) > 0:
                number = int(self.own_routes[destination])
            else:
                number = int(self.routes[destination, ctx.id])
        self.sent.add(1)
        self.forward(ctx, number, destination, ctx.now, 0)

    @pdes.event
    def receive(
        self, ctx: pdes.Context, port: int, destination: int, born: float, hops: int
    ) -> None:
        if port == _NOT_LOOKED_UP:
            port = int(self.own_routes[destination])
        if port == NO_PORT:
            self.delivered.add(1)
            self.latency.add(ctx.now - born)
            self.hops.add(hops)
        else:
            self.forward(ctx, port, destination, born, hops)

    def forward(
        self, ctx: pdes.Context, number: int, destination: int, born: float, hops: int
    ) -> None:
        link, port = self.links[self.first_link + number], self.ports[number]
        wait = port.admit(ctx, link.transmission, link.longest_wait)
        if wait == DROPPED:
            self.dropped.add(1)
            return
        onward = _NOT_LOOKED_UP
        if len(self.own_routes) == 0:
            # Looking up the next router's port here lets the cache miss overlap with the sending.
            onward = int(self.routes[destination, link.target])
        delay = wait + link.crossing
        ctx.send(link.target, delay, Router.receive, onward, destination, born, hops + 1)

    def finish(self, ctx: pdes.Context) -> None:
        if ctx.now <= ctx.warmup:
            return
        for number in range(self.degree):
            link, port = self.links[self.first_link + number], self.ports[number]
            utilization = port.utilization(ctx)
            self.total_utilization += utilization
            self.peak_utilization = max(self.peak_utilization, utilization)
            self.keep(ctx, LinkLoad(ctx.id, link.target, utilization, port.dropped))

    def keep(self, ctx: pdes.Context, load: LinkLoad) -> None:
        ctx.record(load)


@stored_as("UnrecordedRouter")
class UnrecordedRouter(Router):
    """A class and not a field, since another field would change every packet network's digest."""

    def keep(self, ctx: pdes.Context, load: LinkLoad) -> None:
        pass
