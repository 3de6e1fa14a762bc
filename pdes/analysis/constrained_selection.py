"""Choose the best setting among those that meet targets on other metrics.

The scheme is Andradóttir and Kim's (2010) simultaneous one, with several constraints as in Batur
and Kim (2010): feasibility and comparison go on side by side, and a setting is dropped when it is
infeasible, or is beaten by one that is feasible. Their boundaries need a tolerance for every
constraint. Here each question is put to a confidence sequence, which may be read after every
replication, so a tolerance only shortens the study.

A wrong choice needs the best to be found infeasible on one of its m constraints, or one of the
k - 1 others to be found feasible or better when it is not. Each of these gets an equal share of
the error, which holds under common random numbers too.
"""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pdes.analysis.intervals import Moments
from pdes.analysis.selection import MIN_DIFFERENCES, TIE_AFTER, without_rounding
from pdes.analysis.skew import widening
from pdes.analysis.warmup import Floats

# The sequence is narrowest at about ten times this many replications.
_PRIOR_WEIGHT = 4.0


class ConfidenceSequence:
    """Bounds on a normal mean that hold at every n at once.

    It is Lai's (1976) mixture t-test with a normal prior for his flat one, as in Wang and Ramdas,
    "Anytime-valid t-tests and confidence sequences for Gaussian means with unknown variance".
    """

    def __init__(self, error: float) -> None:
        self._error = error  # on each side
        self._counts: Counter[float] = Counter()
        self._commonest = 0
        self.moments = Moments()

    def add(self, value: float) -> None:
        self.moments.add(value)
        self._counts[value] += 1
        self._commonest = max(self._commonest, self._counts[value])

    @property
    def hardly_varies(self) -> bool:
        n = self.moments.n
        return n - self._commonest < min(MIN_DIFFERENCES, n / 2)

    @property
    def unequal_to_zero(self) -> int:
        return self.moments.n - self._counts[0.0]

    def radius(self, unseen: float = 0.0) -> float:
        """Return the half-width. Values that hardly vary may hide events of the size `unseen`."""
        n = self.moments.n
        weight = n + _PRIOR_WEIGHT
        root = ((2 * self._error) ** 2 * _PRIOR_WEIGHT / weight) ** (1 / n)
        if root * weight <= _PRIOR_WEIGHT:
            return math.inf
        factor = weight * (1 - root) / (root * weight - _PRIOR_WEIGHT) * (n - 1) / n
        radius = self.moments.deviation * math.sqrt(factor) * widening(self.moments.skewness, n)
        if self.hardly_varies and n < TIE_AFTER:
            radius += unseen * -math.log(self._error) / n
        return float(radius)


class Excess(NamedTuple):
    """One replication's values, whose means are 0 or less if a target is met.

    `loose` and `tight` are for the target moved by its tolerance either way.
    """

    stated: float
    loose: float
    tight: float
    size: float  # of the metric itself, as a guess at that of a rare event; 0 if it is exact


class _Constraint:
    """Whether one setting meets one target."""

    def __init__(self, error: float, is_strict: bool) -> None:
        self._stated, self._loose, self._tight = (ConfidenceSequence(error) for _ in range(3))
        self._is_strict, self._size = is_strict, 0.0
        self.is_met: bool | None = None

    def add(self, excess: Excess) -> None:
        for sequence, value in zip((self._stated, self._loose, self._tight), excess, strict=False):
            sequence.add(value)
        self._size = max(self._size, excess.size)

    def judge(self) -> None:
        mean, loose, tight = self._stated.moments.mean, self._loose, self._tight
        if mean < 0 or (mean == 0 and not self._is_strict):
            if loose.moments.mean + loose.radius(self._size) <= 0:
                self.is_met = True
        elif tight.moments.mean - tight.radius(self._size) >= 0:
            self.is_met = False


