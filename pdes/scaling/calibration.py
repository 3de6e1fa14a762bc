"""The cost of each thing that a rank does, for one model and one synchroniser on this machine.

The model runs for a moment on a few ranks in this process, over a network that costs nothing. Each
step is timed, and its operations counted. A regression gives the cost of each, and MPI's share is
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
from pdes.sync.transports.in_process import Costs, OneProcess
from pdes.sync.transports.protocol import Accept, Rates, Ring, Steps

T = TypeVar("T")

# On two ranks alone, events go with remote events and steps with sends, and cannot be told apart.
_RANKS_AND_SECONDS = ((1, 0.15), (2, 0.3), (16, 0.15))
_MAX_STEPS = 100_000
_INTERRUPTION_SECONDS = 30e-6
_NOMINAL = Rates(1e-7, 1e-7, 0.0)
_NOMINAL_STEP = 2e-6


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


class _FreeEnd:
    """A transport with no delay. Its virtual clock serves only the synchronisers' own tuning."""

    is_crowded, lacks_room, now, awaits_gvt = False, False, 0.0, 0
    rates: Rates | None = _NOMINAL

    def __init__(self, world: "_Stopwatch", kernel: Any) -> None:
        self.world, self.kernel = world, kernel
        self.rings: dict[int, tuple[Ring, Ring]] = {}
        self.inbox: deque[bytes] = deque()
        self.spent = 0.0
        self.steps = self.sends = self.receives = self.bytes = 0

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

    def operations(self) -> _Operations:
        kernel = self.kernel
        own = kernel.executed, kernel.undone, kernel.committed, kernel.channels.events_sent
        network = self.bytes, self.sends, self.receives
        return _Operations(self.steps, *own, *network)


class _Stopwatch(OneProcess):
    """A world that times each step. It picks ranks at random, so that some steps find no work."""

    def __init__(self, size: int, seconds: float) -> None:
        self.size, self.seconds = size, seconds
        self.local: Sequence[int] = range(size)
        self.ends: dict[int, _FreeEnd] = {}
        self.random = random.Random(0)
        self.kernels: list[Any] = []
        self.logs: list[list[tuple[float, ...]]] = [[] for _ in range(size)]

    def connect(self, peers: Sequence[Sequence[int]], shared_memory: bool) -> list[_FreeEnd]:
        self.ends = {rank: _FreeEnd(self, kernel) for rank, kernel in enumerate(self.kernels)}
        return list(self.ends.values())

    def run(self, steps: Sequence[Steps[T]]) -> T:
        running, values, clock = list(self.local), [], time.perf_counter
        while running:
            rank = self.random.choice(running)
            end, step = self.ends[rank], steps[rank].__next__
            began = clock()
            try:
                step()
            except StopIteration as finished:
                values.append(finished.value)
                running.remove(rank)
            elapsed = clock() - began
            self.seconds -= elapsed
            end.spent, end.steps, end.now = (
                end.spent + elapsed,
                end.steps + 1,
                end.now + _NOMINAL_STEP,
            )
            self.logs[rank].append((end.spent, *end.operations()))
            if self.seconds < 0 or end.steps * self.size > _MAX_STEPS:
                raise OutOfTimeError
        return values[0]  # type: ignore[no-any-return]

    def close(self) -> None:
        self.ends.clear()


def _timed_steps(model: Model, options: RunOptions, ranks: int, seconds: float) -> NDArray[Any]:
    """Return a row for each step: its seconds, and then its operations."""
    world = _Stopwatch(ranks, seconds)
    simulation = Simulation(model, options, world, lambda channel, message: None)
    world.kernels = [rank.kernel for rank in simulation.ranks]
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
        remote_event=cost.remote_events + unpacking,
        latency=network.latency,
        bandwidth=network.bandwidth,
        erratic=False,
    )
