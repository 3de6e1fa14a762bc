"""JMT's distributions of time, as a network file writes them."""

import math
from collections.abc import Callable
from pathlib import Path, PureWindowsPath
from typing import Any

from pdes.files.text import read_text
from pdes.queueing.jmt.elements import Item
from pdes.queueing.spec.distributions import read_distribution, split_call

ZERO = "constant(value=0)"
NEVER = "never"  # an endless time: a source with it sends nothing

_TIMES = ("mean", "value", "low", "high", "sd", "scale", "mean1", "mean2")


def _exponential(rate: float) -> str:
    return ZERO if rate == math.inf else NEVER if rate == 0 else f"exponential(rate={rate})"


def _lognormal(mu: float, sigma: float) -> str:
    mean = math.exp(mu + sigma**2 / 2)
    return f"lognormal(mean={mean}, sd={mean * math.sqrt(math.expm1(sigma**2))})"


# Java class: (its parameters, the same distribution as a network file writes it)
_DISTRIBUTIONS: dict[str, tuple[str, Callable[..., str]]] = {
    "Exponential": ("lambda", _exponential),
    "DeterministicDistr": ("t", lambda t: NEVER if t == math.inf else f"constant(value={t})"),
    "Uniform": ("min max", "uniform(low={}, high={})".format),
    "Normal": ("mean standardDeviation", "normal(mean={}, sd={})".format),
    "GammaDistr": ("alpha beta", "gamma(shape={}, scale={})".format),
    "Pareto": ("alpha k", "pareto(shape={}, scale={})".format),
    "Weibull": ("r alpha", "weibull(shape={}, scale={})".format),
    "Lognormal": ("mu sigma", _lognormal),
    "Erlang": ("r alpha", lambda k, rate: ZERO if rate == math.inf else _erlang(k, rate)),
    "HyperExp": ("p lambda1 lambda2", "hyperexponential(p={}, mean1=1/{}, mean2=1/{})".format),
    "CoxianDistr": ("phi0 lambda0 lambda1", "coxian(p={}, mean1=1/{}, mean2=1/{})".format),
    "Poisson": ("mean", "poisson(mean={})".format),
}


def _erlang(k: float, rate: float) -> str:
    return f"erlang(k={k}, mean={k / rate})"


def read_time(strategy: Item) -> Any:
    """Return a time strategy as a distribution, or None if it is switched off."""
    if strategy.kind == "DisabledServiceTimeStrategy" or strategy.text == "null":
        return None
    if strategy.kind == "ZeroServiceTimeStrategy":
        return ZERO
    if strategy.kind not in ("ServiceTimeStrategy", "Reneging"):
        raise strategy.refuse(strategy.kind)
    parameters, distribution = strategy.part("distrPar"), strategy.parts[0]
    if distribution.kind == "Replayer":
        return _replayed(parameters.part("fileName"))
    if distribution.kind not in _DISTRIBUTIONS:
        raise distribution.refuse(f"distribution {distribution.get('name', distribution.kind)!r}")
    names, write = _DISTRIBUTIONS[distribution.kind]
    try:
        text = write(*(parameters.part(name).number() for name in names.split()))
        if "inf" not in text:
            return text
    except ArithmeticError:
        pass
    raise parameters.error(f"the parameters of {distribution.kind} are out of range")


def _replayed(name: Item) -> dict[str, Any]:
    """JMT writes the trace's path on its author's machine, so look beside the model as well."""
    folder = Path(name.file).parent
    beside = folder / PureWindowsPath(name.text).name
    path = next((each for each in (folder / name.text, beside) if _is_file(each)), None)
    if path is None:
        raise name.error(f"the Replayer's trace {name.text!r} is missing. Put it at {beside}")
    values: list[float] = []
    for line, text in enumerate(read_text(path).splitlines(), start=1):
        try:
            values += map(name.as_number, text.split())
        except ValueError:
            raise name.error(f"line {line} of the trace {path} holds more than numbers") from None
    return {"values": values, "order": "repeat"}


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # as for a name that is too long
        return False


def nominal_mean(text: str) -> float:
    """Return the mean that JMT shows, which for a normal is that before it is cut at 0."""
    distribution = read_distribution(text)
    return distribution.parameters[0] if distribution.family == "normal" else distribution.mean


def scaled(text: str, factor: float) -> str:
    """Stretch a distribution, which keeps its coefficient of variation, as JMT does."""
    name, arguments = split_call(text)
    for key, value in arguments.items():
        arguments[key] = value / factor if key == "rate" else value * factor ** (key in _TIMES)
    return f"{name}({', '.join(f'{key}={value}' for key, value in arguments.items())})"
