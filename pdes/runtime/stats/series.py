"""Time series. Each rank samples its own LPs as it passes each time, and waits for no other.

The parts are joined at the run's pauses, as far as GVT, to the same bits on any partition.
"""

import math
import random
from collections import deque
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdes.errors import RunError
from pdes.kernel.rank import Rank
from pdes.model import maths
from pdes.model.model import Sample
from pdes.model.statistics import Level
from pdes.model.structs.shapes import struct_shape
from pdes.runtime.collective import Collective
from pdes.runtime.stats.columns import plain_values
from pdes.runtime.stats.key_order import ID_BITS, Keyed, in_key_order
from pdes.runtime.stats.moments import moments_of
from pdes.runtime.stats.sampling import Sampler

_MAX_ROWS_HELD = 2**20
_ROWS_PER_PART = 16  # What a part costs however few LPs it has.

MAX_SAMPLES = 10_000_000


def too_many_samples(sample: Sample) -> str:
    return (
        f"Sampling {sample.name!r} every {sample.every:g} takes more than the limit of "
        f"{MAX_SAMPLES:,} samples. Sample less often, or end the run sooner."
    )


class Series:
    """One time series. A sample sees the events before its time, and not those at it.

    Its value is a field's or level's mean over LPs, or a tally's or counter's metric so far.
    """

    def __init__(self, sample: Sample, sampler: Sampler, seed: int, replication: int) -> None:
        self.sample, self.sampler = sample, sampler
        self.sources = sampler.sources_of_sample(sample.name)
        self.kind = sampler.columns[self.sources[-1][0]].kind
        self.is_pooled = self.kind in ("tally", "counter")
        # Python guarantees this generator's `random` for a given seed.
        self._random = random.Random(f"{seed} {replication} {sample.name}")
        self._times: list[float] = []
        self.values: list[float] = []

    @property
    def times(self) -> list[float]:
        return [self.time_of(index) for index in range(len(self.values))]

    def time_of(self, index: int) -> float:
        if not self.sample.random:
            return (index + 1) * self.sample.every
        while len(self._times) <= index:
            last = self._times[-1] if self._times else 0.0
            self._times.append(last - self.sample.every * maths.log(1.0 - self._random.random()))
        return self._times[index]

    def count_due(self, limit: float) -> int:
        """Return how many samples up to a time to join next, in one piece."""
        sizes = np.diff(self.sampler.topology.firsts)[[group for _, group, _ in self.sources]]
        most, count = max(1, _MAX_ROWS_HELD // (int(sizes.sum()) + _ROWS_PER_PART)), 0
        while count < most and self.time_of(len(self.values) + count) <= limit:
            count += 1
        if len(self.values) + count > MAX_SAMPLES:
            raise RunError(too_many_samples(self.sample))
        return count

    def is_on(self, rank: Rank) -> bool:
        groups = self.sampler.topology.groups
        spans = (rank.stores[at[0]].rows_of(groups[group]) for at, group, _ in self.sources)
        return any(rows.start < rows.stop for rows in spans)

    def part(self, rank: Rank, time: float) -> Any:
        """Return a rank's part of a sample: keys, weights and totals, or else an `_ExactSum`."""
        sampler, firsts = self.sampler, self.sampler.topology.firsts
        addresses = list(dict.fromkeys(address for address, _, _ in self.sources))
        for store in {
            rank.stores[at[0]] for at in addresses if not sampler.columns[at].is_statistic
        }:
            if store in rank.python_lps_of:
                rank.python_lps_of[store].publish()
        columns = dict(zip(addresses, sampler.local_columns(rank, addresses, False), strict=True))
        found: list[Any] = []
        for number, (address, group, index) in enumerate(self.sources):
            data, kind = columns[address], sampler.columns[address].kind
            chosen = (firsts[group] <= data.ids) & (data.ids < firsts[group + 1])
            chosen &= True if index is None else data.positions == index
            if self.is_pooled:
                weight, total = moments_of(kind, data, rank.settings.warmup, time)[:2]
                found.append((number << ID_BITS | data.ids[chosen], weight[chosen], total[chosen]))
            elif kind == "level":
                words = data.words[chosen, struct_shape(Level).word("_value")]
                found += words.view(np.float64).tolist()
            else:
                found += plain_values(kind, data.words[chosen, 0]).tolist()
        if self.is_pooled:
            return tuple(map(np.concatenate, zip(*found, strict=True)))
        return _exact_sum(found), len(found)

    def join(self, collective: Collective, parts: list[list[Any]], count: int) -> None:
        """Add `count` samples, given the parts of them from each local rank that has any."""
        if self.is_pooled:
            self.values += self._pooled(collective, parts, count)
            return
        nothing: list[_ExactSum] = [([], 0)] * count
        sums = collective.reduce(reduce(_added, parts, nothing), _added)
        self.values += [math.fsum(terms) / size if size else math.nan for terms, size in sums]

    def _pooled(self, collective: Collective, parts: list[list[Any]], count: int) -> list[float]:
        keyed = []
        for own in parts:
            keys, weights, totals = map(np.concatenate, zip(*own, strict=True))
            numbers = np.arange(count).repeat([len(part[0]) for part in own])
            keys += numbers * len(self.sources) << ID_BITS
            keyed.append(Keyed(keys, partial(_rows_of, (numbers, weights, totals))))
        weight, total = np.zeros((2, count))
        for numbers, weights, totals in in_key_order(collective, keyed):
            np.add.at(weight, numbers, weights)
            np.add.at(total, numbers, totals)
        if self.kind == "tally":
            total = np.divide(total, weight, out=np.full(count, np.nan), where=weight > 0)
        return collective.world.broadcast(list(total.tolist()))


_ExactSum = tuple[list[float], int]
"""A few floats whose sum is exactly that of some values, and the number of those."""


def _exact_sum(values: list[float]) -> list[float]:
    if not all(map(math.isfinite, values)):
        return [sum(each for each in values if not math.isfinite(each))]
    terms: list[float] = []
    while term := math.fsum([*values, *(-each for each in terms)]):
        terms.append(term)
    return terms


def _added(left: list[_ExactSum], right: list[_ExactSum]) -> list[_ExactSum]:
    pairs = zip(left, right, strict=True)
    return [(_exact_sum(a + b) if a and b else a or b, m + n) for (a, m), (b, n) in pairs]


def _rows_of(arrays: tuple[NDArray[Any], ...], rows: slice) -> tuple[NDArray[Any], ...]:
    return tuple(array[rows] for array in arrays)


class RankSamples:
    """The parts that one rank has taken, and that are not yet joined."""

    def __init__(self, rank: Rank, every: Sequence[Series]) -> None:
        self._rank, self._rows = rank, 0
        self.parts: dict[Series, deque[Any]] = {each: deque() for each in every if each.is_on(rank)}

    def _next_time(self, series: Series) -> float:
        return series.time_of(len(series.values) + len(self.parts[series]))

    @property
    def due(self) -> float:
        return min(map(self._next_time, self.parts), default=math.inf)

    @property
    def is_full(self) -> bool:
        return self._rows > _MAX_ROWS_HELD

    def take(self) -> None:
        self._take(min(self.parts, key=self._next_time))

    def _take(self, series: Series) -> None:
        part = series.part(self._rank, self._next_time(series))
        self.parts[series].append(part)
        self._rows += len(part[0]) + _ROWS_PER_PART

    def give(self, series: Series, count: int) -> list[Any]:
        """Remove the next few parts. A rank with no event since their time takes them only now."""
        while len(self.parts[series]) < count:
            self._take(series)
        given = [self.parts[series].popleft() for _ in range(count)]
        self._rows -= sum(len(part[0]) + _ROWS_PER_PART for part in given)
        return given


def join_samples(
    collective: Collective, every: Sequence[Series], local: Sequence[RankSamples], limit: float
) -> None:
    """Complete all samples up to a time before which every event has committed."""
    for series in every:
        while count := series.count_due(limit):
            parts = [own.give(series, count) for own in local if series in own.parts]
            series.join(collective, parts, count)