class ConstrainedSelection:
    """Select the feasible setting of largest mean. `known` gives the means, if they are exact."""

    def __init__(
        self,
        settings: int,
        strict: Sequence[bool],
        probability: float,
        indifference: float = 0.0,
        known: Sequence[float] | None = None,
    ) -> None:
        self.error = error = (1 - probability) / (settings - 1 + len(strict))
        self._constraints = [[_Constraint(error, s) for s in strict] for _ in range(settings)]
        self._indifference, self._known = indifference, known
        pairs = combinations(range(settings), 2) if known is None else ()
        self._open = {pair: ConfidenceSequence(error) for pair in pairs}
        self._look_alike: set[tuple[int, int]] = set()
        self._beaten_by: list[set[int]] = [set() for _ in range(settings)]
        self.alive = list(range(settings))

    def feasible(self, setting: int) -> bool | None:
        """Say whether a setting meets every target, or return None if that is not settled."""
        met = [each.is_met for each in self._constraints[setting]]
        return False if False in met else None if None in met else True

    @property
    def wanted(self) -> list[int]:
        """The settings of which some question is still open."""
        compared = {setting for pair in self._open for setting in pair}
        return [s for s in self.alive if s in compared or self.feasible(s) is None]

    def add(self, scores: dict[int, float], excesses: dict[int, list[Excess]]) -> None:
        """Take the next replication of each setting in `wanted`."""
        for setting, values in excesses.items():
            for constraint, excess in zip(self._constraints[setting], values, strict=True):
                constraint.add(excess)
        if self._open and scores:
            first, second = (np.array([scores[p[side]] for p in self._open]) for side in (0, 1))
            differences = without_rounding(first, second).tolist()
            for sequence, difference in zip(self._open.values(), differences, strict=True):
                sequence.add(difference)

    def restate(self, scores: dict[int, Floats], shown: dict[int, float]) -> None:
        """Replace the scores of all the replications so far, for an objective that pools them.

        `shown` has the objective as it is rounded, and no setting wins over one that shows the
        same. A setting that is left out is not compared for now.
        """
        for first, second in self._open:
            self._open[first, second] = sequence = ConfidenceSequence(self.error)
            if first in scores and second in scores:
                for difference in without_rounding(scores[first], scores[second]).tolist():
                    sequence.add(difference)
        self._look_alike = {(a, b) for a, b in self._open if shown.get(a) == shown.get(b)}

    def screen(self) -> None:
        """Settle what the replications so far can settle."""
        for setting in self.alive:
            for constraint in self._constraints[setting]:
                if constraint.is_met is None:
                    constraint.judge()
        for (first, second), sequence in list(self._open.items()):
            if (lead := self._lead(sequence)) is not None:
                del self._open[first, second]
                if lead and (first, second) not in self._look_alike:
                    winner, loser = (first, second) if lead > 0 else (second, first)
                    self._beaten_by[loser].add(winner)
        feasible = {setting for setting in self.alive if self.feasible(setting)}
        alive = set(self.alive)
        for setting in self.alive:
            if self.feasible(setting) is False or self._is_beaten(setting, feasible & alive):
                alive.remove(setting)
        self.alive = sorted(alive)
        self._open = {pair: each for pair, each in self._open.items() if alive.issuperset(pair)}

    def _is_beaten(self, setting: int, rivals: set[int]) -> bool:
        if self._known is None:
            return bool(self._beaten_by[setting] & rivals)
        return any(self._known[rival] > self._known[setting] for rival in rivals)

    def _lead(self, sequence: ConfidenceSequence) -> float | None:
        """Return the mean difference once its sign is settled, 0 for a tie, or else None."""
        n, mean, unequal = sequence.moments.n, sequence.moments.mean, sequence.unequal_to_zero
        if unequal < min(MIN_DIFFERENCES, n / 2):
            return 0.0 if unequal == 0 and n >= TIE_AFTER else None
        return mean if mean and abs(mean) + self._indifference > sequence.radius() else None
