"""Probability laws, as a file writes them: "exponential(mean=2)", 2.5, or recorded values.

A string is parsed into Python's syntax tree and only numbers are taken from it. Nothing is
evaluated.
"""

import ast
import math
import re
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

from pdes.errors import did_you_mean

_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
LONGEST_STRING = 1_000_000

_ORDERS = {"once": "recorded", "repeat": "repeated", "random": "discrete"}
_LIST_PARAMETERS = ("values", "weights")


@dataclass(frozen=True)
class Law:
    """A family, its parameters in the order of `FAMILIES`, and the values of a listed law."""

    family: str
    parameters: tuple[float, ...] = ()
    values: tuple[float, ...] = field(default=(), repr=False)
    weights: tuple[float, ...] = field(default=(), repr=False)

    def __hash__(self) -> int:
        # A recording may hold millions of values, and is looked up once for each class.
        return hash((self.family, self.parameters, self.values[:8], self.weights[:8]))

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the mean square."""
        try:
            if self.family == "empirical":
                return _interpolated_moments(self.values)
            if self.values:
                weights = self.weights or (1 / len(self.values),) * len(self.values)
                pairs = list(zip(weights, self.values, strict=True))
                return math.fsum(w * x for w, x in pairs), math.fsum(w * x * x for w, x in pairs)
            return FAMILIES[self.family].moments(*self.parameters)
        except OverflowError:
            return math.inf, math.inf

    @property
    def mean(self) -> float:
        return self.moments[0]

    @property
    def is_independent(self) -> bool:
        """Whether successive values are independent, as queueing theory assumes."""
        return self.family not in ("recorded", "repeated")

    @property
    def is_whole(self) -> bool:
        """Whether every value is a whole number."""
        if self.family in ("constant", *_ORDERS.values()):
            return all(value == int(value) for value in self.values or self.parameters)
        return self.family in ("integers", "bernoulli", "geometric", "poisson")


class Family(NamedTuple):
    parameters: tuple[str, ...]
    rule: str
    allows: Callable[..., bool]
    moments: Callable[..., tuple[float, float]]


def _spread(mean: float, variance: float) -> tuple[float, float]:
    return mean, mean * mean + variance


def _normal_moments(mean: float, sd: float) -> tuple[float, float]:
    if sd == 0:
        return _spread(mean, 0)
    z = mean / sd
    hazard = math.exp(-z * z / 2) / math.sqrt(math.pi / 2) / math.erfc(-z / math.sqrt(2))
    return _spread(mean + sd * hazard, sd * sd * (1 - z * hazard - hazard * hazard))


def _triangular_moments(a: float, c: float, b: float) -> tuple[float, float]:
    return _spread((a + b + c) / 3, ((a - b) ** 2 + (a - c) ** 2 + (b - c) ** 2) / 36)


def _pareto_moments(shape: float, scale: float) -> tuple[float, float]:
    first, second = (shape * scale**n / (shape - n) if shape > n else math.inf for n in (1, 2))
    return first, second


def _interpolated_moments(values: tuple[float, ...]) -> tuple[float, float]:
    spans = list(zip(values, values[1:] or values, strict=False))
    return (
        math.fsum(a + b for a, b in spans) / (2 * len(spans)),
        math.fsum(a * a + a * b + b * b for a, b in spans) / (3 * len(spans)),
    )


def _positive(*parameters: float) -> bool:
    return min(parameters) > 0


def _two_phases(moments: Callable[[float, float, float], tuple[float, float]]) -> Family:
    return Family(
        ("p", "mean1", "mean2"),
        "0 <= p <= 1, mean1 > 0 and mean2 > 0",
        lambda p, a, b: 0 <= p <= 1 and _positive(a, b),
        moments,
    )


def _shaped(moments: Callable[[float, float], tuple[float, float]]) -> Family:
    return Family(("shape", "scale"), "shape > 0 and scale > 0", _positive, moments)


FAMILIES = {
    "exponential": Family(("mean",), "mean > 0", _positive, lambda m: (m, 2 * m * m)),
    "constant": Family(("value",), "value >= 0", lambda x: x >= 0, lambda x: (x, x * x)),
    "uniform": Family(
        ("low", "high"),
        "0 <= low <= high",
        lambda a, b: 0 <= a <= b,
        lambda a, b: _spread((a + b) / 2, (b - a) ** 2 / 12),
    ),
    "triangular": Family(
        ("low", "mode", "high"),
        "0 <= low <= mode <= high and low < high",
        lambda a, c, b: 0 <= a <= c <= b and a < b,
        _triangular_moments,
    ),
    "normal": Family(
        ("mean", "sd"), "mean >= 0 and sd >= 0", lambda m, s: min(m, s) >= 0, _normal_moments
    ),
    "lognormal": Family(
        ("mean", "sd"), "mean > 0 and sd > 0", _positive, lambda m, s: _spread(m, s * s)
    ),
    "erlang": Family(
        ("k", "mean"),
        "a whole k from 1 to 1,000,000, and mean > 0",
        lambda k, m: k == int(k) and 1 <= k <= 1e6 and m > 0,
        lambda k, m: _spread(m, m * m / k),
    ),
    "gamma": _shaped(lambda k, s: _spread(k * s, k * s * s)),
    "weibull": _shaped(lambda k, s: (s * math.gamma(1 + 1 / k), s * s * math.gamma(1 + 2 / k))),
    "pareto": _shaped(_pareto_moments),
    "beta": Family(
        ("a", "b"),
        "a > 0 and b > 0",
        _positive,
        lambda a, b: (a / (a + b), a * (a + 1) / ((a + b) * (a + b + 1))),
    ),
    "hyperexponential": _two_phases(
        lambda p, a, b: (p * a + (1 - p) * b, 2 * (p * a * a + (1 - p) * b * b))
    ),
    "coxian": _two_phases(lambda p, a, b: (a + (1 - p) * b, 2 * (a * a + (1 - p) * b * (a + b)))),
    "integers": Family(
        ("low", "high"),
        "whole numbers with 0 <= low < high <= 1e15",
        lambda a, b: a == int(a) and b == int(b) and 0 <= a < b <= 1e15,
        lambda a, b: _spread((a + b - 1) / 2, ((b - a) ** 2 - 1) / 12),
    ),
    "bernoulli": Family(("p",), "0 <= p <= 1", lambda p: 0 <= p <= 1, lambda p: (p, p)),
    "geometric": Family(
        ("p",), "1e-15 <= p <= 1", lambda p: 1e-15 <= p <= 1, lambda p: (1 / p, (2 - p) / p**2)
    ),
    "poisson": Family(
        ("mean",), "0 < mean <= 1e15", lambda m: 0 < m <= 1e15, lambda m: _spread(m, m)
    ),
}
_LISTED = {"discrete": ("values", "weights"), "empirical": ("values",)}


def read_law(value: Any) -> Law:
    """Return the law that any of the written forms stands for, or raise `ValueError`."""
    if isinstance(value, Law):
        return value
    if isinstance(value, str):
        return _from_call(*split_call(value))
    if isinstance(value, Mapping):
        return _from_table(value)
    if isinstance(value, Iterable):
        return Law("recorded", values=_values(value))
    if isinstance(value, Real) and not isinstance(value, bool):
        return Law("constant", _values([value]))
    raise ValueError(f'needs a number or a distribution like "exponential(mean=2)", not {value!r}.')


def split_call(text: str) -> tuple[str, dict[str, Any]]:
    """Return the name and the parameters in a distribution's string."""
    if len(text) > LONGEST_STRING:
        raise ValueError(f"is longer than {LONGEST_STRING:,} characters. Use a CSV file.")
    try:
        call = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        call = None
    if isinstance(call, ast.Constant | ast.BinOp | ast.UnaryOp):
        return "constant", {"value": _literal(call)}
    if isinstance(call, ast.Name):
        call = ast.Call(call, [], [])
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise ValueError(f'{text[:80]!r} is not written like 2.5, [4, 1] or "exponential(mean=2)".')
    name = call.func.id.lower()
    if name not in FAMILIES and name not in _LISTED:
        hint = did_you_mean(name, [*FAMILIES, *_LISTED])
        raise ValueError(f"there is no distribution {call.func.id!r}.{hint}")
    arguments = {keyword.arg or "": _literal(keyword.value) for keyword in call.keywords}
    if call.args or len(arguments) < len(call.keywords):
        raise ValueError(f"name each parameter once, as in {_signature(name)}.")
    return name, arguments


