"""Pooling statistics that lie on many ranks, to the bits that `Catalogue.pool` gives on one.

A small model's columns go to the leader whole. A large one's go a piece at a time, in the order of
LPs: once for the means, once for the squares about them, and once more for any quantiles.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdes.runtime.collective import Collective
from pdes.runtime.stats import key_order
from pdes.runtime.stats.columns import ColumnData, merged
from pdes.runtime.stats.key_order import ID_BITS, Arrays, Keyed, in_key_order
from pdes.runtime.stats.metrics import Address, Catalogue, Source
from pdes.runtime.stats.moments import Moments, Pools, moments_of, pools_of, spread_about

MAX_BYTES_GATHERED = 2**23

RankColumns = dict[Address, ColumnData]
Terms = Callable[[Moments, NDArray[Any]], Arrays]


def pool_over_ranks(
    collective: Collective,
    catalogue: Catalogue,
    names: list[str],
    sketched: list[str],
    local: Sequence[RankColumns],
    period: tuple[float, float],
) -> Pools | None:
    """Return, on the leader, the pools of some metrics from the warm-up to the end of `period`.

    Only the pools of those that are also `sketched` are sure to have their sketches.
    """
    sources = catalogue.sources(names)
    addresses = list(dict.fromkeys(source.address for source in sources))
    wanted = [[columns[address] for address in addresses] for columns in local]
    size = sum(array.nbytes for columns in wanted for data in columns for array in data)
    if collective.reduce(size, operator.add) > MAX_BYTES_GATHERED:
        return _PoolingInPieces(collective, catalogue, names, sketched, local, period).pools()
    by_rank = collective.world.to_leader(wanted)
    if not collective.leader:
        return None
    whole = dict(zip(addresses, map(merged, zip(*by_rank, strict=True)), strict=True))
    return pools_of(catalogue.pool(names, whole, *period))


class _PoolingInPieces:
    def __init__(
        self,
        collective: Collective,
        catalogue: Catalogue,
        names: list[str],
        sketched: list[str],
        local: Sequence[RankColumns],
        period: tuple[float, float],
    ) -> None:
        self.collective, self.catalogue, self.local = collective, catalogue, local
        self.period, self.sources, self.count = period, catalogue.sources(names), len(names)
        # The last is for the rows that are in no pool, whose number is -1.
        self.is_sketched = np.array([*map(set(sketched).__contains__, names), False])

    def pools(self) -> Pools | None:
        weight, total, spread = np.zeros((3, self.count + 1))
        least, most = np.full(self.count + 1, np.inf), np.full(self.count + 1, -np.inf)
        for pools, *terms in self._in_order(_first_terms):
            np.add.at(weight, pools, terms[0])  # One term after another, as `bincount` adds.
            np.add.at(total, pools, terms[1])
            np.minimum.at(least, pools, terms[2])
            np.maximum.at(most, pools, terms[3])
        sums = self.collective.world.broadcast((weight, total))

        def squares(own: Moments, pools: NDArray[Any]) -> Arrays:
            return (spread_about(*sums, pools, own.weight, own.total, own.spread),)

        for pools, *terms in self._in_order(squares, of_counters=False):
            np.add.at(spread, pools, terms[0])
        sketch = self._sketch()
        figures = (array[:-1] for array in (weight, total, spread, least, most))
        return Pools._make([*figures, *sketch]) if self.collective.leader else None

    def _moments(self, source: Source, data: ColumnData) -> tuple[Moments, NDArray[Any]]:
        moments = moments_of(self.catalogue.kinds[source.address], data, *self.period)
        return moments, self.catalogue.pool_numbers(source, data)

    def _in_order(self, terms: Terms, *, of_counters: bool = True) -> Iterator[Arrays]:
        """Yield pools and terms on the leader. Each rank works out those of its own LPs."""

        def take(source: Source, data: ColumnData, rows: slice) -> Arrays:
            moments, pools = self._moments(source, data.cut(rows))
            return pools, *terms(moments, pools)

        for source in self.sources:
            if of_counters or self.catalogue.kinds[source.address] != "counter":
                own = [columns[source.address] for columns in self.local]
                keyed = [Keyed(data.ids, partial(take, source, data)) for data in own]
                yield from in_key_order(self.collective, keyed)

    def _sketch(self) -> Arrays:
        """Return each pool's distinct values, with the weight at each and up to each.

        Weights are added by pool, then value, then source, then LP, as `pools_of` adds them.
        """
        if not self.is_sketched.any():
            return np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0)
        entries = [self._entries(columns) for columns in self.local]
        values = self._distinct([each[1] for each in entries])
        codes = [pools * len(values) + values.searchsorted(own) for pools, own, *_ in entries]
        cells = self._distinct(codes)
        keyed = []
        for own, (_, _, weights, places) in zip(codes, entries, strict=True):
            numbers = cells.searchsorted(own)
            keys = (numbers * 2 * len(self.sources) << ID_BITS) + places
            order = keys.argsort(kind="stable")
            keyed.append(Keyed(keys[order], partial(_picked, (numbers, weights), order)))
        pools, places = np.divmod(cells, max(1, len(values)))
        (merged_weights, cumulative), so_far = np.zeros((2, len(cells))), np.zeros(self.count)
        for numbers, weights in in_key_order(self.collective, keyed):
            np.add.at(merged_weights, numbers, weights)
            edges = np.flatnonzero(np.diff(pools[numbers])) + 1
            for own, terms in zip(np.split(numbers, edges), np.split(weights, edges), strict=True):
                sums = np.concatenate([so_far[pools[own[:1]]], terms]).cumsum()[1:]
                last = np.diff(own, append=-1) != 0
                cumulative[own[last]], so_far[pools[own[0]]] = sums[last], sums[-1]
        return pools, values[places], merged_weights, cumulative

    def _distinct(self, arrays: list[NDArray[Any]]) -> NDArray[Any]:
        return self.collective.reduce(np.unique(np.concatenate(arrays)), np.union1d)

    def _entries(self, columns: RankColumns) -> Arrays:
        """Return the pool, value and weight of a rank's sketch entries, and a key for ties."""
        none = np.empty(0, np.int64)
        found: list[Arrays] = [(none, np.empty(0), np.empty(0), none)]
        for number, source in enumerate(self.sources):
            whole = columns[source.address]
            is_wanted = self.is_sketched[source.slots[:, 2]].any()
            for start in range(0, len(whole.ids) if is_wanted else 0, key_order.PIECE_ROWS):
                data = whole.cut(slice(start, start + key_order.PIECE_ROWS))
                moments, pools = self._moments(source, data)
                rows = moments.sketch_rows
                is_open = np.arange(len(rows)) >= len(data.sketch_rows)  # A level's last interval.
                places = (2 * number + is_open) << ID_BITS | data.ids[rows]
                every = pools[rows], moments.sketch_values, moments.sketch_weights, places
                found.append(tuple(array[self.is_sketched[pools[rows]]] for array in every))
        return tuple(map(np.concatenate, zip(*found, strict=True)))


def _first_terms(own: Moments, _: NDArray[Any]) -> Arrays:
    return own.weight, own.total, own.least, own.most


def _picked(arrays: Arrays, order: NDArray[Any], rows: slice) -> Arrays:
    return tuple(array[order[rows]] for array in arrays)
