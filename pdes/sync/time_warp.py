"""Time Warp: Jefferson, "Virtual time", 1985.

A rank runs its events without asking whether they are safe. The kernel undoes those that a
straggler shows to be wrong, and calls back their sends with anti-messages. What is left to decide
here is how far ahead of GVT to run. That limit, in events, shrinks when a rank loses more time to
undoing than to waiting, and grows when it is the other way about. So a storm of rollbacks starves
itself, and the undo log stays small. In the same way, a rank polls for messages more often when
undoing is costly, and less often when communication is.
"""

import math
from typing import Any

from numpy.typing import NDArray

from pdes.sync.gvt import Gvt
from pdes.sync.synchroniser import Synchroniser
from pdes.sync.timing import COMMUNICATION, WAITING, WORK

MIN_OPTIMISM, FIRST_OPTIMISM, MAX_OPTIMISM = 2, 1024, 8192
MIN_POLL_INTERVAL, MAX_POLL_INTERVAL = 32, 768
"""Events between two polls for messages."""
COMMUNICATION_PER_LOSS = 4
"""Runs were fastest with about this much time on communication for each unit lost to undoing."""
LONGEST_INTERVAL = 1024
COMMITS_PER_CASCADE = 200
TOO_MUCH_UNDONE = 0.4
MAX_UNCOMMITTED = 2**18
"""Unlike the limit, this also counts what a rank ran before stragglers drew it back."""


class TimeWarp(Synchroniser):
    optimistic = True
    slice_seconds = 250e-6

    def prepare(self, lookaheads: NDArray[Any]) -> None:
        self.rank.become_optimistic(self.config.lazy_cancellation)
        self.optimism = self.event_budget = self.config.optimism or FIRST_OPTIMISM
        self.time_limit, self.interval = math.inf, self._interval()
        self.ran = self.undone = self.cascades_allowed = 0
        self.held = False
        self.poll_interval = MAX_POLL_INTERVAL // 4
        self.seconds = list(self.timer.seconds)

    def step(self, horizon: float) -> bool:
        before = horizon if horizon < self.time_limit else self.time_limit
        most = self.poll_interval if self.poll_interval < self.event_budget else self.event_budget
        done = 0 if self.held else self.work(before, most)
        self.flush_sends()
        self.event_budget -= done
        self.ran += done
        self.wants_round = done == 0 or self.ran >= self.interval
        return done > 0

    def accept(self, batch: bytes) -> None:
        if self.kernel.deliver(batch):
            # A rollback is spreading. Unless much is committing, wait for the next GVT, or a wrong
            # chain of events can circle the ranks for ever, just ahead of its anti-messages.
            self.cascades_allowed -= 1
            self.held = self.cascades_allowed < 0

    def _interval(self) -> int:
        return self.config.gvt_interval or min(self.optimism // 2, LONGEST_INTERVAL)

    def on_gvt(self, gvt: Gvt) -> None:
        kernel, committed = self.kernel, self.kernel.committed
        ahead = kernel.commit(gvt.time, gvt.depth, -gvt.minus_priority, gvt.sender, gvt.number)
        if gvt.halt:
            kernel.unwind()
        undone = kernel.undone
        self.cascades_allowed = (kernel.committed - committed) // COMMITS_PER_CASCADE
        if self.config.optimism is None and self.ran:
            self._adapt((undone - self.undone) / self.ran)
        self.ran, self.undone, self.held = 0, undone, False
        self.event_budget, self.interval = max(0, self.optimism - ahead), self._interval()
        crowded = kernel.executed - undone - kernel.committed > max(MAX_UNCOMMITTED, self.optimism)
        self.time_limit = math.nextafter(gvt.time, math.inf) if crowded else math.inf

    def _adapt(self, share_undone: float) -> None:
        spent = [now - then for now, then in zip(self.timer.seconds, self.seconds, strict=True)]
        self.seconds = list(self.timer.seconds)
        # An event that is undone is paid for about twice, once to run and once to call back.
        lost, idled = 2 * share_undone * spent[WORK], spent[WAITING]
        if COMMUNICATION_PER_LOSS * lost > spent[COMMUNICATION]:
            self.poll_interval = max(MIN_POLL_INTERVAL, self.poll_interval * 7 // 8)
        else:
            self.poll_interval = min(MAX_POLL_INTERVAL, self.poll_interval * 17 // 16)
        if share_undone > TOO_MUCH_UNDONE or lost > idled:
            self.optimism = max(MIN_OPTIMISM, min(self.optimism, 4 * self.ran) * 7 // 8)
        elif self.event_budget == 0:
            self.optimism = min(MAX_OPTIMISM, self.optimism * 5 // 4 + 1)
