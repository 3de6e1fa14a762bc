"""Distributions, as a file writes them: "exponential(mean=2)", 2.5, or recorded values.

A string is parsed into Python's syntax tree and only numbers are taken from it. Nothing is
evaluated.
"""

import ast
import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

from pdes.errors import did_you_mean
from pdes.queueing.spec.distribution_families import FAMILIES
from pdes.queueing.spec.recorded_values import FILE_KEYS, read_recorded

MAX_STRING_LENGTH = 1_000_000

_ORDERS = {"once": "recorded", "repeat": "repeated", "random": "discrete"}
_LIST_PARAMETERS = ("values", "weights")


@dataclass(frozen=True)
class DistributionSpec:
    """A family's name, its parameters in order or its listed values, and a constant to add."""

    family: str
    parameters: tuple[float, ...] = ()
    values: tuple[float, ...] = field(default=(), repr=False)
    weights: tuple[float, ...] = field(default=(), repr=False)
    shift: float = 0.0

    def __hash__(self) -> int:
        # A recording may hold millions of values, and is looked up once for each class.
        return hash((self.family, self.parameters, self.values[:8], self.weights[:8], self.shift))

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the mean square."""
        arguments = (self.values, self.weights) if self.values else self.parameters
        try:
            mean, square = FAMILIES[self.family].moments(*arguments)
        except OverflowError:
            return math.inf, math.inf
        if not self.shift:
            return mean, square
        return mean + self.shift, square + self.shift * (2 * mean + self.shift)

    @property
    def mean(self) -> float:
        return self.moments[0]

    @property
    def is_exponential(self) -> bool:
        """Whether it has no memory, which a shift would give it."""
        return self.family == "exponential" and not self.shift

    @property
    def is_independent(self) -> bool:
        """Whether successive values are independent, as queueing theory assumes."""
        return FAMILIES[self.family].is_independent

    @property
    def is_whole(self) -> bool:
        """Whether every value is a whole number."""
        if self.family in ("constant", *_ORDERS.values()):
            return all((value + self.shift) % 1 == 0 for value in self.values or self.parameters)
        return FAMILIES[self.family].is_whole and self.shift % 1 == 0


def read_distribution(value: Any) -> DistributionSpec:
    """Return the distribution that any of the written forms stands for, or raise `ValueError`."""
    if isinstance(value, DistributionSpec):
        return value
    if isinstance(value, str):
        return _from_call(*split_call(value))
    if isinstance(value, Mapping):
        return _from_table(value)
    if isinstance(value, Iterable):
        return DistributionSpec("recorded", values=_values(value))
    if isinstance(value, Real) and not isinstance(value, bool):
        return DistributionSpec("constant", _values([value]))
    raise ValueError(f'needs a number or a distribution like "exponential(mean=2)", not {value!r}.')


def split_call(text: str) -> tuple[str, dict[str, Any]]:
    """Return the name and the parameters in a distribution's string."""
    if len(text) > MAX_STRING_LENGTH:
        raise ValueError(f"is longer than {MAX_STRING_LENGTH:,} characters. Use a CSV file.")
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
    written = [each for each, family in FAMILIES.items() if family.is_independent]
    if name not in written:
        hint = did_you_mean(name, written)
        raise ValueError(f"there is no distribution {call.func.id!r}.{hint}")
    arguments = {keyword.arg or "": _literal(keyword.value) for keyword in call.keywords}
    if call.args or len(arguments) < len(call.keywords):
        raise ValueError(f"name each parameter once, as in {_signature(name)}.")
    return name, arguments


def with_parameter(text: str, parameter: str, value: Any) -> str:
    """Return a distribution's string with one parameter changed."""
    name, arguments = split_call(text)
    if name == "exponential" and parameter != "shift":  # its mean and its rate replace each other
        arguments = {key: item for key, item in arguments.items() if key == "shift"}
    if not parameter.isidentifier():
        raise ValueError(f"{name} has no parameter {parameter!r}.")
    arguments[parameter] = value
    return f"{name}({', '.join(f'{key}={item}' for key, item in arguments.items())})"


def _signature(name: str) -> str:
    return f"{name}({', '.join(f'{parameter}=...' for parameter in FAMILIES[name].parameters)})"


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


def _from_call(name: str, arguments: dict[str, Any]) -> DistributionSpec:
    shift = arguments.pop("shift", 0.0)
    if isinstance(shift, list) or not 0 <= shift < 1e300:
        raise ValueError(f"{name} needs a finite shift >= 0, and has shift={shift}.")
    return replace(_unshifted(name, arguments), shift=shift + 0.0)  # never -0.0


def _unshifted(name: str, arguments: dict[str, Any]) -> DistributionSpec:
    if name == "exponential" and list(arguments) == ["rate"]:
        if isinstance(rate := arguments["rate"], list) or not 0 < rate < math.inf:
            raise ValueError(f"exponential needs rate > 0, and has rate={rate}.")
        arguments = {"mean": 1 / rate}
    expected = FAMILIES[name].parameters
    known = (*expected, "shift")
    for key, value in arguments.items():
        if name == "exponential" and key == "rate":
            raise ValueError("exponential takes its mean or its rate, not both.")
        if key not in expected:
            raise ValueError(f"{name} has no parameter {key!r}.{did_you_mean(key, known)}")
        if isinstance(value, list) != (key in _LIST_PARAMETERS):
            raise ValueError(f"{key} must be a {'list' if key in _LIST_PARAMETERS else 'number'}.")
    if missing := [key for key in expected if key not in arguments and key != "weights"]:
        raise ValueError(f"{name} lacks {missing[0]}. Write {_signature(name)}.")
    if name == "empirical":
        return DistributionSpec(name, values=tuple(sorted(_values(arguments["values"]))))
    if name == "discrete":
        return _discrete(_values(arguments["values"]), arguments.get("weights"))
    parameters = tuple(arguments[key] for key in expected)
    if not all(map(math.isfinite, parameters)) or not FAMILIES[name].allows(*parameters):
        given = ", ".join(f"{key}={value:g}" for key, value in arguments.items())
        raise ValueError(f"{name} needs {FAMILIES[name].rule}, and has {given}.")
    return DistributionSpec(name, parameters)


def _discrete(values: tuple[float, ...], weights: list[float] | None) -> DistributionSpec:
    if weights is None:
        return DistributionSpec("discrete", values=values)
    if len(weights) != len(values):
        raise ValueError(f"discrete has {len(values)} values but {len(weights)} weights.")
    if not 0 < (total := sum(_values(weights))) < math.inf:
        raise ValueError("discrete needs a weight above 0.")
    return DistributionSpec(
        "discrete", values=values, weights=tuple(weight / total for weight in weights)
    )


def _from_table(table: Mapping[str, Any]) -> DistributionSpec:
    keys = (*FILE_KEYS, "values", "order")
    for key in table:
        if key not in keys:
            raise ValueError(
                f"recorded values have no key {key!r}.{did_you_mean(str(key), keys)} "
                "A value for one class goes under `classes`, and for one server under `servers`."
            )
    if ("file" in table) == ("values" in table) or ("values" in table and table.keys() & FILE_KEYS):
        raise ValueError("recorded values need either `values`, or `file` and its `column`.")
    order = str(table.get("order", "once"))
    if order not in _ORDERS:
        raise ValueError(f"there is no order {order!r}.{did_you_mean(order, _ORDERS)}")
    values = read_recorded(table) if "file" in table else table["values"]
    return DistributionSpec(_ORDERS[order], values=_values(values))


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
