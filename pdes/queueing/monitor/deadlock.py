"""Finding a deadlock. One never dissolves, so a look now and then finds it, and when it formed.

A station is stuck if nothing in it can move by itself. It is deadlocked if it is stuck and all
that it waits on is deadlocked: with several servers, one way out frees a place, so a mere cycle is
not enough. This is the knot of Palmer, Harper and Knight, "Modelling deadlock in open restricted
queueing networks" (2018), with held resources added. A job at a join differs: it needs all its
tasks but those that it can spare, so one more than that is enough. A batch to which no further job
can come waits on what keeps those jobs away.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING

from pdes.kernel.rank import Rank
from pdes.queueing.monitor.node_facts import Nodes
from pdes.queueing.monitor.prospects import Movement, Prospects, RouteMap, read_movement
from pdes.queueing.monitor.stop_watch import StopWatch
from pdes.queueing.monitor.wait_graph import WaitEdge, WaitGraph, read_waits
from pdes.queueing.spec.routing_graph import walk
from pdes.runtime.control.monitoring import Finding

if TYPE_CHECKING:
    from pdes.queueing.build.placement import Placement

_LONGEST_CYCLE_SHOWN = 20

Observation = tuple[WaitGraph, Movement, int]


class NetworkMonitor:
    """Looks for a deadlock, and for a stop that will never come."""

    advice = 'To keep the results, set run.on_deadlock to "warn".'
    metric = "system.deadlock_time"

    def __init__(self, placement: Placement, stop_watch: StopWatch | None) -> None:
        graph, self.nodes, self.stop_watch = placement.graph, Nodes(placement), stop_watch
        self.is_fatal = placement.description.run.on_deadlock == "fail"
        batches = [each.name for each in self.nodes.all if each.batch_min > 1]
        self.routes = RouteMap(placement, self.nodes) if batches or stop_watch else None
        self.in_closed_chains = set(filter(graph.is_in_closed_chain, batches))

    def observe(self, rank: Rank) -> Observation:
        graph = read_waits(rank.stores, self.nodes)
        movement = read_movement(rank, self.nodes, graph) if self.routes else Movement()
        return graph, movement, self.stop_watch.count(rank) if self.stop_watch else 0

    def judge(self, observations: list[Observation], events: int | None) -> Finding | None:
        """Return the first deadlock to have formed."""
        graph, movement = WaitGraph(), Movement()
        for waits, moves, _ in observations:
            graph.merge(waits)
            movement.merge(moves)
        stuck = graph.stuck | {node: job.spare + 1 for node, job in graph.reunions.items()}
        edges = [wait for wait in graph.edges if self._counts(graph, wait)]
        if self.routes is None:
            return self._first_deadlock(graph, stuck, edges)
        starved, dead, prospects = _outlook(self.routes, graph, movement, stuck, edges)
        edges += self._waits_for_jobs(self.routes, graph, starved, dead)
        finding = self._first_deadlock(graph, stuck | dict.fromkeys(starved, 1), edges)
        if finding is None and self.stop_watch and events is not None and movement.has_events:
            progress = sum(count for *_, count in observations)
            self.stop_watch.check(progress, events, prospects, movement.closed)
        return finding

    def _waits_for_jobs(
        self, routes: RouteMap, graph: WaitGraph, starved: set[int], dead: set[int]
    ) -> Iterator[WaitEdge]:
        """A batch that is short only because the arrivals have ended waits on nothing."""
        before = routes.upstream() if starved else {}
        for lp in starved:
            name = self.nodes.of(lp).name
            upstream = walk(before.get(name, ()), lambda each: before.get(each, ()))
            causes = (dead & graph.shut.keys()) | (
                starved if name in self.in_closed_chains else set()
            )
            causes = {each for each in causes if self.nodes.of(each).name in upstream}
            for cause in causes - {lp} or causes:
                since = max(graph.starved[lp], graph.shut.get(cause, 0.0))
                yield WaitEdge(lp, cause, False, since, 0)

    def _first_deadlock(
        self, graph: WaitGraph, stuck: dict[int, int], waits: list[WaitEdge]
    ) -> Finding | None:
        if not _for_ever(stuck, waits):
            return None

        def formed_by(time: float) -> list[WaitEdge]:
            return _for_ever(stuck, [wait for wait in waits if wait.since <= time])

        times = sorted({wait.since for wait in waits})
        time = times[bisect_left(times, True, key=lambda time: bool(formed_by(time)))]
        nodes = _cycle(formed_by(time))
        cycle = [self.nodes.label(n if n >= 0 else graph.reunions[n].join) for n in nodes]
        if len(cycle) > _LONGEST_CYCLE_SHOWN:
            cycle[_LONGEST_CYCLE_SHOWN - 1 : -1] = ["..."]
        needs = "room, a unit or a task"
        if not graph.starved.keys().isdisjoint(nodes):
            needs = "room, a unit, a task or a job for its batch"
        return Finding(
            time,
            f"Deadlock from time {time:.6g}: {' -> '.join(cycle)}. Each waits for {needs} at the "
            "next, and none can ever free one.",
        )

    def _counts(self, graph: WaitGraph, wait: WaitEdge) -> bool:
        if wait.for_room and wait.on not in graph.full:
            return False
        parent = graph.reunions.get(wait.waiter)
        if parent is None or parent.first_task == 0:
            return True
        later = wait.job - parent.first_task  # A task from an earlier time round holds nobody up.
        return later >= 0 and later % self.nodes.size == 0


def _outlook(
    routes: RouteMap,
    graph: WaitGraph,
    movement: Movement,
    stuck: dict[int, int],
    waits: list[WaitEdge],
) -> tuple[set[int], set[int], Prospects]:
    """Return the batches that never fill, all nodes whose jobs never move, and what may happen.

    Every batch that is short is first taken to stay so, until a job is seen that may come to it.
    """
    starved = set(graph.starved)
    while True:
        dead = _dead(stuck | dict.fromkeys(starved | graph.closed, 0), waits)
        prospects = routes.prospects(movement, graph, dead)
        supplied = {lp for lp in starved if routes.nodes.of(lp).name in prospects.arrivals}
        if not supplied:
            return starved, dead, prospects
        starved -= supplied


def _for_ever(stuck: dict[int, int], waits: list[WaitEdge]) -> list[WaitEdge]:
    """Return the waits that never end."""
    dead = _dead(stuck, waits)
    return [wait for wait in waits if wait.waiter in dead and wait.on in dead]


def _dead(stuck: dict[int, int], waits: list[WaitEdge]) -> set[int]:
    """Return the nodes that are never freed. One is once it has fewer waits than `stuck` says."""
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
    return stuck.keys() - free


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
