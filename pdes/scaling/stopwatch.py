"""The cost of each thing that a rank does, from two ranks in this process.

They run for a moment over a network that costs nothing. Each step is timed and its operations are
counted, and a regression gives the cost of each.
"""

import random
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from pdes.model.model import Model
from pdes.runtime.options import RunOptions
from pdes.runtime.simulation import Simulation
from pdes.sync.gvt import REPORT
from pdes.sync.transports.in_process import OneProcess
from pdes.sync.transports.protocol import HEADER, Accept, Rates, Ring, Steps

T = TypeVar("T")

_MAX_STEPS = 50_000
_INTERRUPTION_SECONDS = 30e-6
_ENOUGH = 100  # Times that something must be done for its cost to be told.
_NOMINAL = Rates(1e-7, 1e-7, 0.0)
_NOMINAL_STEP = 2e-6


class OutOfTimeError(Exception):
    """Ends a simulation of which enough has been seen, or which is too slow to go on with."""


class Operations(NamedTuple):
    """Counts of what a rank has done, or else the seconds for doing each once."""

    steps: float
    slices: float  # Steps that ran events.
    sends: float
    receives: float
    # The rest depend on the model.
    events: float
    saved: float
    fossils: float  # Saved states that were later dropped.
    undone: float
    remote_events: float  # Taken in. Sending one is much like scheduling one.


_FIXED = Operations._fields.index("events")


class _FreeEnd:
    """A transport with no delay. Its virtual clock serves only the synchronisers' own tuning."""

    is_crowded, lacks_room, now, awaits_gvt = False, False, 0.0, 0
    rates: Rates | None = _NOMINAL

    def __init__(self, world: "_Stopwatch", kernel: Any) -> None:
        self.world, self.kernel = world, kernel
        self.rings: dict[int, tuple[Ring, Ring]] = {}
        self.inbox: list[bytes] = []
        self.steps = self.slices = self.sends = self.receives = self.bytes = 0
        self.began = self.spent = 0.0
        self.log: list[tuple[float, ...]] = [(0.0,) * (1 + len(Operations._fields))]
        self.executed = 0

    def send(self, to: int, batch: bytes) -> None:
        self.sends += 1
        self.world.ends[to].inbox.append(batch)

    def receive(self, accept: Accept) -> bool:
        if not self.inbox:
            return False
        for batch in self.inbox:
            accept(batch)
        stopped = time.perf_counter()
        self.receives += len(self.inbox)
        for size, _, flags, _ in map(HEADER.unpack_from, self.inbox):
            self.bytes += (size - HEADER.size) * (flags != REPORT)
        self.inbox.clear()
        self.note(stopped)  # Apart from the rest of the step, whose events grow with what has come.
        return True

    def note(self, stopped: float) -> None:
        """Log the totals so far, with the clock stopped."""
        self.spent += stopped - self.began
        kernel = self.kernel
        executed, saved = kernel.executed, kernel.undo_log.begun
        self.slices += executed > self.executed
        self.executed = executed
        fossils = kernel.committed - (executed - saved) if kernel.optimistic else 0
        own = executed, saved, fossils, kernel.undone, self.bytes
        self.log.append((self.spent, self.steps, self.slices, self.sends, self.receives, *own))
        self.began = time.perf_counter()


class _Stopwatch(OneProcess):
    """A world that times each step. It picks ranks at random, so that some steps find no work."""

    size, local = 2, (0, 1)

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.ends: dict[int, _FreeEnd] = {}
        self.random = random.Random(0)
        self.kernels: list[Any] = []

    def connect(self, peers: Sequence[Sequence[int]], shared_memory: bool) -> list[_FreeEnd]:
        self.ends = {rank: _FreeEnd(self, kernel) for rank, kernel in enumerate(self.kernels)}
        return list(self.ends.values())

    def run(self, steps: Sequence[Steps[T]]) -> T:
        running, values = list(self.local), []
        while running:
            rank = self.random.choice(running)
            end, step = self.ends[rank], steps[rank].__next__
            end.began = time.perf_counter()
            try:
                step()
            except StopIteration as finished:
                values.append(finished.value)
                running.remove(rank)
            end.steps += 1
            end.note(time.perf_counter())
            end.now += _NOMINAL_STEP
            if end.spent * self.size > self.seconds or end.steps * self.size > _MAX_STEPS:
                raise OutOfTimeError
        return values[0]  # type: ignore[no-any-return]

    def close(self) -> None:
        """Nothing is held."""


def timed_steps(model: Model, keywords: Mapping[str, Any], seconds: float) -> NDArray[Any]:
    """Return a row for each step: its seconds, and then its operations."""
    world = _Stopwatch(seconds)
    simulation = Simulation(model, RunOptions(**keywords), world, lambda channel, message: None)
    world.kernels = [rank.kernel for rank in simulation.ranks]
    try:
        with suppress(OutOfTimeError):
            simulation.advance(np.inf)
        remote_events = sum(kernel.channels.events_sent for kernel in world.kernels)
    finally:
        simulation.close()
    ends = world.ends.values()
    # The first steps find the model empty and its memory untouched.
    steps = np.concatenate([np.diff(end.log[len(end.log) // 4 :], axis=0) for end in ends])
    steps[:, -1] *= remote_events / max(1, sum(end.bytes for end in ends))
    return steps


def fit_costs(seconds: NDArray[Any], counts: NDArray[Any], known: Any = 0.0) -> NDArray[Any]:
    """Fit costs of 0 or more, leaving out the steps that the system interrupted.

    Errors are relative, so that the short steps settle the small costs. At first they are relative
    to the step's own time, which an interruption hardly moves, and then to the fitted time.
    `known` is the part of each step's time that needs no fit.
    """
    from scipy.optimize import nnls

    scale, kept = seconds + 1e-9, np.ones(len(seconds), bool)
    for _ in range(5):
        rows = counts[kept] / scale[kept, None]
        norms = np.linalg.norm(rows, axis=0) + 1e-300
        costs: NDArray[Any] = nnls(rows / norms, ((seconds - known) / scale)[kept])[0] / norms
        fitted = counts @ costs + known
        scale, kept = fitted + 1e-7, seconds < 4 * fitted + _INTERRUPTION_SECONDS
    return costs


def cost_of_operations(steps: NDArray[Any], reference: Operations | None = None) -> Operations:
    """Fit the costs of some timed steps.

    Args:
        steps: As from `timed_steps`.
        reference: Costs from a model with few events in a step. They stand for those that no model
            changes, which long steps would hide, and for what these steps hardly ever did.
    """
    seconds, counts = steps[:, 0], steps[:, 1:]
    if reference is None:
        return Operations(*fit_costs(seconds, counts).tolist())
    costs = np.array(reference)
    own = counts.sum(axis=0) >= _ENOUGH
    own[:_FIXED], own[_FIXED] = False, counts[:, _FIXED].any()
    costs[own] = fit_costs(seconds, counts[:, own], counts[:, ~own] @ costs[~own])
    return Operations(*costs.tolist())
