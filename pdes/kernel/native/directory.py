"""Where each LP is, what it can receive, and who may send to it. Python owns these arrays."""

import math

from pdes.model.lp import LP
from pdes.model.structs.memory import Int32, Pointer, Struct, cold, inline

NEVER_UNDONE = 0
"""As `saved_bytes`: the LPs cannot be rolled back, so their events wait until they are certain."""


class Place(Struct):
    where: Int32  # The LP's row if it is on this rank; otherwise -1 minus its rank.
    group: Int32


class Range(Struct):
    """The ids that a whole group may send to."""

    first: int
    end: int
    lookahead: float


class GroupInfo(Struct):
    """What the kernel knows of a group."""

    handler: int  # A native entry point, or 0 if `callback` runs the group's events.
    callback: int  # A Python callable.
    saved_bytes: int  # The state that Time Warp copies, from the digest on; or `NEVER_UNDONE`.
    kinds: Pointer[Int32]  # A perfect hash table of the events that the group's class has.
    kinds_mask: int
    ranges: Pointer[Range]
    range_count: int
    first: int  # Its first id, and the terms of the formula for an owner, in `owners.Blocks`.
    origin: int
    span: int
    shift: int
    own_first: int  # This rank's share of it.
    own_count: int
    first_row: int
    row_units: int
    row_reciprocal: int  # 2**32 / row_units, rounded up, which spares a division in each send.
    link_starts: Pointer[int]  # For each LP of that share; null if the model declares no pairs.


class Directory(Struct):
    size: int
    ranks: int  # That have LPs.
    places: Pointer[Place]  # By id; null if a formula serves.
    groups: Pointer[GroupInfo]
    group_count: int
    link_targets: Pointer[Int32]
    link_lookaheads: Pointer[float]

    @inline
    def group_of(self, lp: int) -> int:
        if self.places.address != 0:
            return self.places[lp].group
        low, count = 0, self.group_count
        while count > 1:
            half = count >> 1
            low += half if self.groups[low + half].first <= lp else 0
            count -= half
        return low

    @inline
    def where(self, lp: int, group_number: int) -> int:
        """Return an LP's row if it is on this rank, and otherwise -1 minus its rank."""
        if self.places.address != 0:
            return self.places[lp].where
        group = self.groups[group_number]
        if 0 <= lp - group.own_first < group.own_count:
            return group.first_row + (lp - group.own_first) * group.row_units
        rank = group.shift + (lp - group.origin) * self.ranks // group.span
        return ~(rank if rank < self.ranks else rank - self.ranks)

    @inline
    def row_of(self, lp: int) -> int:
        return self.where(lp, self.group_of(lp))

    @inline
    def check_link(
        self, sender: LP, row: int, to: int, now: float, time: float, delay: float
    ) -> None:
        """Compare times, as the synchronisers do. A delay found by subtraction may round down."""
        group = self.groups[sender._group]
        for index in range(group.range_count):
            group_link = group.ranges[index]
            if group_link.first <= to < group_link.end and time >= now + group_link.lookahead:
                return
        link = self.link(group, row, to)
        lookahead = self.link_lookaheads[link] if link >= 0 else math.inf
        if not (time >= now + lookahead and lookahead < math.inf):
            self._refuse(group, to, delay, lookahead)

    @inline
    def check_kind(self, group_number: int, to: int, kind: int) -> None:
        group = self.groups[group_number]
        if group.kinds[kind & group.kinds_mask] != kind:
            raise TypeError(f"LP {to} is not of the class that has this event")

    @inline
    def link(self, group: GroupInfo, row: int, to: int) -> int:
        """Return the index of a link that was declared as a pair, or -1."""
        if group.link_starts.address == 0:
            return -1
        sender = (row - group.first_row) * group.row_reciprocal >> 32
        low = group.link_starts[sender]
        count = group.link_starts[sender + 1] - low
        while count > 1:
            half = count >> 1
            low += half if self.link_targets[low + half] <= to else 0
            count -= half
        return low if count == 1 and self.link_targets[low] == to else -1

    @cold
    def _refuse(self, group: GroupInfo, to: int, delay: float, lookahead: float) -> None:
        if not 0 <= to < self.size:
            raise ValueError(f"there is no LP {to}: the model has {self.size}, numbered from 0")
        for index in range(group.range_count):
            group_link = group.ranges[index]
            if group_link.first <= to < group_link.end and group_link.lookahead < lookahead:
                lookahead = group_link.lookahead
        if lookahead == math.inf:
            raise ValueError(f"no link leads to LP {to}. Declare one with model.connect")
        raise ValueError(
            f"the delay {delay} is less than the lookahead {lookahead} of the link to LP {to}. "
            "Send later, or declare a smaller lookahead"
        )
