"""Flows under a windowed transport: TCP's congestion control, with QUIC's detection of loss.

The receiver acknowledges each packet by itself and keeps no state. Each transmission has a new
number, so an acknowledgement times exactly one (RFC 9002). A transmission is lost once one that is
`reordering` later has been acknowledged, or when the timer of RFC 6298 expires. The window starts
slowly, grows by a packet each round trip, and is halved once for each window with a loss.
"""

import math
from typing import NamedTuple

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.models.network.interconnect.fabric_router import DIRECT, FabricRouter, Hop, Packet
from pdes.models.network.interconnect.route_rules import (
    DragonflyRouter,
    FatTreeRouter,
    GraphRouter,
    TorusRouter,
)
from pdes.models.network.router import DROPPED
from pdes.queueing.lps.variates import Variates

MAX_FLOW_BYTES = 1e18
_LEAST_THRESHOLD = 2.0
_MAX_BACKOFF = 64.0


@stored_as("ListedFlow")
class ListedFlow(NamedTuple):
    source: int
    destination: int
    bytes: int
    start: float


class Flow(NamedTuple):
    """The record of a flow that was completed."""

    source: int
    destination: int
    bytes: int
    start: float
    completion_time: float
    retransmitted: int


@stored_as("Segment")
class Segment(NamedTuple):
    """What the transport adds to a packet. An acknowledgement repeats it."""

    flow: int  # its number at the source's router
    part: int  # which of the flow's packets
    number: int  # of the transmission
    length: float  # as a share of a full packet
    is_ack: bool


@stored_as("FlowItem")
class Item(NamedTuple):
    """One of a flow's parts, or of its transmissions."""

    flow: int
    which: int


@stored_as("Transfer")
class Transfer(NamedTuple):
    """What a flow is to carry."""

    source: int
    destination: int
    bytes: int
    parts: int
    label: int
    start: float


@stored_as("CongestionWindow")
class Window(NamedTuple):
    size: float
    threshold: float  # where slow start ends
    recovery: int  # The fate of an earlier transmission changes the window no more.

    def halved(self, next_number: int) -> "Window":
        size = max(self.size / 2, _LEAST_THRESHOLD)
        return Window(size, size, next_number)

    def grown(self, limit: float) -> "Window":
        size = self.size + (1.0 if self.size < self.threshold else 1 / self.size)
        return Window(min(size, limit), self.threshold, self.recovery)


@stored_as("RoundTrips")
class RoundTrips(NamedTuple):
    least: float  # 0 before the first
    smoothed: float
    variation: float

    def including(self, trip: float) -> "RoundTrips":
        if self.least == 0:
            return RoundTrips(trip, trip, trip / 2)
        error = trip - self.smoothed
        variation = self.variation + (abs(error) - self.variation) / 4
        return RoundTrips(min(self.least, trip), self.smoothed + error / 8, variation)


@stored_as("Sender")
class Sender(NamedTuple):
    """A flow at its source."""

    window: Window
    trips: RoundTrips
    timer: pdes.Timer
    backoff: float
    next_part: int
    acknowledged: int  # parts
    in_flight: int
    next_number: int
    judged: int  # Earlier transmissions are acknowledged, or thought lost.
    next_to_resend: int  # No earlier transmission is waiting to be made again.