def with_parameter(text: str, parameter: str, value: Any) -> str:
    """Return a distribution's string with one parameter changed."""
    name, arguments = split_call(text)
    if name == "exponential":
        arguments = {}  # its mean and its rate replace each other
    if not parameter.isidentifier():
        raise ValueError(f"{name} has no parameter {parameter!r}.")
    arguments[parameter] = value
    return f"{name}({', '.join(f'{key}={item}' for key, item in arguments.items())})"


def _parameters(name: str) -> tuple[str, ...]:
    return _LISTED[name] if name in _LISTED else FAMILIES[name].parameters


def _signature(name: str) -> str:
    return f"{name}({', '.join(f'{parameter}=...' for parameter in _parameters(name))})"


def _literal(node: ast.expr) -> float | list[float]:
    if isinstance(node, ast.List | ast.Tuple):
        return [_number(item) for item in node.elts]
    return _number(node)


def _number(node: ast.expr) -> float:
    parts = [node]
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        parts = [node.left, node.right]
    try:
        first, *divisors = (ast.literal_eval(part) for part in parts)
        if all(type(number) in (int, float) for number in (first, *divisors)):
            return float(first / math.prod(divisors))
    except (ValueError, TypeError, ArithmeticError, RecursionError):
        pass
    raise ValueError("a parameter must be a number, or a fraction such as 1/3.")


