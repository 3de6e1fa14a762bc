"""Where a rank's time goes. Each lap goes to one phase, so the phases add up to the whole."""

from typing import NamedTuple

from pdes.kernel.native.kernel import Kernel
from pdes.kernel.native.vector import Vector
from pdes.model.structs.memory import Pointer, Struct, cold, inline

PHASES = ("work", "communication", "waiting", "gvt")
WORK, COMMUNICATION, WAITING, GVT = range(len(PHASES))
MAX_SPANS = 200_000


class Span(NamedTuple):
    phase: int
    end: float  # Seconds from the start.


class Timing(NamedTuple):
    """A rank's seconds so far, in the order of `PHASES`."""

    seconds: list[float]
    spans: list[Span]


class VirtualClock(Struct):
    """Runs by what the kernel does. The in-process transport adds the time of all else."""

    now: float
    per_event: float
    per_undo: float
    per_remote_event: float
    charged: float

    @cold
    def read(self, kernel: Kernel) -> float:
        cost = kernel.executed * self.per_event + kernel.undone * self.per_undo
        cost += kernel.channels.events_sent * self.per_remote_event
        self.now += cost - self.charged
        self.charged = cost
        return self.now


class PhaseTimer(Struct):
    is_virtual: bool
    virtual: VirtualClock
    origin: int  # The system's clock at the start, in nanoseconds.
    mark: float  # Seconds from the start to the last lap.
    seconds: Pointer[float]
    keeps_spans: bool
    spans: Vector[Span]

    @inline
    def lap(self, kernel: Kernel, phase: int) -> float:
        """Charge the time since the last lap, and return it."""
        real = not self.is_virtual
        now = (kernel.nanoseconds() - self.origin) * 1e-9 if real else self.virtual.read(kernel)
        elapsed, self.mark = now - self.mark, now
        self.seconds[phase] += elapsed
        if self.keeps_spans:
            self._keep(phase)
        return elapsed

    @cold
    def _keep(self, phase: int) -> None:
        spans = self.spans
        if spans.size < MAX_SPANS:
            spans.size -= spans.size > 0 and spans.items[spans.size - 1].phase == phase
            spans.append(Span(phase, self.mark))