@stored_as("Flows")
class Flows(FabricRouter):
    """Adds the transport to a router. Without `laws`, the offered load is still plain packets."""

    laws: Variates  # of a flow's bytes
    listed: pdes.Table[ListedFlow]
    first_listed: int
    end_listed: int
    packet_bytes: float
    ack_length: float  # No packet is shorter.
    first_window: float
    max_window: float  # or 0, for the bandwidth-delay product plus `spare_window`
    spare_window: float
    packet_time: float
    reordering: int
    first_timeout: float
    min_timeout: float

    next_flow: int
    transfers: pdes.Map[int, Transfer]
    senders: pdes.Map[int, Sender]
    number_of: pdes.Map[Item, int]  # For each part that is sent and not acknowledged, its latest
    part_of: pdes.Map[Item, int]  # transmission, and the other way round.

    started: pdes.Counter = pdes.Counter(name="/flow.started")
    completed: pdes.Counter = pdes.Counter(name="/flow.completed")
    completion_time: pdes.Tally
    retransmitted: pdes.Counter = pdes.Counter(name="/flow.retransmitted")
    timeouts: pdes.Counter = pdes.Counter(name="/flow.timeouts")

    def start(self, ctx: pdes.Context) -> None:
        super().start(ctx)
        for row in range(self.first_listed, self.end_listed):
            ctx.schedule(self.listed[row].start, Flows.begin_listed, row)

    def offer(self, ctx: pdes.Context, source: int, destination: int) -> None:
        if len(self.laws.rows) == 0:
            super().offer(ctx, source, destination)
        else:
            size = min(max(self.laws.draw(0, ctx.random), 1.0), MAX_FLOW_BYTES)
            self.begin(ctx, source, destination, int(size + 0.5))

    @pdes.event
    def begin_listed(self, ctx: pdes.Context, row: int) -> None:
        flow = self.listed[row]
        self.begin(ctx, flow.source, flow.destination, flow.bytes)

    def begin(self, ctx: pdes.Context, source: int, destination: int, size: int) -> None:
        self.started.add(1)
        self.offered.add(self.packet_share * size / self.packet_bytes)
        flow, parts = self.next_flow, math.ceil(size / self.packet_bytes)
        self.next_flow += 1
        self.transfers[flow] = Transfer(source, destination, size, parts, self.new_label(), ctx.now)
        window, trips = Window(self.first_window, math.inf, 0), RoundTrips(0.0, 0.0, 0.0)
        self.fill_window(ctx, flow, Sender(window, trips, pdes.Timer(), 1.0, 0, 0, 0, 0, 0, 0))

    def length_of(self, transfer: Transfer, part: int) -> float:
        return min(transfer.bytes / self.packet_bytes - part, 1.0)

    def fill_window(self, ctx: pdes.Context, flow: int, sender: Sender) -> None:
        """Send what the window allows, lost parts first, start the timer, and keep the state."""
        transfer = self.transfers[flow]
        source, destination, _, parts, label, _ = transfer
        window, trips, timer, backoff, next_part, done, in_flight, number, judged, lost = sender
        while in_flight + 1 <= window.size:
            while lost < judged and Item(flow, lost) not in self.part_of:
                lost += 1
            if lost < judged:
                part = self.part_of.pop(Item(flow, lost))
                self.retransmitted.add(1)
            elif next_part < parts:
                part, next_part = next_part, next_part + 1
            else:
                break
            self.part_of[Item(flow, number)], self.number_of[Item(flow, part)] = part, number
            self.sent.add(1)
            length = max(self.length_of(transfer, part), self.ack_length)
            self.emit(
                ctx, source, destination, label, ctx.now, Segment(flow, part, number, length, False)
            )
            in_flight, number = in_flight + 1, number + 1
        timeout = max(trips.smoothed + 4 * trips.variation, self.min_timeout)
        ctx.cancel(timer)
        timer = ctx.schedule(
            backoff * (timeout if trips.least > 0 else self.first_timeout), Flows.expire, flow
        )
        self.senders[flow] = Sender(
            window, trips, timer, backoff, next_part, done, in_flight, number, judged, lost
        )

    def emit(
        self,
        ctx: pdes.Context,
        source: int,
        destination: int,
        label: int,
        born: float,
        segment: Segment,
    ) -> None:
        packet = Packet(source, destination, self.router_of(destination), label, born, 0, DIRECT)
        self.carry(ctx, self.inject(ctx, packet, segment.length), segment)

    def carry(self, ctx: pdes.Context, hop: Hop, segment: Segment) -> None:
        if hop.delay != DROPPED:
            ctx.send(hop.router, hop.delay, Flows.receive_segment, hop.packet, segment)
        elif not segment.is_ack:
            self.dropped.add(1)

    @pdes.event
    def receive_segment(self, ctx: pdes.Context, packet: Packet, segment: Segment) -> None:
        if not self.has_arrived(ctx, packet):
            self.carry(ctx, self.switch(ctx, packet, segment.length), segment)
        elif not segment.is_ack:
            self.count_delivery(ctx, packet)
            ack = Segment(segment.flow, segment.part, segment.number, self.ack_length, True)
            self.emit(ctx, packet.destination, packet.source, packet.label, packet.born, ack)
        elif Item(segment.flow, segment.part) in self.number_of:
            self.acknowledge(ctx, segment, ctx.now - packet.born)

    def acknowledge(self, ctx: pdes.Context, ack: Segment, trip: float) -> None:
        """Take the first acknowledgement of a part."""
        flow, transfer, sender = ack.flow, self.transfers[ack.flow], self.senders[ack.flow]
        self.throughput.add(self.packet_share * self.length_of(transfer, ack.part))
        latest = self.number_of.pop(Item(flow, ack.part))
        del self.part_of[Item(flow, latest)]
        if sender.acknowledged + 1 == transfer.parts:
            self.complete(ctx, flow, transfer, sender)
            return
        window, trips, judged = sender.window, sender.trips.including(trip), sender.judged
        in_flight = sender.in_flight - int(latest >= judged)
        while judged <= ack.number - self.reordering:
            if Item(flow, judged) in self.part_of:
                in_flight -= 1
                if judged >= window.recovery:
                    window = window.halved(sender.next_number)
            judged += 1
        if ack.number >= window.recovery:
            window = window.grown(self.window_limit(trips))
        sender = sender._replace(
            window=window,
            trips=trips,
            backoff=1.0,
            acknowledged=sender.acknowledged + 1,
            in_flight=in_flight,
            judged=judged,
        )
        self.fill_window(ctx, flow, sender)

    def window_limit(self, trips: RoundTrips) -> float:
        if self.max_window > 0:
            return self.max_window
        return max(trips.least / self.packet_time + self.spare_window, self.first_window)

    @pdes.event
    def expire(self, ctx: pdes.Context, flow: int) -> None:
        self.timeouts.add(1)
        sender = self.senders[flow]
        is_first = sender.backoff == 1
        threshold = sender.window.halved(0).threshold if is_first else sender.window.threshold
        sender = sender._replace(
            window=Window(1.0, threshold, sender.next_number),
            backoff=min(2 * sender.backoff, _MAX_BACKOFF),
            in_flight=0,
            judged=sender.next_number,
        )
        self.fill_window(ctx, flow, sender)

    def complete(self, ctx: pdes.Context, flow: int, transfer: Transfer, sender: Sender) -> None:
        ctx.cancel(sender.timer)
        del self.transfers[flow]
        del self.senders[flow]
        self.completed.add(1)
        self.completion_time.add(ctx.now - transfer.start)
        if self.keeps_records:
            source, destination, size, parts, _, start = transfer
            again = sender.next_number - parts
            ctx.record(Flow(source, destination, size, start, ctx.now - start, again))


@stored_as("TorusFlows")
class TorusFlows(Flows, TorusRouter):
    pass


@stored_as("FatTreeFlows")
class FatTreeFlows(Flows, FatTreeRouter):
    pass


@stored_as("DragonflyFlows")
class DragonflyFlows(Flows, DragonflyRouter):
    pass


@stored_as("GraphFlows")
class GraphFlows(Flows, GraphRouter):
    pass


def with_flows(router: type[FabricRouter]) -> type[Flows]:
    """Return the class that adds the transport to a router."""
    return next(each for each in Flows.__subclasses__() if each.__bases__ == (Flows, router))
