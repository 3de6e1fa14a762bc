"""How a run would go on ranks that are not there: the real synchronisers, on virtual clocks.

One process does the work of every rank, so it seldom has time for the whole run. It covers ever
longer stretches of it, and the last that it completes stands for the whole.
"""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from pdes.errors import InputError
from pdes.model.model import Model
from pdes.runtime.options import RunOptions
from pdes.runtime.results import engine_stats
from pdes.runtime.simulation import Simulation
from pdes.scaling.stopwatch import OutOfTimeError
from pdes.sync import is_optimistic
from pdes.sync.transports.in_process import Costs, InProcess

EngineStats = dict[str, Any]

MAX_RANKS = 1024
MAX_LPS_TIMES_RANKS = 2**28
"""Unless the partition is by blocks, each rank keeps 8 bytes for every LP of the model."""
_MIN_EVENTS_PER_RANK, _MIN_LOOKAHEADS = 8, 2
_PILOT_SHARE, _GROWTH = 0.2, 8
_NUDGES = (1.0, 0.995, 1.005)
_NOT_SUMS = ("lps", "longest_rollback", "peak_memory")


class _WithDeadline(InProcess):
    deadline = math.inf

    def stretch(self) -> float:
        # Every busy step and every message comes through here.
        if time.monotonic() > self.deadline:
            raise OutOfTimeError
        return 1.0


def _stats_by_rank(simulation: Simulation) -> list[EngineStats]:
    each = zip(simulation.ranks, simulation.sync.steppers, strict=True)
    return [engine_stats.rank_stats(*own, virtual=True) for own in each]


def _since(before: EngineStats, after: EngineStats) -> EngineStats:
    def change(name: str) -> Any:
        if isinstance(after[name], dict):
            return _since(before[name], after[name])
        return after[name] if name in _NOT_SUMS else after[name] - before[name]

    return {name: change(name) for name in after}


def _last_stretch(
    simulation: Simulation, events: int, end: float, deadline: float
) -> list[EngineStats] | None:
    """Return the statistics of the whole run, or of the last stretch long enough to tell."""
    fewest = _MIN_EVENTS_PER_RANK * simulation.world.size
    lookahead = simulation.sync.cut.shortest
    shortest = _MIN_LOOKAHEADS * lookahead if lookahead < math.inf else 0.0
    began, found = time.monotonic(), None
    stretch = max(shortest, end * fewest / events)
    with suppress(OutOfTimeError):
        simulation.advance(0.0)
        before = _stats_by_rank(simulation)
        while 0 < stretch < end and simulation.advance(stretch):
            # The end of a stretch costs rounds of GVT that no real run has, so there should be few.
            after, now = _stats_by_rank(simulation), time.monotonic()
            stretch *= _GROWTH if 2 * _GROWTH * (now - began) < deadline - now else 2
            change = list(map(_since, before, after))
            if sum(rank["events"] for rank in change) >= fewest:
                found = change
            before = after
        simulation.advance(math.inf)
        return _stats_by_rank(simulation)
    return found


def _share_saved(pilot: Simulation) -> float:
    """Return the share of events that get an undo record, which grows with the latency."""
    with suppress(OutOfTimeError):
        pilot.advance(math.inf)
    kernels = [rank.kernel for rank in pilot.ranks]
    executed: int = sum(kernel.executed for kernel in kernels)
    return sum(int(kernel.undo_log.begun) for kernel in kernels) / max(1, executed)


@contextmanager
def _simulated(
    model: Model, keywords: Mapping[str, Any], costs: Costs, ranks: int, seconds: float
) -> Iterator[Simulation]:
    world = _WithDeadline(ranks, costs)
    simulation = Simulation(model, RunOptions(**keywords), world, lambda channel, message: None)
    try:
        world.deadline = time.monotonic() + seconds
        yield simulation
    finally:
        simulation.close()


def predict(
    model: Model,
    keywords: Mapping[str, Any],
    costs: Costs,
    *,
    ranks: int,
    events: int,
    end: float,
    seconds: float,
) -> EngineStats:
    """Return a result's `engine` for as much of the run as `seconds` of this process can cover."""
    if model._size * ranks > MAX_LPS_TIMES_RANKS:
        raise InputError(f"LPs times ranks can be at most {MAX_LPS_TIMES_RANKS:,}.")
    allowed = seconds
    if costs.saved > 0:
        with _simulated(model, keywords, costs, ranks, seconds * _PILOT_SHARE) as pilot:
            costs = replace(costs, event=costs.event + costs.saved * _share_saved(pilot))
        seconds *= 1 - _PILOT_SHARE
    # Time Warp tunes itself chaotically: the least change of costs can move its speed by a quarter.
    factors = _NUDGES if is_optimistic(keywords["sync"]) else _NUDGES[:1]
    found, spent = [], 0.0
    for factor in factors:
        nudged = replace(costs, event=costs.event * factor)
        with _simulated(model, keywords, nudged, ranks, seconds - spent) as simulation:
            began = time.monotonic()
            by_rank = _last_stretch(simulation, events, end, began + seconds - spent)
            spent += time.monotonic() - began
        if by_rank is not None:
            found.append(engine_stats.engine_stats_of(simulation.sync.description(), by_rank, 0))
        if spent > seconds * len(found) / (len(found) + 1):  # No time for another.
            break
    if not found:
        raise InputError(
            f"Too little of the run was simulated in {allowed:g} s. Raise predict_seconds "
            "(--predict-seconds)."
        )
    return sorted(found, key=lambda engine: engine["events_per_second"])[len(found) // 2]
