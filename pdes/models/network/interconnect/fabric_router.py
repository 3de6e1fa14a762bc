"""A router with its endpoints. Its queues are those of `Router`, and a subclass gives its routes.

Endpoints live in their router's LP, so a million of them are some fifty thousand LPs. Each has an
injection link to the router and an ejection link from it, unless the router is its own endpoint.
A router's ports are its links to other routers, then the ejection links, then the injection links.
"""

from typing import NamedTuple

import pdes
from pdes.model.structs.memory import inline
from pdes.model.structs.stored_names import stored_as
from pdes.models.network.interconnect.patterns import Pattern, Rule
from pdes.models.network.router import DROPPED, LinkLoad, Port

DIRECT = -1  # as a packet's `via`
_EJECTED = -1  # as a packet's `target`, on its last link
_LABELS = 2**61


@stored_as("FabricPacket")
class Packet(NamedTuple):
    source: int  # endpoints
    destination: int
    target: int  # the destination's router
    label: int  # a random number, the same for all packets of a flow
    born: float
    hops: int
    via: int  # where it must go first


class Hop(NamedTuple):
    """A packet's passage through a queue and over its link."""

    router: int
    delay: float  # or DROPPED
    packet: Packet


@stored_as("PortTiming")
class Timing(NamedTuple):
    """A port's link, in seconds."""

    kind: int
    transmission: float  # of a full packet
    propagation: float
    longest_wait: float


class EndpointLoad(NamedTuple):
    """The record that an endpoint with links of its own leaves at the end of a run."""

    endpoint: int
    injection: float
    ejection: float
    dropped: int


