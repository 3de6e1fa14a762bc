"""What all synchronisers share: slices of work, send buffers, and when to join a GVT round."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from numpy.typing import NDArray

from pdes.errors import RunError
from pdes.kernel.rank import Rank
from pdes.sync.gvt import Gvt, GvtRounds
from pdes.sync.timing import COMMUNICATION, GVT, WAITING, WORK, PhaseTimer
from pdes.sync.transports.protocol import Steps, Transport

PAUSE_SECONDS = 0.2
"""How often ranks return to Python together, for output, progress and signals."""
MAX_ROWS_HELD = 100_000
LARGEST_SLICE = 2**16
FEW_EVENTS, SLOW_SLICE_SECONDS = 100, 0.001
"""Where events are slow, a longer slice risks little, since ranks drift apart by few events."""


@dataclass(frozen=True)
class SyncConfig:
    """The variants of the algorithms. None of them changes a result."""

    leaps: bool
    nulls_on_demand: bool
    lazy_cancellation: bool
    optimism: int | None
    gvt_interval: int | None


@dataclass
class Counts:
    null_requests: int = 0
    leaps: int = 0
    gvt_rounds: int = 0


class Worker:
    """Runs a kernel in slices that take about `slice_seconds`, however long an event takes."""

    slice_seconds = 0.005

    def __init__(self, rank: Rank, timer: PhaseTimer, counts: Counts) -> None:
        self.rank, self.kernel, self.timer, self.counts = rank, rank.kernel, timer, counts
        self.slice, self.target = 16, max(self.slice_seconds, SLOW_SLICE_SECONDS)
        self.resumed = timer.mark

    def work(self, before: float, most: int = LARGEST_SLICE) -> int:
        done = self.kernel.run(before, self.slice if self.slice < most else most)
        if done and ((elapsed := self.timer.lap(WORK)) > self.target or done == self.slice):
            self._resize(elapsed)
        return done

    def _resize(self, elapsed: float) -> None:
        if elapsed > 2 * self.target:
            self.slice = self.slice // 2 + 1
        elif elapsed < self.target and self.slice < LARGEST_SLICE:
            self.slice += self.slice // 2 + 1
        few = self.slice <= FEW_EVENTS
        self.target = max(self.slice_seconds, SLOW_SLICE_SECONDS * few)

    def wants_pause(self) -> bool:
        overdue = self.timer.mark - self.resumed > PAUSE_SECONDS
        return overdue or self.kernel.output.rows.size > MAX_ROWS_HELD


class Synchroniser(Worker, ABC):
    """`lookaheads[i, j]` is the shortest link from rank i to rank j, or infinity."""

    optimistic: ClassVar[bool] = False
    """Whether it can roll back, and so needs no lookahead and lets a model stop itself."""

    def __init__(
        self,
        rank: Rank,
        timer: PhaseTimer,
        counts: Counts,
        transport: Transport,
        lookaheads: NDArray[Any],
        config: SyncConfig,
    ) -> None:
        super().__init__(rank, timer, counts)
        self.transport, self.config = transport, config
        self.shortest = float(lookaheads.min())
        self.rounds = GvtRounds(self.kernel, transport, self.accept, self.wants_pause)
        self.wants_round = False
        self.prepare(lookaheads)

    @abstractmethod
    def prepare(self, lookaheads: NDArray[Any]) -> None: ...

    @abstractmethod
    def step(self, horizon: float) -> bool:
        """Run some events, send what they produced, set `wants_round`, and say if any ran."""

    @abstractmethod
    def on_gvt(self, gvt: Gvt) -> None: ...

    def accept(self, batch: bytes) -> None:
        self.kernel.deliver(batch)

    def run(self, horizon: float) -> Steps[Gvt]:
        """Step until all before `horizon` has committed, the run halts, or a pause is due."""
        timer, receive, accept = self.timer, self.transport.receive, self.accept
        timer.lap(GVT)
        self.resumed = joined = timer.mark
        self.horizon = horizon
        while True:
            if heard := receive(accept):
                timer.lap(COMMUNICATION)
            if not (ran := self.step(horizon)):
                timer.lap(WAITING)
            if self.rounds.under_way:
                if gvt := self._poll_round():
                    self.on_gvt(gvt)
                    timer.lap(GVT)
                    if gvt.halt or gvt.time >= horizon:
                        yield from self._drain()
                        return gvt
                    if gvt.pause:
                        return gvt
                    heard = True
            elif self.wants_round or timer.mark - joined > PAUSE_SECONDS / 4:
                self._join_round()
                timer.lap(GVT)
                joined = timer.mark
            yield ran or heard

    def flush_sends(self) -> None:
        if (to := self.kernel.next_destination()) >= 0:
            while to >= 0:
                self.transport.send(to, self.kernel.take(to, 0, 0.0))
                to = self.kernel.next_destination()
            self.timer.lap(COMMUNICATION)

    def require_progress(self, gvt: Gvt) -> None:
        if gvt.time + self.shortest == gvt.time < self.horizon and not gvt.halt:
            raise RunError(
                f"At time {gvt.time!r}, a lookahead of {self.shortest!r} is lost in rounding, "
                "so a conservative run cannot go on. Use sync='time-warp' (--sync time-warp)."
            )

    def _join_round(self) -> None:
        self.flush_sends()
        self.rounds.join()

    def _poll_round(self) -> Gvt | None:
        if gvt := self.rounds.poll():
            self.wants_round = False
            self.counts.gvt_rounds += 1
        return gvt

    def _drain(self) -> Steps[None]:
        """Hold one more round, sending nothing, after which no message is in flight."""
        self._join_round()
        while not self._poll_round():
            yield self.transport.receive(self.accept)
        self.timer.lap(GVT)
