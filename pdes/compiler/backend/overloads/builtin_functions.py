"""Python's own functions as the modeller's code gets them.

Numba's versions return NaN or nonsense where Python raises, and do not take the pdes containers.
`isinstance` on an argument is settled while compiling.
"""

import math
import operator
from types import NoneType
from typing import Any

import numpy as np

_WHOLE_LIMIT = 2.0**63


def _fits_an_int(x: Any) -> Any:
    if isinstance(x, float) and not -_WHOLE_LIMIT <= x < _WHOLE_LIMIT:
        raise ValueError(f"cannot convert {x} to a 64-bit integer")
    return x


def _positive(x: Any) -> Any:
    if x <= 0:
        raise ValueError("math domain error")
    return x


def _int(x: Any) -> int:
    return int(_fits_an_int(x) + 0)  # The sum makes an IntEnum a number.


def _float(x: Any) -> Any:
    return 1.0 * x


def _floor(x: Any) -> Any:
    return math.floor(_fits_an_int(x))


def _ceil(x: Any) -> Any:
    return math.ceil(_fits_an_int(x))


def _round(x: Any) -> Any:
    return round(_fits_an_int(x))


def _sqrt(x: Any) -> float:
    if x < 0:
        raise ValueError("math domain error")
    return math.sqrt(x)


def _log(x: Any) -> float:
    return math.log(_positive(x))


def _log2(x: Any) -> float:
    return math.log2(_positive(x))


def _log10(x: Any) -> float:
    return math.log10(_positive(x))


def power(base: Any, exponent: Any) -> Any:
    if isinstance(base, int) and isinstance(exponent, int) and exponent < 0:
        raise ValueError(f"in compiled code an int has no power {exponent}: make the base a float")
    return base**exponent


def _log_to(x: Any, base: Any) -> float:
    return _log(x) / _log(base)


def _places(count: int) -> int:
    if count < 0:
        raise ValueError("negative shift count")
    return count


def _shifted_left(number: Any, count: int) -> Any:
    """The processor's shift by 64 or more gives any number at all."""
    return number << count if _places(count) < 64 else 0


def _shifted_right(number: Any, count: int) -> Any:
    return number >> min(_places(count), 63)


def _first(items: Any) -> Any:
    for item in items:
        return item
    raise ValueError("min or max of an empty sequence")


def _min(items: Any) -> Any:
    least = _first(items)
    for item in items:
        least = item if item < least else least
    return least


def _max(items: Any) -> Any:
    most = _first(items)
    for item in items:
        most = item if item > most else most
    return most


def _sum(items: Any) -> Any:
    total = 0
    for item in items:
        total += item
    return total


def _any(items: Any) -> bool:
    for item in items:  # noqa: SIM110  The core has no generators.
        if item:
            return True
    return False


def _all(items: Any) -> bool:
    for item in items:  # noqa: SIM110
        if not item:
            return False
    return True


def _list(items: Any) -> Any:
    return [item for item in items]  # noqa: C416


def reversible(items: Any) -> Any:
    """A list or an array is walked as it is at each step; a pdes container, as it was."""
    if isinstance(items, list):
        return items
    if isinstance(items, np.ndarray):
        return items
    return _list(items)


def _next(items: Any) -> Any:
    if len(items) == 0:
        raise StopIteration("next found no item, and has no default")
    return items[0]


def _next_or(items: Any, default: Any) -> Any:
    return items[0] if len(items) > 0 else default


def _sum_from(items: Any, start: Any) -> Any:
    for item in items:
        start = start + item
    return start


def _key_of(item: Any, key: Any, captured: Any) -> Any:
    if isinstance(captured, tuple):
        return key(item, captured)
    if isinstance(key, NoneType):
        return item
    return key(item)


def _best(items: Any, key: Any, captured: Any, largest: bool) -> Any:
    best = _first(items)
    record = _key_of(best, key, captured)
    for item in items[1:]:
        own = _key_of(item, key, captured)
        if own > record if largest else own < record:
            best, record = item, own
    return best


def _min_by(items: Any, *, key: Any = None, _captured: Any = None) -> Any:
    return _best(_list(items), key, _captured, False)


def _max_by(items: Any, *, key: Any = None, _captured: Any = None) -> Any:
    return _best(_list(items), key, _captured, True)


