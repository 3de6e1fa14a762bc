"""Skewed and heavy-tailed output: how much to widen an interval, and when to distrust it.

A sample that has missed its share of large values has a low mean and a low variance together, so
Student's interval misses on the side of the long tail. Skart (Tafazzoli and Wilson, 2011) moves
that end out by a Cornish-Fisher term of about 0.75 times the skewness of the mean. The samples that
miss also understate their skewness, so the factors here are larger. They were tuned on queues;
`experiments/interval_battery.py` measures the result.

"Skewness" in this module is that of the mean: the values' own, over the root of their number. It
lies between -1 and 1, and nears 1 when one value outweighs the rest.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

# One outlier already widens an interval through the variance, so it counts for no more than this.
_MAX_TYPICAL = 0.4
SKEWNESS_LOOKS, _RECENT_LOOKS = 24, 8
_REPLICATION_FACTOR = 3
_CLEAR = 2.576  # Standard errors, which normal values exceed at most once in a hundred.
_HEAVY_TAILED = 0.35
_DOMINATED = 0.6
_MIN_FOR_TAIL_INDEX = 100
_INFINITE_VARIANCE_INDEX = 1.8


def mean_skewness(residuals: NDArray[np.float64]) -> float:
    """Return the skewness of the mean of independent values, given about that mean."""
    scale = float(np.abs(residuals).max(initial=0.0))
    if scale == 0:
        return 0.0
    scaled = residuals / scale
    return float((scaled**3).sum() / (scaled**2).sum() ** 1.5)


def chance_skewness(n: int) -> float:
    """Return the standard error of the skewness of the mean of `n` normal values."""
    return math.sqrt(6) / n


def widening(skewness: float, n: int) -> float:
    """Return the factor on Student's half-width: 1, unless the values are clearly skewed."""
    is_clear = abs(skewness) > _CLEAR * chance_skewness(n)
    return 1 + _REPLICATION_FACTOR * abs(skewness) if is_clear else 1.0


def _typical(history: Sequence[float], looks: int) -> float:
    latest = list(history)[-looks:]
    return sum(min(abs(each), _MAX_TYPICAL) for each in latest) / max(len(latest), 1)


def batch_widening(history: Sequence[float]) -> float:
    """Return the factor on a run's half-width, from its skewness at each look up to this one.

    Skewness falls as a run grows, unless the tail is heavy. One that was high of late, or has been
    fairly high for long, is a sign of large values yet to come.
    """
    recent = 10 * (_typical(history, _RECENT_LOOKS) - 0.14)
    lasting = min(20 * (_typical(history, SKEWNESS_LOOKS) - 0.2), 1.5)
    return 1 + abs(history[-1]) + max(recent, lasting, 0.0)


def stays_skewed(history: Sequence[float]) -> bool:
    """Say whether a run's batches behave as if their variance were infinite."""
    return _typical(history, SKEWNESS_LOOKS // 2) > _HEAVY_TAILED


def is_heavy_tailed(values: NDArray[np.float64]) -> bool:
    """Say whether a few values outweigh the rest, or Hill's index suggests an infinite variance."""
    skewness = abs(mean_skewness(values - values.mean()))
    if len(values) < _MIN_FOR_TAIL_INDEX or skewness > _DOMINATED:
        return skewness > _DOMINATED
    *largest, threshold = np.sort(np.abs(values))[::-1][: math.isqrt(len(values)) + 1]
    if threshold == 0 or skewness < _DOMINATED / 2:
        return False
    return bool(np.log(largest / threshold).mean() > 1 / _INFINITE_VARIANCE_INDEX)
