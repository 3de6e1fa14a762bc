"""What a link costs between two ranks, from a ping-pong over the transport that runs use."""

import math
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pdes.compiler.views import view_at
from pdes.errors import InputError
from pdes.kernel.struct_arrays import address
from pdes.model.structs.shapes import struct_shape
from pdes.scaling.ring_rally import Rally
from pdes.sync.transports.in_process import Link
from pdes.sync.transports.protocol import HEADER, Steps, Transport

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_SECONDS, _EXCHANGES_AT_ONCE = 0.02, 8
_SHORT_BATCH, _LONG_BATCH, _LONG_BATCH_IN_RING = 128, 2**14, 2**12
_ROUNDS_IN_RING = 32
_INTERRUPTED = 8  # Times the median.
_MIN_SECONDS = 5e-9  # A difference of two times can fall below zero.


class Measured(NamedTuple):
    poll: float  # Seconds to find that nothing has come.
    link: Link


def _batch(size: int) -> bytes:
    return HEADER.pack(size, 0, 0, 0.0).ljust(size)


class _PingPong:
    def __init__(self, transport: Transport, rank: int) -> None:
        self.transport, self.rank = transport, rank
        self.times: dict[str, list[float]] = defaultdict(list)

    def call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        began = time.perf_counter()
        value = function(*arguments)
        elapsed = time.perf_counter() - began
        self.times[f"{name} done" if value else name].append(elapsed)
        return value

    def wait(self, name: str, function: Callable[..., Any], *arguments: Any) -> Steps[None]:
        while not self.call(name, function, *arguments):
            yield False

    def exchange(self, name: str, batch: bytes) -> Steps[None]:
        began = time.perf_counter()
        if self.rank == 0:
            self.call(f"{name} send", self.transport.send, 1, batch)
        yield from self.wait(f"{name} receive", self.transport.receive, len)
        if self.rank == 1:
            self.call(f"{name} send", self.transport.send, 0, batch)
        self.times[name].append((time.perf_counter() - began) / 2)

    def play(self) -> Steps[None]:
        for name, size in ("long", _LONG_BATCH), ("short", _SHORT_BATCH):
            for _ in range(_EXCHANGES_AT_ONCE):
                self.call("nothing", lambda: None)
                yield from self.exchange(name, _batch(size))
                if self.rank == 0:  # Nothing can be on its way to this one.
                    self.call("poll", self.transport.receive, len)


def _repeat(comm: "Intracomm", play: Callable[[], object]) -> None:
    """Play for a moment, however slow the link is."""
    play()
    deadline = time.perf_counter() + _SECONDS
    while comm.bcast(time.perf_counter() < deadline):
        play()


def _mean_of_usual(times: list[float]) -> float:
    """A run pays the mean, but one interruption would swamp so short a sample."""
    limit = _INTERRUPTED * statistics.median(times)
    return statistics.fmean(each for each in times if each <= limit)


def measure_messages(comm: "Intracomm") -> Measured:
    """Time MPI's messages. Call this on both ranks of a pair; the first one's figures count."""
    from pdes.sync.transports.mpi import MpiWorld

    world, rank = MpiWorld(comm), comm.Get_rank()
    ping_pong = _PingPong(world.connect([[1 - rank]], shared_memory=False)[0], rank)
    _repeat(comm, lambda: world.run([ping_pong.play()]))
    world.close()
    means = {name: _mean_of_usual(times) for name, times in ping_pong.times.items()}

    def cost(name: str) -> float:
        return max(_MIN_SECONDS, means.get(name, 0.0) - means["nothing"])

    poll, send, taken = cost("poll"), cost("short send"), cost("short receive done")
    more_bytes, slower = _LONG_BATCH - _SHORT_BATCH, means["long"] - means["short"]
    copying = max(0.0, cost("long send") + cost("long receive done") - send - taken)
    link = Link(
        send=send,
        receive=max(_MIN_SECONDS, taken - poll),
        byte=copying / 2 / more_bytes,
        latency=max(_MIN_SECONDS, means["short"] - send - taken - poll),
        bandwidth=more_bytes / max(slower - copying, abs(slower) / 10, _MIN_SECONDS),
    )
    return Measured(poll, link)


def measure_rings(comm: "Intracomm") -> Link:
    """Time the rings of two ranks of one machine. Call this on both.

    Nearly all of it is the moving of cache lines: once to the writer, and then to the reader.
    """
    from pdes.sync.transports.mpi import MpiWorld

    world, rank = MpiWorld(comm), comm.Get_rank()
    rings = world.connect([[1 - rank]], shared_memory=True)[0].rings
    if not rings:
        world.close()
        raise InputError("/dev/shm has no room for rings. Predict with --no-shared-memory.")
    memory = np.zeros(struct_shape(Rally).size, np.uint8)
    rally = view_at(Rally, address(memory))
    for end, ring in zip((rally.writer, rally.reader), rings[1 - rank], strict=True):
        end.address, end.capacity = ring
    times: dict[int, list[float]] = {HEADER.size: [], _SHORT_BATCH: [], _LONG_BATCH_IN_RING: []}

    def play() -> None:
        for size, own in times.items():
            batch, began = _batch(size), time.perf_counter()
            rally.play(batch, _ROUNDS_IN_RING, rank == 0)
            own.append((time.perf_counter() - began) / 2 / _ROUNDS_IN_RING)

    _repeat(comm, play)
    rally.close()
    world.close()
    clock, short, long = map(statistics.median, times.values())
    byte = max(0.0, long - short) / 2 / (_LONG_BATCH_IN_RING - _SHORT_BATCH)
    receive = max(clock / 2, short - clock / 2 - 2 * byte * _SHORT_BATCH)
    return Link(0.0, receive, byte, latency=clock / 2, bandwidth=math.inf, clock=clock / 2)
