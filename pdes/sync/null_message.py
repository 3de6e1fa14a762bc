"""Null messages: Chandy and Misra, "Distributed simulation", 1979, and Bryant, 1977.

Every batch carries a promise that its channel will bring nothing earlier. A rank runs the events
that come before all the promises made to it, and then promises each neighbour its own next time
plus the lookahead. A null message is a promise with no events to ride on.

Where events are sparse, promises creep forward a lookahead at a time. So ranks that only exchange
nulls also find GVT, and leap to it.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdes.sync.gvt import Gvt
from pdes.sync.synchroniser import Synchroniser
from pdes.sync.timing import COMMUNICATION
from pdes.sync.transports.protocol import HEADER

REQUEST = 1
"""A batch's flag: it promises nothing, and asks for a promise (Misra, 1986)."""

IDLE_STEPS_BEFORE_LEAP = 64
EVENTS_PER_ROUND = 2**16
MAX_UNSETTLED = 2**18
"""Events and output that a rank may send from beyond GVT. It bounds its readers' memory."""


_read_header = HEADER.unpack_from


@dataclass(slots=True)
class OutChannel:
    """The channel to a neighbour."""

    to: int
    lookahead: float
    wanted: bool  # Whether the neighbour waits for a promise. Unless it must ask, it always does.
    clock: float = 0.0


class NullMessage(Synchroniser):
    slice_seconds = 300e-6

    def prepare(self, lookaheads: NDArray[Any]) -> None:
        self.eager = not self.config.nulls_on_demand
        self.inward = _finite(lookaheads[:, self.rank.number])
        outward = _finite(lookaheads[self.rank.number])
        self.out_channels = {to: OutChannel(to, ahead, self.eager) for to, ahead in outward.items()}
        self.min_lookahead = min(outward.values(), default=math.inf)
        self.clocks = dict.fromkeys(self.inward, 0.0)  # What each channel has promised.
        self.safe = 0.0 if self.clocks else math.inf
        self.asked: set[int] = set()
        self.next_time = 0.0
        self.stalled_before = -math.inf
        self.idle_steps = self.events_since_round = self.events_since_mark = 0
        self.idle_limit = IDLE_STEPS_BEFORE_LEAP
        self.marks: deque[tuple[float, int]] = deque()  # Times, and what had been sent by each.
        self.settled = 0
        self.time_limit = math.inf

    def accept(self, batch: bytes) -> None:
        self.kernel.deliver(batch)
        _, source, flags, channel_clock = _read_header(batch)
        self.stalled_before = -math.inf
        if flags == REQUEST:
            self.out_channels[source].wanted = True
        elif channel_clock > (clock := self.clocks[source]):
            self.clocks[source] = channel_clock
            if clock == self.safe:
                self.safe = min(self.clocks.values())
            if self.asked:
                self.asked.discard(source)

    def step(self, horizon: float) -> bool:
        done, safe = 0, self.safe
        if self.stalled_before != horizon:
            # One lookahead at most between promises, or neighbours fall into taking turns.
            done = self.work(
                min(safe, horizon, self.next_time + self.min_lookahead, self.time_limit)
            )
            self.next_time = time = self.kernel.next_time()
            self._send_clocks(horizon, time if time < safe else safe)
            if time >= safe or time >= horizon:
                self.stalled_before = horizon  # Until something is heard.
                if not self.eager and safe < horizon:
                    self._ask()
        if not done:
            finished = self.next_time >= horizon and safe >= horizon
            self.idle_steps += self.idle_limit if finished else 1
            self.wants_round = self.idle_steps >= self.idle_limit
            return False
        self.idle_steps = 0
        self.events_since_mark += done
        if self.events_since_mark > 1024:
            self._mark()
        return True

    def _send_clocks(self, horizon: float, earliest: float) -> None:
        kernel, sent = self.kernel, False
        for channel in self.out_channels.values():
            if channel.wanted:
                # Answering every small gain would breed messages. The rank that holds up the
                # earliest event can always gain a whole lookahead, so keeping half never deadlocks.
                last = channel.clock
                due = last < horizon and last < earliest + 0.5 * channel.lookahead
            else:
                due = kernel.has_sends(channel.to)
            if due:
                channel.clock, channel.wanted = earliest + channel.lookahead, self.eager
                self.transport.send(channel.to, kernel.take(channel.to, 0, channel.clock))
                sent = True
        if sent:
            self.timer.lap(COMMUNICATION)

    def _ask(self) -> None:
        for source, clock in self.clocks.items():
            if clock <= self.next_time and clock < math.inf and source not in self.asked:
                self.asked.add(source)
                self.transport.send(source, self.kernel.take(source, REQUEST, 0.0))
                self.counts.null_requests += 1

    def _mark(self) -> None:
        """Note how much has been sent, and hold the rank at GVT if too much is unsettled."""
        self.events_since_round += self.events_since_mark
        self.events_since_mark = 0
        sent = self.kernel.channels.events_sent + self.kernel.output.count
        self.marks.append((self.kernel.ctx.now, sent))
        if sent - self.settled > MAX_UNSETTLED:
            self.time_limit = math.nextafter(self.kernel.ctx.now, math.inf)
        self.wants_round = self.events_since_round > EVENTS_PER_ROUND

    def on_gvt(self, gvt: Gvt) -> None:
        self.require_progress(gvt)
        self.stalled_before = -math.inf
        while self.marks and self.marks[0][0] <= gvt.time:
            self.settled = self.marks.popleft()[1]
        if not self.marks or self.marks[-1][1] - self.settled <= MAX_UNSETTLED:
            self.time_limit = math.inf
        leapt = self.config.leaps and self._leap(gvt.time)
        self.idle_limit = 1 if leapt and not self.events_since_round else IDLE_STEPS_BEFORE_LEAP
        self.idle_steps = self.events_since_round = 0

    def _leap(self, time: float) -> bool:
        if time == math.inf:
            return False
        for source, lookahead in self.inward.items():
            self.clocks[source] = max(self.clocks[source], time + lookahead)
        safe, self.safe = self.safe, min(self.clocks.values(), default=math.inf)
        self.counts.leaps += self.safe > safe
        return self.safe > safe


def _finite(lookaheads: NDArray[Any]) -> dict[int, float]:
    return {int(rank): float(lookaheads[rank]) for rank in np.flatnonzero(lookaheads < math.inf)}
