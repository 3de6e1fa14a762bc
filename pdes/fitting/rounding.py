"""The step to which observations were rounded, even after they were subtracted or converted."""

import math
from collections.abc import Iterator

import numpy as np

from pdes.analysis.warmup import Floats

_MAX_DECIMALS = 6
_MAX_LEVELS = 2000  # of the distinct values, enough to prove a step
_CHANCE = 1e-5  # that unrounded values lie as near to a grid as is asked
# Seconds, minutes and hours in a larger unit, as a spreadsheet prints them with a few decimals.
_CLOCK_STEPS = [n / per for per in (24, 60, 1440, 3600, 86400) for n in (1, 5, 10)]


def resolution(values: Floats) -> float:
    """Return the step to which the values were rounded, or 0 if they were not."""
    return on_grid(values)[1]


def on_grid(values: Floats) -> tuple[Floats, float]:
    """Return the values without the noise of arithmetic, and their step; 0 if there is none."""
    levels = np.unique(values)
    decimal = _decimal_step(levels)
    if decimal:
        values = np.round(values, _MAX_DECIMALS)
        levels = np.unique(values)
    first, spans = float(levels[0]), levels - levels[0]
    for guess in sorted(_guesses(spans[:_MAX_LEVELS]), reverse=True):
        if guess > 1.2 * decimal and (step := _refined(spans, guess, decimal, len(values))):
            if abs(first / step - round(first / step)) * step <= decimal / 2 + 1e-6 * step:
                first = step * round(first / step)
            return first + step * np.round((values - first) / step), step
    return (decimal * np.round(values / decimal) if decimal else values), decimal


def _decimal_step(levels: Floats) -> float:
    for decimals in range(_MAX_DECIMALS + 1):
        scaled = levels * 10**decimals
        whole = np.round(scaled)
        # The difference of two large clock times is off by far more than its own last bit.
        noise = 1e-14 * np.abs(scaled) + (1e-3 if len(levels) > 3 else 0)
        if np.abs(scaled).max() < 1e11 and (np.abs(scaled - whole) <= noise).all() and whole.any():
            return float(np.gcd.reduce(whole.astype(np.int64))) / 10.0**decimals
    return 0.0


def _guesses(spans: Floats) -> Iterator[float]:
    """A step divides the least distance between two values that differ by more than noise."""
    gaps = np.diff(spans)
    if len(gaps := gaps[gaps > 1e-6 * spans[-1] / len(spans)]):
        nearest = gaps[gaps < 1.5 * gaps.min()].mean()
        yield from (float(nearest) / parts for parts in range(1, 7))
        yield from (step for step in _CLOCK_STEPS if step < 2 * nearest)


def _refined(spans: Floats, step: float, decimal: float, count: int) -> float:
    """Return the step near a guess on which all values lie, or 0 if they could by chance."""
    if step not in _CLOCK_STEPS:
        reach = 4 * step
        while reach < 4 * spans[-1]:  # a guess that is slightly off miscounts the far values
            near = spans[spans <= reach]
            if (cells := np.round(near / step)).any():
                step = float(near @ cells / (cells @ cells))
            reach *= 2
    cells = np.round(spans / step)
    spread = float(np.ptp(spans - step * cells))
    if spread > max(1.5 * decimal, 1e-3 * step):
        return 0.0
    chance = min(max(spread, decimal, 1e-16 * step) / step, 1.0)
    used = len(np.unique(cells))
    if decimal and used < len(spans):  # it would merge values that were written as different
        return 0.0
    # Where the values fill a range of cells, each repeat could also have fallen between them.
    trials = count if decimal and used >= max(5, cells[-1] / 4) else used - 2
    if trials * math.log(chance) > math.log(_CHANCE):
        return 0.0
    return round(step / decimal) * decimal if decimal and spread < 1e-6 * decimal else step
