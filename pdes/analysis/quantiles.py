"""Intervals for quantiles, from the sketches of replications or of batches.

The average of each run's quantile is biased however many runs there are, so the quantile is taken
of all the runs together. Its interval is Woodruff's (1952): the share of the weight above the
quantile is a mean, which has an interval like any other, and the pooled distribution turns that
interval back into values. The sketch's rounding is then added.
"""

import base64
import math
import re
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.analysis.intervals import Estimate, Moments
from pdes.analysis.warmup import Floats

# A sketch keeps a value's sign, its exponent and 6 bits of its mantissa.
_DROPPED_BITS = 46
_MAX_KEY = 1 << 63 - _DROPPED_BITS
_NAME = re.compile(r"(.+)\.p(\d+(?:\.\d+)?(?:e-\d+)?)")


def quantile_of(name: str) -> tuple[str, float] | None:
    """Split a name such as `desk.wait.p95` into its statistic's name and a share, 0.95."""
    match = _NAME.fullmatch(name)
    return (match[1], float(match[2]) / 100) if match and 0 < float(match[2]) < 100 else None


class Sketch(NamedTuple):
    """The weight of each rounded value. The keys rise with the values that they stand for."""

    keys: NDArray[np.int32]
    weights: Floats

    @classmethod
    def of(cls, values: Floats, weights: Floats) -> "Sketch":
        """Take values that are already rounded, in any order and with repeats."""
        kept = weights > 0
        sizes = np.abs(values[kept]).view(np.int64) >> _DROPPED_BITS
        keys, places = np.unique(np.where(values[kept] < 0, -sizes, sizes), return_inverse=True)
        return cls(keys.astype(np.int32), np.bincount(places, weights[kept]).astype(np.float64))

    @staticmethod
    def key_of(value: float) -> int:
        """Return the key of any value, rounded as a statistic rounds it."""
        size = (
            int(np.float64(abs(value)).view(np.int64)) + (1 << _DROPPED_BITS - 1) >> _DROPPED_BITS
        )
        return -size if value < 0 else size

    @classmethod
    def pooled(cls, sketches: Iterable["Sketch"]) -> "Sketch":
        weights = np.zeros(2 * _MAX_KEY)
        for each in sketches:
            weights[each.keys + _MAX_KEY] += each.weights
        used = np.flatnonzero(weights)
        return cls((used - _MAX_KEY).astype(np.int32), weights[used])

    def since(self, earlier: "Sketch") -> "Sketch":
        """Return what a running sketch has gained."""
        weights = self.weights.copy()
        weights[self.keys.searchsorted(earlier.keys)] -= earlier.weights
        kept = weights > 1e-12 * self.weights
        return Sketch(self.keys[kept], weights[kept])

    def encode(self) -> str:
        """Return text for JSON: the steps between keys and then the weights, as packed doubles."""
        numbers = np.concatenate([np.diff(self.keys, prepend=0), self.weights]).astype("<f8")
        # With the first bytes of all the numbers together, and so on, they pack far better.
        return base64.b64encode(
            zlib.compress(numbers.view("u1").reshape(-1, 8).T.tobytes())
        ).decode()

    @classmethod
    def decode(cls, text: str) -> "Sketch":
        planes = np.frombuffer(zlib.decompress(base64.b64decode(text)), "u1").reshape(8, -1)
        steps, weights = np.frombuffer(planes.T.tobytes(), "<f8").reshape(2, -1)
        return cls(steps.cumsum().astype(np.int32), weights)


def _value(key: int) -> float:
    return math.copysign(np.int64(abs(key) << _DROPPED_BITS).view(np.float64), key)


def _rounding(key: int) -> float:
    """Return the furthest that a value with this key can lie from its rounded value."""
    return math.ldexp(math.ulp(_value(key)), _DROPPED_BITS - 1) if key else 0.0


class Quantile:
    """The smallest rounded value that has `share` of a sketch's weight at or below it."""

    def __init__(self, pooled: Sketch, share: float) -> None:
        self._pooled, self._share = pooled, share
        self._cumulative = pooled.weights.cumsum()
        self._key, self._fraction = self._locate(share)
        self.value, self.rounding = _value(self._key), _rounding(self._key)

    def _locate(self, share: float) -> tuple[int, float]:
        """Return the key at a share of the weight, and how much of its own weight lies below."""
        wanted = min(max(share, 0.0), 1.0) * self._cumulative[-1] * (1 - 1e-15)
        at = int(self._cumulative.searchsorted(wanted))
        beyond = (self._cumulative[at] - wanted) / self._pooled.weights[at]
        return int(self._pooled.keys[at]), 1 - float(beyond)

    @property
    def unrounded(self) -> float:
        """The quantile, if the values that were rounded to it were evenly spread."""
        return self._interpolated(self._share)

    def _interpolated(self, share: float) -> float:
        key, fraction = self._locate(share)
        return _value(key) + (2 * fraction - 1) * _rounding(key)

    def above(self, part: Sketch) -> float:
        """Return the weight above the quantile in a part of the pool. A tie counts in part."""
        low, high = part.keys.searchsorted([self._key, self._key + 1])
        tied = part.weights[low:high].sum()
        return float(part.weights[high:].sum() + (1 - self._fraction) * tied)

    def half_width(self, margin: float) -> float:
        """Turn the half-width of the share above the quantile into that of the quantile."""
        low, middle, high = (self._interpolated(self._share + way * margin) for way in (-1, 0, 1))
        return max(middle - low, high - middle) + self.rounding

    def is_resolved(self, margin: float) -> bool:
        """Say whether the interval ends within the values seen. If not, it is too narrow."""
        return margin < min(self._share, 1 - self._share)


class PooledQuantile(NamedTuple):
    """`values` has one for each run, with the estimate's mean and spread, for differences."""

    estimate: Estimate
    rounding: float
    is_resolved: bool
    values: list[float]
    unrounded: float = math.nan


def pool_quantile(encoded: Sequence[str], share: float, confidence: float) -> PooledQuantile:
    """Estimate a quantile from the sketches of independent runs."""
    pooled = Sketch.pooled(map(Sketch.decode, encoded))
    if not len(pooled.keys):
        return PooledQuantile(Estimate(None, None, 0), 0.0, False, [])
    quantile = Quantile(pooled, share)
    parts = np.array([(quantile.above(s), s.weights.sum()) for s in map(Sketch.decode, encoded)])
    above, weights = parts.T
    residuals = (above - (1 - share) * weights) / weights.mean()
    margin, n = Moments(residuals.tolist()).adjusted(confidence)[1], np.count_nonzero(weights)
    if margin is None or n < 2:
        return PooledQuantile(Estimate(quantile.value, None, 1), quantile.rounding, True, [])
    half_width = quantile.half_width(margin)
    slope = (half_width - quantile.rounding) / margin if margin else 0.0
    # Values that are all equal show no margin, yet a share of about 3 / their number may differ.
    unseen = -math.log(1 - confidence) / weights.sum() if len(pooled.keys) == 1 else 0.0
    return PooledQuantile(
        Estimate(quantile.value, half_width, int(n)),
        quantile.rounding,
        quantile.is_resolved(max(margin, unseen)),
        (quantile.value + slope * residuals).tolist(),
        quantile.unrounded,
    )
