"""Looking at state while a run is paused: totals, sketches and watched tallies."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pdes.compiler.views import make_view, view_class
from pdes.errors import InputError, ModelError, did_you_mean
from pdes.kernel.rank import Rank
from pdes.model.structs.memory import WORD
from pdes.runtime.collective import Collective
from pdes.runtime.stats.columns import (
    Column,
    ColumnData,
    columns_of,
    read_column,
)
from pdes.runtime.stats.metrics import Address, Catalogue, Metric
from pdes.runtime.stats.moments import Floats, Pools
from pdes.runtime.stats.pooling import pool_over_ranks
from pdes.sync.transports.protocol import World


class Sampler:
    def __init__(self, ranks: list[Rank], world: World) -> None:
        self.ranks, self.world, self.topology = ranks, world, ranks[0].topology
        stores = ranks[0].stores
        self.catalogue = Catalogue(self.topology, [store.defaults for store in stores])
        self.columns: dict[Address, Column] = {
            (number, column.path): column
            for number, store in enumerate(stores)
            for column in columns_of(store.handlers.shape)
        }

    def metric(self, name: str) -> Metric:
        if name not in self.catalogue.metrics:
            raise InputError(
                f"There is no statistic {name!r}.{did_you_mean(name, self.catalogue.metrics)}"
            )
        return self.catalogue.metrics[name]

    def local_columns(
        self, rank: Rank, addresses: Iterable[Address], sketches: bool
    ) -> list[ColumnData]:
        return [
            read_column(rank.stores[at[0]], self.columns[at], sketches=sketches) for at in addresses
        ]

    def _pools(self, names: list[str], now: float, *, sketches: bool) -> Pools | None:
        """Return some metrics' pools so far, on the leader."""
        addresses = list(dict.fromkeys(at for n in names for at, _, _ in self.metric(n).sources))
        local = [
            dict(zip(addresses, self.local_columns(rank, addresses, sketches), strict=True))
            for rank in self.ranks
        ]
        period, sketched = (self.ranks[0].settings.warmup, now), names if sketches else []
        return pool_over_ranks(
            Collective(self.world), self.catalogue, names, sketched, local, period
        )

    def totals(self, names: list[str], now: float) -> list[tuple[float, float]]:
        if not names:
            return []
        metrics, warmup = [self.metric(name) for name in names], self.ranks[0].settings.warmup
        unique = list(dict.fromkeys(names))
        pools = self._pools(unique, now, sketches=False)
        pairs = pools and list(zip(pools.total.tolist(), pools.weight.tolist(), strict=True))
        sums = dict(zip(unique, self.world.broadcast(pairs or []), strict=True))
        return [
            (sums[name][0], max(0.0, now - warmup))
            if metric.kind in ("counter", "rate")
            else sums[name]
            for name, metric in zip(names, metrics, strict=True)
        ]

    def watch(self, name: str) -> None:
        """Have each of a metric's tallies send out its observations, under the metric's number."""
        metric = self.metric(name)
        for extras in self._extras_of(metric):
            extras.watch = metric.number + 1

    def keep_sketch(self, name: str) -> None:
        """Have each of a metric's tallies or levels keep a sketch from now on."""
        for extras in self._extras_of(self.metric(name)):
            extras.sketched = True

    def sketch(self, name: str, now: float) -> tuple[Floats, Floats]:
        """Return a metric's rounded values so far, and their weights."""
        pools = self._pools([name], now, sketches=True)
        return self.world.broadcast(pools.sketch(0) if pools else (np.empty(0), np.empty(0)))

    def _extras_of(self, metric: Metric) -> Iterator[Any]:
        for address, group, index in metric.sources:
            column = self.columns[address]
            for rank in self.ranks:
                store = rank.stores[address[0]]
                rows = store.rows_of(self.topology.groups[group])
                places = [
                    store.address + row * store.stride for row in range(rows.start, rows.stop)
                ]
                for level, (_, shape, word) in enumerate(column.arrays):
                    arrays = (
                        make_view(view_class(shape), at + word * WORD, rank.ctx) for at in places
                    )
                    chosen = slice(None) if level or index is None else slice(index, index + 1)
                    places = [item._address for array in arrays for item in list(array)[chosen]]
                for place in places:
                    tally = make_view(
                        view_class(column.shape), place + column.word * WORD, rank.ctx
                    )
                    tally._extras.resize(1)
                    yield tally._extras[0]

    def sources_of_sample(self, name: str) -> list[tuple[Address, int, int | None]]:
        if name in self.catalogue.metrics:
            return self.catalogue.metrics[name].sources
        classes = list(self.topology.classes)
        fields = {
            f"{group.name}.{path}": [((cls, path), number, None)]
            for number, group in enumerate(self.topology.groups)
            if name.startswith(f"{group.name}.")
            for cls, path in self.columns
            if classes[cls] is group._cls
        }
        if name not in fields:
            choices = [*fields, *self.catalogue.metrics]
            raise ModelError(f"Cannot sample {name!r}.{did_you_mean(name, choices)}")
        return fields[name]  # type: ignore[return-value]
