"""What all the parallel synchronisers share: mail, slices of work, and the global floor.

The floor is GVT: the earliest event that is pending on any rank or in flight between two. It is
found as in Mattern, "Efficient algorithms for distributed snapshots and global virtual time
approximation", 1993. A rank that joins a round changes the colour of its messages. Ranks then
report, again and again, the old colour's sends less its receipts, until those sum to zero. Nobody
waits.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from pdes.errors import RunError
from pdes.kernel.rank import Rank
from pdes.sync.ledger import COMMUNICATION, GVT, WAITING, WORK, Ledger
from pdes.sync.transport import Floor, Steps, Transport

PAUSE_SECONDS = 0.2
"""How often ranks return to Python together, for output, progress and signals."""
MOST_ROWS_HELD = 100_000
LARGEST_SLICE = 2**16
FEW_EVENTS, SLOW_SLICE_SECONDS = 100, 0.001
"""Where events are slow, a longer slice risks little, since ranks drift apart by few events."""


@dataclass(frozen=True)
class Tuning:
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

    def __init__(self, rank: Rank, ledger: Ledger, counts: Counts) -> None:
        self.rank, self.kernel, self.ledger, self.counts = rank, rank.kernel, ledger, counts
        self.slice, self.target = 16, max(self.slice_seconds, SLOW_SLICE_SECONDS)
        self.resumed = ledger.mark

    def work(self, before: float, most: int = LARGEST_SLICE) -> int:
        done = self.kernel.run(before, self.slice if self.slice < most else most)
        if done and ((elapsed := self.ledger.lap(WORK)) > self.target or done == self.slice):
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
        overdue = self.ledger.mark - self.resumed > PAUSE_SECONDS
        return overdue or self.kernel.output.rows.size > MOST_ROWS_HELD


class Synchroniser(Worker, ABC):
    """`lookaheads[i, j]` is the shortest link from rank i to rank j, or infinity."""

    def __init__(
        self,
        rank: Rank,
        ledger: Ledger,
        counts: Counts,
        transport: Transport,
        lookaheads: NDArray[Any],
        tuning: Tuning,
    ) -> None:
        super().__init__(rank, ledger, counts)
        self.transport, self.tuning = transport, tuning
        self.shortest = float(lookaheads.min())
        self.in_round = self.wants_round = False
        self.prepare(lookaheads)

    @abstractmethod
    def prepare(self, lookaheads: NDArray[Any]) -> None: ...

    @abstractmethod
    def step(self, horizon: float) -> bool:
        """Run some events, send what they produced, set `wants_round`, and say if any ran."""

    @abstractmethod
    def take_floor(self, floor: Floor) -> None: ...

    def accept(self, batch: bytes) -> None:
        self.kernel.deliver(batch)

    def run(self, horizon: float) -> Steps[Floor]:
        """Step until all before `horizon` has committed, the run halts, or a pause is due."""
        ledger, receive, accept = self.ledger, self.transport.receive, self.accept
        ledger.lap(GVT)
        self.resumed = joined = ledger.mark
        self.horizon = horizon
        while True:
            if heard := receive(accept):
                ledger.lap(COMMUNICATION)
            if not (ran := self.step(horizon)):
                ledger.lap(WAITING)
            if self.in_round:
                if floor := self._poll_round():
                    self.take_floor(floor)
                    ledger.lap(GVT)
                    if floor.halt or floor.time >= horizon:
                        yield from self._drain()
                        return floor
                    if floor.pause:
                        return floor
                    heard = True
            elif self.wants_round or ledger.mark - joined > PAUSE_SECONDS / 4:
                self._join_round()
                ledger.lap(GVT)
                joined = ledger.mark
            yield ran or heard

    def send_mail(self) -> None:
        if (to := self.kernel.addressee()) >= 0:
            while to >= 0:
                self.transport.send(to, self.kernel.take(to, 0, 0.0))
                to = self.kernel.addressee()
            self.ledger.lap(COMMUNICATION)

    def require_progress(self, floor: Floor) -> None:
        if floor.time + self.shortest == floor.time < self.horizon and not floor.halt:
            raise RunError(
                f"At time {floor.time!r}, a lookahead of {self.shortest!r} is lost in rounding, "
                "so a conservative run cannot go on. Use sync='time-warp' (--sync time-warp)."
            )

    def _join_round(self) -> None:
        self.send_mail()
        self.in_round = True
        self.kernel.change_colour()
        self._report()

    def _report(self) -> None:
        self.transport.report(self.kernel.report(self.wants_pause()))

    def _poll_round(self) -> Floor | None:
        if (outcome := self.transport.reduced()) is None:
            return None
        if outcome[0] is None:
            self.transport.receive(self.accept)
            self._report()
            return None
        self.in_round = self.wants_round = False
        self.counts.gvt_rounds += 1
        return outcome[0]

    def _drain(self) -> Steps[None]:
        """Hold one more round, sending nothing, after which no message is in flight."""
        self._join_round()
        while not self._poll_round():
            yield self.transport.receive(self.accept)
        self.ledger.lap(GVT)
