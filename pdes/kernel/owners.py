"""Which rank owns each LP: by a formula where the partition is by blocks, or else by a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdes.model.computed import blocks
from pdes.model.model import Group
from pdes.model.topology import Topology

Ids = NDArray[np.int64]


@dataclass(frozen=True)
class Blocks:
    """LP i of group g is on rank `(shifts[g] + (i - origins[g]) * ranks // spans[g]) % ranks`."""

    ranks: int
    firsts: Ids
    origins: Ids
    spans: Ids
    shifts: Ids

    @classmethod
    def of_ids(cls, topology: Topology, ranks: int) -> "Blocks":
        """Give each rank one run of ids."""
        zeros = np.zeros(len(topology.groups), np.int64)
        return cls(ranks, topology.firsts, zeros, zeros + topology.size, zeros)

    @classmethod
    def of_groups(cls, topology: Topology, ranks: int) -> "Blocks":
        """Give each rank an equal share of each group. Small groups are dealt out in turn."""
        origins, sizes = topology.firsts[:-1], np.diff(topology.firsts)
        shifts = origins % ranks * (sizes < ranks)
        return cls(ranks, topology.firsts, origins, np.maximum(sizes, ranks), shifts)

    def owner_of(self, ids: NDArray[Any]) -> NDArray[Any]:
        group = self.firsts.searchsorted(ids, side="right") - 1
        block = (ids - self.origins[group]) * self.ranks // self.spans[group]
        return np.asarray((self.shifts[group] + block) % self.ranks)

    def bounds(self, rank: int) -> tuple[Ids, Ids]:
        """Return where a rank's share of each group begins and ends."""
        block = (rank - self.shifts) % self.ranks if rank < self.ranks else self.shifts + self.ranks
        first, end = (
            (self.origins - (-index * self.spans // self.ranks)).clip(
                self.firsts[:-1], self.firsts[1:]
            )
            for index in (block, block + 1)
        )
        return first, end

    def ids_of(self, rank: int) -> list[range]:
        """Return a rank's ids in each group."""
        return list(map(range, *(each.tolist() for each in self.bounds(rank))))

    def holders(self, group: Group) -> list[int]:
        """Return the ranks that have some of a group."""
        if len(group) <= self.ranks:
            return np.unique(self.owner_of(group.ids)).tolist()  # type: ignore[no-any-return]
        first, last = self.owner_of(np.array([group._first, group._end - 1]))
        return list(range(first, last + 1))


@dataclass(frozen=True)
class OwnerTable:
    firsts: Ids
    owners: NDArray[np.int32]

    def owner_of(self, ids: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(self.owners[ids])

    def ids_of(self, rank: int) -> list[Ids]:
        parts = blocks(len(self.owners))
        ids = np.concatenate([np.flatnonzero(self.owners[p] == rank) + p.start for p in parts])
        return np.split(ids, ids.searchsorted(self.firsts[1:-1]))

    def holders(self, group: Group) -> list[int]:
        return np.unique(self.owners[group._first : group._end]).tolist()  # type: ignore[no-any-return]


Owners = Blocks | OwnerTable
