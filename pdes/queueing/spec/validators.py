"""The kinds of value that a network's keys take, each with its own plain error message."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainValidator

from pdes.errors import did_you_mean
from pdes.queueing.spec.distributions import DistributionSpec, read_distribution
from pdes.queueing.spec.routing_rules import ROUTING_RULES

MAX_OF_ANYTHING = 10_000_000
MAX_SERVERS = 1_000_000
# Probabilities such as 0.19999999999999998, or thirds to six places, are meant to sum to 1.
SUM_TOLERANCE = 2e-6

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Matrix:
    """The nonzero routing probabilities among stations of one name, sorted by row."""

    size: int
    rows: Ints
    columns: Ints
    probabilities: Floats

    @property
    def leaving(self) -> Floats:
        """Each row's probability of leaving the network."""
        lacking = 1 - np.bincount(self.rows, self.probabilities, minlength=self.size)
        return np.where(lacking > SUM_TOLERANCE / 2, lacking, 0.0)


def numbers(
    value: Any,
    *,
    least: float = 0,
    most: float = math.inf,
    above: bool = False,
    whole: bool = False,
    endless: bool = False,
) -> Floats:
    """Return a number or a list of them as an array of no or one dimension."""
    wanted = f"{'a whole' if whole else 'a'} number {'above' if above else 'from'} {least:,.0f}"
    wanted += f" to {most:,.0f}" if most < math.inf else "" if above else " up"
    wanted += ", or inf" if endless else ""
    try:
        array = np.asarray(math.inf if isinstance(value, str) and value == "inf" else value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or array.size == 0:
        raise ValueError(f"needs {wanted}, not {str(value)[:60]!r}.")
    array = array.astype(np.float64)
    good = ((array > least) if above else (array >= least)) & (array <= most) & np.isfinite(array)
    if whole:
        good &= array == np.floor(array)
    if endless:
        good |= array == math.inf
    if not good.all():
        raise ValueError(f"needs {wanted}, not {array[~good].flat[0]:g}.")
    return array


def number(value: Any, **bounds: Any) -> float:
    """Return one number within the bounds that `numbers` takes."""
    array = numbers(value, **bounds)
    if array.ndim:
        raise ValueError("needs one number, not a list.")
    return float(array)


def one(**bounds: Any) -> PlainValidator:
    return PlainValidator(lambda value: number(value, **bounds))


def each(**bounds: Any) -> PlainValidator:
    return PlainValidator(lambda value: numbers(value, **bounds))


def one_of(*choices: str) -> PlainValidator:
    def choose(value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"cannot be {value!r}.{did_you_mean(str(value).lower(), choices)}")
        return value

    return PlainValidator(choose)


def names(value: Any) -> tuple[str, ...]:
    listed = [value] if isinstance(value, str) else value
    if not isinstance(listed, Sequence) or not listed or not all(type(n) is str for n in listed):
        raise ValueError(f"needs a name or a list of names, not {str(value)[:60]!r}.")
    return tuple(listed)


def probabilities(value: Any) -> dict[str, float]:
    """Return a name, or a table of names' probabilities, as a table that sums to 1."""
    if isinstance(value, str):
        return {value: 1.0}
    if not isinstance(value, Mapping):
        raise ValueError(f"needs a name or a table of probabilities, not {str(value)[:60]!r}.")
    table = {}
    for name, probability in value.items():
        try:
            table[str(name)] = number(probability, most=1)
        except ValueError as error:
            raise ValueError(f"the probability of {name!r} {error}") from None
    total = math.fsum(table.values())
    if abs(total - 1) > SUM_TOLERANCE:
        raise ValueError(f"the probabilities sum to {total:.9g}, not 1.")
    return {name: probability / total for name, probability in table.items()}


def destinations(value: Any) -> tuple[str, ...] | dict[str, float] | Matrix:
    if isinstance(value, Mapping):
        return probabilities(value)
    is_nested = isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple)
    if is_nested or getattr(value, "ndim", 0) == 2:
        return _matrix(value)
    return names(value)


