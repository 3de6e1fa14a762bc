"""Finding a deadlock in the final state. One never dissolves, so the end is soon enough to look.

A station is stuck if nothing in it can move by itself. It is deadlocked if it is stuck and all
that it waits on is deadlocked: with several servers, one way out frees a place, so a mere cycle is
not enough. This is the knot of Palmer, Harper and Knight, "Modelling deadlock in open restricted
queueing networks" (2018), with held resources added. A job at a join differs: it needs all its
tasks, so one that is deadlocked is enough.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter, defaultdict
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import pdes
from pdes.queueing.lps.job_routing import Hindrance

if TYPE_CHECKING:
    from pdes.queueing.audit import StationInfo

_LONGEST_CYCLE_SHOWN = 20


class Deadlock(NamedTuple):
    time: float
    message: str


def find_deadlock(
    result: pdes.Result, stations: list[StationInfo], joins: dict[int, str]
) -> Deadlock | None:
    """Return the first deadlock to have formed. `joins` names the joins by their LP."""
    stuck: dict[int, int] = {}
    labels, full = {}, set()
    for info in (info for info in stations if info.is_general):
        pieces = (result._pieces(info.name, field) for field in ("stuck", "is_full"))
        for (start, tied), (_, is_full) in zip(*pieces, strict=True):
            for row in np.flatnonzero(tied).tolist():
                lp = info.first + start + row
                stuck[lp], labels[lp] = int(tied[row]), info.label(start + row)
                full |= {lp} if is_full[row] else set()
    general = (info.name for info in stations if info.is_general)
    if not stuck or not (joins or any(result._sum(n, "hindrances") for n in general)):
        return None
    waits = []
    for lp, wait in _hindrances(result):
        if wait.on < 0:
            stuck[wait.on], labels[wait.on] = 1, joins[lp]
        if wait.on in full or not wait.for_room:
            waits.append(wait)
    if not _for_ever(stuck, waits):
        return None

    def formed_by(time: float) -> list[Hindrance]:
        return _for_ever(stuck, [wait for wait in waits if wait.since <= time])

    times = sorted({wait.since for wait in waits})
    time = times[bisect_left(times, True, key=lambda time: bool(formed_by(time)))]
    cycle = [labels[node] for node in _cycle(formed_by(time))]
    if len(cycle) > _LONGEST_CYCLE_SHOWN:
        cycle[_LONGEST_CYCLE_SHOWN - 1 : -1] = ["..."]
    return Deadlock(
        time,
        f"Deadlock from time {time:.6g}: {' -> '.join(cycle)}. Each waits for room, a unit or a "
        "task at the next, and none can ever free one.",
    )


def _hindrances(result: pdes.Result) -> list[tuple[int, Hindrance]]:
    """Return each record, with the LP that wrote it."""
    rows = result.records(Hindrance)[["lp", *Hindrance._fields]]
    return [(lp, Hindrance(*rest)) for lp, *rest in rows.itertuples(index=False)]


def _for_ever(stuck: dict[int, int], waits: list[Hindrance]) -> list[Hindrance]:
    """Return the waits that never end. A node is freed once it has fewer than `stuck` says."""
    waits = [wait for wait in waits if wait.station in stuck and wait.on in stuck]
    left = Counter(wait.station for wait in waits)
    waiters = defaultdict(list)
    for wait in waits:
        waiters[wait.on].append(wait.station)
    free = [node for node, tied in stuck.items() if left[node] < tied]
    for node in free:
        for waiter in waiters[node]:
            left[waiter] -= 1
            if left[waiter] == stuck[waiter] - 1:
                free.append(waiter)
    dead = stuck.keys() - free
    return [wait for wait in waits if wait.station in dead and wait.on in dead]


def _cycle(waits: list[Hindrance]) -> list[int]:
    """Follow the waits round, and leave out the stations that merely queue behind the deadlock."""
    import networkx

    graph = networkx.DiGraph([(wait.station, wait.on) for wait in waits])
    knots = networkx.attracting_components(graph)
    node = min(node for knot in knots for node in knot if node >= 0)
    path: dict[int, int] = {}
    while node not in path:
        path[node] = len(path)
        node = min(graph[node])
    return [*list(path)[path[node] :], node]
