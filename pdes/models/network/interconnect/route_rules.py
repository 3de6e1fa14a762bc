"""The router of each topology: its next port for a packet, worked out from ids.

The order of each one's ports is that of its fabric's `neighbours`.
"""

from enum import IntEnum

import numpy as np

import pdes
from pdes.model.structs.hashing import fold, scramble
from pdes.model.structs.memory import shift_right
from pdes.model.structs.stored_names import stored_as
from pdes.models.network.interconnect.fabric_router import DIRECT, FabricRouter, Packet, Timing


@stored_as("TorusRouter")
class TorusRouter(FabricRouter):
    """Dimension order, the shorter way round. Half-way round, the label chooses the way."""

    radix: int

    def route(self, ctx: pdes.Context, packet: Packet) -> tuple[int, int]:
        here, there, dimension = ctx.id, packet.target, 0
        while here % self.radix == there % self.radix:
            here, there, dimension = here // self.radix, there // self.radix, dimension + 1
        if self.radix == 2:
            return dimension, DIRECT
        twice_ahead = 2 * ((there - here) % self.radix)
        backwards = twice_ahead + (packet.label >> dimension & 1) > self.radix
        return 2 * dimension + int(backwards), DIRECT


@stored_as("FatTreeLayer")
class Layer(IntEnum):
    EDGE = 0
    AGGREGATION = 1
    CORE = 2


@stored_as("FatTreeRouter")
class FatTreeRouter(FabricRouter):
    """Up by any link until the destination lies below, then down by the only one."""

    half: int  # of a switch's ports
    layer: Layer
    pod: int
    sprays: bool
    hash_seed: int

    def router_of(self, endpoint: int) -> int:
        edge = endpoint // self.half
        pod = edge // self.half
        return (5 * (pod >> 1) + 3 * (pod & 1) - pod) * self.half + edge

    def label_for(self, source: int, destination: int) -> int:
        return shift_right(scramble(fold(fold(self.hash_seed, source), destination)), 3)

    def route(self, ctx: pdes.Context, packet: Packet) -> tuple[int, int]:
        half = self.half
        if self.layer != Layer.EDGE:
            edge = packet.destination // half
            pod = edge // half
            if self.layer == Layer.CORE:
                return pod, DIRECT
            if pod == self.pod:
                return edge - pod * half, DIRECT
        if self.sprays:
            way = self.choices.integers(0, half)
        else:
            way = (packet.label if self.layer == Layer.EDGE else packet.label // half) % half
        return (way if self.layer == Layer.EDGE else half + way), DIRECT


@stored_as("DragonflyRouting")
class DragonflyRouting(IntEnum):
    MINIMAL = 0
    VALIANT = 1
    UGAL = 2


@stored_as("DragonflyRouter")
class DragonflyRouter(FabricRouter):
    """Minimal, Valiant and UGAL routing (Kim, Dally, Scott and Abts, 2008). `via` is a group.

    UGAL needs to know the queue at a global link of another router, which in a real network the
    lack of credits reveals. Here that router reports a long queue to whoever sent it a packet.
    """

    a: int
    h: int
    groups: int
    group: int
    routing: DragonflyRouting
    threshold: float  # in seconds of waiting
    reported: pdes.Map[int, float]  # by group, when the link from this one to it will fall idle

    def router_of(self, endpoint: int) -> int:
        return endpoint // self.endpoints

    def longest_wait(self, timing: Timing, via: int) -> float:
        # Otherwise, under overload, new packets would crowd out those that are half-way there.
        return timing.longest_wait if via == DIRECT else timing.longest_wait / 2

    def route(self, ctx: pdes.Context, packet: Packet) -> tuple[int, int]:
        goal = packet.target // self.a
        if goal == self.group:
            return self.local_port(ctx, packet.target - goal * self.a), DIRECT
        via = DIRECT if packet.via == self.group else packet.via
        if self.routing == DragonflyRouting.VALIANT and packet.hops == 0:
            via = self.draw_detour(goal)
        elif self.routing == DragonflyRouting.UGAL and packet.hops == 0:
            via = self.choose_by_queues(ctx, goal)
        elif self.routing == DragonflyRouting.UGAL and packet.hops == 1:
            via = self.review(ctx, self.router_of(packet.source), goal, via)
        return self.port_towards(ctx, goal if via == DIRECT else via), via

    def local_port(self, ctx: pdes.Context, position: int) -> int:
        return position - 1 if self.group * self.a + position > ctx.id else position

    def port_towards(self, ctx: pdes.Context, group: int) -> int:
        link = group - self.group - 1 + (self.groups if group < self.group else 0)
        holder = link // self.h
        if self.group * self.a + holder == ctx.id:
            return self.a - 1 + link - holder * self.h
        return self.local_port(ctx, holder)

    def draw_detour(self, goal: int) -> int:
        via = self.choices.integers(0, self.groups)
        return DIRECT if via == goal or via == self.group else via

    def choose_by_queues(self, ctx: pdes.Context, goal: int) -> int:
        """Weigh the wait on each route by its number of global links, one or two."""
        excess = self.wait_towards(ctx, goal) - self.threshold
        if excess <= 0:
            return DIRECT
        via = self.draw_detour(goal)
        return via if via != DIRECT and excess > 2 * self.wait_towards(ctx, via) else DIRECT

    def wait_towards(self, ctx: pdes.Context, group: int) -> float:
        wait = self.wait_at(ctx, self.port_towards(ctx, group))
        if group in self.reported:
            if self.reported[group] > ctx.now:
                return wait + (self.reported[group] - ctx.now)
            del self.reported[group]
        return wait

    def review(self, ctx: pdes.Context, origin: int, goal: int, via: int) -> int:
        """At the global link, report a long queue, and turn aside a packet that finds it full."""
        if origin // self.a != self.group:
            return via
        heading = goal if via == DIRECT else via
        port = self.port_towards(ctx, heading)
        wait = self.wait_at(ctx, port)
        if wait > self.threshold:
            local = self.timings[self.first_link]
            delay = local.transmission + local.propagation
            ctx.send(origin, delay, DragonflyRouter.hear_of_queue, heading, ctx.now + wait)
        is_full = wait > self.timings[self.first_link + port].longest_wait
        return self.draw_detour(goal) if is_full and via == DIRECT else via

    @pdes.event
    def hear_of_queue(self, ctx: pdes.Context, group: int, idle_at: float) -> None:
        self.reported[group] = idle_at


@stored_as("GraphRouter")
class GraphRouter(FabricRouter):
    """Any graph's routes cannot be worked out, so these are the tables of `Router`."""

    routes: pdes.Table[np.uint16]
    own_routes: pdes.Table[np.uint16]
    columns: pdes.Table[np.int32]  # each router's number as a destination

    def route(self, ctx: pdes.Context, packet: Packet) -> tuple[int, int]:
        column = int(self.columns[packet.target])
        if len(self.own_routes) > 0:
            return int(self.own_routes[column]), DIRECT
        return int(self.routes[column, ctx.id]), DIRECT
