"""The final state of each group as columns, worked out only when they are asked for."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pdes.runtime.stats import moments
from pdes.runtime.stats.columns import ColumnData, plain_values
from pdes.runtime.stats.metrics import Address, Catalogue, Naming

Columns = dict[str, NDArray[Any]]


class Tables(Protocol):
    @property
    def groups(self) -> dict[str, range]:
        """Each group's LP ids."""

    def columns(self, group: str, field: str | None = None) -> Columns:
        """Return a group's columns: all, or at least the one named."""


@dataclass
class FinalState:
    groups: dict[str, range]
    classes: dict[str, tuple[int, int]]  # A group's own number, and that of its class.
    catalogue: Catalogue
    column_data: dict[Address, ColumnData]
    enums: dict[Address, dict[int, str]]
    objects: dict[Address, dict[int, Any]]  # Plain-Python fields, by LP.
    warmup: float
    end: float

    def columns(self, group: str, field: str | None = None) -> Columns:
        (number, cls), ids = self.classes[group], self.groups[group]
        found: Columns = {}
        for address, data in self.column_data.items():
            if address[0] != cls or not (field is None or field.startswith(address[1])):
                continue
            start, end = data.ids.searchsorted((ids.start, ids.stop))
            if naming := self.catalogue.namings.get((address, number)):
                found |= self._statistic(address, _cut(data, start, end), ids, naming)
            elif names := self.enums.get(address):
                numbers = data.words[start:end, 0].tolist()
                found[address[1]] = np.array(
                    [names.get(each, str(each)) for each in numbers], object
                )
            else:
                found[address[1]] = plain_values(
                    self.catalogue.kinds[address], data.words[start:end, 0]
                )
        for (owner, name), values in self.objects.items():
            if owner == cls:
                known = found.get(name, [None] * len(ids))
                pairs = zip(ids, known, strict=True)
                found[name] = np.fromiter(
                    (values.get(lp, own) for lp, own in pairs), object, len(ids)
                )
        return found

    def sketches(self) -> dict[str, tuple[moments.Floats, moments.Floats]]:
        """Return the rounded values and their weights, for each metric that has quantiles."""
        names = [name for name, metric in self.catalogue.metrics.items() if metric.quantiles]
        if not names:
            return {}
        pools = self.catalogue.pool(names, self.column_data, self.warmup, self.end)
        cuts = pools.sketch_rows.searchsorted(np.arange(1, len(names)))
        parts = (np.split(each, cuts) for each in (pools.sketch_values, pools.sketch_weights))
        return dict(zip(names, zip(*parts, strict=True), strict=True))

    def _statistic(self, address: Address, data: ColumnData, ids: range, naming: Naming) -> Columns:
        each = moments.moments_of(self.catalogue.kinds[address], data, self.warmup, self.end)
        members, found = data.ids - ids.start, Columns()
        every, choices = np.arange(len(ids)), {address[1]: members}
        for index, label in enumerate(naming.labels):
            choices[f"{address[1]}[{label}]"] = np.where(data.positions == index, members, -1)
        for name, pools in choices.items():
            alone = name == address[1] and not naming.quantiles and np.array_equal(members, every)
            by_lp = each if alone else moments.pooled([each.into(pools)], len(ids))
            figures = moments.figures(naming.kind, by_lp, self.end - self.warmup)
            figures[".total"] = by_lp.total
            for share in naming.quantiles:
                values = [moments.quantile(by_lp, lp, share) for lp in range(len(ids))]
                figures[moments.quantile_suffix(share)] = np.array(values)
            found |= {name + suffix: values for suffix, values in figures.items()}
        return found


def _cut(data: ColumnData, start: int, end: int) -> ColumnData:
    inside = (start <= data.sketch_rows) & (data.sketch_rows < end)
    sketch = (
        data.sketch_rows[inside] - start,
        data.sketch_values[inside],
        data.sketch_weights[inside],
    )
    return ColumnData(
        data.ids[start:end], data.positions[start:end], data.words[start:end], *sketch
    )
