"""The targets of `where`, such as "desk.wait.p95 <= 20", and how far one run exceeds them."""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from pdes.analysis.constrained_selection import Excess
from pdes.analysis.quantiles import Sketch, quantile_of
from pdes.errors import InputError
from pdes.farm.study_spec import StudySpec

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TARGET = re.compile(
    rf"(?P<name>[^<>≤≥]+)(?P<relation>[<>]=?|[≤≥]) *(?P<limit>{_NUMBER})"
    rf"(?: *(?:\+/?-|±) *(?P<tolerance>{_NUMBER}))? *"
)


class Constraint(NamedTuple):
    """`sign` is 1 for an upper limit and -1 for a lower one."""

    name: str
    sign: int
    limit: float
    tolerance: float
    is_strict: bool

    @classmethod
    def parse(cls, text: str) -> "Constraint":
        found = _TARGET.fullmatch(text) if isinstance(text, str) else None
        if found is None or not found["name"].strip():
            raise InputError(
                f"where takes a target such as 'desk.wait <= 20' or 'desk.wait <= 20 +- 0.5', not "
                f"{text!r}. Give several targets one by one."
            )
        limit, tolerance = float(found["limit"]), float(found["tolerance"] or 0)
        if not math.isfinite(limit) or not 0 <= tolerance < math.inf:
            raise InputError(f"{text!r} needs a finite limit, and a tolerance of 0 or more.")
        relation = found["relation"]
        sign = 1 if relation[0] in "<≤" else -1
        return cls(found["name"].strip(), sign, limit, tolerance, relation in ("<", ">"))

    @property
    def _limits(self) -> list[float]:
        return [self.limit + way * self.sign * self.tolerance for way in (0, 1, -1)]

    def of_mean(self, value: float, *, is_exact: bool = False) -> Excess:
        limits = [self.limit] * 3 if is_exact else self._limits
        stated, loose, tight = (self.sign * (value - limit) for limit in limits)
        return Excess(stated, loose, tight, 0.0 if is_exact else abs(value) or 1.0)

    def of_quantile(self, sketch: Sketch) -> Excess:
        """Return the weight on the wrong side of the limit, less what the quantile allows there.

        Its mean is 0 or less just if the quantile of all the runs together meets the target. The
        mean of each run's own quantile would be biased.
        """
        _, share = quantile_of(self.name) or ("", math.nan)
        allowed = (1 - share if self.sign > 0 else share) * float(sketch.weights.sum())
        excesses = []
        for limit in self._limits:
            beyond = self.sign * (sketch.keys - Sketch.key_of(limit)) >= 1 - self.is_strict
            excesses.append(float(sketch.weights[beyond].sum()) - allowed)
        stated, loose, tight = excesses
        return Excess(stated, loose, tight, allowed or 1.0)


def with_targets(spec: StudySpec, where: tuple[str, ...], varied: Collection[str]) -> StudySpec:
    """Return a selection that watches its objective and its targets, unless they are `varied`."""
    if spec.best is None or len(spec.metrics) != 1:
        raise InputError(
            "`where` needs `best` ('min' or 'max') and one `metric`, which may be a varied "
            "parameter such as the number of servers."
        )
    (objective,), names = spec.metrics, [Constraint.parse(text).name for text in where]
    if objective in varied and spec.indifference is not None:
        raise InputError(f"{objective} is a parameter, so it is exact and needs no `indifference`.")
    metrics = tuple(name for name in dict.fromkeys([objective, *names]) if name not in varied)
    if not metrics:
        raise InputError("Neither `metric` nor `where` names a metric, so there is nothing to run.")
    return replace(spec, where=where, objective=objective, metrics=metrics)
