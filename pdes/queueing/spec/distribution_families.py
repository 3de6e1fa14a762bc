"""The families of distributions. Each is one class, with its name, limits, moments and draw.

To add one, write a subclass here with a code that no other has had. Nothing else lists them.
"""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import ClassVar, NamedTuple

import pdes
from pdes.model.streams import MAX_POISSON_MEAN
from pdes.model.structs.stored_names import stored_as

Values = tuple[float, ...]
Moments = tuple[float, float]  # the mean and the mean square

FAMILIES: dict[str, type["Family"]] = {}


@stored_as("Recipe", added=["shift"])
class DistributionRow(NamedTuple):
    """A distribution as compiled code reads it: its parameters in order, or where its list lies."""

    code: int
    a: float
    b: float
    c: float
    first: int
    length: int
    shift: float


class Lists(pdes.Part):
    """The values of the listed distributions that an LP uses."""

    values: pdes.Table[float]
    used: pdes.Array[int]  # how far each row's recording has been played


class Family:
    """What every family states. Its name in a file is that of its class, in lower case."""

    code: ClassVar[int]  # in stored data, so it never changes
    parameters: ClassVar[tuple[str, ...]]  # at most three: a row's `a`, `b` and `c`
    rule: ClassVar[str]  # `allows`, in words
    is_whole: ClassVar[bool] = False
    is_independent: ClassVar[bool] = True
    allows: ClassVar[Callable[..., bool]]  # of the parameters
    moments: ClassVar[Callable[..., Moments]]  # of the parameters
    draw: ClassVar[Callable[..., float]]  # compiled, and given the row and the stream

    def __init_subclass__(cls) -> None:
        if "code" not in vars(cls):
            return  # a base of families
        if any(other.code == cls.code for other in FAMILIES.values()):
            raise TypeError(f"{cls.__name__} needs a code of its own, and {cls.code} is taken.")
        if missing := [name for name in Family.__annotations__ if not hasattr(cls, name)]:
            raise TypeError(f"The family {cls.__name__} lacks its `{missing[0]}`.")
        FAMILIES[cls.__name__.lower()] = cls


def _with_variance(mean: float, variance: float) -> Moments:
    return mean, mean * mean + variance


class _Positive(Family):
    @staticmethod
    def allows(*parameters: float) -> bool:
        return min(parameters) > 0


class _ShapeAndScale(_Positive):
    parameters, rule = ("shape", "scale"), "shape > 0 and scale > 0"


class _TwoPhases(Family):
    parameters, rule = ("p", "mean1", "mean2"), "0 <= p <= 1, mean1 > 0 and mean2 > 0"

    @staticmethod
    def allows(p: float, mean1: float, mean2: float) -> bool:
        return 0 <= p <= 1 and min(mean1, mean2) > 0


class Exponential(_Positive):
    code = 0
    parameters, rule = ("mean",), "mean > 0"

    @staticmethod
    def moments(mean: float) -> Moments:
        return mean, 2 * mean * mean

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        return stream.exponential(row.a)


class Constant(Family):
    code = 1
    parameters, rule = ("value",), "value >= 0"

    @staticmethod
    def allows(value: float) -> bool:
        return value >= 0

    @staticmethod
    def moments(value: float) -> Moments:
        return value, value * value

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        return row.a


class Uniform(Family):
    code = 2
    parameters, rule = ("low", "high"), "0 <= low <= high"

    @staticmethod
    def allows(low: float, high: float) -> bool:
        return 0 <= low <= high

    @staticmethod
    def moments(low: float, high: float) -> Moments:
        return _with_variance((low + high) / 2, (high - low) ** 2 / 12)

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        return stream.uniform(row.a, row.b)


class Triangular(Family):
    code = 3
    parameters, rule = ("low", "mode", "high"), "0 <= low <= mode <= high and low < high"

    @staticmethod
    def allows(low: float, mode: float, high: float) -> bool:
        return 0 <= low <= mode <= high and low < high

    @staticmethod
    def moments(low: float, mode: float, high: float) -> Moments:
        squares = (low - high) ** 2 + (low - mode) ** 2 + (high - mode) ** 2
        return _with_variance((low + high + mode) / 3, squares / 36)

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        return stream.triangular(row.a, row.b, row.c)


