"""Run a module on a rank whose batches to other hosts take longer: `delayed.py SECONDS MODULE ...`

A batch goes by MPI as ever, with the time at which it was sent, and its receiver holds it until the
delay is over. Test hosts share a clock. Not every kernel has netem, and a relay between the hosts
would take its time from the ranks' own cores. MPI's collectives are not delayed.
"""

import runpy
import socket
import struct
import sys
import time
from collections import deque

from pdes.sync.transports.mpi import MpiWorld

_SIZE_AND_DUE = struct.Struct("qd16x")  # As long as a batch's own header, and it starts alike.


def add_delay(seconds):
    connect, send, receive = MpiWorld.connect, MpiWorld.send, MpiWorld.receive

    def connect_knowing_hosts(world, *arguments, **keywords):
        hosts = world.gather([socket.gethostname()])
        world.delays = [seconds * (host != socket.gethostname()) for host in hosts]
        world.held = held = deque()

        def hold(buffer):
            size, due = _SIZE_AND_DUE.unpack_from(buffer)
            batch = due, bytes(buffer[_SIZE_AND_DUE.size : size])
            (held.append if due else world.prompt.append)(batch)

        world.hold, world.prompt = hold, deque()
        return connect(world, *arguments, **keywords)

    def send_stamped(world, to, batch):
        due = world.delays[to] and time.monotonic() + world.delays[to]
        send(world, to, _SIZE_AND_DUE.pack(_SIZE_AND_DUE.size + len(batch), due) + batch)

    def receive_when_due(world, accept):
        receive(world, world.hold)
        heard = False
        for line in world.prompt, world.held:
            while line and line[0][0] <= time.monotonic():
                accept(line.popleft()[1])
                heard = True
        return heard

    MpiWorld.connect, MpiWorld.send = connect_knowing_hosts, send_stamped
    MpiWorld.receive = receive_when_due


if __name__ == "__main__":
    if delay := float(sys.argv[1]):
        add_delay(delay)
    sys.path[0], sys.argv = "", sys.argv[2:]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