@stored_as("FabricRouter")
class FabricRouter(pdes.LP):
    degree: int
    first_link: int
    timings: pdes.Table[Timing]  # by port, from `first_link` on
    neighbours: pdes.Array[int]
    ports: pdes.Array[Port]
    first_endpoint: int
    endpoints: int
    has_access_links: bool

    pattern: Pattern
    load: float
    burst: float  # the mean number of packets or flows in one; 0 for Poisson arrivals
    offer_time: float  # that a link needs for one packet, or for the mean flow
    packet_share: float  # what one packet a second adds to `offered`
    choices: pdes.Stream  # of routes, so that the traffic is the same under every routing
    keeps_records: bool

    sent: pdes.Counter
    delivered: pdes.Counter
    dropped: pdes.Counter
    latency: pdes.Tally
    hops: pdes.Tally
    offered: pdes.Counter = pdes.Counter(rate=True)
    throughput: pdes.Counter = pdes.Counter(rate=True)
    utilization: pdes.Array[pdes.Tally]  # by kind of link

    def route(self, ctx: pdes.Context, packet: Packet) -> tuple[int, int]:
        """Return the port for a packet that is for another router, and its `via` from now on."""
        raise NotImplementedError("this router has no routes")

    def router_of(self, endpoint: int) -> int:
        return endpoint

    def label_for(self, source: int, destination: int) -> int:
        """Return the label of a packet that belongs to no flow of the transport."""
        return self.new_label()

    def longest_wait(self, timing: Timing, via: int) -> float:
        return timing.longest_wait

    def start(self, ctx: pdes.Context) -> None:
        self.neighbours.resize(self.degree)  # Rows that are given by id are padded.
        self.ports.resize(self.degree + (2 * self.endpoints if self.has_access_links else 0))
        for endpoint in range(self.first_endpoint, self.first_endpoint + self.endpoints):
            load = self.load * self.pattern.share_of(endpoint)
            if load > 0:
                ctx.schedule(self.first_gap(ctx, load), FabricRouter.originate, endpoint, load)

    def first_gap(self, ctx: pdes.Context, load: float) -> float:
        """Return the time to the first arrival of a process that has always been running."""
        if self.burst == 0:
            return self.gap(ctx, load)
        if ctx.random.random() < load:
            return self.gap(ctx, load) - self.offer_time * ctx.random.random()
        return self.off_period(ctx, load)

    def gap(self, ctx: pdes.Context, load: float) -> float:
        if self.burst == 0:
            return ctx.random.exponential(self.offer_time / load)
        ends_burst = ctx.random.random() * self.burst < 1
        return self.offer_time + (self.off_period(ctx, load) if ends_burst else 0.0)

    def off_period(self, ctx: pdes.Context, load: float) -> float:
        return ctx.random.exponential(self.burst * self.offer_time * (1 - load) / load)

    @pdes.event
    def originate(self, ctx: pdes.Context, endpoint: int, load: float) -> None:
        ctx.schedule(self.gap(ctx, load), FabricRouter.originate, endpoint, load)
        if self.pattern.rule != Rule.NEIGHBOUR:
            destination = self.pattern.draw(endpoint, ctx.random)
        elif self.has_access_links:
            destination = (endpoint + 2 * ctx.random.integers(0, 2) - 1) % self.pattern.size
        else:
            destination = self.neighbours[ctx.random.integers(0, self.degree)]
        self.offer(ctx, endpoint, destination)

    def offer(self, ctx: pdes.Context, source: int, destination: int) -> None:
        self.sent.add(1)
        self.offered.add(self.packet_share)
        label, target = self.label_for(source, destination), self.router_of(destination)
        packet = Packet(source, destination, target, label, ctx.now, 0, DIRECT)
        self.pass_on(ctx, self.inject(ctx, packet, 1.0))

    @pdes.event
    def receive(self, ctx: pdes.Context, packet: Packet) -> None:
        if self.has_arrived(ctx, packet):
            self.count_delivery(ctx, packet)
            self.throughput.add(self.packet_share)
        else:
            self.pass_on(ctx, self.switch(ctx, packet, 1.0))

    @inline
    def pass_on(self, ctx: pdes.Context, hop: Hop) -> None:
        if hop.delay == DROPPED:
            self.dropped.add(1)
        else:
            ctx.send(hop.router, hop.delay, FabricRouter.receive, hop.packet)

    def has_arrived(self, ctx: pdes.Context, packet: Packet) -> bool:
        return packet.target == (_EJECTED if self.has_access_links else ctx.id)

    def count_delivery(self, ctx: pdes.Context, packet: Packet) -> None:
        self.delivered.add(1)
        self.latency.add(ctx.now - packet.born)
        self.hops.add(packet.hops)

    def new_label(self) -> int:
        return self.choices.integers(0, _LABELS)

    def inject(self, ctx: pdes.Context, packet: Packet, length: float) -> Hop:
        """Send a new packet on its way. Its `length` is a share of a full one's."""
        if not self.has_access_links:
            return self.switch(ctx, packet, length)
        port = self.degree + self.endpoints + packet.source - self.first_endpoint
        return Hop(ctx.id, self.cross(ctx, port, length, DIRECT), packet)

    def switch(self, ctx: pdes.Context, packet: Packet, length: float) -> Hop:
        source, destination, target, label, born, hops, via = packet
        if target == ctx.id:
            port, router, target = self.degree + destination - self.first_endpoint, ctx.id, _EJECTED
        else:
            port, via = self.route(ctx, packet)
            router, hops = self.neighbours[port], hops + 1
        onward = Packet(source, destination, target, label, born, hops, via)
        return Hop(router, self.cross(ctx, port, length, via), onward)

    @inline
    def cross(self, ctx: pdes.Context, port: int, length: float, via: int) -> float:
        """Queue a packet, and return the time until it has crossed the link, or `DROPPED`."""
        timing = self.timings[self.first_link + port]
        transmission = timing.transmission * length
        wait = self.ports[port].admit(ctx, transmission, self.longest_wait(timing, via))
        return DROPPED if wait == DROPPED else wait + (transmission + timing.propagation)

    def wait_at(self, ctx: pdes.Context, port: int) -> float:
        return max(self.ports[port].idle_at - ctx.now, 0.0)

    def finish(self, ctx: pdes.Context) -> None:
        if ctx.now <= ctx.warmup:
            return
        for number, port in enumerate(self.ports):
            utilization = port.utilization(ctx)
            self.utilization[self.timings[self.first_link + number].kind].add(utilization)
            if self.keeps_records and number < self.degree:
                ctx.record(LinkLoad(ctx.id, self.neighbours[number], utilization, port.dropped))
        for index in range(self.endpoints if self.keeps_records and self.has_access_links else 0):
            ejection = self.ports[self.degree + index]
            injection = self.ports[self.degree + self.endpoints + index]
            into, out_of = injection.utilization(ctx), ejection.utilization(ctx)
            dropped = injection.dropped + ejection.dropped
            ctx.record(EndpointLoad(self.first_endpoint + index, into, out_of, dropped))
