"""smpl's stopping rule: batch means, until the 95% half-width is a tenth of the mean.

The quantiles are the book's approximations, kept for its digits. `pdes.batch_means` has exact
ones, and chooses the warm-up and the batch size itself.
"""

import math

from pdes.errors import RunError

_MIN_BATCHES = 10
_PRECISION = 0.1
_UPPER_TAIL = 0.025


def Z(p: float) -> float:
    """Return a quantile of the standard normal distribution, to about 3 decimals.

    Args:
        p: The probability above it.
    """
    if not 0 < p < 1:
        raise RunError(f"A tail probability lies strictly between 0 and 1, not {p}.")
    if p > 0.5:
        return -Z(1 - p)
    t = math.sqrt(-2 * math.log(p))
    numerator = 2.515517 + 0.802853 * t + 0.010328 * t**2
    return t - numerator / (1 + 1.43278 * t + 0.189269 * t**2 + 0.001308 * t**3)


def T(p: float, n: int) -> float:
    """Return a quantile of Student's t distribution, approximated from `Z`.

    Args:
        p: The probability above it.
        n: The degrees of freedom.
    """
    if not n >= 1:
        raise RunError(f"T: there must be at least 1 degree of freedom, not {n}.")
    z = abs(Z(p))
    terms = (
        z,
        0.25 * (z**3 + z),
        0.010416667 * (5 * z**5 + 16 * z**3 + 3 * z),
        0.002604167 * (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z),
        0.000010851 * (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z),
    )
    quantile: float = sum(term / n**power for power, term in enumerate(terms))
    return -quantile if p > 0.5 else quantile


class BatchMeans:
    """Drops the first observations, and averages the rest `size` at a time."""

    def __init__(self, drop: int, size: int) -> None:
        if drop < 0 or size < 1 or drop != int(drop) or size != int(size):
            raise RunError(
                "init_bm: give a whole number of observations to drop and a whole batch size "
                f"of at least 1, not {drop} and {size}."
            )
        self._to_drop = drop
        self._size = size
        self._in_batch = 0
        self._batch_total = 0.0
        self._sum_of_means = 0.0
        self._sum_of_squares = 0.0
        self.count = 0

    def add(self, value: float) -> float | None:
        """Take an observation, and return the mean of the batch if this completes one."""
        if not math.isfinite(value):
            raise RunError(f"obs: an observation must be a finite number, not {value}.")
        if self._to_drop > 0:
            self._to_drop -= 1
            return None
        self._batch_total += value
        self._in_batch += 1
        if self._in_batch < self._size:
            return None
        mean = self._batch_total / self._size
        self._batch_total, self._in_batch = 0.0, 0
        self._sum_of_means += mean
        self._sum_of_squares += mean * mean
        self.count += 1
        return mean

    def interval(self) -> tuple[float, float]:
        """Return the grand mean and its 95% half-width."""
        if self.count < 2:
            raise RunError(f"civals: an interval needs 2 complete batches; there are {self.count}.")
        mean = self._sum_of_means / self.count
        # Rounding can leave the difference just below 0 when all batches agree.
        variance = max(0.0, self._sum_of_squares - self.count * mean * mean) / (self.count - 1)
        return mean, T(_UPPER_TAIL, self.count - 1) * math.sqrt(variance / self.count)

    def is_precise(self) -> bool:
        if self.count < _MIN_BATCHES:
            return False
        mean, half_width = self.interval()
        return half_width <= _PRECISION * abs(mean)
