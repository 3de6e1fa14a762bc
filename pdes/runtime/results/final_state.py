"""The final state of one rank's LPs, whose columns are worked out only when they are asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdes.model.initial import Words
from pdes.runtime.stats import moments
from pdes.runtime.stats.columns import ColumnData, Columns, plain_values
from pdes.runtime.stats.metrics import Address, Catalogue, Naming


@dataclass
class FinalState:
    """It holds no LP class, so a result that keeps it opens anywhere."""

    classes: dict[str, tuple[int, int]]  # A group's own number, and that of its class.
    catalogue: Catalogue
    ids: list[Words]  # By class.
    column_data: dict[Address, ColumnData]
    enums: dict[Address, dict[int, str]]
    objects: dict[Address, NDArray[Any]]  # Plain-Python fields, in the order of `ids`.
    warmup: float
    end: float

    def own(self, group: str, lps: range) -> Words:
        """Return those of some LPs of a group that this rank has."""
        return self.ids[self.classes[group][1]][self._rows(group, lps)]

    def _rows(self, group: str, lps: range) -> slice:
        return slice(*self.ids[self.classes[group][1]].searchsorted((lps.start, lps.stop)))

    def columns(self, group: str, fields: Sequence[str] | None, lps: range) -> Columns:
        """Return all the columns of `own` LPs, or those of them that are named."""
        (number, cls), ids = self.classes[group], self.own(group, lps)
        found: Columns = {}
        for address, whole in self.column_data.items():
            if address[0] != cls or not _is_wanted(address[1], fields):
                continue
            data = whole.cut(slice(*whole.ids.searchsorted((lps.start, lps.stop))))
            if naming := self.catalogue.namings.get((address, number)):
                found |= self._statistic(address, data, ids, naming)
            elif names := self.enums.get(address):
                numbers = data.words[:, 0].tolist()
                found[address[1]] = np.array(
                    [names.get(each, str(each)) for each in numbers], object
                )
            else:
                found[address[1]] = plain_values(self.catalogue.kinds[address], data.words[:, 0])
        for (owner, name), values in self.objects.items():
            if owner == cls and _is_wanted(name, fields):
                found[name] = values[self._rows(group, lps)]
        return {name: each for name, each in found.items() if fields is None or name in fields}

    def _statistic(self, address: Address, data: ColumnData, ids: Words, naming: Naming) -> Columns:
        each = moments.moments_of(self.catalogue.kinds[address], data, self.warmup, self.end)
        members, found = ids.searchsorted(data.ids), Columns()
        every, choices = np.arange(len(ids)), {address[1]: members}
        for index, label in enumerate(naming.labels):
            choices[f"{address[1]}[{label}]"] = np.where(data.positions == index, members, -1)
        for name, pools in choices.items():
            alone = name == address[1] and not naming.quantiles and np.array_equal(members, every)
            by_lp = each if alone else moments.pooled([each.into(pools)], len(ids))
            figures = moments.figures(naming.kind, by_lp, self.end - self.warmup)
            figures[".total"] = by_lp.total
            summed = moments.pools_of(by_lp) if naming.quantiles else None
            for share in naming.quantiles:
                assert summed is not None
                values = [moments.quantile(summed, lp, share) for lp in range(len(ids))]
                figures[moments.quantile_suffix(share)] = np.array(values)
            found |= {name + suffix: values for suffix, values in figures.items()}
        return found


def _is_wanted(path: str, fields: Sequence[str] | None) -> bool:
    return fields is None or any(field.startswith(path) for field in fields)
