"""What a replication keeps besides its metrics: their course over time, and their sketches."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pdes.analysis.batches import window_means
from pdes.analysis.quantiles import Sketch, quantile_of
from pdes.analysis.warmup import Floats
from pdes.model.output_traits import OutputTraits

if TYPE_CHECKING:
    from pdes.runtime.results.result import Result
    from pdes.runtime.simulation import Simulation

# The first replications record their metrics in equal windows, to show a warm-up or a drift.
PROFILED_REPLICATIONS = 10
PROFILE_WINDOWS = 16
_PROFILED_METRICS = 64
# A bias matters in proportion to the replications, so many more of them have to show it.
START_UP_REPLICATIONS = 2000
_START_UP_SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2)

Advance = Callable[[float], object]


def followed_statistics(simulation: "Simulation", metrics: Sequence[str]) -> list[str]:
    """Return the statistics behind the named metrics; failing that, the model's first."""
    kinds = simulation.kinds
    named = (name if name in kinds else (quantile_of(name) or [name])[0] for name in metrics)
    return [name for name in dict.fromkeys(named) if name in kinds] or [*kinds][:_PROFILED_METRICS]


def totals_at(
    simulation: "Simulation",
    names: list[str],
    times: Sequence[float],
    advance: Advance | None = None,
) -> Floats:
    """Advance through some times. Return the sum and weight so far, by time and statistic."""
    totals = np.zeros((len(times), len(names), 2))
    for row, time in enumerate(times):
        (advance or simulation.advance)(time)
        totals[row] = np.reshape(simulation.totals(names), (-1, 2))
    return totals


def whole_cycles(span: float, cycle: float) -> int | None:
    """Return how many cycles a span holds, if that is a whole number."""
    count = round(span / cycle)
    return count if math.isclose(count * cycle, span) else None


def _start_up_edges(traits: OutputTraits, start: float, end: float) -> list[float]:
    """Return the warm-ups to try, and the end. None can be told from a scheduled change."""
    span, cycle = end - start, traits.cycle
    lengths = [share * span for share in _START_UP_SHARES]
    if cycle is not None:
        if not whole_cycles(span, cycle):
            return []
        lengths = [cycle * math.ceil(length / cycle) for length in lengths]
    edges = sorted({start + length for length in lengths if length < 0.99 * span})
    return [*edges, end] if edges and not start < traits.last_change else []


def profiled_run(
    simulation: "Simulation",
    metrics: Sequence[str],
    start: float,
    end: float,
    replication: int,
    advance: Advance | None = None,
) -> "tuple[Result, dict[str, Any]]":
    """Run to the end, noting the statistics' totals on the way. `advance` may note more."""
    names = followed_statistics(simulation, metrics)
    edges = _start_up_edges(simulation.model._traits, start, end)
    windows = np.linspace(start, end, PROFILE_WINDOWS + 1)[1:].tolist()
    windows *= replication < PROFILED_REPLICATIONS
    times = sorted({*edges, *windows})
    totals = totals_at(simulation, names, times, advance).swapaxes(0, 1)
    details: dict[str, Any] = {}
    if windows:
        head = {"by": "time", "start": start, "size": (end - start) / PROFILE_WINDOWS}
        gains = np.diff(totals[:, np.searchsorted(times, windows)], axis=1, prepend=0)
        details["metrics"] = {
            name: head | {"means": window_means(*each.T)}
            for name, each in zip(names, gains, strict=True)
        }
    if edges:
        kept = zip(names, totals[:, np.searchsorted(times, edges)], strict=True)
        finite = {name: each.tolist() for name, each in kept if np.isfinite(each).all()}
        details["start_up"] = {"edges": edges, "totals": finite}
    if advance is not None:
        advance(end)
    return simulation.finish(), details


def sketches_of(result: "Result") -> dict[str, str]:
    """Return the encoded sketch of each statistic that has quantiles."""
    return {name: Sketch.of(*each).encode() for name, each in result._sketches.items()}
