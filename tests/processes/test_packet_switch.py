"""A ring of switches, each with a shared buffer that drops and output queues that push back."""

from typing import NamedTuple

import numpy as np
import pytest
import simpy
from processes.twins import MODES, Diary, Step, assert_same_steps, exponentials, in_mode, run

import pdes

SWITCHES, BUFFER, QUEUE, WIRE, UNTIL = 4, 4, 2, 0.25, 250.0
HOST, RING = PORTS = (0, 1)
DROPPED, HELD_BACK, QUEUED, DELIVERED = range(4)


class Packet(NamedTuple):
    number: int
    to: int
    size: float


def rate_of(switch, port):
    return 1.0 + (1.3 * port + 0.07 * switch) ** 0.5


class Switch(pdes.LP):
    buffer: pdes.Store[Packet] = pdes.Store(BUFFER)
    queues: pdes.Array[pdes.Store[Packet]] = pdes.Array(len(PORTS), of=pdes.Store(QUEUE))
    script: pdes.Table[float]  # For each packet: the gap before it, its destination and its size.

    def start(self, ctx):
        ctx.spawn(Switch.host)
        for port in PORTS:
            ctx.spawn(Switch.forward, port)
            ctx.spawn(Switch.transmit, port)

    @pdes.event
    def receive(self, ctx, packet: Packet):
        if len(self.buffer) < self.buffer.capacity:
            self.buffer.put(packet)
        else:
            ctx.record(Step(DROPPED, packet.number, 0.0))

    @pdes.process
    def host(self, ctx):
        for row in range(ctx.id, len(self.script), SWITCHES):
            yield ctx.timeout(self.script[row, 0])
            self.receive(ctx, Packet(row, int(self.script[row, 1]), self.script[row, 2]))

    @pdes.process
    def forward(self, ctx, port: int):
        here = ctx.id
        while True:
            packet = yield self.buffer.get(where=lambda p: (p.to != here) == (port == RING))
            taken = ctx.now
            yield self.queues[port].put(packet)
            ctx.record(Step(HELD_BACK if ctx.now > taken else QUEUED, packet.number, taken))

    @pdes.process
    def transmit(self, ctx, port: int):
        while True:
            packet = yield self.queues[port].get()
            yield ctx.timeout(packet.size / rate_of(ctx.id, port))
            if port == HOST:
                ctx.record(Step(DELIVERED, packet.number, packet.size))
            else:
                ctx.send((ctx.id + 1) % SWITCHES, WIRE, Switch.receive, packet)


def in_simpy(script):
    env = simpy.Environment()
    diary, buffers = Diary(env), [simpy.FilterStore(env, BUFFER) for _ in range(SWITCHES)]

    def receive(here, packet):
        if len(buffers[here].items) < BUFFER:
            buffers[here].put(packet)
        else:
            diary.record(here, DROPPED, packet.number)

    def wire(to, packet):
        yield env.timeout(WIRE)
        receive(to, packet)

    def host(here):
        for row, (gap, to, size) in list(enumerate(script))[here::SWITCHES]:
            yield env.timeout(gap)
            receive(here, Packet(row, int(to), size))

    def forward(here, port, queue):
        while True:
            packet = yield buffers[here].get(lambda p: (HOST if p.to == here else RING) == port)
            taken = env.now
            yield queue.put(packet)
            diary.record(here, HELD_BACK if env.now > taken else QUEUED, packet.number, taken)

    def transmit(here, port, queue):
        while True:
            packet = yield queue.get()
            yield env.timeout(packet.size / rate_of(here, port))
            if port == HOST:
                diary.record(here, DELIVERED, packet.number, packet.size)
            else:
                env.process(wire((here + 1) % SWITCHES, packet))

    for here in range(SWITCHES):
        env.process(host(here))
        for port in PORTS:
            queue = simpy.Store(env, QUEUE)
            env.process(forward(here, port, queue))
            env.process(transmit(here, port, queue))
    env.run(UNTIL)
    return diary


@pytest.mark.parametrize("mode", MODES)
def test_every_packet_goes_as_in_simpy(mode):
    script, model = exponentials(1, 1000, 3) * [0.8, 0, 1], pdes.Model(until=UNTIL)
    script[:, 1] = np.random.default_rng(2).integers(SWITCHES, size=len(script))
    ring = model.add("switch", in_mode(Switch, mode), count=SWITCHES, init={"script": script})
    model.connect(ring, (ring.ids + 1) % SWITCHES, lookahead=WIRE)
    assert_same_steps(run(model, mode), in_simpy(script.tolist()), kinds=4)
