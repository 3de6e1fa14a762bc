"""Where a rank's wall time goes. Each lap goes to one account, so they add up to the whole."""

from collections.abc import Callable

PHASES = ("work", "communication", "waiting", "gvt")
WORK, COMMUNICATION, WAITING, GVT = range(len(PHASES))
MAX_SPANS = 200_000


class PhaseTimer:
    def __init__(self, clock: Callable[[], float], keep_spans: bool) -> None:
        self.clock = clock
        self.seconds = [0.0] * len(PHASES)
        self.spans: list[tuple[int, float]] | None = [] if keep_spans else None
        self.began = self.mark = clock()

    def lap(self, phase: int) -> float:
        """Charge the time since the last lap, and return it."""
        now = self.clock()
        elapsed, self.mark = now - self.mark, now
        self.seconds[phase] += elapsed
        if self.spans is not None and len(self.spans) < MAX_SPANS:
            if self.spans and self.spans[-1][0] == phase:
                self.spans.pop()
            self.spans.append((phase, now - self.began))
        return elapsed
