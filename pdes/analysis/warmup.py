"""Where a series settles, and whether it does.

MSER (White, 1997) drops the prefix that leaves the smallest naive standard error: dropping
values costs sample size, which pays only while those values are biased.
"""

import numpy as np
from numpy.typing import NDArray

from pdes.analysis.intervals import Moments

Floats = NDArray[np.float64]

# Sums of a constant differ by about this much, which is neither variance nor a trend.
ROUNDING = 1e-9


def mser(sums: Floats, weights: Floats, most: float = 0.5) -> int:
    """Return how many leading (sum, weight) batches to drop, up to the share `most` of them."""

    def tails(values: Floats) -> Floats:
        return np.cumsum(values[::-1])[::-1][: limit + 1]

    half, limit = len(sums) // 2, int(len(sums) * most)
    if not weights[limit:].any():
        return limit
    half = half if weights[half:].any() else limit
    # Centre first: squares of a large mean would swallow a small variance.
    centred = sums - weights * (sums[half:].sum() / weights[half:].sum())
    centred[np.abs(centred) <= ROUNDING * np.abs(sums)] = 0
    weight = tails(weights)
    mean = tails(centred) / weight
    squares = tails(centred**2) - 2 * mean * tails(centred * weights) + mean**2 * tails(weights**2)
    return int(np.argmin(squares / weight**2))


def lag_one(values: Floats) -> float:
    """Return the correlation of each value with the next; 0 for a constant series."""
    centred = values - values.mean()
    squares = float((centred**2).sum())
    return float((centred[:-1] * centred[1:]).sum()) / squares if squares else 0.0


def direction(means: Floats) -> str | None:
    """Return "rising" or "falling" if every value goes on from the last, and otherwise None."""
    steps = np.diff(means)
    least = ROUNDING * np.abs(means[1:])
    return "rising" if (steps > least).all() else "falling" if (steps < -least).all() else None


def drift(profiles: Floats) -> str | None:
    """Return the direction in which replications drift to their end, if they clearly do.

    A row holds one replication's means over successive windows. Their average has to move one
    way throughout, and the second half has to move by more than chance explains.
    """
    complete = profiles[np.isfinite(profiles).all(axis=1)]
    if len(complete) < 2:
        return None
    late = complete[:, -1] - complete[:, complete.shape[1] // 2]
    if Moments(late.tolist()).estimate(0.99).covers(0.0):
        return None
    return direction(complete.mean(axis=0))


def start_up_bias(totals: Floats, chance: float) -> tuple[int, float] | None:
    """Return how many leading stretches of the replications clearly bias their mean, and by what.

    `totals[run, edge]` is the sum and weight up to an edge, the last being the run's end. Each
    other edge is tried as a warm-up, and noise alone gives a finding with about this `chance`.
    """

    def ratio(parts: Floats) -> tuple[float, Floats]:
        sums, weights = parts.T
        mean = float(sums.sum() / weights.sum())
        return mean, (sums - mean * weights) / weights.mean()

    whole, edges, found = totals[:, -1], totals.shape[1] - 1, None
    for edge in range(edges):
        rest = whole - totals[:, edge]
        if len(rest) < 2 or not rest[:, 1].any():
            break
        (mean, residuals), (later, later_residuals) = ratio(whole), ratio(rest)
        noise = Moments((residuals - later_residuals).tolist()).adjusted(1 - chance / edges)[1]
        least = max(noise or 0.0, ROUNDING * abs(mean), 1.1 * abs(found[1]) if found else 0.0)
        if abs(mean - later) > least:
            found = edge + 1, mean - later
    return found
