"""A model's groups and links as arrays, for the kernel and the partitioner."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdes.errors import InputError
from pdes.model.computed import ById, blocks
from pdes.model.initial import Computed
from pdes.model.lp import LP
from pdes.model.model import Group, Model
from pdes.model.pair_links import Links, distinct_links, is_among, joined_links


class Topology:
    def __init__(self, model: Model) -> None:
        self.size = model._size
        self.groups = list(model._groups.values())
        self.group_links = [
            group_link
            for group_link in model._group_links
            if len(group_link.source) * len(group_link.target)
        ]
        self.firsts = np.array([group._first for group in self.groups] + [self.size])
        self._declared, self._computed = model._links, model._computed_links
        self._positions = model.positions
        self.has_pairs = bool(self._computed) or any(len(each.sources) for each in self._declared)
        self.is_by_id = bool(self._computed) or any(
            isinstance(value, Computed) for group in self.groups for value in group._values.values()
        )
        self.classes: dict[type[LP], list[int]] = {}
        for number, group in enumerate(self.groups):
            self.classes.setdefault(group._cls, []).append(number)

    @cached_property
    def declared_links(self) -> Links:
        """The links that were given in arrays, sorted."""
        return distinct_links(joined_links(self._declared))

    @cached_property
    def links(self) -> Links:
        """All the links of the whole model, sorted. No rank of a large run may ask for these."""
        if not self._computed:
            return self.declared_links
        return joined_links([links for _, links in self.links_from(np.arange(self.size))])

    def links_from(self, ids: NDArray[Any]) -> Iterator[tuple[NDArray[Any], Links]]:
        """Yield each block of some sorted ids, with the links that leave it, sorted."""
        if not self.has_pairs or not len(ids):
            return
        pieces = (each.take(part) for each in self._declared for part in blocks(len(each.sources)))
        if len(ids) < self.size:
            pieces = (piece.take(is_among(piece.sources, ids)) for piece in pieces)
        declared = distinct_links(joined_links(list(pieces)))
        for part in blocks(len(ids)):
            block = ids[part]
            bounds = np.array((block[0], block[-1] + 1), np.int32)
            links = declared.take(slice(*declared.sources.searchsorted(bounds)))
            if computed := [each.leaving(block, self.size) for each in self._computed]:
                links = distinct_links(joined_links([links, *computed]))
            yield block, links

    def positions_of(self, ids: NDArray[Any]) -> NDArray[np.float64] | None:
        """Return an x and a y for each of some LPs, if the model gives them."""
        if (given := self._positions) is None:
            return None
        if isinstance(given, ById):
            rows = [np.asarray(given.values(ids[part], "positions")) for part in blocks(len(ids))]
            if all(each.shape[1:] == (2,) for each in rows):
                return np.concatenate([np.empty((0, 2)), *rows])
        elif np.shape(given) == (self.size, 2):
            return np.asarray(np.asarray(given)[ids], np.float64)
        raise InputError(f"A model's positions are an x and a y for each of its {self.size} LPs.")

    def group_number(self, lp: int) -> int:
        return int(np.searchsorted(self.firsts, lp, side="right")) - 1

    def group_of(self, lp: int) -> Group:
        return self.groups[self.group_number(lp)]

    def name_of(self, lp: int) -> str:
        group = self.group_of(lp)
        return f"{group.name}[{lp - group._first}]" if len(group) > 1 else group.name

    def describe(self, lp: int) -> str:
        return f"LP {lp} ({self.name_of(lp)})"
