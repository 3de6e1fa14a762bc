"""Where jobs may still come, by the routes and by what moves at present.

It errs only one way: a node that is not among the prospects will never see a job again.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.kernel.native.events import Event
from pdes.kernel.rank import Rank
from pdes.kernel.struct_arrays import address, dtype_of
from pdes.model.structs.memory import WORD
from pdes.queueing.lps.station import NO_SERVER
from pdes.queueing.monitor.node_facts import Nodes
from pdes.queueing.monitor.wait_graph import Fields, WaitGraph
from pdes.queueing.spec.routing_graph import Graph, State, walk
from pdes.queueing.spec.schema import EXIT, Join, Region, Source

if TYPE_CHECKING:
    from pdes.queueing.build.placement import Placement

# Events that move no job but one that its station holds, and which is read there.
_BRING_NO_JOB = {"change_shift", "break_down", "mend", "complete", "end_turn", "renege"}

Numbered = tuple[str, int]  # a node, and the number of a class


@dataclass
class Movement:
    """The jobs that may yet move, but for those in the lines of a `WaitGraph`."""

    expecting: set[str] = field(default_factory=set)  # nodes to which a job of any class may come
    fed: set[str] = field(default_factory=set)
    waiting: set[Numbered] = field(default_factory=set)
    serving: set[Numbered] = field(default_factory=set)
    blocked: set[tuple[str, int, int]] = field(default_factory=set)  # where, for which LP, class
    closed: set[str] = field(default_factory=set)  # for good
    has_events: bool = False

    def merge(self, other: Movement) -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) | value)


def read_movement(rank: Rank, nodes: Nodes, graph: WaitGraph) -> Movement:
    movement = Movement()
    _read_events(movement, rank, nodes)
    for lps in map(Fields, rank.stores):
        _read_jobs(movement, lps, nodes, list(graph.lines))
        for name, shift in _distinct(nodes, lps.ids, lps.numbers("shifts.index")):
            if nodes.named[name].most_on_duty(shift, servers=1) == 0:
                movement.closed.add(name)
    return movement


def _distinct(nodes: Nodes, lps: NDArray[np.int64], *columns: NDArray[np.int64]) -> Iterator[Any]:
    """Yield each row once, with the name of its LP."""
    for node, *rest in np.unique(np.stack([nodes.indexes(lps), *columns]), axis=1).T.tolist():
        yield nodes.all[node].name, *rest


def _read_events(movement: Movement, rank: Rank, nodes: Nodes) -> None:
    targets, kinds = _pending(rank)
    names = {kind: each.name for s in rank.stores for kind, each in s.handlers.events.items()}
    movement.has_events = len(targets) > 0
    for name, kind in _distinct(nodes, targets, kinds):
        if names[kind] not in _BRING_NO_JOB:
            (movement.fed if names[kind] == "enter" else movement.expecting).add(name)


def _pending(rank: Rank) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the LP and the kind of each pending event."""
    targets = np.empty(rank.kernel.calendar.pool.used, np.int64)
    rank.kernel.pending_targets(address(targets))
    slots = np.flatnonzero(targets >= 0)
    records, header = rank.kernel.pending_events(address(slots), len(slots)), dtype_of(Event)
    kinds, start = [], 0
    while start < len(records):
        event = np.frombuffer(records, header, 1, start)[0]
        kinds.append(int(event["kind"]))
        start += header.itemsize + int(event["words"]) * WORD
    return targets[slots], np.array(kinds, np.int64)