def _matrix(value: Any) -> Matrix:
    if hasattr(value, "tocsr"):
        entries = value.tocsr().tocoo()
        shape, rows, columns, weights = entries.shape, entries.row, entries.col, entries.data
    else:
        try:
            dense = np.asarray(value, dtype=np.float64)
            rows, columns = np.nonzero(dense)
        except (ValueError, TypeError):
            raise ValueError("a routing matrix needs rows of numbers, equally long.") from None
        shape, weights = dense.shape, dense[rows, columns]
    if shape[0] != shape[1]:
        raise ValueError(f"a routing matrix must be square, not {shape[0]} by {shape[1]}.")
    if (bad := np.flatnonzero(~(weights >= 0))).size:
        raise ValueError(f"row {rows[bad[0]]} holds {weights[bad[0]]:g}, which is no probability.")
    totals = np.bincount(rows, weights, minlength=shape[0])
    if (bad := np.flatnonzero(totals > 1 + SUM_TOLERANCE)).size:
        raise ValueError(f"row {bad[0]} sums to {totals[bad[0]]:.9g}, which is above 1.")
    weights = weights / np.where(totals > 1 - SUM_TOLERANCE, totals, 1.0)[rows]
    used = weights > 0
    return Matrix(
        shape[0], rows[used].astype(np.int64), columns[used].astype(np.int64), weights[used]
    )


def steps(**bounds: Any) -> Callable[[Any], tuple[tuple[float, float], ...]]:
    """Return a reader of [[time, value], ...], which is a value from each time on."""

    def read(value: Any) -> tuple[tuple[float, float], ...]:
        if not isinstance(value, list | tuple | np.ndarray):
            return ((0.0, number(value, **bounds)),)
        if not len(value) or any(np.ndim(pair) != 1 or len(pair) != 2 for pair in value):
            raise ValueError("needs pairs of a time and a value, as in [[0, 2], [10, 1]].")
        pairs = tuple((number(time), number(level, **bounds)) for time, level in value)
        if pairs[0][0] != 0 or any(a[0] >= b[0] for a, b in pairwise(pairs)):
            raise ValueError("the times must begin at 0 and increase.")
        return pairs

    return read


def _baulking(value: Any) -> int | tuple[float, ...]:
    if isinstance(value, list | tuple | np.ndarray):
        return tuple(numbers(value, most=1).tolist())
    return int(number(value, most=MAX_OF_ANYTHING, whole=True))


def _units(value: Any) -> int | str:
    if isinstance(value, str) and value == "size":
        return value
    try:
        return int(number(value, least=1, most=MAX_SERVERS, whole=True))
    except ValueError as error:
        raise ValueError(f'{error} It may also be "size".') from None


def _speeds(value: Any) -> tuple[float, ...]:
    speeds = numbers(value, above=True)
    if not speeds.ndim:
        raise ValueError("needs a list: the speed with 1 job present, with 2, and so on.")
    return tuple(speeds.tolist())


def _quantiles(value: Any) -> tuple[float, ...]:
    if isinstance(value, list | tuple) and not value:
        return ()
    levels = np.atleast_1d(numbers(value, above=True))
    if levels.max() >= 1:
        raise ValueError(f"needs fractions below 1, such as 0.95, not {levels.max():g}.")
    return tuple(np.unique(levels).tolist())


Time = Annotated[float, one()]
Positive = Annotated[float, one(above=True)]
Priority = Annotated[float, one(least=-1e9, most=1e9)]
Ordinal = Annotated[float, one(least=1, most=1e15, whole=True)]
Random = Annotated[DistributionSpec, PlainValidator(read_distribution)]
Names = Annotated[tuple[str, ...], PlainValidator(names)]
Probabilities = Annotated[dict[str, float], PlainValidator(probabilities)]
Count = Annotated[float, one(least=1, most=MAX_OF_ANYTHING, whole=True)]
Weight = Annotated[float, one(above=True, most=1e9)]
Units = Annotated[int | str, PlainValidator(_units)]
Speeds = Annotated[tuple[float, ...], PlainValidator(_speeds)]
Destinations = Annotated[Any, PlainValidator(destinations)]
Routing = Annotated[str, one_of(*ROUTING_RULES)]
Rates = Annotated[tuple[tuple[float, float], ...], PlainValidator(steps())]
Shifts = Annotated[
    tuple[tuple[float, float], ...], PlainValidator(steps(most=MAX_SERVERS, whole=True))
]
Baulking = Annotated[int | tuple[float, ...], PlainValidator(_baulking)]
Quantiles = Annotated[tuple[float, ...], PlainValidator(_quantiles)]
Jobs = Annotated[Floats, each(most=MAX_OF_ANYTHING, whole=True)]
