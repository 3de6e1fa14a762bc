"""Any number of ranks in one process, over a simulated network.

Each rank has a virtual clock, and the one that is furthest behind takes the next step. With erratic
costs this is a repeatable test of the synchronisers. With measured costs it is a prediction.

A test may use real rings, which deliver at once. A prediction sends the same batches as messages,
at a ring's cost, since only so does each arrive at the right virtual time.
"""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from pdes.kernel.struct_arrays import address
from pdes.sync.transports.protocol import HEADER, Accept, Rates, Ring, Steps, run_to_end
from pdes.sync.transports.ring import RING_HEADER_BYTES

T = TypeVar("T")


class Link(NamedTuple):
    """Seconds of each end's time, then the time on the way, and bytes a second."""

    send: float
    receive: float
    byte: float  # At each end.
    latency: float
    bandwidth: float
    clock: float | None = None  # In a ring, a null message costs only this, to its reader.

    def at_sender(self, size: int) -> float:
        return 0.0 if self._is_clock(size) else self.send + size * self.byte

    def at_receiver(self, size: int) -> float:
        return self.clock or 0.0 if self._is_clock(size) else self.receive + size * self.byte

    def _is_clock(self, size: int) -> bool:
        return self.clock is not None and size == HEADER.size


@dataclass(frozen=True)
class Costs:
    """Seconds, apart from `bandwidth` in bytes a second."""

    event: float = 5e-6
    saved: float = 0.0  # For each undo record. No clock counts those, so `event` must take it in.
    undo: float = 2e-6  # For each event undone.
    remote_event: float = 0.0  # Packing and unpacking one.
    step: float = 2e-6  # One turn of a synchroniser's loop, with Python's part.
    send: float = 1e-6  # This and the next four are the link between machines.
    receive: float = 1e-6
    byte: float = 0.0
    latency: float = 20e-6
    bandwidth: float = 1e9
    ranks_per_machine: int = 1  # They fill one machine after another.
    near: Link | None = None  # The link within a machine, if it is not the same.
    turn: float | None = None  # In place of `step`, where all of a rank's peers are on its machine.
    ring_bytes: int = 0  # If given, the ranks of a machine use real rings.
    erratic: bool = True  # Ranks differ in speed, and now and then a step or a message stalls.

    @property
    def far(self) -> Link:
        return Link(self.send, self.receive, self.byte, self.latency, self.bandwidth)


class OneProcess:
    """The collectives of a world whose ranks are all local."""

    def gather(self, values: Sequence[T]) -> list[T]:
        return list(values)

    to_leader = gather

    def allreduce(self, values: Sequence[T], op: Callable[[T, T], T]) -> T:
        return reduce(op, values)

    def broadcast(self, value: T) -> T:
        return value

    def exchange(self, values: Sequence[Mapping[int, T]]) -> list[dict[int, T]]:
        received: list[dict[int, T]] = [{} for _ in values]
        for sender, own in enumerate(values):
            for rank, value in own.items():
                received[rank][sender] = value
        return received


class InProcess(OneProcess):
    def __init__(self, size: int, costs: Costs, seed: int = 0) -> None:
        self.size, self.local, self.costs = size, range(size), costs
        self.random = random.Random(seed)
        self.ends: dict[int, _End] = {}
        self._rings: dict[tuple[int, int], NDArray[np.uint8]] = {}
        self.order = itertools.count()
        self.ready: list[tuple[float, int]] = []  # A heap of when each rank next takes a step.

    def connect(self, peers: Sequence[Sequence[int]], shared_memory: bool) -> list["_End"]:
        self._rings.clear()
        for rank, own in enumerate(peers):
            end = self.ends[rank] = _End(self, rank, own)
            for peer in filter(end.is_near, own if shared_memory and self.costs.ring_bytes else ()):
                end.rings[peer] = self._ring(rank, peer), self._ring(peer, rank)
        return list(self.ends.values())

    def _ring(self, source: int, target: int) -> Ring:
        memory = np.zeros(RING_HEADER_BYTES + self.costs.ring_bytes, np.uint8)
        memory = self._rings.setdefault((source, target), memory)
        return Ring(address(memory), self.costs.ring_bytes)

    def stretch(self) -> float:
        """Return the factor by which chance lengthens one cost."""
        return min(self.random.paretovariate(1.1), 300.0) if self.costs.erratic else 1.0

    def run(self, steps: Sequence[Steps[T]]) -> T:
        self.ready.clear()
        for end in self.ends.values():
            end.plan_step(end.now)
        results = {}
        while self.ready:
            due, rank = heapq.heappop(self.ready)
            end = self.ends[rank]
            if due != end.due:
                continue  # It was woken sooner.
            end.now, end.due = due, -math.inf
            try:
                end.after_step(next(steps[rank]))
            except StopIteration as finished:
                results[rank] = finished.value
        return results[0]  # type: ignore[no-any-return]

    def close(self) -> None:
        self.ends.clear()


