"""Holds a rank that may safely run far ahead of the others, so that it does not flood them."""

import math
from typing import NamedTuple

from pdes.kernel.native.kernel import Kernel
from pdes.kernel.native.vector import Vector
from pdes.model.structs.memory import Struct, bits_of, cold, float_of, inline

MAX_UNSETTLED = 2**18
"""Events and output that a rank may send from beyond GVT. It bounds its readers' memory."""
_EVENTS_PER_MARK = 1024


class Mark(NamedTuple):
    time: float
    sent: int


@inline
def just_after(time: float) -> float:
    return float_of(bits_of(abs(time)) + 1) if time < math.inf else time


class Throttle(Struct):
    time_limit: float
    marks: Vector[Mark]  # What had been sent by each of some times that GVT has not reached.
    settled: int
    events_since_mark: int

    @inline
    def ran(self, events: int, kernel: Kernel) -> None:
        self.events_since_mark += events
        if self.events_since_mark > _EVENTS_PER_MARK:
            self._mark(kernel)

    @cold
    def _mark(self, kernel: Kernel) -> None:
        self.events_since_mark = 0
        sent = kernel.channels.events_sent + kernel.output.count
        self.marks.append(Mark(kernel.ctx.now, sent))
        if sent - self.settled > MAX_UNSETTLED:
            self.time_limit = just_after(kernel.ctx.now)

    def on_gvt(self, time: float) -> None:
        kept, sent = 0, self.settled
        for index in range(self.marks.size):
            mark = self.marks.items[index]
            sent = mark.sent
            if mark.time <= time:
                self.settled = sent
            else:
                self.marks.items[kept] = mark
                kept += 1
        self.marks.size = kept
        if sent - self.settled <= MAX_UNSETTLED:
            self.time_limit = math.inf
