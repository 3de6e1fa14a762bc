"""Fit distributions to observations, and say how well each one does.

Real observations are rounded, often to whole minutes. A rounded value stands for a cell, so it
is judged by the probability of its cell. That keeps ties from spoiling the tests, and lets
discrete and continuous families be ranked together. A gap between two rounded timestamps may be
off by a whole step either way, and is judged so.
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from pdes.analysis.warmup import Floats
from pdes.fitting.families import FAMILIES, SHIFTED, Parameters, estimate_shifted
from pdes.fitting.rounding import on_grid

MIN_OBSERVATIONS = 10
_MIN_EXPECTED = 5
_COARSE = 0.125  # a step, in deviations, from which rounding shows in the estimates
_PLACES = ("low", "mode", "high", "shift")
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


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

    def moments(self) -> tuple[float, float]:
        """Return the mean and the variance, which may be infinite."""
        with np.errstate(all="ignore"):
            mean, variance = FAMILIES[self.name].distribution(**self.parameters).stats()
        return float(mean), float(variance)


class _Sample(NamedTuple):
    """Sorted values, and how they were rounded."""

    values: Floats
    step: float
    is_blurred: bool  # as gaps between coarse timestamps are

    def distribution(self, name: str, parameters: Parameters) -> Any:
        """Return the distribution whose cells hold the probabilities of what is recorded."""
        exact = FAMILIES[name].distribution(**parameters)
        return _Blurred(exact, self.step) if self.is_blurred else exact


class _Blurred:
    """A gap plus the error, uniform over a step, of the timestamp at which it begins."""

    def __init__(self, exact: Any, step: float) -> None:
        self._exact, self._offsets = exact, _NODES * step / 2

    def cdf(self, x: Floats) -> Any:
        return self._exact.cdf(np.add.outer(x, self._offsets)) @ _WEIGHTS / 2

    def sf(self, x: Floats) -> Any:
        return self._exact.sf(np.add.outer(x, self._offsets)) @ _WEIGHTS / 2


def rank(values: Floats, *, are_times: bool = False, are_gaps: bool = False) -> list[Candidate]:
    """Fit every family that can produce the values, and return the best first, by BIC.

    A shifted family is listed only if it does better than all that are not. Values known
    to be times are no counts, even in whole seconds.
    """
    ordered, step = on_grid(np.sort(values))
    if ordered[0] == 0 and not step:  # one instant too short to measure must not rule out a gamma
        ordered[ordered == 0] = ordered[ordered > 0][0] / 2
    sample = _Sample(ordered, step, are_gaps and step > ordered.std() / 100)
    names = [
        name for name, f in FAMILIES.items() if not (f.is_discrete and (are_times or are_gaps))
    ]
    found = [each for name in names if (each := _candidate(name, sample, shifted=False))]
    to_beat = min((each.bic for each in found), default=math.inf)
    for name in [name for name in names if name in SHIFTED and ordered[0] > 0]:
        if (each := _candidate(name, sample, shifted=True)) and each.bic < to_beat:
            found.append(each)
    return sorted(found, key=lambda each: each.bic)


def _candidate(name: str, sample: _Sample, *, shifted: bool) -> Candidate | None:
    # An estimator that fails on extreme data says only that its family does not fit them.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            parameters = _estimate(name, sample, shifted)
            judged = _judge(name, parameters, sample) if parameters else None
        except (ArithmeticError, ValueError, RuntimeError):
            return None
    return judged if judged and math.isfinite(judged.bic) else None


def _estimate(name: str, sample: _Sample, shifted: bool) -> Parameters | None:
    family, (values, step, _) = FAMILIES[name], sample
    if family.is_discrete and (step != 1 or values[0] % 1):
        return None
    if family.needs_positive and values[0] <= 0:
        if values[0] < 0:
            return None
        values = np.maximum(values, step / 4)  # a recorded 0 was something below half a step
    found = estimate_shifted(name, values, step) if shifted else family.estimate(values)
    if found is None:
        return None
    is_coarse = step > _COARSE * values.std() or (sample.values == 0).mean() > 0.02
    if step and is_coarse and not family.is_discrete:
        found = _for_cells(name, found, sample)
    # What is judged is what is printed: four digits, and more if the spread is small.
    digits = 4 + max(int(math.log10(np.abs(values).max() / np.ptp(values))), 0)
    rounded = {k: v if isinstance(v, int) else float(f"{v:.{digits}g}") for k, v in found.items()}
    if shifted:  # downwards, and by less than the spacing of the least values
        decimals = 1 - math.floor(math.log10(values.std() / len(values)))
        rounded["shift"] = round(found["shift"] - 0.5 * 10.0**-decimals, decimals)
        return rounded if rounded["shift"] > 0 else None
    return rounded


def _for_cells(name: str, start: Parameters, sample: _Sample) -> Parameters:
    """Move an estimate that took rounded values as exact to the likeliest for their cells."""
    from scipy.optimize import minimize

    free = [key for key, value in start.items() if not isinstance(value, int)]
    is_place = [key in _PLACES or name == "normal" for key in free]
    sizes = np.where(is_place, sample.values.std(), [start[key] for key in free])
    levels, counts = np.unique(sample.values, return_counts=True)

    def moved(by: Floats) -> Parameters:
        return start | {k: start[k] + float(d) for k, d in zip(free, by * sizes, strict=True)}

    def misfit(by: Floats) -> float:
        parameters = moved(by)
        if levels[0] >= 0 and min(parameters.values()) < 0:
            return math.inf
        try:
            logs = _log_cells(sample.distribution(name, parameters), levels, sample.step)
        except (ArithmeticError, ValueError):
            return math.inf
        return -float(counts @ logs) if np.isfinite(logs).all() else math.inf

    simplex = np.vstack([np.zeros(len(free)), 0.05 * np.eye(len(free))])
    options: Any = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 0.02, "maxfev": 150}
    return moved(minimize(misfit, simplex[0], method="Nelder-Mead", options=options).x)


def _log_cells(distribution: Any, levels: Floats, step: float) -> Floats:
    edges = np.stack([levels - step / 2, levels + step / 2])
    below, above = distribution.cdf(edges)
    # In the upper tail the distribution function rounds to 1, but the survival one is exact.
    beyond = distribution.sf(edges) if above[-1] > 1 - 1e-9 else -np.stack([below, above])
    logs: Floats = np.log(np.where(below > 0.5, beyond[0] - beyond[1], above - below))
    return logs


def _judge(name: str, parameters: Parameters, sample: _Sample) -> Candidate:
    values, step, _ = sample
    fitted, n = sample.distribution(name, parameters), len(values)
    distinct, counts = np.unique(values, return_counts=True)
    below, above = fitted.cdf(distinct - step / 2), fitted.cdf(distinct + step / 2)
    logs = _log_cells(fitted, distinct, step) if step else fitted.logpdf(distinct)
    bic = len(parameters) * math.log(n) - 2 * float((counts * logs).sum())
    seen = counts.cumsum()
    ks = float(max(np.abs(seen / n - above).max(), np.abs((seen - counts) / n - below).max()))
    # Equal values are spread evenly over their cell's share of the probability.
    within = (np.arange(n) - np.repeat(seen - counts, counts) + 0.5) / np.repeat(counts, counts)
    uniform = np.repeat(below, counts) + within * np.repeat(above - below, counts)
    uniform = np.clip(uniform, 1e-15, 1 - 1e-15)
    terms = (2 * np.arange(n) + 1) * (np.log(uniform) + np.log1p(-uniform[::-1]))
    arguments = ", ".join(f"{k}={v!r}".removesuffix(".0") for k, v in parameters.items())
    p_value = _chi_square(fitted, values, step, len(parameters))
    text = f"{name}({arguments})"
    return Candidate(name, parameters, text, bic, ks, -n - float(terms.mean()), p_value)


def _chi_square(fitted: Any, values: Floats, step: float, estimated: int) -> float | None:
    """Test on classes of near-equal count, merged until each expects at least five values."""
    n = len(values)
    classes = min(round(2 * n**0.4), n // _MIN_EXPECTED)
    if step:
        cuts = np.unique(values[np.arange(1, classes) * n // classes]) + step / 2
    else:
        # Classes cut at observations would hold a fixed number, so cut at the fit's quantiles.
        grid = np.unique(np.linspace(values[:-1], values[1:], 4).ravel())
        cuts = np.interp(np.arange(1, classes) / classes, fitted.cdf(grid), grid)
    kept, last = [], 0.0
    for cut, expected in zip(cuts.tolist(), (n * fitted.cdf(cuts)).tolist(), strict=True):
        if min(expected - last, n - expected) >= _MIN_EXPECTED - 0.5:
            kept.append(cut)
            last = expected
    degrees = len(kept) - estimated
    if degrees < 1:
        return None
    expected = n * np.diff([0.0, *fitted.cdf(np.array(kept)), 1.0])
    observed = np.diff([0, *np.searchsorted(values, kept, side="right"), n])
    return float(stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), degrees))
