"""Batch means: an interval for a steady-state mean from one long run, in constant memory.

Successive observations are correlated, but the means of long enough batches nearly are not, and
can be treated as replications. A batch is a (sum, weight) pair, whose weight is a number of
observations or a length of time. A rule says how long the next batch is, takes it, and says
when it has seen enough.
"""

import math
from typing import Protocol

import numpy as np

from pdes.analysis.intervals import Estimate, Goal, Moments, t_quantile
from pdes.analysis.warmup import ROUNDING, Floats, direction, lag_one, mser

CAPACITY = 512
# As in Law and Carson (1979), correlation is tested on many short batches, where it can be
# measured, and the interval is made from fewer and longer ones, where it is smaller still.
TESTED_BATCHES = 128
FINAL_BATCHES = 32
MAX_CORRELATION = 0.2
# On a short run MSER also cuts off ordinary excursions, which biases the mean.
MAX_WARMUP = 1 / 8
# Every look is a chance to stop on a variance that happens to be low, so looks are few.
_LOOK_EVERY = 64
_DRIFT_BATCHES = 16


class Batches:
    """A whole run in at most CAPACITY batches. When it is full, neighbours merge."""

    def __init__(self, size: float) -> None:
        self.size = size
        self._count = 0
        self._pairs = np.zeros((CAPACITY, 2))
        self._filled = 0.0

    def __len__(self) -> int:
        return self._count

    def add(self, total: float, weight: float, length: float) -> None:
        """Add a stretch of the run whose length is `size` over a power of two."""
        self._pairs[self._count] += total, weight
        self._filled += length / self.size
        if self._filled < 1:
            return
        self._filled = 0.0
        self._count += 1
        if self._count == CAPACITY:
            self._count //= 2
            self._pairs[: self._count] = self._pairs[::2] + self._pairs[1::2]
            self._pairs[self._count :] = 0
            self.size *= 2

    @property
    def sums(self) -> Floats:
        return self._pairs[: self._count, 0]

    @property
    def weights(self) -> Floats:
        return self._pairs[: self._count, 1]

    def regroup(self, groups: int, start: int = 0) -> tuple[Floats, Floats]:
        """Return the batches from `start` on, merged into at most `groups` of near-equal length."""
        count = self._count - start
        groups = min(groups, count)
        edges = np.arange(groups) * count // max(groups, 1)
        merged = np.add.reduceat(self._pairs[start : self._count], edges)
        return merged[:, 0], merged[:, 1]

    def drift(self) -> str | None:
        """Return "rising" or "falling" if the run has gone one way from start to end."""
        sums, weights = self.regroup(_DRIFT_BATCHES)
        if len(sums) < _DRIFT_BATCHES or not weights.all():
            return None
        return direction(sums / weights)


class Rule(Protocol):
    """What the automatic and the classic rule have in common."""

    batches: Batches
    estimate: Estimate
    weight: float  # behind the estimate
    dropped: float  # observations or time that the rule itself left out as warm-up
    met: str | None  # "precision" or "tolerance", once the run may stop
    doubt: str | None  # why the interval is not yet to be trusted

    @property
    def size(self) -> float:
        """The length of the next batch."""

    def add(self, total: float, weight: float) -> None:
        """Take the next batch."""

    def look(self) -> None:
        """Bring the estimate up to date, and judge it as if the run ended here."""