def _from_call(name: str, arguments: dict[str, Any]) -> Law:
    if name == "exponential" and list(arguments) == ["rate"]:
        if isinstance(rate := arguments["rate"], list) or not 0 < rate < math.inf:
            raise ValueError(f"exponential needs rate > 0, and has rate={rate}.")
        arguments = {"mean": 1 / rate}
    expected = _parameters(name)
    for key, value in arguments.items():
        if name == "exponential" and key == "rate":
            raise ValueError("exponential takes its mean or its rate, not both.")
        if key not in expected:
            raise ValueError(f"{name} has no parameter {key!r}.{did_you_mean(key, expected)}")
        if isinstance(value, list) != (key in _LIST_PARAMETERS):
            raise ValueError(f"{key} must be a {'list' if key in _LIST_PARAMETERS else 'number'}.")
    if missing := [key for key in expected if key not in arguments and key != "weights"]:
        raise ValueError(f"{name} lacks {missing[0]}. Write {_signature(name)}.")
    if name == "empirical":
        return Law(name, values=tuple(sorted(_values(arguments["values"]))))
    if name == "discrete":
        return _discrete(_values(arguments["values"]), arguments.get("weights"))
    parameters = tuple(arguments[key] for key in expected)
    if not all(map(math.isfinite, parameters)) or not FAMILIES[name].allows(*parameters):
        given = ", ".join(f"{key}={value:g}" for key, value in arguments.items())
        raise ValueError(f"{name} needs {FAMILIES[name].rule}, and has {given}.")
    return Law(name, parameters)


def _discrete(values: tuple[float, ...], weights: list[float] | None) -> Law:
    if weights is None:
        return Law("discrete", values=values)
    if len(weights) != len(values):
        raise ValueError(f"discrete has {len(values)} values but {len(weights)} weights.")
    if not 0 < (total := sum(_values(weights))) < math.inf:
        raise ValueError("discrete needs a weight above 0.")
    return Law("discrete", values=values, weights=tuple(weight / total for weight in weights))


def _from_table(table: Mapping[str, Any]) -> Law:
    keys = ("file", "column", "values", "order")
    for key in table:
        if key not in keys:
            raise ValueError(
                f"recorded values have no key {key!r}.{did_you_mean(str(key), keys)} "
                "A value for one class goes under `classes`, and for one server under `servers`."
            )
    if ("file" in table) == ("values" in table) or ("column" in table and "file" not in table):
        raise ValueError("recorded values need either `values`, or `file` and its `column`.")
    order = str(table.get("order", "once"))
    if order not in _ORDERS:
        raise ValueError(f"there is no order {order!r}.{did_you_mean(order, _ORDERS)}")
    values = read_column(table) if "file" in table else table["values"]
    return Law(_ORDERS[order], values=_values(values))


def read_column(table: Mapping[str, Any]) -> list[float]:
    """Return the numbers that a `file` and `column` name."""
    from pdes.files.csv import read_table

    column = str(table.get("column", ""))
    rows = read_table(str(table["file"]), expect=[column] if column else ())
    if not column and len(rows.columns) > 1:
        raise ValueError(f"{rows.name} has the columns {', '.join(rows.columns)}: give `column`.")
    numbers = rows.numbers(column or rows.columns[0])
    if total := next(filter(_TOTAL.fullmatch, rows.rows[-1]), None):
        raise ValueError(f"{rows.where(-1)}: {total!r} marks no recorded value. Delete that row.")
    for row, number in enumerate(numbers):
        if not 0 <= number < math.inf:
            raise ValueError(f"{rows.where(row)}: {number:g} is not a finite number, 0 or more.")
    return numbers


def _values(items: Any) -> tuple[float, ...]:
    # A DataFrame would give the labels of its columns, and a set loses order and repeats.
    if getattr(items, "ndim", 1) > 1 or isinstance(items, Set | Mapping):
        raise ValueError(f"needs a list or one column, not this {type(items).__name__}.")
    values = list(items) if isinstance(items, Iterable) else []
    if not values:
        raise ValueError("needs a list of at least one number.")
    for value in values:
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < 1e300:
            raise ValueError(f"needs a finite number, 0 or more, not {value!r}.")
    return tuple(map(float, values))
