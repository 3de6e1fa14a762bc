"""Any number of ranks in one process, over a simulated network.

Each rank has a virtual clock, and the one that is furthest behind takes the next step. With erratic
costs this is a repeatable test of the synchronisers. With measured costs it is a prediction.
"""

import heapq
import itertools
import math
import random
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeVar

from pdes.sync.gvt import REPORT, Gvt, combine
from pdes.sync.transports.protocol import Accept, Steps

T = TypeVar("T")


@dataclass(frozen=True)
class Costs:
    """Seconds, apart from `bandwidth` in bytes a second."""

    event: float = 5e-6
    undo: float = 2e-6  # For each event undone.
    step: float = 2e-6  # One turn of a synchroniser's loop.
    send: float = 1e-6
    receive: float = 1e-6
    report: float = 2e-6  # Joining a reduction, which then takes a latency per level of a tree.
    combine: float = 0.0  # Reading one rank's report, which every rank does for all of them.
    remote_event: float = 0.0  # Packing and unpacking one.
    latency: float = 20e-6
    bandwidth: float = 1e9
    erratic: bool = True  # Ranks differ in speed, and now and then a step or a message stalls.


class OneProcess:
    """The collectives of a world whose ranks are all local."""

    def gather(self, values: Sequence[T]) -> list[T]:
        return list(values)

    to_leader = gather

    def allreduce(self, values: Sequence[T], op: Callable[[T, T], T]) -> T:
        return reduce(op, values)

    def broadcast(self, value: T) -> T:
        return value


class InProcess(OneProcess):
    def __init__(self, size: int, costs: Costs, seed: int = 0) -> None:
        self.size, self.local, self.costs = size, range(size), costs
        self.random = random.Random(seed)
        self.ends: dict[int, _End] = {}
        self.reductions: dict[int, _Reduction] = {}
        self.order = itertools.count()
        self.ready: list[tuple[float, int]] = []  # A heap of when each rank next takes a step.

    def transport(self, rank: int, kernel: Any, neighbours: Sequence[int]) -> "_End":
        self.ends[rank] = _End(self, rank, kernel)
        return self.ends[rank]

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


class _Reduction:
    def __init__(self) -> None:
        self.reports: list[tuple[Any, ...]] = []
        self.latest = 0.0
        self.ready_at = math.inf
        self.outcome: Gvt | None = None


class _End:
    def __init__(self, world: InProcess, rank: int, kernel: Any) -> None:
        self.world, self.costs, self.rank, self.kernel = world, world.costs, rank, kernel
        self.slowness = world.random.uniform(0.3, 3.0) if world.costs.erratic else 1.0
        self.now = 0.0
        self.due = -math.inf  # When its next step is, if it has one to come.
        self.inbox: list[tuple[float, int, bytes]] = []
        self.arrivals: dict[int, float] = {}  # Of the last batch sent to each rank.
        self.sent_by = 0.0  # A rank's batches leave it one at a time.
        self.joined = 0
        self.awaited: _Reduction | None = None
        self.idle_steps = 0
        self.counted = self._counts()

    def _counts(self) -> tuple[int, int, int]:
        return self.kernel.executed, self.kernel.undone, self.kernel.channels.events_sent

    def clock(self) -> float:
        (ran, undone, sent), before = self._counts(), self.counted
        self.counted, costs = (ran, undone, sent), self.costs
        cost = (ran - before[0]) * costs.event + (undone - before[1]) * costs.undo
        self.now += (cost + (sent - before[2]) * costs.remote_event) * self.slowness
        return self.now

    def plan_step(self, due: float) -> None:
        self.due = due
        if due < math.inf:
            heapq.heappush(self.world.ready, (due, self.rank))

    def wake_for(self, arrival: float) -> None:
        """Cut a sleep short, just early enough for an empty poll to charge it to waiting."""
        if (due := max(self.now, arrival - self.costs.step / 2)) < self.due:
            self.plan_step(due)

    def after_step(self, busy: bool) -> None:
        self.idle_steps = 0 if busy else self.idle_steps + 1
        self.now += self.costs.step * (self.world.stretch() if busy else 1.0)
        if self.idle_steps <= 1 or self.awaited is None:
            self.plan_step(self.now)
            return
        # Only a message or the round's end can change anything, so the empty polls are skipped.
        self.plan_step(math.inf)
        self.wake_for(min(self.awaited.ready_at, self.inbox[0][0] if self.inbox else math.inf))

    def send(self, to: int, batch: bytes) -> None:
        self.now += self.costs.send
        self.sent_by = max(self.now, self.sent_by) + len(batch) / self.costs.bandwidth
        delay = self.costs.latency * self.world.stretch()
        arrival = self.arrivals[to] = max(self.sent_by + delay, self.arrivals.get(to, 0.0))
        heapq.heappush(self.world.ends[to].inbox, (arrival, next(self.world.order), batch))
        self.world.ends[to].wake_for(arrival)

    def receive(self, accept: Accept) -> bool:
        heard = False
        while self.inbox and self.inbox[0][0] <= self.now:
            self.now += self.costs.receive
            accept(heapq.heappop(self.inbox)[2])
            heard = True
        return heard

    def report(self, report: bytes) -> None:
        world = self.world
        self.now += self.costs.report
        self.joined += 1
        reduction = self.awaited = world.reductions.setdefault(self.joined, _Reduction())
        reduction.reports.append(REPORT.unpack(report))
        reduction.latest = max(reduction.latest, self.now)
        if len(reduction.reports) == world.size:
            del world.reductions[self.joined]
            delay = math.ceil(math.log2(world.size)) * self.costs.latency * world.stretch()
            transfer = REPORT.size * (world.size - 1) / self.costs.bandwidth
            reduction.ready_at = reduction.latest + delay + transfer
            reduction.outcome = combine(reduction.reports)
            for end in world.ends.values():
                end.wake_for(reduction.ready_at)

    def reduced(self) -> tuple[Gvt | None] | None:
        if (reduction := self.awaited) is None or reduction.ready_at > self.now:
            return None
        self.awaited = None
        self.now += self.costs.combine * self.world.size
        return (reduction.outcome,)


class Alone(OneProcess):
    """One rank, on the real clock."""

    size, local = 1, (0,)
    clock = staticmethod(time.perf_counter)

    def transport(self, rank: int, kernel: Any, neighbours: Sequence[int]) -> "Alone":
        return self

    def send(self, to: int, batch: bytes) -> None:
        raise ValueError("a lone rank has nobody to send to")

    def receive(self, accept: Accept) -> bool:
        return False

    def report(self, report: bytes) -> None:
        self._outcome = combine([REPORT.unpack(report)])

    def reduced(self) -> tuple[Gvt | None]:
        return (self._outcome,)

    def run(self, steps: Sequence[Steps[T]]) -> T:
        try:
            while True:
                next(steps[0])
        except StopIteration as finished:
            return finished.value  # type: ignore[no-any-return]

    def close(self) -> None:
        """Nothing is held."""
