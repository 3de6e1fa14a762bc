"""Skewed and heavy-tailed output: how much to widen an interval, and when to distrust it.

A sample that has missed its share of large values has a low mean and a low variance together, so
Student's interval misses on the side of the long tail. Skart (Tafazzoli and Wilson, 2011) moves
that end out by a Cornish-Fisher term of about 0.75 times the skewness of the mean. The samples that
miss also understate their skewness, so the factors here are larger. They were tuned on queues;
`experiments/interval_coverage.py` measures the result.

"Skewness" in this module is that of the mean: the values' own, over the root of their number. It
lies between -1 and 1, and nears 1 when one value outweighs the rest.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

# One outlier already widens an interval through the variance, so it counts for no more than this.
_MAX_LASTING = 0.4
_LIGHT_TAILED = 0.15
_LASTING_FACTOR = 10
_REPLICATION_FACTOR = 3
_CLEAR = 2.576  # Standard errors, which normal values exceed at most once in a hundred.
_HEAVY_LASTING = 0.35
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


def lasting_skewness(history: Sequence[float]) -> float:
    """Return the typical skewness over a growing run. Only a heavy tail keeps it from falling."""
    return sum(min(abs(each), _MAX_LASTING) for each in history) / max(len(history), 1)


def batch_widening(history: Sequence[float]) -> float:
    """Return the factor on a run's half-width, from its skewness at each look up to this one."""
    excess = max(lasting_skewness(history) - _LIGHT_TAILED, 0.0)
    return 1 + abs(history[-1]) + _LASTING_FACTOR * excess


def stays_skewed(history: Sequence[float]) -> bool:
    """Say whether a run's batches behave as if their variance were infinite."""
    return lasting_skewness(history) > _HEAVY_LASTING


def is_heavy_tailed(values: NDArray[np.float64]) -> bool:
    """Say whether a few values outweigh the rest, or Hill's index suggests an infinite variance."""
    skewness = abs(mean_skewness(values - values.mean()))
    if len(values) < _MIN_FOR_TAIL_INDEX or skewness > _DOMINATED:
        return skewness > _DOMINATED
    *largest, threshold = np.sort(np.abs(values))[::-1][: math.isqrt(len(values)) + 1]
    if threshold == 0 or skewness < 2 * _LIGHT_TAILED:
        return False
    return bool(np.log(largest / threshold).mean() > 1 / _INFINITE_VARIANCE_INDEX)