class Normal(Family):
    """Negative values are drawn again."""

    code = 4
    parameters, rule = ("mean", "sd"), "mean >= 0 and sd >= 0"

    @staticmethod
    def allows(mean: float, sd: float) -> bool:
        return min(mean, sd) >= 0

    @staticmethod
    def moments(mean: float, sd: float) -> Moments:
        if sd == 0:
            return _with_variance(mean, 0)
        z = mean / sd
        hazard = math.exp(-z * z / 2) / math.sqrt(math.pi / 2) / math.erfc(-z / math.sqrt(2))
        return _with_variance(mean + sd * hazard, sd * sd * (1 - z * hazard - hazard * hazard))

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        value = -1.0
        while value < 0.0:
            value = stream.normal(row.a, row.b)
        return value


class Lognormal(_Positive):
    code = 5
    parameters, rule = ("mean", "sd"), "mean > 0 and sd > 0"

    @staticmethod
    def moments(mean: float, sd: float) -> Moments:
        return _with_variance(mean, sd * sd)

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        return stream.lognormal(row.a, row.b)


class Erlang(Family):
    code = 6
    parameters, rule = ("k", "mean"), "a whole k from 1 to 1,000,000, and mean > 0"

    @staticmethod
    def allows(k: float, mean: float) -> bool:
        return k == int(k) and 1 <= k <= 1e6 and mean > 0

    @staticmethod
    def moments(k: float, mean: float) -> Moments:
        return _with_variance(mean, mean * mean / k)

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        return stream.erlang(int(row.a), row.b)


class Gamma(_ShapeAndScale):
    code = 7

    @staticmethod
    def moments(shape: float, scale: float) -> Moments:
        return _with_variance(shape * scale, shape * scale * scale)

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        return stream.gamma(row.a, row.b)


class Weibull(_ShapeAndScale):
    code = 8

    @staticmethod
    def moments(shape: float, scale: float) -> Moments:
        return scale * math.gamma(1 + 1 / shape), scale * scale * math.gamma(1 + 2 / shape)

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        return stream.weibull(row.a, row.b)


class Pareto(_ShapeAndScale):
    code = 9

    @staticmethod
    def moments(shape: float, scale: float) -> Moments:
        first, second = (shape * scale**n / (shape - n) if shape > n else math.inf for n in (1, 2))
        return first, second

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        return stream.pareto(row.a, row.b)


class Beta(_Positive):
    code = 10
    parameters, rule = ("a", "b"), "a > 0 and b > 0"

    @staticmethod
    def moments(a: float, b: float) -> Moments:
        return a / (a + b), a * (a + 1) / ((a + b) * (a + b + 1))

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        return stream.beta(row.a, row.b)


class Hyperexponential(_TwoPhases):
    code = 11

    @staticmethod
    def moments(p: float, mean1: float, mean2: float) -> Moments:
        return p * mean1 + (1 - p) * mean2, 2 * (p * mean1 * mean1 + (1 - p) * mean2 * mean2)

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        return stream.hyperexponential(row.a, row.b, row.c)


class Coxian(_TwoPhases):
    code = 12

    @staticmethod
    def moments(p: float, mean1: float, mean2: float) -> Moments:
        return mean1 + (1 - p) * mean2, 2 * (mean1 * mean1 + (1 - p) * mean2 * (mean1 + mean2))

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        value = stream.exponential(row.b)
        return value if stream.random() < row.a else value + stream.exponential(row.c)


class Integers(Family):
    code = 13
    parameters, rule = ("low", "high"), "whole numbers with 0 <= low < high <= 1e15"
    is_whole = True

    @staticmethod
    def allows(low: float, high: float) -> bool:
        return low == int(low) and high == int(high) and 0 <= low < high <= 1e15

    @staticmethod
    def moments(low: float, high: float) -> Moments:
        return _with_variance((low + high - 1) / 2, ((high - low) ** 2 - 1) / 12)

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        return float(stream.integers(int(row.a), int(row.b)))


