"""Whether the level of a series changes along it, as gaps do when the rate of arrival varies.

The test is by permutation, so it assumes no distribution: gaps that are merely irregular, or far
from exponential, do not set it off.
"""

from collections.abc import Sequence

import numpy as np

from pdes.analysis.warmup import Floats

FALSE_ALARMS = 0.02
_PERMUTATIONS = 499
_MAX_BLOCKS = 2000
_SHORTEST_WINDOW = 8
_HARMONICS = np.arange(1, 4)


def level_changes(
    values: Floats, begins: Floats | None = None, periods: Sequence[float] = ()
) -> bool:
    """Say whether values that are not negative differ from a random order in their local means.

    Gaps that `begins` places on a clock are also tested for a cycle of each of the `periods`.
    """
    if len(values) < 3 * _SHORTEST_WINDOW:
        return False
    size = -(-len(values) // _MAX_BLOCKS)
    count = len(values) // size
    blocks = values[: count * size].reshape(count, size).sum(axis=1)
    if blocks.min() == blocks.max():
        return False
    blocks = blocks / blocks.mean()
    rng = np.random.default_rng(0)  # the same file always gets the same verdict
    orders = np.vstack([blocks, rng.permuted(np.tile(blocks, (_PERMUTATIONS, 1)), axis=1)])
    counts = _counts(orders)
    scores = [*_window_scores(orders), *_window_scores(counts), _strongest_cycle(counts)]
    for period in periods if begins is not None else ():
        assert begins is not None
        phases = 2 * np.pi * np.outer(begins[: count * size : size] / period, _HARMONICS)
        waves = np.hstack([np.cos(phases), np.sin(phases)])
        scores.append(np.sqrt((((orders - 1) @ waves) ** 2).sum(axis=1)))
    table = np.array(scores)
    spread = np.maximum(table.std(axis=1, keepdims=True), 1e-9)
    worst = ((table - table.mean(axis=1, keepdims=True)) / spread).max(axis=0)
    return bool((worst >= worst[0] - 1e-9).mean() <= FALSE_ALARMS)


def _counts(orders: Floats) -> Floats:
    """Return the arrivals in each stretch of one mean gap. Peaks show better in them."""
    rows, length = orders.shape
    cells = np.minimum(orders.cumsum(axis=1).astype(np.int64), length - 1)
    cells += length * np.arange(rows)[:, None]
    return np.bincount(cells.ravel(), minlength=orders.size).reshape(rows, -1).astype(np.float64)


def _strongest_cycle(counts: Floats) -> Floats:
    """Return the periodogram's peak, less a charge for the longer cycles that were tried first."""
    length = counts.shape[1]
    waves = np.fft.rfft(counts - 1, 2 * length)[:, 1 : 2 * length // _SHORTEST_WINDOW + 1]
    power = np.abs(waves) ** 2
    charged = power / max(power.mean(), 1e-9) - np.log(np.arange(1, power.shape[1] + 1))
    peaks: Floats = np.sqrt(np.maximum(charged.max(axis=1), 0))
    return peaks


def _window_scores(orders: Floats) -> list[Floats]:
    """For windows of each width: how far their means are from 1, by Poisson's deviance."""
    sums = np.pad(orders.cumsum(axis=1), ((0, 0), (1, 0)))
    scores, width = [], _SHORTEST_WINDOW
    while 2 * width <= orders.shape[1]:
        means = (sums[:, width:] - sums[:, :-width])[:, :: width // 4] / width + 1e-3
        scores.append(np.sqrt(np.maximum(means * np.log(means) - means + 1, 0).mean(axis=1)))
        width *= 2
    return scores
