"""Statistics: Tally for observations, Level for a value that persists, Counter for totals.

They are LP state, so they roll back, and they ignore whatever happens before the warm-up ends.
Sums are kept about the first value seen, which keeps the variance exact when the mean is large.
"""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

from pdes.errors import ModelError
from pdes.model.containers import Array
from pdes.model.keyed import Map
from pdes.model.structs.memory import Part, bits_of, cold, inline, linked, native

DROPPED_BITS = 46
"""A sketch rounds each value to 6 bits of mantissa, a relative error of 1/128 at most."""


class Observation(NamedTuple):
    """A value of a watched tally, on its way out of the run."""

    watch: int
    value: float


class Extras(Part):
    """What a statistic does on request. Each of its items costs nothing until then."""

    sketched: bool
    watch: int
    weights: Map[int, float]

    @linked
    def sketch(self, value: float, weight: float) -> None:
        if self.sketched:
            rounded = (bits_of(value + 0.0) + (1 << DROPPED_BITS - 1)) >> DROPPED_BITS
            self.weights[rounded] = self.weights.get(rounded, 0.0) + weight


class Statistic(Part):
    """A part that gives metrics."""

    def _configure(self, **options: Any) -> None:
        for quantile in options.get("quantiles", ()):
            if not (isinstance(quantile, Real) and 0.0 < float(quantile) < 1.0):
                raise ModelError(
                    f"A quantile lies between 0 and 1, such as 0.95; not {quantile!r}."
                )
        if not isinstance(options["name"], str | None):
            raise ModelError(f"A statistic's name is text, not {options['name']!r}.")
        self._options = options

    def _summary(self) -> str:
        raise TypeError("this statistic has no summary")

    def __repr__(self) -> str:
        return self._summary() if hasattr(self, "_address") else f"{type(self).__name__}(...)"


class Distribution(Statistic):
    """Weighted moments and extremes, and quantiles if they are asked for."""

    _origin: float
    _sum: float
    _squares: float
    _min: float
    _max: float
    _extras: Array[Extras]

    def __init__(self, *, quantiles: Sequence[float] = (), name: str | None = None) -> None:
        """Make a field's initial value, with `quantiles` to report and a `name` for its metric."""
        if not isinstance(quantiles, Iterable):
            raise ModelError(f"The quantiles are a list, such as [0.5, 0.95]; not {quantiles!r}.")
        self._configure(quantiles=tuple(quantiles), name=name)

    @inline
    def _begin(self, value: float) -> None:
        self._origin = self._min = self._max = value

    @inline
    def _include(self, value: float, weight: float) -> None:
        offset = value - self._origin
        self._sum += offset * weight
        self._squares += offset * offset * weight
        self._min = value if value < self._min else self._min
        self._max = value if value > self._max else self._max
        if len(self._extras) > 0:
            self._include_extras(value, weight)

    @cold
    def _include_extras(self, value: float, weight: float) -> None:
        extras = self._extras[0]
        extras.sketch(value, weight)
        if extras.watch > 0:
            self._context.record(Observation(extras.watch, value))


class Tally(Distribution):
    """Observations that count equally, such as each customer's wait. Its metric is their mean.

    Args:
        quantiles: Further metrics to report: `[0.95]` gives `.p95`, with a relative error of at
            most 1/128.
        name: The metric's name within its group, in place of the field's. One that starts with `/`
            is a whole name, pooled over all the statistics that have it.
    """

    _count: int

    @native
    @inline
    def add(self, value: float) -> None:
        """Take an observation, unless the warm-up is still going on.

        Args:
            value: A finite number.
        """
        if not abs(value) < math.inf:
            raise ValueError(f"a Tally cannot add {value}")
        if self._context.now >= self._context.warmup:
            if self._count == 0:
                self._begin(value)
            self._count += 1
            self._include(value, 1.0)

    @property
    def count(self) -> int:
        """The number of observations."""
        return self._count

    @property
    def total(self) -> float:
        """The sum of the observations."""
        return self._origin * self._count + self._sum

    @property
    def mean(self) -> float:
        """The mean of the observations, or NaN if there are none."""
        return self.total / self._count if self._count > 0 else math.nan

    @property
    def variance(self) -> float:
        """The sample variance, with divisor count - 1."""
        if self._count < 2:
            return math.nan
        return max(0.0, self._squares - self._sum * self._sum / self._count) / (self._count - 1)

    @property
    def min(self) -> float:
        """The least observation, or NaN if there are none."""
        return self._min if self._count > 0 else math.nan

    @property
    def max(self) -> float:
        """The greatest observation, or NaN if there are none."""
        return self._max if self._count > 0 else math.nan

    def _summary(self) -> str:
        return f"(count={self.count}, total={self.total:.6g})"