class Bernoulli(Family):
    code = 14
    parameters, rule = ("p",), "0 <= p <= 1"
    is_whole = True

    @staticmethod
    def allows(p: float) -> bool:
        return 0 <= p <= 1

    @staticmethod
    def moments(p: float) -> Moments:
        return p, p

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        return 1.0 if stream.bernoulli(row.a) else 0.0


class Geometric(Family):
    code = 15
    parameters, rule = ("p",), "1e-15 <= p <= 1"
    is_whole = True

    @staticmethod
    def allows(p: float) -> bool:
        return 1e-15 <= p <= 1

    @staticmethod
    def moments(p: float) -> Moments:
        return 1 / p, (2 - p) / p**2

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        return float(stream.geometric(row.a))


class Poisson(Family):
    code = 16
    parameters, rule = ("mean",), f"0 < mean <= {MAX_POISSON_MEAN:g}"
    is_whole = True

    @staticmethod
    def allows(mean: float) -> bool:
        return 0 < mean <= MAX_POISSON_MEAN

    @staticmethod
    def moments(mean: float) -> Moments:
        return _with_variance(mean, mean)

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream) -> float:
        return float(stream.poisson(row.a))


class Listed(Family):
    """A family that is given its values, and perhaps their weights, in place of parameters."""

    parameters: ClassVar[tuple[str, ...]] = ("values",)
    rule = "a list of at least one number"

    @staticmethod
    def allows() -> bool:
        return True

    @staticmethod
    def moments(values: Values, weights: Values) -> Moments:
        pairs = list(zip(weights or _equal_weights(values), values, strict=True))
        return math.fsum(w * x for w, x in pairs), math.fsum(w * x * x for w, x in pairs)

    @staticmethod
    def listing(values: Values, weights: Values) -> Values:
        """Return what `draw` finds in the lists, from the row's `first` on."""
        return values


def _equal_weights(values: Values) -> Values:
    return (1 / len(values),) * len(values)


class Discrete(Listed):
    code = 17
    parameters = ("values", "weights")

    @staticmethod
    def listing(values: Values, weights: Values) -> Values:
        return (*values, *accumulate(weights or _equal_weights(values)))

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream, lists: Lists, index: int) -> float:
        uniform, low, high = stream.random(), row.first, row.first + row.length - 1
        while low < high:
            middle = (low + high) // 2
            if uniform < lists.values[middle + row.length]:
                high = middle
            else:
                low = middle + 1
        return lists.values[low]


class Empirical(Listed):
    """Interpolates between the sorted values."""

    code = 18

    @staticmethod
    def moments(values: Values, weights: Values) -> Moments:
        spans = list(zip(values, values[1:] or values, strict=False))
        return (
            math.fsum(a + b for a, b in spans) / (2 * len(spans)),
            math.fsum(a * a + a * b + b * b for a, b in spans) / (3 * len(spans)),
        )

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream, lists: Lists, index: int) -> float:
        position = stream.random() * (row.length - 1)
        step = int(position)
        below = lists.values[row.first + step]
        above = lists.values[row.first + min(step + 1, row.length - 1)]
        return below + (position - step) * (above - below)


class Recorded(Listed):
    """Values that are used once, in order."""

    code = 19
    is_independent = False

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream, lists: Lists, index: int) -> float:
        used = lists.used[index]
        if used == row.length:
            raise ValueError(
                f"all {row.length} recorded values are used up. Give more, or write them as "
                'a table with order = "repeat".'
            )
        lists.used[index] = used + 1
        return lists.values[row.first + used]


class Repeated(Listed):
    """Values that are used in order, over and over."""

    code = 20
    is_independent = False

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream, lists: Lists, index: int) -> float:
        used = lists.used[index]
        lists.used[index] = used + 1
        return lists.values[row.first + used % row.length]


class Logged(Listed):
    """A value for each row of the arrival logs, or NaN. `Variates.draw_for` looks a job's up."""

    code = 21
    is_independent = False

    @staticmethod
    def moments(values: Values, weights: Values) -> Moments:
        return Listed.moments(tuple(x for x in values if not math.isnan(x)) or (0.0,), ())

    @staticmethod
    def draw(row: DistributionRow, stream: pdes.Stream, lists: Lists, index: int) -> float:
        raise ValueError("a job that came from no arrival log needs a time from a log's column")
