"""Fit distributions to observations, and say how well each one does.

Real observations are rounded, often to whole minutes. A rounded value stands for a cell, so it
is judged by the probability of its cell. That keeps ties from spoiling the tests, and lets
discrete and continuous families be ranked together.
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from pdes.analysis.warmup import Floats
from pdes.fitting.families import FAMILIES, Family, Parameters

MIN_OBSERVATIONS = 10
_MIN_EXPECTED = 5
_MAX_DECIMALS = 6


class Candidate(NamedTuple):
    """A fitted distribution. Lower is better in all but `p_value`, the chi-square test's."""

    name: str
    parameters: Parameters
    text: str
    bic: float
    ks: float
    anderson_darling: float
    p_value: float | None

    def cdf(self, x: Floats) -> Floats:
        return np.asarray(FAMILIES[self.name].distribution(**self.parameters).cdf(x))


def resolution(values: Floats) -> float:
    """Return the step to which the values were rounded, or 0 if they were not."""
    for decimals in range(_MAX_DECIMALS + 1):
        scaled = values * 10**decimals
        whole = np.round(scaled)
        if np.abs(scaled).max() < 1e12 and np.allclose(scaled, whole, rtol=1e-14, atol=0):
            return float(np.gcd.reduce(whole.astype(np.int64))) / 10.0**decimals
    return 0.0


def rank(values: Floats) -> list[Candidate]:
    """Fit every family that can produce the values, and return the best first, by BIC."""
    ordered, step = np.sort(values), resolution(values)
    if ordered[0] == 0 and not step:  # one instant too short to measure must not rule out a gamma
        ordered[ordered == 0] = ordered[ordered > 0][0] / 2
    candidates = []
    for name, family in FAMILIES.items():
        # An estimator that fails on extreme data says only that its family does not fit them.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                parameters = _estimate(family, ordered, step)
                if parameters is not None:
                    candidates.append(_judge(name, parameters, ordered, step))
            except (ArithmeticError, ValueError, RuntimeError):
                continue
    return sorted((each for each in candidates if math.isfinite(each.bic)), key=lambda c: c.bic)


def _estimate(family: Family, values: Floats, step: float) -> Parameters | None:
    if family.is_discrete and step != 1:
        return None
    if family.needs_positive and values[0] <= 0:
        if values[0] < 0:
            return None
        values = np.maximum(values, step / 4)  # a recorded 0 was something below half a step
    found = family.estimate(values)
    if found is None:
        return None
    # What is judged is what is printed: four digits, and more if the spread is small.
    digits = 4 + max(int(math.log10(np.abs(values).max() / np.ptp(values))), 0)
    return {k: v if isinstance(v, int) else float(f"{v:.{digits}g}") for k, v in found.items()}


def _judge(name: str, parameters: Parameters, values: Floats, step: float) -> Candidate:
    law, n = FAMILIES[name].distribution(**parameters), len(values)
    distinct, counts = np.unique(values, return_counts=True)
    below, above = law.cdf(distinct - step / 2), law.cdf(distinct + step / 2)
    if step:
        # In the upper tail the distribution function rounds to 1, but the survival one is exact.
        upper = law.sf(distinct - step / 2) - law.sf(distinct + step / 2)
        logs = np.log(np.where(below > 0.5, upper, above - below))
    else:
        logs = law.logpdf(distinct)
    bic = len(parameters) * math.log(n) - 2 * float((counts * logs).sum())
    seen = counts.cumsum()
    ks = float(max(np.abs(seen / n - above).max(), np.abs((seen - counts) / n - below).max()))
    # Equal values are spread evenly over their cell's share of the probability.
    within = (np.arange(n) - np.repeat(seen - counts, counts) + 0.5) / np.repeat(counts, counts)
    uniform = np.repeat(below, counts) + within * np.repeat(above - below, counts)
    uniform = np.clip(uniform, 1e-15, 1 - 1e-15)
    terms = (2 * np.arange(n) + 1) * (np.log(uniform) + np.log1p(-uniform[::-1]))
    arguments = ", ".join(f"{k}={v!r}".removesuffix(".0") for k, v in parameters.items())
    p_value = _chi_square(law, values, step, len(parameters))
    text = f"{name}({arguments})"
    return Candidate(name, parameters, text, bic, ks, -n - float(terms.mean()), p_value)


def _chi_square(law: Any, values: Floats, step: float, estimated: int) -> float | None:
    """Test on classes of near-equal count, merged until each expects at least five values."""
    n = len(values)
    classes = min(round(2 * n**0.4), n // _MIN_EXPECTED)
    if step:
        cuts = np.unique(values[np.arange(1, classes) * n // classes]) + step / 2
    else:
        # Classes cut at observations would hold a fixed number, so cut at the law's quantiles.
        grid = np.unique(np.linspace(values[:-1], values[1:], 4).ravel())
        cuts = np.interp(np.arange(1, classes) / classes, law.cdf(grid), grid)
    kept, last = [], 0.0
    for cut, expected in zip(cuts.tolist(), (n * law.cdf(cuts)).tolist(), strict=True):
        if min(expected - last, n - expected) >= _MIN_EXPECTED - 0.5:
            kept.append(cut)
            last = expected
    degrees = len(kept) - estimated
    if degrees < 1:
        return None
    expected = n * np.diff([0.0, *law.cdf(np.array(kept)), 1.0])
    observed = np.diff([0, *np.searchsorted(values, kept, side="right"), n])
    return float(stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), degrees))