def _read_jobs(movement: Movement, lps: Fields, nodes: Nodes, still: list[int]) -> None:
    if (blocked := lps.sizes("blocked._keys")).any():
        jobs = lps.items("blocked._values")
        senders = np.repeat(lps.ids, blocked)
        movement.blocked.update(_distinct(nodes, senders, jobs["target"], jobs["job.job_class"]))
    if (present := lps.sizes("stays._keys")).any():
        stays, rows = lps.items("stays._values"), np.repeat(np.arange(len(present)), present)
        is_busy = (lps.numbers("pool.busy") > 0) & (lps.numbers("resource_bit") == 0)
        has_server = stays["server"] != NO_SERVER
        for found, chosen in (
            (movement.serving, has_server & is_busy[rows]),
            (movement.waiting, ~has_server & ~np.isin(lps.ids, still)[rows]),
        ):
            found.update(_distinct(nodes, lps.ids[rows[chosen]], stays["job.job_class"][chosen]))


class Step(NamedTuple):
    """A way on from a node, and the regions that it enters."""

    state: State
    regions: frozenset[str]


class Prospects(NamedTuple):
    arrivals: set[str]  # nodes at which a job may yet come, or begin its service
    departures: set[str]


class RouteMap:
    """The routes of each class at each node."""

    def __init__(self, placement: Placement, nodes: Nodes) -> None:
        graph, self.nodes, self.classes = placement.graph, nodes, placement.graph.classes
        self.feeds = {name: feed.job_class for name, feed in placement.feeds.items()}
        self.sources = set(graph.description.all(Source))
        regions = graph.description.all(Region)
        states = [*graph.states, *((name, each) for name in regions for each in self.classes)]
        self.served = {state: _steps(graph, state, graph.steps(state)) for state in states}
        self.detours = {state: _steps(graph, state, graph.detour_steps(state)) for state in states}

    def upstream(self) -> dict[str, list[str]]:
        """Return for each node those from which a job can come straight to it, regions too."""
        before: dict[str, list[str]] = {}
        for state, steps in self.served.items():
            for step in (*steps, *self.detours[state]):
                before.setdefault(step.state[0], []).extend([state[0], *step.regions])
        return before

    def prospects(self, movement: Movement, graph: WaitGraph, dead: set[int]) -> Prospects:
        """Follow the routes from all that can move, given the LPs whose jobs never will."""
        sealed = dead & (graph.shut.keys() | graph.closed)
        counts = Counter(self.nodes.of(lp).name for lp in sealed)
        shut = movement.closed | {n for n in counts if counts[n] == self.nodes.named[n].members}

        def open_ones(steps: list[Step]) -> Iterator[State]:
            return (step.state for step in steps if not step.regions & shut)

        def onward(state: State) -> Iterator[State]:
            yield from open_ones(self.detours.get(state, []))
            yield from open_ones([] if state[0] in shut else self.served.get(state, []))

        coming = [(name, each) for name in movement.expecting for each in self.classes]
        coming += [(name, self.feeds[name]) for name in movement.fed]
        leaving = {name for name, _ in movement.serving}
        for name, target, number in movement.blocked:
            if target not in sealed:
                coming.append((self.nodes.of(target).name, self.classes[number]))
                coming += [(name, each) for each in self.classes if name in self.sources]
                leaving.add(name)
        for name, number in movement.serving:
            coming += open_ones(self.served[name, self.classes[number]])
        lines = {(lp, n) for lp, classes in graph.lines.items() if lp not in dead for n in classes}
        for name, number in movement.waiting | {(self.nodes.of(lp).name, n) for lp, n in lines}:
            if name not in shut or self.nodes.named[name].has_patience:
                coming.append((name, self.classes[number]))
        reached = {name for name, _ in walk(coming, onward)} - shut
        return Prospects(reached, reached | leaving)


def _steps(graph: Graph, state: State, onward: Iterable[State]) -> list[Step]:
    """A task that comes to a join may let a job of any class go on."""
    steps = []
    for name, job_class in onward:
        if isinstance(graph.nodes.get(name), Join):
            steps += [Step((name, each), frozenset()) for each in graph.classes_at[name]]
        elif name != EXIT:
            entered = graph.regions_counting(name, job_class) - graph.regions_counting(*state)
            steps.append(Step((name, job_class), frozenset(entered)))
    return steps
