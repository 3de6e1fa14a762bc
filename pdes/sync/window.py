"""A global window: Nicol, "The cost of conservative synchronization", 1993 (YAWNS).

No event can cause another on a different rank sooner than the shortest lookahead. So all ranks run
the events from GVT to GVT plus that lookahead, and then agree on the next GVT.
"""

import math
from typing import Any

from numpy.typing import NDArray

from pdes.sync.gvt import Gvt
from pdes.sync.synchroniser import Synchroniser

MAX_EVENTS_PER_WINDOW = 2**16
"""A long window is cut short, which bounds what a rank can send from ahead of the others."""


class Window(Synchroniser):
    def prepare(self, lookaheads: NDArray[Any]) -> None:
        self.end = -math.inf
        self.event_budget = 0
        self.wants_round = True

    def step(self, horizon: float) -> bool:
        if self.wants_round:
            self.flush_sends()
            return False
        before = min(self.end, horizon)
        done = self.work(before, self.event_budget)
        self.event_budget -= done
        self.wants_round = not done or self.event_budget == 0 or self.kernel.next_time() >= before
        self.flush_sends()
        return done > 0

    def on_gvt(self, gvt: Gvt) -> None:
        self.require_progress(gvt)
        self.end = gvt.time + self.shortest
        ran_ahead = self.event_budget == 0 and self.kernel.ctx.now > gvt.time
        self.event_budget = 0 if ran_ahead else MAX_EVENTS_PER_WINDOW
