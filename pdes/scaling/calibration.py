"""The cost of each thing that a rank does, for one model and one synchroniser on this machine.

The model runs for a moment on a few ranks in this process, over a network that costs nothing. Each
step is timed, and its deeds counted. A regression gives the cost of each deed, and MPI's share is
then added. No timed run over MPI takes part, so those can be used to check the result.
"""

import random
import time
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from pdes.model.model import Model
from pdes.runtime.options import RunOptions
from pdes.runtime.simulation import Simulation
from pdes.scaling.ping_pong import Network
from pdes.sync.gvt import REPORT, Gvt, combine
from pdes.sync.transports.in_process import Costs, OneProcess
from pdes.sync.transports.protocol import Accept, Steps

T = TypeVar("T")

# On two ranks alone, events go with remote events and steps with sends, and cannot be told apart.
_RANKS_AND_SECONDS = ((1, 0.15), (2, 0.3), (16, 0.15))
_MAX_STEPS = 100_000
_INTERRUPTION_SECONDS = 30e-6
_REPORTS_TIMED = 1000


class OutOfTimeError(Exception):
    """Ends a simulation of which enough has been seen, or which is too slow to go on with."""


class _Operations(NamedTuple):
    """Counts of what a rank has done, or else the cost of doing each once."""

    steps: float
    events: float
    undone: float
    committed: float
    remote_events: float
    bytes_received: float
    sends: float
    receives: float
    reports: float
    outcomes: float


class _FreeEnd:
    """A transport with no delay. Its clock runs only while its rank does."""

    def __init__(self, world: "_Stopwatch", kernel: Any) -> None:
        self.world, self.kernel = world, kernel
        self.inbox: deque[bytes] = deque()
        self.spent, self.offset = 0.0, time.perf_counter()
        self.steps = self.sends = self.receives = self.bytes = self.reports = self.outcomes = 0

    def clock(self) -> float:
        return time.perf_counter() - self.offset

    def send(self, to: int, batch: bytes) -> None:
        self.sends += 1
        self.world.ends[to].inbox.append(batch)

    def receive(self, accept: Accept) -> bool:
        heard = bool(self.inbox)
        while self.inbox:
            self.receives += 1
            self.bytes += len(self.inbox[0])
            accept(self.inbox.popleft())
        return heard

    def report(self, report: bytes) -> None:
        self.reports += 1
        self.world.reports.append(report)

    def reduced(self) -> tuple[Gvt | None] | None:
        if self.world.rounds < self.reports:
            return None
        self.outcomes += 1
        return (self.world.outcome,)

    def operations(self) -> _Operations:
        kernel = self.kernel
        own = kernel.executed, kernel.undone, kernel.committed, kernel.channels.events_sent
        network = self.bytes, self.sends, self.receives, self.reports, self.outcomes
        return _Operations(self.steps, *own, *network)


class _Stopwatch(OneProcess):
    """A world that times each step. It picks ranks at random, so that some steps find no work."""

    def __init__(self, size: int, seconds: float) -> None:
        self.size, self.seconds = size, seconds
        self.local: Sequence[int] = range(size)
        self.ends: dict[int, _FreeEnd] = {}
        self.reports: list[bytes] = []
        self.random, self.rounds = random.Random(0), 0
        self.outcome: Gvt | None = None
        self.logs: list[list[tuple[float, ...]]] = [[] for _ in range(size)]

    def transport(self, rank: int, kernel: Any, neighbours: Sequence[int]) -> _FreeEnd:
        self.ends[rank] = _FreeEnd(self, kernel)
        return self.ends[rank]

    def run(self, steps: Sequence[Steps[T]]) -> T:
        running, values, clock = list(self.local), [], time.perf_counter
        while running:
            rank = self.random.choice(running)
            end, step = self.ends[rank], steps[rank].__next__
            end.offset = clock() - end.spent
            try:
                step()
                spent = clock() - end.offset
            except StopIteration as finished:
                spent = end.clock()
                values.append(finished.value)
                running.remove(rank)
            self.seconds -= spent - end.spent
            end.spent, end.steps = spent, end.steps + 1
            self.logs[rank].append((spent, *end.operations()))
            if len(self.reports) == self.size:
                self.outcome = combine(map(REPORT.unpack, self.reports))
                self.rounds, self.reports = self.rounds + 1, []
            if self.seconds < 0 or end.steps * self.size > _MAX_STEPS:
                raise OutOfTimeError
        return values[0]  # type: ignore[no-any-return]

    def close(self) -> None:
        self.ends.clear()


def _timed_steps(model: Model, options: RunOptions, ranks: int, seconds: float) -> NDArray[Any]:
    """Return a row for each step: its seconds, and then its deeds."""
    world = _Stopwatch(ranks, seconds)
    simulation = Simulation(model, options, world, lambda channel, message: None)
    try:
        with suppress(OutOfTimeError):
            simulation.advance(np.inf)
    finally:
        simulation.close()
    # The first steps find the model empty and its memory untouched.
    return np.concatenate([np.diff(log[len(log) // 4 :], axis=0) for log in world.logs if log])


def fit_costs(seconds: NDArray[Any], counts: NDArray[Any]) -> NDArray[Any]:
    """Fit costs of 0 or more, leaving out the steps that the system interrupted.

    Errors are relative, so that the short steps settle the small costs. At first they are relative
    to the step's own time, which an interruption hardly moves, and then to the fitted time.
    """
    from scipy.optimize import nnls

    scale, kept = seconds + 1e-9, np.ones(len(seconds), bool)
    for _ in range(5):
        rows = counts[kept] / scale[kept, None]
        norms = np.linalg.norm(rows, axis=0) + 1e-300
        costs: NDArray[Any] = nnls(rows / norms, (seconds / scale)[kept])[0] / norms
        fitted = counts @ costs
        scale, kept = fitted + 1e-7, seconds < 4 * fitted + _INTERRUPTION_SECONDS
    return costs


def _seconds_to_combine() -> float:
    reports, times = bytes(REPORT.size * _REPORTS_TIMED), []
    for _ in range(5):
        began = time.perf_counter()
        combine(REPORT.iter_unpack(reports))
        times.append(time.perf_counter() - began)
    return min(times) / _REPORTS_TIMED


def calibrate(model: Model, keywords: Mapping[str, Any], network: Network) -> Costs:
    """Return the costs of running a model with these keywords of `pdes.run`."""
    options = RunOptions(**keywords)
    steps = np.concatenate([_timed_steps(model, options, *each) for each in _RANKS_AND_SECONDS])
    cost = _Operations(*fit_costs(steps[:, 0], steps[:, 1:]).tolist())
    total = _Operations(*steps[:, 1:].sum(axis=0).tolist())
    unpacking = cost.bytes_received * total.bytes_received / max(1, total.remote_events)
    # An event is committed or undone, never both.
    return Costs(
        event=cost.events + cost.committed,
        undo=max(0.0, cost.undone - cost.committed),
        step=cost.steps + network.poll,
        send=cost.sends + network.send,
        receive=cost.receives + network.receive,
        report=cost.reports + cost.outcomes + network.report,
        combine=_seconds_to_combine(),
        remote_event=cost.remote_events + unpacking,
        latency=network.latency,
        bandwidth=network.bandwidth,
        erratic=False,
    )
