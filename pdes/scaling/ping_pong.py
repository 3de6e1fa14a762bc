"""What MPI costs between two ranks, from a ping-pong over the transport that runs use."""

import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from pdes.sync.transports.protocol import HEADER, Steps, Transport

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_EXCHANGES = 200
_LONG_BATCH = 2**15
_MIN_SECONDS = 50e-9  # A difference of two medians can fall below zero.


class Network(NamedTuple):
    """Seconds for each call, then the time on the wire, and bytes a second."""

    poll: float
    send: float
    receive: float
    latency: float
    bandwidth: float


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
        for _ in range(_EXCHANGES):
            self.call("nothing", lambda: None)
            for name, size in ("short", HEADER.size), ("long", _LONG_BATCH):
                yield from self.exchange(name, HEADER.pack(size, self.rank, 0, 0.0).ljust(size))
            if self.rank == 0:  # Nothing can be on its way to this one.
                self.call("poll", self.transport.receive, len)


def measure_network(comm: "Intracomm") -> Network:
    """Call this on both ranks of a pair. The first one's figures count."""
    from pdes.sync.transports.mpi import MpiWorld

    world = MpiWorld(comm)
    rank = comm.Get_rank()
    ping_pong = _PingPong(world.connect([[1 - rank]], shared_memory=False)[0], rank)
    world.run([ping_pong.play()])
    world.close()
    medians = {name: statistics.median(times) for name, times in ping_pong.times.items()}

    def cost(*names: str) -> float:
        return max(_MIN_SECONDS, sum(medians.get(n, 0.0) - medians["nothing"] for n in names))

    poll, send = cost("poll"), cost("short send")
    receive = max(_MIN_SECONDS, cost("short receive done") - poll)
    return Network(
        poll=poll,
        send=send,
        receive=receive,
        latency=max(_MIN_SECONDS, medians["short"] - send - receive - 2 * poll),
        bandwidth=_LONG_BATCH / max(medians["long"] - medians["short"], medians["long"] / 10),
    )
