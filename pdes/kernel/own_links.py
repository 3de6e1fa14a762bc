"""The links that leave one rank's LPs: as the kernel looks them up, and by the rank they reach."""

import math
from collections.abc import Sequence

import numpy as np

from pdes.kernel.owners import Ids, Owners
from pdes.model.pair_links import Links
from pdes.model.topology import Topology


class OwnLinks:
    """In the order of the rank's classes, and within each by id.

    `starts` has an array for each class: where each LP's links begin, and where the last one's end.
    `outward` has the shortest link to each other rank, and `zero_link` the ends of one that leaves
    the rank with no lookahead.
    """

    def __init__(self, topology: Topology, owners: Owners, rank: int, ids: Sequence[Ids]) -> None:
        self._owners, self._rank, self._ids = owners, rank, ids
        self.outward: dict[int, float] = {}
        self.zero_link: tuple[int, int] | None = None
        self.count = self.crossing = 0
        targets, lookaheads = bytearray(), bytearray()  # These grow in place.
        self.starts = [np.zeros((len(own) + 1) * topology.has_pairs, np.int64) for own in ids]
        for own, starts in zip(ids, self.starts, strict=True):
            done = 0
            for block, links in topology.links_from(own):
                within = np.append(links.sources.searchsorted(block), len(links.sources))
                starts[done : done + len(within)] = self.count + within
                done += len(block)
                targets += links.targets.data
                lookaheads += links.lookaheads.data
                self._add_pairs(links)
        self.targets = np.frombuffer(targets, np.int32)
        self.lookaheads = np.frombuffer(lookaheads, np.float64)
        self._add_group_links(topology)

    def pairs(self) -> Links:
        sizes = (np.diff(starts) if len(starts) else 0 for starts in self.starts)
        sources = np.concatenate(list(map(np.repeat, self._ids, sizes)))
        return Links(sources.astype(np.int32), self.targets, self.lookaheads)

    def _reach(self, rank: int, lookahead: float) -> None:
        if rank != self._rank:
            self.outward[rank] = min(lookahead, self.outward.get(rank, math.inf))

    def _add_pairs(self, links: Links) -> None:
        reached = self._owners.owner_of(links.targets)
        away = links.take(reached != self._rank)
        self.count += len(reached)
        self.crossing += len(away.sources)
        ranks, index = np.unique(reached[reached != self._rank], return_inverse=True)
        shortest = np.full(len(ranks), math.inf)
        np.minimum.at(shortest, index, away.lookaheads)
        for rank, lookahead in zip(ranks.tolist(), shortest.tolist(), strict=True):
            self._reach(rank, lookahead)
        if (zero := np.flatnonzero(away.lookaheads == 0)).size:
            self._note_zero(away.sources[zero[0]], away.targets[zero[0]])

    def _note_zero(self, source: int, target: int) -> None:
        found = int(source), int(target)
        self.zero_link = min(found, self.zero_link or found)

    def _add_group_links(self, topology: Topology) -> None:
        of_class = dict(zip(topology.classes, self._ids, strict=True))
        for source, target, lookahead in topology.group_links:
            senders, receivers = (
                of_class[g._cls][slice(*of_class[g._cls].searchsorted((g._first, g._end)))]
                for g in (source, target)
            )
            self.count += len(senders) * len(target)
            if not len(senders) or len(receivers) == len(target):
                continue
            self.crossing += len(senders) * (len(target) - len(receivers))
            for rank in self._owners.holders(target):
                self._reach(rank, lookahead)
            if lookahead == 0:
                # Own ids that run on unbroken from the group's first end at the first one away.
                unbroken = np.count_nonzero(receivers - np.arange(len(receivers)) == target._first)
                self._note_zero(senders[0], target._first + int(unbroken))
