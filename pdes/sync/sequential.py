"""One rank, and so nothing to synchronise."""

import time

from pdes.compiler.views import view_at
from pdes.kernel import ticker_thread
from pdes.kernel.native.events import Event
from pdes.kernel.rank import Rank
from pdes.model.structs.shapes import struct_shape
from pdes.sync.exchange import LARGEST_SLICE, Counts
from pdes.sync.gvt import Gvt, gvt_at
from pdes.sync.stepper import PAUSE_SECONDS, Sampling
from pdes.sync.synchroniser import MAX_ROWS_HELD
from pdes.sync.timing import PHASES, WORK, Span, Timing
from pdes.sync.transports.protocol import Steps, Transport


class Sequential:
    """It stands in for a `Stepper`, and needs nothing compiled but the kernel."""

    def __init__(self, rank: Rank, transport: Transport, sampling: Sampling) -> None:
        self._kernel, self._rates, self._sampling = rank.kernel, transport.rates, sampling
        self._kernel.interrupt.address = ticker_thread.ADDRESS
        self._began = self._mark = time.perf_counter()

    def run(self, horizon: float, settles: bool = False) -> Steps[Gvt]:
        kernel, sampling = self._kernel, self._sampling
        deadline = time.perf_counter() + PAUSE_SECONDS
        while True:
            ticker_thread.rearm()
            kernel.run(min(horizon, sampling.due), LARGEST_SLICE)
            self._mark, upcoming = time.perf_counter(), kernel.upcoming
            if kernel.halt or upcoming >= horizon:
                break
            if self._mark > deadline or kernel.output.rows.size > MAX_ROWS_HELD or sampling.is_full:
                break
            if sampling.due <= upcoming:
                sampling.take()
            yield True
        lowest = kernel.halted_at if kernel.halt else view_at(Event, kernel.look_ahead())
        return gvt_at(lowest, kernel.halt, False)

    def counts(self) -> dict[str, int]:
        return dict.fromkeys((*struct_shape(Counts).fields, "control_messages"), 0)

    def timing(self) -> Timing:
        spent = (
            self._kernel.executed * self._rates.event if self._rates else self._mark - self._began
        )
        return Timing(
            [spent * (phase == WORK) for phase in range(len(PHASES))], [Span(WORK, spent)]
        )

    def close(self) -> None:
        """Nothing is held."""
