"""Choose the best of several settings: the fully sequential procedure of Kim and Nelson (2001).

After a first stage that measures the variance of each pair's difference, every surviving setting
gets one more replication at a time. A setting is dropped once it trails another by more than an
allowance that shrinks to nothing. If the best leads by at least the indifference zone, it is the
one left with at least the stated probability. Common random numbers shrink the allowances.

Two settings that differ only in a rare event give equal values in most replications, and a first
stage may see none of their variance. Such a pair's first stage goes on until it has.
"""

import numpy as np

from pdes.analysis.warmup import Floats

MIN_DIFFERENCES = 10
TIE_AFTER = 1000  # replications
_ROUNDING = 1e-13


def without_rounding(values: Floats, others: Floats) -> Floats:
    """Return differences, with 0 for those that floating-point arithmetic alone could make."""
    differences = values - others
    return np.where(np.abs(differences) > _ROUNDING * np.abs(values), differences, 0.0)


class KimNelson:
    """Select the largest mean. `first_stage` has a row per setting and a column per replication.

    Without `waits`, a first stage is never extended and a tie ends at once, as in stored studies
    of release 0.1.0.
    """

    def __init__(
        self, first_stage: Floats, indifference: float, probability: float, *, waits: bool = True
    ) -> None:
        settings, self.n = first_stage.shape
        self._indifference, self._waits = indifference, waits
        self._error = (1 - probability) / (settings - 1)
        self._sums = first_stage.sum(axis=1)
        variances, counts = [], []
        for row in first_stage:
            differences = without_rounding(first_stage, row)
            variances.append(differences.var(axis=1, ddof=1))
            counts.append(np.count_nonzero(differences, axis=1))
        self._unequal = np.array(counts)  # By pair, the replications in which they differed.
        gaps = self._sums[:, None] - self._sums
        self._squares = np.array(variances) * (self.n - 1) + gaps**2 / self.n
        self._reach = self._reach_of(np.array(variances), self.n - 1)
        if waits:
            self._reach[self._unequal < min(MIN_DIFFERENCES, self.n / 2)] = np.inf
        np.fill_diagonal(self._reach, 0.0)
        self.alive = list(range(settings))
        self.is_tie = False
        self._screen()

    def _reach_of(self, variances: Floats, degrees: int) -> Floats:
        eta = ((2 * self._error) ** (-2 / degrees) - 1) / 2
        reach: Floats = eta * degrees * variances / self._indifference
        return reach

    def add(self, values: Floats) -> None:
        """Take the next replication of each setting in `alive`."""
        self._sums[self.alive] += values
        self.n += 1
        pairs = np.ix_(self.alive, self.alive)
        if (waiting := np.isinf(self._reach[pairs])).any():
            differences, sums = without_rounding(values[:, None], values), self._sums[self.alive]
            self._unequal[pairs] += differences != 0
            self._squares[pairs] += differences**2
            variances = (self._squares[pairs] - (sums[:, None] - sums) ** 2 / self.n) / (self.n - 1)
            # The variance is known only as well as the few differences show it.
            reach = self._reach_of(np.maximum(variances, 0), MIN_DIFFERENCES - 1)
            is_ready = waiting & (self._unequal[pairs] >= MIN_DIFFERENCES)
            self._reach[pairs] = np.where(is_ready, reach, self._reach[pairs])
        self._screen()

    @property
    def leader(self) -> int:
        return self.alive[int(np.argmax(self._sums[self.alive]))]

    def _screen(self) -> None:
        sums = self._sums[self.alive]
        allowance = self._reach[np.ix_(self.alive, self.alive)] - self._indifference / 2 * self.n
        kept = (without_rounding(sums[:, None], sums) >= -np.maximum(allowance, 0)).all(axis=1)
        self.alive = np.array(self.alive)[kept].tolist()
        unequal = self._unequal[np.ix_(self.alive, self.alive)]
        is_settled = ((allowance[np.ix_(kept, kept)] <= 0) | (unequal == 0)).all()
        has_waited = self.n >= TIE_AFTER or not self._waits
        self.is_tie = len(self.alive) > 1 and bool(is_settled) and has_waited