class Level(Distribution):
    """A value that holds until it is changed, such as a queue's length.

    Its metric is the time average. A value that lasts no time counts for nothing, even as the
    minimum or maximum.

    Args:
        quantiles: Further metrics to report, weighted by time: `[0.95]` gives `.p95`.
        name: The metric's name within its group, in place of the field's. One that starts with `/`
            is a whole name, pooled over all the statistics that have it.
    """

    _value: float
    _since: float

    @native
    @inline
    def set(self, value: float) -> None:
        """Change the value from now on.

        Args:
            value: A finite number.
        """
        if not abs(value) < math.inf:
            raise ValueError(f"a Level cannot be {value}")
        now, warmup, since = self._context.now, self._context.warmup, self._since
        if now > since and now > warmup:
            if since <= warmup:
                since = warmup
                self._begin(self._value)
            self._include(self._value, now - since)
        self._since = now
        self._value = value

    @native
    @inline
    def add(self, change: float) -> None:
        """Raise or lower the value from now on.

        Args:
            change: What to add to it, which may be negative.
        """
        self.set(self._value + change)

    def _spans(self) -> tuple[float, float]:
        """Return the time already summed, and the time for which the present value has held."""
        warmup = self._context.warmup
        since = max(self._since, warmup)
        return since - warmup, max(0.0, self._context.now - since)

    @property
    def value(self) -> float:
        """The present value, during the warm-up too."""
        return self._value

    @property
    def area(self) -> float:
        """The integral over time, up to now."""
        closed, held = self._spans()
        return self._origin * closed + self._sum + self._value * held

    @property
    def mean(self) -> float:
        """The time average up to now, or NaN if no time has passed since the warm-up."""
        closed, held = self._spans()
        return self.area / (closed + held) if closed + held > 0.0 else math.nan

    @property
    def variance(self) -> float:
        """The variance over time, up to now."""
        closed, held = self._spans()
        if closed == 0.0:
            return 0.0 if held > 0.0 else math.nan
        offset, time = self._value - self._origin, closed + held
        drift = (self._sum + offset * held) / time
        return max(0.0, (self._squares + offset * offset * held) / time - drift * drift)

    def _extreme(self, so_far: float, sign: float) -> float:
        closed, held = self._spans()
        if held > 0.0 and (closed == 0.0 or sign * self._value > sign * so_far):
            return self._value
        return so_far if closed > 0.0 else math.nan

    @property
    def min(self) -> float:
        """The least value that has lasted any time."""
        return self._extreme(self._min, -1.0)

    @property
    def max(self) -> float:
        """The greatest value that has lasted any time."""
        return self._extreme(self._max, 1.0)

    def _summary(self) -> str:
        return f"{self.value:.6g} (area={self.area:.6g})"


class Counter(Statistic):
    """A running total, such as the number of customers lost.

    Args:
        rate: Whether its metric is the total per unit of time, and not the total.
        name: The metric's name within its group, in place of the field's. One that starts with `/`
            is a whole name, pooled over all the statistics that have it.
    """

    _total: float

    def __init__(self, *, rate: bool = False, name: str | None = None) -> None:
        self._configure(rate=rate, name=name)

    @native
    @inline
    def add(self, amount: float = 1.0) -> None:
        """Add to the total, unless the warm-up is still going on.

        Args:
            amount: A finite number.
        """
        if not abs(amount) < math.inf:
            raise ValueError(f"a Counter cannot add {amount}")
        if self._context.now >= self._context.warmup:
            self._total += amount

    @property
    def total(self) -> float:
        """The total since the warm-up."""
        return self._total

    def _summary(self) -> str:
        return f"{self.total:.15g}"
