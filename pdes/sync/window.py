"""A global window: Nicol, "The cost of conservative synchronization", 1993 (YAWNS).

No event can cause another on a different rank sooner than the shortest lookahead. So all ranks run
the events from the floor to the floor plus that lookahead, and then agree on the next floor.
"""

import math
from typing import Any

from numpy.typing import NDArray

from pdes.sync.base import Synchroniser
from pdes.sync.transport import Floor

MOST_EVENTS_PER_WINDOW = 2**16
"""A long window is cut short, which bounds what a rank can send from ahead of the others."""


class Window(Synchroniser):
    def prepare(self, lookaheads: NDArray[Any]) -> None:
        self.end = -math.inf
        self.allowance = 0
        self.wants_round = True

    def step(self, horizon: float) -> bool:
        if self.wants_round:
            self.send_mail()
            return False
        before = min(self.end, horizon)
        done = self.work(before, self.allowance)
        self.allowance -= done
        self.wants_round = not done or self.allowance == 0 or self.kernel.next_time() >= before
        self.send_mail()
        return done > 0

    def take_floor(self, floor: Floor) -> None:
        self.require_progress(floor)
        self.end = floor.time + self.shortest
        ran_ahead = self.allowance == 0 and self.kernel.ctx.now > floor.time
        self.allowance = 0 if ran_ahead else MOST_EVENTS_PER_WINDOW