def _min_or(items: Any, *, default: Any, key: Any = None, _captured: Any = None) -> Any:
    listed = _list(items)
    return _best(listed, key, _captured, False) if len(listed) > 0 else default


def _max_or(items: Any, *, default: Any, key: Any = None, _captured: Any = None) -> Any:
    listed = _list(items)
    return _best(listed, key, _captured, True) if len(listed) > 0 else default


def with_key(item: Any, key: Any, captured: Any) -> Any:
    return item, _key_of(item, key, captured)


def _second(pair: Any) -> Any:
    return pair[1]


def best_pair(pairs: Any, largest: bool) -> Any:
    """The min or max of items that come with their keys."""
    return _best(pairs, _second, None, largest)[0]


def best_pair_or(pairs: Any, largest: bool, default: Any) -> Any:
    return best_pair(pairs, largest) if len(pairs) > 0 else default


def _sorted(items: Any, *, key: Any = None, reverse: bool = False, _captured: Any = None) -> Any:
    """Merge sort. Numba's own sort is not stable, as Python's is, and takes seconds to compile."""
    listed = _list(items)
    keys = [_key_of(item, key, _captured) for item in listed]
    for own in keys:
        if own != own:
            raise ValueError("NaN has no place in an order")
    size, width = len(listed), 1
    order, merged = _list(range(size)), _list(range(size))
    while width < size:
        for start in range(0, size, 2 * width):
            middle, end = min(start + width, size), min(start + 2 * width, size)
            left, right = start, middle
            for position in range(start, end):
                overtakes = left == middle
                if left < middle and right < end:
                    first, second = keys[order[left]], keys[order[right]]
                    overtakes = first < second if reverse else second < first
                merged[position] = order[right if overtakes else left]
                left, right = (left, right + 1) if overtakes else (left + 1, right)
        order, merged, width = merged, order, 2 * width
    return [listed[position] for position in order]


def look_up(keys: Any, values: Any, key: Any) -> Any:
    """Index a constant dict."""
    for position in range(len(keys)):
        if keys[position] == key:
            return values[position]
    if isinstance(key, tuple):
        raise KeyError("the dict has no such key")
    raise KeyError(f"{key}")


_OF_ONE_ARGUMENT: dict[Any, Any] = {
    int: _int,
    float: _float,
    round: _round,
    math.floor: _floor,
    math.ceil: _ceil,
    math.sqrt: _sqrt,
    math.log: _log,
    math.log2: _log2,
    math.log10: _log10,
    min: _min,
    max: _max,
    sum: _sum,
    any: _any,
    all: _all,
    list: _list,
    sorted: _sorted,
    next: _next,
}
_OF_TWO_ARGUMENTS: dict[Any, Any] = {next: _next_or, sum: _sum_from, pow: power, math.log: _log_to}
_WITH_KEYWORDS: dict[Any, Any] = {min: _min_by, max: _max_by, sorted: _sorted}
_WITH_DEFAULT: dict[Any, Any] = {min: _min_or, max: _max_or}
OPERATORS: dict[Any, Any] = {
    operator.pow: power,
    operator.ipow: power,
    operator.lshift: _shifted_left,
    operator.ilshift: _shifted_left,
    operator.rshift: _shifted_right,
    operator.irshift: _shifted_right,
}


def own_version(function: Any, count: int, keywords: list[str]) -> Any:
    """Return what stands for a function in a call with `count` positional arguments, or None."""
    if keywords and count == 1:
        table = _WITH_DEFAULT if "default" in keywords else _WITH_KEYWORDS
    else:
        table = {} if keywords else {1: _OF_ONE_ARGUMENT, 2: _OF_TWO_ARGUMENTS}.get(count, {})
    return next((own for known, own in table.items() if known is function), None)


def depends_on_order(function: Any, keywords: list[str]) -> bool:
    """Say whether this is a stand-in whose result depends on the order of its items."""
    return function in (_list, _sum, _sum_from, reversible) or (
        "key" in keywords and function in (*_WITH_KEYWORDS.values(), *_WITH_DEFAULT.values())
    )


def require_bound(is_bound: bool, name: str) -> None:
    if not is_bound:
        raise UnboundLocalError(f"the variable {name} is used before it has a value")
