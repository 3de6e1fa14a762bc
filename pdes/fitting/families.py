"""The distributions that can be fitted, under the names and parameters of a random stream's.

Each estimator returns maximum-likelihood parameters, except that the ends of a bounded range are
moved out by one expected gap. It returns None for data that the family cannot produce.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from pdes.analysis.warmup import Floats

Parameters = dict[str, float]
_EM_STEPS = 500
SHIFTED = ("exponential", "gamma", "weibull", "lognormal")


class Family(NamedTuple):
    estimate: Callable[[Floats], Parameters | None]
    distribution: Callable[..., Any]  # from the parameters to something with SciPy's methods
    is_discrete: bool = False
    needs_positive: bool = False


class Frozen:
    """A SciPy distribution with its arguments. SciPy's own takes a millisecond to make."""

    def __init__(self, family: Any, *arguments: float) -> None:
        self._family, self._arguments = family, arguments

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return lambda *values: getattr(self._family, method)(*values, *self._arguments)


def _lognormal(x: Floats) -> Parameters:
    logs = np.log(x)
    mean = math.exp(logs.mean() + logs.var() / 2)
    return {"mean": mean, "sd": mean * math.sqrt(math.expm1(logs.var()))}


def _lognormal_distribution(mean: float, sd: float, shift: float = 0) -> Any:
    variance = math.log1p((sd / mean) ** 2)
    return Frozen(stats.lognorm, math.sqrt(variance), shift, mean * math.exp(-variance / 2))


def _gamma(x: Floats) -> Parameters:
    shape, _, scale = stats.gamma.fit(x, floc=0)
    return {"shape": float(shape), "scale": float(scale)}


def _erlang(x: Floats) -> Parameters | None:
    shape, mean = _gamma(x)["shape"], float(x.mean())
    nearest = {max(math.floor(shape), 1), math.ceil(shape)}
    k = max(nearest, key=lambda k: float(stats.gamma.logpdf(x, k, scale=mean / k).sum()))
    return {"k": k, "mean": mean} if k > 1 else None  # one stage is the exponential


def _weibull(x: Floats) -> Parameters:
    from scipy.optimize import brentq

    logs = np.log(x / x.max())

    def score(shape: float) -> float:
        return float(np.average(logs, weights=np.exp(shape * logs)) - 1 / shape - logs.mean())

    shape = float(brentq(score, 1e-3, 1e9))
    return {"shape": shape, "scale": float(x.max() * np.exp(shape * logs).mean() ** (1 / shape))}


def _ends(x: Floats, margin: float) -> tuple[float, float]:
    low, high = float(x.min()) - margin, float(x.max()) + margin
    return max(low, 0.0) if x.min() >= 0 else low, high


def _uniform(x: Floats) -> Parameters:
    low, high = _ends(x, float(np.ptp(x)) / (len(x) - 1))
    return {"low": low, "high": high}


def _triangular(x: Floats) -> Parameters:
    # The density vanishes at the ends, so the gaps there shrink only as the root of n.
    low, high = _ends(x, float(np.ptp(x)) / math.sqrt(len(x)) / 2)
    # The likeliest mode is one of the observations.
    unit = np.clip((np.sort(x) - low) / (high - low), 1e-12, 1 - 1e-12)
    up, down, below = np.log(unit), np.log1p(-unit), np.arange(1, len(x) + 1)
    likelihood = up.cumsum() - below * up + down.sum() - down.cumsum() - (len(x) - below) * down
    return {"low": low, "mode": float(np.sort(x)[likelihood.argmax()]), "high": high}


def _beta(x: Floats) -> Parameters | None:
    if x.max() >= 1:
        return None
    a, b, _, _ = stats.beta.fit(x, floc=0, fscale=1)
    return {"a": float(a), "b": float(b)}


def _pareto(x: Floats) -> Parameters:
    shape = 1 / float(np.log(x / x.min()).mean())
    return {"shape": shape, "scale": float(x.min()) * math.exp(-1 / (shape * len(x)))}


def _hyperexponential(x: Floats) -> Parameters | None:
    """Expectation-maximisation, from a fast and a slow phase."""
    if x.std() <= x.mean():
        return None
    p, fast, slow = 0.5, float(x.mean()) / 2, float(x.mean()) * 1.5
    for _ in range(_EM_STEPS):
        first = math.log(p / fast) - x / fast
        share = np.exp(first - np.logaddexp(first, math.log((1 - p) / slow) - x / slow))
        before, p = p, float(share.mean())
        fast, slow = (float(np.average(x, weights=w)) for w in (share, 1 - share))
        if abs(p - before) < 1e-7:
            break
    return {"p": p, "mean1": fast, "mean2": slow}


