"""What a look at a running network must know of its description. It is sent to each rank."""

from __future__ import annotations

from bisect import bisect_right
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.queueing.spec.schema import Station

if TYPE_CHECKING:
    from pdes.queueing.build.placement import Placement


class NodeFacts(NamedTuple):
    """Of the LPs of one name."""

    name: str
    first: int
    members: int
    shifts: tuple[tuple[float, float], ...] = ()
    shifts_repeat: bool = False
    batch_min: int = 1  # 1 also if a time-out can start a smaller batch
    takes: tuple[int | str, ...] = ()  # for each class
    is_fcfs: bool = False
    has_patience: bool = False
    keeps_places: bool = True
    may_stall: bool = False  # whether its line can stand still for ever, with nothing blocked

    def most_on_duty(self, shift: int, servers: int) -> int:
        """Return how many of the servers are on duty in this shift or any to come."""
        coming = self.shifts if self.shifts_repeat else self.shifts[shift:]
        return int(max((on_duty for _, on_duty in coming), default=servers))

    def down_to_since(self, on_duty: int) -> float:
        """Return the time from which no shift has more than this many servers on duty."""
        ends = (end for (_, n), (end, _) in pairwise(self.shifts) if n > on_duty)
        return max(ends, default=0.0)


class Nodes:
    """The facts of each name, in the order of their LPs."""

    def __init__(self, placement: Placement) -> None:
        self.all = [_facts(placement, name) for name in placement.names]
        self.named = {each.name: each for each in self.all}
        self.firsts, self.size = [each.first for each in self.all], placement.size
        self.resources = [placement.first[name] for name in placement.resources]

    def of(self, lp: int) -> NodeFacts:
        return self.all[bisect_right(self.firsts, lp) - 1]

    def indexes(self, lps: NDArray[np.int64]) -> NDArray[np.intp]:
        return np.searchsorted(self.firsts, lps, side="right") - 1

    def label(self, lp: int) -> str:
        node = self.of(lp)
        return node.name + (f"[{lp - node.first}]" if node.members > 1 else "")


def _facts(placement: Placement, name: str) -> NodeFacts:
    node = placement.graph.nodes[name]
    facts = NodeFacts(name, placement.first[name], node.members)
    if not isinstance(node, Station):
        return facts
    classes = placement.graph.classes if node.uses("take") else ()
    return facts._replace(
        shifts=node.shifts or (),
        shifts_repeat=node.period is not None,
        batch_min=int(node.batch_min) if node.waits_for_a_batch else 1,
        takes=tuple(node.of_class(each, "take") for each in classes),
        is_fcfs=node.discipline == "fcfs",
        has_patience=node.uses("patience"),
        keeps_places=node.blocked_keep_place,
        may_stall=node.waits_for_a_batch or node.closes_for_good,
    )
