"""Looking at a whole run from outside, for a state that no one LP can see, such as a deadlock."""

import math
from copy import deepcopy
from typing import Any, NamedTuple, Protocol

from pdes.errors import RunError
from pdes.kernel.rank import Rank
from pdes.sync.transports.protocol import World

_EVENTS_BEFORE_A_LOOK = 10_000


class Finding(NamedTuple):
    """A state that never dissolves, so a look finds the same one whenever it is taken."""

    time: float  # at which it formed
    message: str


class Monitor(Protocol):
    """What a built-in model may have as its `_monitor`."""

    is_fatal: bool
    advice: str  # how to make it less than fatal
    metric: str  # gets the finding's time, unless it is fatal

    def observe(self, rank: Rank) -> Any:
        """Return what `judge` needs to know of one rank's committed state."""

    def judge(self, observations: list[Any], events: int | None) -> Finding | None:
        """`events` is given while only the model can end the run. If it never will, this raises."""


class Monitoring:
    """Looks each time that the events have doubled, so that looking costs next to nothing."""

    def __init__(self, monitor: Monitor | None, ranks: list[Rank], world: World) -> None:
        self.monitor, self._ranks, self._world = deepcopy(monitor), ranks, world
        self.is_endless = False
        self.finding: Finding | None = None
        self.tolerates = monitor is not None and not monitor.is_fatal
        self._next_look = _EVENTS_BEFORE_A_LOOK if monitor else math.inf

    def is_due(self, events: int) -> bool:
        return events >= self._next_look and self.finding is None

    def look(self, events: int) -> None:
        """Raise `RunError` for a finding that is not tolerated. All ranks must be at one time."""
        if self.monitor is None:
            return
        self._next_look = 2 * events
        if self.finding is None:
            own = [self.monitor.observe(rank) for rank in self._ranks]
            self.finding = self.monitor.judge(
                self._world.gather(own), events if self.is_endless else None
            )
        if self.finding is not None and not self.tolerates:
            advice = f" {self.monitor.advice}" if self.monitor.is_fatal else ""
            raise RunError(self.finding.message + advice)

    def report(self, metrics: dict[str, Any], warnings: list[str]) -> None:
        if self.monitor is not None and self.tolerates:
            metrics[self.monitor.metric] = self.finding.time if self.finding else None
            warnings += [self.finding.message] if self.finding else []
