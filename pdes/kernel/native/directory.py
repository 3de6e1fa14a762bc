"""Where each LP is, what it can receive, and who may send to it. Python owns these arrays."""

import math

from pdes.model.lp import LP
from pdes.model.structs.memory import Int32, Pointer, Struct, cold, inline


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
    saved_bytes: int  # The state that Time Warp copies, from the LP's digest on.
    kinds: Pointer[Int32]  # A perfect hash table of the events that the group's class has.
    kinds_mask: int
    ranges: Pointer[Range]
    range_count: int


class Directory(Struct):
    size: int
    places: Pointer[Place]
    groups: Pointer[GroupInfo]
    link_starts: Pointer[int]  # By the sender's id; null if the model declares no pairs.
    link_targets: Pointer[Int32]
    link_lookaheads: Pointer[float]

    @inline
    def check_link(self, sender: LP, to: int, delay: float) -> None:
        group = self.groups[sender._group]
        for index in range(group.range_count):
            group_link = group.ranges[index]
            if group_link.first <= to < group_link.end and delay >= group_link.lookahead:
                return
        link = self.link(sender._id, to)
        lookahead = self.link_lookaheads[link] if link >= 0 else math.inf
        if not (delay >= lookahead and lookahead < math.inf):
            self._refuse(group, to, delay, lookahead)

    @inline
    def check_kind(self, group_number: int, to: int, kind: int) -> None:
        group = self.groups[group_number]
        if group.kinds[kind & group.kinds_mask] != kind:
            raise TypeError(f"LP {to} is not of the class that has this event")

    @inline
    def link(self, sender: int, to: int) -> int:
        """Return the index of a link that was declared as a pair, or -1."""
        if self.link_starts.address == 0:
            return -1
        low = self.link_starts[sender]
        count = self.link_starts[sender + 1] - low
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
