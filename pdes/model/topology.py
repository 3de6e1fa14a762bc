"""A model's groups and links as arrays, for the kernel and the partitioner."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pdes.model.lp import LP
from pdes.model.model import Group, Links, Model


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
        self._declared = model._links
        self.classes: dict[type[LP], list[int]] = {}
        for number, group in enumerate(self.groups):
            self.classes.setdefault(group._cls, []).append(number)

    @cached_property
    def links(self) -> Links:
        """The links between different LPs, sorted. Of two for one pair, the shorter is kept."""
        if not self._declared:
            return Links(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
        sources, targets, lookaheads = map(np.concatenate, zip(*self._declared, strict=True))
        pairs = sources.astype(np.int64) * self.size + targets
        order = np.lexsort((lookaheads, pairs))
        order = order[(np.diff(pairs[order], prepend=-1) != 0) & (sources != targets)[order]]
        return Links(sources[order], targets[order], lookaheads[order])

    @cached_property
    def link_starts(self) -> NDArray[np.intp]:
        """Where each LP's links begin, and where the last one's end."""
        return self.links.sources.searchsorted(np.arange(self.size + 1, dtype=np.int32))

    def group_of(self, lp: int) -> Group:
        return self.groups[int(np.searchsorted(self.firsts, lp, side="right")) - 1]

    def name_of(self, lp: int) -> str:
        group = self.group_of(lp)
        return f"{group.name}[{lp - group._first}]" if len(group) > 1 else group.name

    def describe(self, lp: int) -> str:
        return f"LP {lp} ({self.name_of(lp)})"