class _TwoPhases:
    def __init__(self, p: float, mean1: float, mean2: float) -> None:
        if not (0 < p < 1 and min(mean1, mean2) > 0):
            raise ValueError("no such mixture")
        self._phases = (p, mean1), (1 - p, mean2)

    def sf(self, x: Floats) -> Any:
        return sum(p * np.exp(-np.maximum(x, 0) / mean) for p, mean in self._phases)

    def stats(self) -> tuple[float, float]:
        first = sum(p * mean for p, mean in self._phases)
        return first, sum(2 * p * mean**2 for p, mean in self._phases) - first**2

    def cdf(self, x: Floats) -> Any:
        return 1 - self.sf(x)

    def logpdf(self, x: Floats) -> Any:
        return np.logaddexp(*(math.log(p / mean) - x / mean for p, mean in self._phases))


def estimate_shifted(name: str, x: Floats, step: float) -> Parameters | None:
    """Fit a family that begins at some `shift` between 0 and the least of the sorted values.

    For shapes below 1 the likelihood grows without bound as the shift nears that value, so it is
    kept about one spacing away.
    """
    from scipy.optimize import minimize_scalar

    family, least = FAMILIES[name], float(x[0])

    def fitted(distance: float) -> Parameters:
        return (family.estimate(x - least + distance) or {}) | {"shift": least - distance}

    def misfit(log_distance: float) -> float:
        return -float(family.distribution(**fitted(math.exp(log_distance))).logpdf(x).sum())

    if name == "exponential":  # whose unbiased estimate is known
        nearest = max(float(x.mean() - least) / (len(x) - 1), step / 4)
        return fitted(nearest) if nearest < least else None
    nearest = max(float(x[2] - least) / 2, step / 4, 1e-9 * float(x.std()))
    if nearest >= least:
        return None
    bounds = math.log(nearest), math.log(least)
    found = minimize_scalar(misfit, bounds=bounds, method="bounded", options={"xatol": 0.02})
    return fitted(math.exp(found.x))


FAMILIES = {
    "exponential": Family(
        lambda x: {"mean": float(x.mean())} if x.min() >= 0 else None,
        lambda mean, shift=0: Frozen(stats.expon, shift, mean),
    ),
    "erlang": Family(
        _erlang, lambda k, mean: Frozen(stats.gamma, k, 0, mean / k), needs_positive=True
    ),
    "gamma": Family(
        _gamma,
        lambda shape, scale, shift=0: Frozen(stats.gamma, shape, shift, scale),
        needs_positive=True,
    ),
    "weibull": Family(
        _weibull,
        lambda shape, scale, shift=0: Frozen(stats.weibull_min, shape, shift, scale),
        needs_positive=True,
    ),
    "lognormal": Family(_lognormal, _lognormal_distribution, needs_positive=True),
    "hyperexponential": Family(_hyperexponential, _TwoPhases, needs_positive=True),
    "pareto": Family(
        _pareto, lambda shape, scale: Frozen(stats.pareto, shape, 0, scale), needs_positive=True
    ),
    "beta": Family(_beta, lambda a, b: Frozen(stats.beta, a, b), needs_positive=True),
    "normal": Family(
        lambda x: {"mean": float(x.mean()), "sd": float(x.std())},
        lambda mean, sd: Frozen(stats.norm, mean, sd),
    ),
    "uniform": Family(_uniform, lambda low, high: Frozen(stats.uniform, low, high - low)),
    "triangular": Family(
        _triangular,
        lambda low, mode, high: Frozen(stats.triang, (mode - low) / (high - low), low, high - low),
    ),
    "bernoulli": Family(
        lambda x: {"p": float(x.mean())} if x.min() == 0 and x.max() == 1 else None,
        lambda p: Frozen(stats.bernoulli, p),
        is_discrete=True,
    ),
    "poisson": Family(
        lambda x: {"mean": float(x.mean())} if x.min() >= 0 else None,
        lambda mean: Frozen(stats.poisson, mean),
        is_discrete=True,
    ),
    "geometric": Family(
        lambda x: {"p": 1 / float(x.mean())} if x.min() >= 1 else None,
        lambda p: Frozen(stats.geom, p),
        is_discrete=True,
    ),
    "integers": Family(
        lambda x: {"low": int(x.min()), "high": int(x.max()) + 1},
        lambda low, high: Frozen(stats.randint, low, high),
        is_discrete=True,
    ),
}
