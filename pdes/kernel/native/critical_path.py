"""Counts from a sequential run: where the load is, and how much of it could run at once.

The critical path (Berry and Jefferson, 1985) is the longest chain of events in which each follows
its cause or its LP's last event. No synchroniser can beat the number of events over its length.
"""

from pdes.kernel.native.directory import Directory
from pdes.kernel.native.vector import Vector
from pdes.model.lp import LP
from pdes.model.structs.memory import Pointer, Struct, cold


class Profile(Struct):
    enabled: bool
    events: Pointer[int]  # By LP.
    traffic: Pointer[int]  # By link.
    chain_by_lp: Pointer[int]
    chain_by_slot: Vector[int]

    @cold
    def sent(self, directory: Directory, sender: LP, row: int, to: int, slot: int) -> None:
        while self.chain_by_slot.size <= slot:
            self.chain_by_slot.append(0)
        self.chain_by_slot.items[slot] = self.chain_by_lp[sender._id]
        link = directory.link(directory.groups[sender._group], row, to)
        if link >= 0:
            self.traffic[link] += 1

    @cold
    def running(self, lp: int, slot: int) -> None:
        after_cause, after_last = self.chain_by_slot.items[slot], self.chain_by_lp[lp]
        self.chain_by_lp[lp] = 1 + (after_cause if after_cause > after_last else after_last)
        self.events[lp] += 1