class AutomaticRule:
    """Find the warm-up, grow the batches until they are nearly uncorrelated, then test the goal.

    A run that has missed its share of long excursions has both a low mean and a low variance, so
    the goal is often first met just when the interval is wrong. The rule therefore goes on to
    twice that length before it stops.
    """

    def __init__(self, goal: Goal, size: float) -> None:
        self.goal = goal
        self.batches = Batches(size)
        self.estimate = Estimate(None, None, 0)
        self.weight = self.dropped = 0.0
        self.met: str | None = None
        self.doubt: str | None = "the run is too short"
        # Batches that mostly agree may only mean that a rare event has not had its chance. The
        # caller, who knows how much has happened, says when to believe them.
        self.trust_agreement = False
        self._first_met = math.inf

    @property
    def size(self) -> float:
        return self.batches.size

    def add(self, total: float, weight: float) -> None:
        self.batches.add(total, weight, self.size)
        if len(self.batches) < CAPACITY // 2 or len(self.batches) % _LOOK_EVERY:
            return
        self.look()
        length = len(self.batches) * self.size
        if self.met:
            self._first_met = min(self._first_met, length)
        if length < 2 * self._first_met:
            self.met = None

    def look(self) -> None:
        batches = self.batches
        if not batches.weights.any():
            self.doubt = "it has no observations"
            return
        start = mser(batches.sums, batches.weights)
        self.dropped = start * batches.size
        sums, weights = batches.regroup(FINAL_BATCHES, start)
        self.weight, n = float(weights.sum()), len(sums)
        if self.weight == 0 or n < 2:
            self.estimate = Estimate(float(batches.sums.sum() / batches.weights.sum()), None, 1)
            self.doubt = "it has too few observations"
            return
        mean = float(sums.sum()) / self.weight
        residuals = sums - mean * weights
        short_sums, short_weights = batches.regroup(TESTED_BATCHES, start)
        constant = (np.abs(residuals) <= ROUNDING * np.abs(sums)).all()
        correlation = 0.0 if constant else lag_one(short_sums - mean * short_weights)
        # Allow for as much correlation as the test could have missed: two standard errors more.
        # What is left of it between the long batches falls in proportion to their length.
        possible = max(correlation + 2 / math.sqrt(TESTED_BATCHES), 0.0)
        inflation = 1 + 2 * possible * FINAL_BATCHES / TESTED_BATCHES
        variance = inflation * float((residuals**2).sum()) * n / (n - 1) / self.weight**2
        half_width = 0.0 if constant else t_quantile(self.goal.confidence, n - 1) * variance**0.5
        self.estimate = Estimate(mean, half_width, n)

        if len(batches) < CAPACITY // 2 or not weights.all():
            self.doubt = "it has too few observations"
        elif start > MAX_WARMUP * len(batches):
            self.doubt = "its warm-up is not over"
        elif correlation > MAX_CORRELATION:
            self.doubt = f"its batches are still correlated ({correlation:.2f})"
        elif not self.trust_agreement and (constant or _mostly_equal(sums / weights)):
            self.doubt = "it has hardly varied"
        else:
            self.doubt = None
        self.met = None if self.doubt else self.goal.met_by(self.estimate)


def _mostly_equal(means: Floats) -> bool:
    return bool(np.unique(means, return_counts=True)[1].max() > len(means) / 2)


class ClassicRule:
    """Take batches of a fixed size, and from the `least`-th on stop as soon as the goal is met."""

    def __init__(self, goal: Goal, size: float, least: int) -> None:
        self.goal = goal
        self.size = size
        self.batches = Batches(size)
        self.estimate = Estimate(None, None, 0)
        self.weight = self.dropped = 0.0
        self.met: str | None = None
        self.doubt: str | None = None
        self._least = least
        self._means = Moments()

    def add(self, total: float, weight: float) -> None:
        self.batches.add(total, weight, self.size)
        if weight:
            self._means.add(total / weight)
            self.weight += weight
            self.look()

    def look(self) -> None:
        self.estimate = self._means.estimate(self.goal.confidence)
        enough = self._means.n >= self._least
        self.doubt = None if enough else f"it has fewer than {self._least} batches"
        self.met = self.goal.met_by(self.estimate) if enough else None


class Counting:
    """Cut a stream of observations into a rule's batches, after skipping the first few."""

    def __init__(self, rule: Rule, skip: int = 0) -> None:
        self._rule = rule
        self._skip = skip
        self._total = 0.0
        self._count = 0

    def feed(self, values: Floats) -> None:
        """Take more observations. Those after the rule is met are ignored."""
        rule = self._rule
        position = min(self._skip, len(values))
        self._skip -= position
        while position < len(values) and not rule.met:
            part = values[position : position + int(rule.size) - self._count]
            position += len(part)
            self._total += float(part.sum())
            self._count += len(part)
            if self._count == rule.size:
                rule.add(self._total, self._count)
                self._total, self._count = 0.0, 0
