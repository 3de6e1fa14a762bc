"""Which statistics go into which metric, and what each is called.

A statistic gives the metric `group.field`, pooled over the group. In an array with labels it also
gives `group.field[label]`. A `name` replaces the field's; one that starts with "/" replaces the
group's too, and pools all the statistics that share it.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.errors import ModelError
from pdes.model.initial import FieldOptions
from pdes.model.model import Group
from pdes.model.structs.shapes import struct_shape
from pdes.model.topology import Topology
from pdes.runtime.stats import moments
from pdes.runtime.stats.columns import Column, ColumnData, columns_of
from pdes.runtime.stats.moments import Moments, Pools

Address = tuple[int, str]
"""A column: the number of its class, and its path."""


class Naming(NamedTuple):
    """How one group presents one statistic."""

    kind: str
    pooled: str | None
    labelled: str | None
    labels: tuple[str, ...]
    quantiles: tuple[float, ...]


@dataclass
class Metric:
    number: int
    kind: str
    quantiles: tuple[float, ...]
    sources: list[tuple[Address, int, int | None]] = field(default_factory=list)  # Group and index.


class Source(NamedTuple):
    """A column that feeds some pools."""

    address: Address
    is_whole: bool  # Whether all the items of an array go into one pool.
    slots: NDArray[np.int64]  # Sorted rows of a group, an index in the array, and their pool.


def _settings(group: Group, defaults: dict[str, Any], path: str) -> dict[str, Any]:
    options = group._options.get(path) or defaults.get(path)
    return options.settings if isinstance(options, FieldOptions) else {}


def _naming(group: Group, column: Column, defaults: dict[str, Any]) -> Naming:
    array = _settings(group, defaults, column.arrays[0][0]) if column.arrays else {}
    if not column.arrays:
        own = _settings(group, defaults, column.path)
    elif column.owner is None:
        own = getattr(array.get("of"), "_options", {})
    else:
        declared = getattr(column.owner.cls, column.path.rpartition(".")[2], None)
        own = getattr(declared, "_options", {})
    hidden = any(part.startswith("_") for part in column.path.split("."))
    name = own.get("name") or (None if hidden else column.path)
    labelled = array.get("name") or name
    if array.get("name") and column.owner is not None:
        labelled = f"{labelled}.{own.get('name') or column.path.rpartition('.')[2]}"
    kind = "rate" if own.get("rate") else column.kind
    pooled = None if array.get("name") else name
    return Naming(kind, pooled, labelled, array.get("labels", ()), own.get("quantiles", ()))


class Catalogue:
    """A model's metrics. It holds no LP class, so a result that keeps it opens anywhere."""

    def __init__(self, topology: Topology, defaults: list[dict[str, Any]]) -> None:
        self.firsts = topology.firsts
        self.metrics: dict[str, Metric] = {}
        self.namings: dict[tuple[Address, int], Naming] = {}
        self.kinds: dict[Address, str] = {}
        classes = {cls: number for number, cls in enumerate(topology.classes)}
        for number, group in enumerate(topology.groups):
            for column in columns_of(struct_shape(group._cls)):
                address = classes[group._cls], column.path
                self.kinds[address] = column.kind
                if column.is_statistic:
                    naming = self.namings[address, number] = _naming(
                        group, column, defaults[address[0]]
                    )
                    if naming.pooled:
                        self._add(group, naming.pooled, naming, (address, number, None))
                    for index, label in enumerate(naming.labels if naming.labelled else ()):
                        self._add(
                            group, f"{naming.labelled}[{label}]", naming, (address, number, index)
                        )

    def _add(self, group: Group, name: str, naming: Naming, source: Any) -> None:
        shared = name.startswith("/")
        name = name[1:] if shared else f"{group.name}.{name}"
        metric = self.metrics.setdefault(
            name, Metric(len(self.metrics), naming.kind, naming.quantiles)
        )
        if metric.sources and not (shared and metric.kind == naming.kind):
            raise ModelError(f"Two statistics would both give the metric {name!r}. Rename one.")
        # A quantile of only some of the pool would mislead.
        metric.quantiles = tuple(share for share in metric.quantiles if share in naming.quantiles)
        metric.sources.append(source)

    def sources(self, names: list[str]) -> list[Source]:
        """Return the columns that feed some metrics, in the order in which they are added."""
        wanted: dict[tuple[Address, bool], list[tuple[int, int, int]]] = {}
        for position, name in enumerate(names):
            for address, group, index in self.metrics[name].sources:
                wanted.setdefault((address, index is None), []).append(
                    (group, index or 0, position)
                )
        return [Source(*key, np.array(sorted(slots))) for key, slots in wanted.items()]

    def pool_numbers(self, source: Source, data: ColumnData) -> NDArray[Any]:
        """Give each row the pool of its group and index, or -1."""
        groups, table = self.firsts.searchsorted(data.ids, side="right") - 1, source.slots
        keys = table[:, 0] << 32 | table[:, 1]
        asked = groups << 32 | (0 if source.is_whole else data.positions)
        found = np.minimum(keys.searchsorted(asked), len(keys) - 1)
        return np.where(keys[found] == asked, table[found, 2], -1)

    def pool(
        self, names: list[str], column_data: dict[Address, ColumnData], warmup: float, end: float
    ) -> Moments:
        """Return the moments of some metrics, in the order of their names."""
        parts = []
        for source in self.sources(names):
            data = column_data[source.address]
            each = moments.moments_of(self.kinds[source.address], data, warmup, end)
            parts.append(each.into(self.pool_numbers(source, data)))
        return moments.pooled(parts, len(names))

    def evaluate(self, pools: Pools, warmup: float, end: float) -> dict[str, Any]:
        """Return the figures of all metrics, given their pools."""
        by_kind = {
            kind: {
                key: array.tolist()
                for key, array in moments.figures(kind, pools, end - warmup).items()
            }
            for kind in {metric.kind for metric in self.metrics.values()}
        }
        values = {}
        for name, metric in self.metrics.items():
            for suffix, figures in by_kind[metric.kind].items():
                value = figures[metric.number]
                counted = (metric.kind == "counter" or suffix == ".count") and value.is_integer()
                values[name + suffix] = int(value) if counted else value
            for share in metric.quantiles:
                values[name + moments.quantile_suffix(share)] = moments.quantile(
                    pools, metric.number, share
                )
        return {name: value if math.isfinite(value) else None for name, value in values.items()}
