"""Finding a deadlock. One never dissolves, so a look now and then finds it, and when it formed.

A station is stuck if nothing in it can move by itself. It is deadlocked if it is stuck and all
that it waits on is deadlocked: with several servers, one way out frees a place, so a mere cycle is
not enough. This is the knot of Palmer, Harper and Knight, "Modelling deadlock in open restricted
queueing networks" (2018), with held resources added. A job at a join differs: it needs all its
tasks but those that it can spare, so one more than that is enough.
"""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict

from pdes.kernel.rank import Rank
from pdes.queueing.wait_graph import WaitEdge, WaitGraph, read_waits
from pdes.runtime.control.monitoring import Finding

_LONGEST_CYCLE_SHOWN = 20


class DeadlockMonitor:
    advice = 'To keep the results, set run.on_deadlock to "warn".'
    metric = "system.deadlock_time"

    def __init__(
        self, first: dict[str, int], size: int, resources: list[str], is_fatal: bool
    ) -> None:
        """`first` has the first LP of each node, in order, and `size` is the number of LPs."""
        self.names, self.firsts, self.size = list(first), [*first.values(), size], size
        self.resources, self.is_fatal = [first[name] for name in resources], is_fatal

    def observe(self, rank: Rank) -> WaitGraph:
        return read_waits(rank.stores, self.resources)

    def judge(self, observations: list[WaitGraph]) -> Finding | None:
        """Return the first deadlock to have formed."""
        graph = WaitGraph()
        for each in observations:
            graph.merge(each)
        stuck = graph.stuck | {node: job.spare + 1 for node, job in graph.reunions.items()}
        waits = [wait for wait in graph.edges if self._counts(graph, wait)]
        if not _for_ever(stuck, waits):
            return None

        def formed_by(time: float) -> list[WaitEdge]:
            return _for_ever(stuck, [wait for wait in waits if wait.since <= time])

        times = sorted({wait.since for wait in waits})
        time = times[bisect_left(times, True, key=lambda time: bool(formed_by(time)))]
        nodes = _cycle(formed_by(time))
        cycle = [self._label(node if node >= 0 else graph.reunions[node].join) for node in nodes]
        if len(cycle) > _LONGEST_CYCLE_SHOWN:
            cycle[_LONGEST_CYCLE_SHOWN - 1 : -1] = ["..."]
        return Finding(
            time,
            f"Deadlock from time {time:.6g}: {' -> '.join(cycle)}. Each waits for room, a unit "
            "or a task at the next, and none can ever free one.",
        )

    def _counts(self, graph: WaitGraph, wait: WaitEdge) -> bool:
        if wait.for_room and wait.on not in graph.full:
            return False
        parent = graph.reunions.get(wait.waiter)
        if parent is None or parent.first_task == 0:
            return True
        later = wait.job - parent.first_task  # A task from an earlier time round holds nobody up.
        return later >= 0 and later % self.size == 0

    def _label(self, lp: int) -> str:
        group = bisect_right(self.firsts, lp) - 1
        first, end = self.firsts[group : group + 2]
        return self.names[group] + (f"[{lp - first}]" if end - first > 1 else "")


def _for_ever(stuck: dict[int, int], waits: list[WaitEdge]) -> list[WaitEdge]:
    """Return the waits that never end. A node is freed once it has fewer than `stuck` says."""
    waits = [wait for wait in waits if wait.waiter in stuck and wait.on in stuck]
    left = Counter(wait.waiter for wait in waits)
    waiters = defaultdict(list)
    for wait in waits:
        waiters[wait.on].append(wait.waiter)
    free = [node for node, tied in stuck.items() if left[node] < tied]
    for node in free:
        for waiter in waiters[node]:
            left[waiter] -= 1
            if left[waiter] == stuck[waiter] - 1:
                free.append(waiter)
    dead = stuck.keys() - free
    return [wait for wait in waits if wait.waiter in dead and wait.on in dead]


def _cycle(waits: list[WaitEdge]) -> list[int]:
    """Follow the waits round, and leave out the stations that merely queue behind the deadlock."""
    import networkx

    graph = networkx.DiGraph([(wait.waiter, wait.on) for wait in waits])
    knots = networkx.attracting_components(graph)
    node = min(node for knot in knots for node in knot if node >= 0)
    path: dict[int, int] = {}
    while node not in path:
        path[node] = len(path)
        node = min(graph[node])
    return [*list(path)[path[node] :], node]
