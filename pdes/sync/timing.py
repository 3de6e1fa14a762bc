"""Where a rank's time goes. Each lap goes to one phase, so the phases add up to the whole."""

import math
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from pdes.kernel.native.kernel import Kernel
from pdes.kernel.native.vector import Vector
from pdes.model.structs.memory import Pointer, Struct, cold, cycles, inline

PHASES = ("work", "communication", "waiting", "gvt")
WORK, COMMUNICATION, WAITING, GVT = range(len(PHASES))
MAX_SPANS = 200_000
_CALIBRATION_NANOSECONDS, _CALIBRATION_ERROR, _MAX_TRIES = 300_000, 0.001, 100


@cache
def trusts_cycles() -> bool:
    """Say whether Linux itself keeps time by the time-stamp counter, on all cores alike."""
    with suppress(OSError):
        source = Path("/sys/devices/system/clocksource/clocksource0/current_clocksource")
        return source.read_text().strip() == "tsc"
    return False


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
    counts_cycles: bool  # Where it can be trusted, that takes under half the system clock's time.
    seconds_per_tick: float
    origin: int
    mark: float  # Seconds from the start to the last lap.
    seconds: Pointer[float]
    keeps_spans: bool
    spans: Vector[Span]

    @inline
    def _ticks(self, kernel: Kernel) -> int:
        return cycles() if self.counts_cycles else kernel.nanoseconds()

    def start(self, kernel: Kernel) -> None:
        self.seconds_per_tick, uncertainty, tries = 1e-9, math.inf, 0
        while self.counts_cycles and uncertainty > _CALIBRATION_ERROR and tries < _MAX_TRIES:
            # The system's clock is read on both sides of each count, to see an interruption.
            first, began, second = kernel.nanoseconds(), cycles(), kernel.nanoseconds()
            third = second
            while third - second < _CALIBRATION_NANOSECONDS:
                third = kernel.nanoseconds()
            ended, fourth = cycles(), kernel.nanoseconds()
            uncertainty, tries = (second - first + fourth - third) / (third - second), tries + 1
            self.seconds_per_tick = 0.5e-9 * (third + fourth - first - second) / (ended - began)
        self.origin = self._ticks(kernel)

    @inline
    def lap(self, kernel: Kernel, phase: int) -> float:
        """Charge the time since the last lap, and return it."""
        if self.is_virtual:
            now = self.virtual.read(kernel)
        else:
            now = (self._ticks(kernel) - self.origin) * self.seconds_per_tick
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
