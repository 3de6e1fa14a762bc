"""Looking at state while a run is paused: totals, watched tallies and time series."""

import math
import random
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pdes.compiler.views import make_view, view_class
from pdes.errors import InputError, ModelError, RunError, did_you_mean
from pdes.kernel.rank import Rank
from pdes.model import maths
from pdes.model.model import Sample
from pdes.model.statistics import Level
from pdes.model.structs.memory import WORD
from pdes.model.structs.shapes import struct_shape
from pdes.runtime.collective import Collective
from pdes.runtime.stats.columns import (
    Column,
    ColumnData,
    columns_of,
    merged,
    plain_values,
    read_column,
)
from pdes.runtime.stats.metrics import Address, Catalogue, Metric
from pdes.runtime.stats.moments import Floats, Pools, figures, moments_of, pooled
from pdes.runtime.stats.pooling import pool_over_ranks
from pdes.sync.transports.protocol import World

MAX_SAMPLES = 10_000_000


def too_many_samples(sample: Sample) -> str:
    return (
        f"Sampling {sample.name!r} every {sample.every:g} takes more than the limit of "
        f"{MAX_SAMPLES:,} samples. Sample less often, or end the run sooner."
    )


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

    def column_data(self, addresses: Iterable[Address]) -> dict[Address, ColumnData]:
        """Gather some columns from all ranks."""
        wanted = list(dict.fromkeys(addresses))
        for rank in self.ranks:
            for store, python_lps in rank.python_lps_of.items():
                if any(
                    rank.stores[at[0]] is store and not self.columns[at].is_statistic
                    for at in wanted
                ):
                    python_lps.publish()
        by_rank = self.world.gather(
            [self.local_columns(rank, wanted, False) for rank in self.ranks]
        )
        return dict(zip(wanted, map(merged, zip(*by_rank, strict=True)), strict=True))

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

    def present_value(self, sources: list[tuple[Address, int, int | None]], now: float) -> float:
        """Return a field's or level's mean over LPs, or a tally's or counter's metric so far."""
        column_data, warmup = (
            self.column_data(source[0] for source in sources),
            self.ranks[0].settings.warmup,
        )
        values: list[Any] = []
        for address, group, index in sources:
            data, kind, firsts = (
                column_data[address],
                self.columns[address].kind,
                self.topology.firsts,
            )
            chosen = (firsts[group] <= data.ids) & (data.ids < firsts[group + 1])
            chosen &= True if index is None else data.positions == index
            if kind in ("tally", "counter"):
                values.append(moments_of(kind, data, warmup, now).into(chosen - 1))
            elif kind == "level":
                values += (
                    data.words[chosen, struct_shape(Level).word("_value")].view(np.float64).tolist()
                )
            else:
                values += plain_values(kind, data.words[chosen, 0]).tolist()
        if kind in ("tally", "counter"):
            return float(figures(kind, pooled(values, 1), now - warmup)[""][0])
        return math.fsum(values) / len(values) if values else math.nan


class Series:
    """One time series. A sample sees the events before its time, and not those at it."""

    def __init__(self, sample: Sample, sampler: Sampler, seed: int, replication: int) -> None:
        self.sample, self.sampler = sample, sampler
        self.sources = sampler.sources_of_sample(sample.name)
        # Python guarantees this generator's `random` for a given seed.
        self._random = random.Random(f"{seed} {replication} {sample.name}")
        self.times: list[float] = []
        self.values: list[float] = []
        self.due = self._next()

    def _next(self) -> float:
        if not self.sample.random:
            return (len(self.times) + 1) * self.sample.every
        last = self.times[-1] if self.times else 0.0
        return last - self.sample.every * maths.log(1.0 - self._random.random())

    def add(self, value: float) -> None:
        if len(self.times) >= MAX_SAMPLES:
            raise RunError(too_many_samples(self.sample))
        self.times.append(self.due)
        self.values.append(value)
        self.due = self._next()

    def take(self) -> None:
        self.add(self.sampler.present_value(self.sources, self.due))