class _End:
    is_crowded = lacks_room = False

    def __init__(self, world: InProcess, rank: int, peers: Sequence[int]) -> None:
        self.world, self.rank, costs = world, rank, world.costs
        slowness = world.random.uniform(0.3, 3.0) if costs.erratic else 1.0
        by_kernel = costs.event, costs.undo, costs.remote_event
        self.rates: Rates | None = Rates(*(cost * slowness for cost in by_kernel))
        self.rings: dict[int, tuple[Ring, Ring]] = {}
        self.now, self.awaits_gvt = 0.0, 0
        self.due = -math.inf  # When its next step is, if it has one to come.
        self.inbox: list[tuple[float, int, float, bytes]] = []  # Arrival, order, cost and batch.
        self.arrivals: dict[int, float] = {}  # Of the last batch sent to each rank.
        self.sent_by = 0.0  # A rank's batches for other machines leave it one at a time.
        self.idle_steps = 0
        self.far, self.near = costs.far, costs.near or costs.far
        is_compiled = all(map(self.is_near, peers))
        self.step = costs.turn if is_compiled and costs.turn is not None else costs.step

    def is_near(self, peer: int) -> bool:
        per_machine = self.world.costs.ranks_per_machine
        return peer // per_machine == self.rank // per_machine

    def plan_step(self, due: float) -> None:
        self.due = due
        if due < math.inf:
            heapq.heappush(self.world.ready, (due, self.rank))

    def wake_for(self, arrival: float) -> None:
        """Cut a sleep short, just early enough for an empty poll to charge it to waiting."""
        if (due := max(self.now, arrival - self.step / 2)) < self.due:
            self.plan_step(due)

    def after_step(self, busy: bool) -> None:
        self.idle_steps = 0 if busy else self.idle_steps + 1
        self.now += self.step * (self.world.stretch() if busy or self.rings else 1.0)
        if self.idle_steps <= 1 or not self.awaits_gvt or self.rings:
            self.plan_step(self.now)
            return
        # Only a message can change anything, so the empty polls are skipped.
        self.plan_step(math.inf)
        self.wake_for(self.inbox[0][0] if self.inbox else math.inf)

    def send(self, to: int, batch: bytes) -> None:
        world, size, is_near = self.world, len(batch), self.is_near(to)
        link = self.near if is_near else self.far
        self.now += link.at_sender(size)
        if is_near:
            left = self.now + size / link.bandwidth
        else:
            left = self.sent_by = max(self.now, self.sent_by) + size / link.bandwidth
        delay = link.latency * world.stretch()
        arrival = self.arrivals[to] = max(left + delay, self.arrivals.get(to, 0.0))
        message = arrival, next(world.order), link.at_receiver(size), batch
        heapq.heappush(world.ends[to].inbox, message)
        world.ends[to].wake_for(arrival)

    def receive(self, accept: Accept) -> bool:
        heard = False
        while self.inbox and self.inbox[0][0] <= self.now:
            _, _, cost, batch = heapq.heappop(self.inbox)
            self.now += cost
            accept(batch)
            heard = True
        return heard


class Alone(OneProcess):
    """One rank, on the real clock, as both its world and its transport."""

    size, local = 1, (0,)
    is_crowded, lacks_room, now, awaits_gvt = False, False, 0.0, 0
    rates: Rates | None = None

    def __init__(self) -> None:
        self.rings: dict[int, tuple[Ring, Ring]] = {}

    def connect(self, peers: Sequence[Sequence[int]], shared_memory: bool) -> list["Alone"]:
        return [self]

    def send(self, to: int, batch: bytes) -> None:
        raise ValueError("a lone rank has nobody to send to")

    def receive(self, accept: Accept) -> bool:
        return False

    def run(self, steps: Sequence[Steps[T]]) -> T:
        return run_to_end(steps[0])

    def close(self) -> None:
        """Nothing is held."""
