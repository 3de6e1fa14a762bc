"""Metrics that are a ratio of sums of other statistics.

Written in this form, one definition serves a finished run, batch means and theory alike.
"""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import pdes


class Term(NamedTuple):
    """A factor times something that grows with the run."""

    metric: str
    # A level's area, a tally's total or count, or a counter's events.
    part: Literal["area", "total", "count", "events"]
    factor: float = 1.0


class Ratio(NamedTuple):
    """The sum of some terms, over that of others or else over the time."""

    top: tuple[Term, ...]
    bottom: tuple[Term, ...] = ()

    @property
    def metrics(self) -> list[str]:
        return [term.metric for term in (*self.top, *self.bottom)]

    def sums(self, amount: Callable[[Term], float], time: float) -> tuple[float, float]:
        top, bottom = (sum(term.factor * amount(term) for term in terms) for terms in self)
        return top, bottom if self.bottom else time

    def read(self, totals: Mapping[str, tuple[float, float]], time: float) -> tuple[float, float]:
        """Return the two sums, from each statistic's running sum and weight."""
        return self.sums(lambda term: totals[term.metric][term.part == "count"], time)

    def of_run(self, result: pdes.Result) -> float | None:
        span = result.end - result.warmup

        def amount(term: Term) -> float:
            value, count = result.metrics[term.metric], result.metrics.get(f"{term.metric}.count")
            if term.part == "count":
                return count or 0.0
            return (value or 0.0) * {"area": span, "total": count or 0.0, "events": 1.0}[term.part]

        top, bottom = self.sums(amount, span)
        return top / bottom if bottom > 0 else None
