"""The traffic equations: flow into each station equals flow from outside plus flow from the rest.

There is one unknown for each LP and class. Jobs sent to a name that has many stations pass through
one more, a hub, so that uniform routing among n stations takes 2n terms and not n squared. In a
large open network, stations that are all alike have one unknown, their total flow.
"""

import math
from dataclasses import dataclass

import numpy as np

from pdes.queueing.spec.routing_graph import Graph, State, walk
from pdes.queueing.spec.schema import EXIT, Fork, Join, Node, Source, Station
from pdes.queueing.spec.validators import Floats, Ints, Matrix

MIN_LUMPED = 1000
_LARGEST_DENSE = 400
MAX_CLOSED_STATES = 2000
_MAX_ROUNDS = 1000
_LARGEST_FACTORISED = 3000


@dataclass(frozen=True)
class Chain:
    """Jobs that circulate for ever among the same states, and their visits in ratio."""

    population: int
    visits: dict[State, Floats]


class Traffic:
    def __init__(self, graph: Graph, *, lump: bool = True) -> None:
        self.graph = graph
        self.closed = [state for state in graph.states if state not in graph.can_leave]
        self.copies = {  # How many stations each of a name's columns stands for.
            name: node.members if lump and not self.closed and _are_many_alike(node) else 1
            for name, node in graph.nodes.items()
        }
        self.blocks: dict[State, Ints] = {}
        self._hubs: dict[State, int] = {}
        self.size = 0
        for state in graph.states:
            members = self.columns(state[0])
            self.blocks[state] = np.arange(self.size, self.size + members)
            self.size += members + (members > 1)
            self._hubs[state] = self.size - 1
        terms = [
            np.broadcast_arrays(*term) for state in graph.states for term in self._terms(state)
        ]
        empty = np.zeros(0, np.int64)
        self.senders, self.receivers, self.chances = (
            np.concatenate(parts) for parts in zip((empty,) * 3, *terms, strict=True)
        )
        self.outside = np.zeros(self.size)
        for state in graph.starts:
            self.outside[self.blocks[state]] = self._from_outside(state) * self.copies[state[0]]

    def columns(self, name: str) -> int:
        return self.graph.nodes[name].members // self.copies[name]

    def _terms(self, state: State) -> list[tuple[Ints | int, Ints | int, Floats | float]]:
        name, job_class = state
        node, block = self.graph.nodes[name], self.blocks[state]
        terms: list[tuple[Ints | int, Ints | int, Floats | float]] = []
        if len(block) > 1:
            terms.append((self._hubs[state], block, 1 / len(block)))
        if isinstance(to := node.of_class(job_class, "to"), Matrix):
            return [*terms, (block[to.rows], block[to.columns], to.probabilities)]
        if isinstance(node, Fork):
            terms.append((block, self._hubs[node.join, job_class], 1.0))
        hops = self.graph.hops(name, job_class)
        weights = [1.0 if isinstance(node, Fork) else hop.probability for hop in hops]
        if node.of_class(job_class, "routing") != "random":
            sizes = [
                1 if hop.target == EXIT else self.graph.nodes[hop.target].members for hop in hops
            ]
            weights = [size / sum(sizes) for size in sizes]
        for hop, weight in zip(hops, weights, strict=True):
            if hop.target != EXIT and not isinstance(self.graph.nodes[hop.target], Join):
                terms.append((block, self._hubs[hop.target, hop.becomes or job_class], weight))
        return terms

    def _from_outside(self, state: State) -> Floats | float:
        node = self.graph.nodes[state[0]]
        if isinstance(node, Station):
            return node.arrival_rate
        assert isinstance(node, Source)
        return long_run_rate(node) * self.graph.class_mix(node)[state[1]]

    def open_flows(self) -> dict[State, Floats] | None:
        """Return the rate of jobs from outside at each state, or None if it has no bound."""
        is_closed = np.zeros(self.size, dtype=bool)
        for state in self.closed:
            is_closed[self.blocks[state]] = is_closed[self._hubs[state]] = True
        kept = ~is_closed[self.senders]
        flows = _solve(self.outside, self.senders[kept], self.receivers[kept], self.chances[kept])
        if flows is None or (flows[is_closed] > 0).any():
            return None
        return {state: flows[block] / self.copies[state[0]] for state, block in self.blocks.items()}

    def chains(self) -> list[Chain] | None:
        """Return the closed chains, or None if jobs may or may not end up in one."""
        graph, closed = self.graph, set(self.closed)
        entered = {
            after for state in graph.can_leave & graph.states.keys() for after in graph.steps(state)
        }
        if entered & closed or sum(len(self.blocks[s]) for s in closed) > MAX_CLOSED_STATES:
            return None
        jobs = np.zeros(self.size)
        for name, job_class in closed.intersection(graph.starts):
            if isinstance(station := graph.nodes[name], Station):
                own = station.classes.get(job_class)
                jobs[self.blocks[name, job_class]] = station.jobs + (own.jobs if own else 0)
        after: dict[int, list[int]] = {}
        for sender, receiver in zip(self.senders.tolist(), self.receivers.tolist(), strict=True):
            after.setdefault(sender, []).append(receiver)
        populations: dict[frozenset[int], int] = {}
        for start in np.flatnonzero(jobs).tolist():
            ring = next((ring for ring in populations if start in ring), None) or _ring(
                start, after
            )
            if ring is None:
                return None
            populations[ring] = populations.get(ring, 0) + int(jobs[start])
        return [Chain(count, self._visits(sorted(ring))) for ring, count in populations.items()]

    def _visits(self, ring: list[int]) -> dict[State, Floats]:
        inside = np.isin(self.senders, ring)
        equations = -np.eye(len(ring))
        rows, columns = (
            np.searchsorted(ring, ends[inside]) for ends in (self.receivers, self.senders)
        )
        np.add.at(equations, (rows, columns), self.chances[inside])
        equations[0] = 1.0
        visits = np.zeros(self.size)
        visits[ring] = np.linalg.solve(equations, np.eye(1, len(ring))[0])
        return {state: visits[self.blocks[state]] for state in self.closed}


def _are_many_alike(node: Node) -> bool:
    values = (value for table in (node, *node.classes.values()) for _, value in table)
    return node.members >= MIN_LUMPED and not any(
        isinstance(value, Matrix) or (isinstance(value, np.ndarray) and value.ndim)
        for value in values
    )


def _ring(start: int, after: dict[int, list[int]]) -> frozenset[int] | None:
    """Return the states that a job from `start` visits for ever, if chance has no say in which."""
    before: dict[int, list[int]] = {}
    reached = walk([start], lambda state: after.get(state, ()))
    for state in reached:
        for later in after.get(state, ()):
            before.setdefault(later, []).append(state)
    ring = reached
    while True:
        leading = walk([next(iter(ring))], lambda state: before.get(state, ()))
        beyond = [state for state in ring if state not in leading]
        if not beyond:
            return frozenset(ring) if len(leading) == len(reached) else None
        ring = walk(beyond[-1:], lambda state: after.get(state, ()))


def long_run_rate(source: Source) -> float:
    """Return the mean rate of a source's jobs, which is 0 if it ever ends."""
    if source.ends:
        return 0.0
    batch = source.batch.mean if source.batch else 1.0
    if source.gaps is not None:
        return batch / source.gaps.mean
    assert source.rate is not None
    if source.period is None:
        return batch * source.rate[-1][1]
    times, rates = zip(*source.rate, strict=True)
    return batch * math.fsum(np.diff([*times, source.period]) * rates) / source.period


def _solve(outside: Floats, senders: Ints, receivers: Ints, chances: Floats) -> Floats | None:
    size = len(outside)
    if not outside.any():
        return outside
    if size <= _LARGEST_DENSE:
        equations = np.eye(size)
        np.subtract.at(equations, (receivers, senders), chances)
        try:
            return _if_bounded(np.linalg.solve(equations, outside).astype(np.float64), outside)
        except np.linalg.LinAlgError:
            return None
    # Following the jobs hop by hop beats factorising, which fills a random sparse matrix.
    flows, moving = outside.copy(), outside
    for _ in range(_MAX_ROUNDS):
        moving = np.bincount(receivers, moving[senders] * chances, minlength=size).astype(
            np.float64
        )
        flows += moving
        if moving.sum() <= 1e-14 * outside.sum():
            return flows
    return _solve_sparse(outside, senders, receivers, chances)


def _solve_sparse(
    outside: Floats, senders: Ints, receivers: Ints, chances: Floats
) -> Floats | None:
    """For networks in which jobs make thousands of visits, such as long lines of stations."""
    from scipy.sparse import csc_array, eye_array, linalg

    size = len(outside)
    equations = csc_array(eye_array(size) - csc_array((chances, (receivers, senders)), (size,) * 2))
    is_nearly_a_tree = np.isin(senders, receivers).sum() < 1.1 * size
    if size <= _LARGEST_FACTORISED or is_nearly_a_tree:
        try:
            return _if_bounded(linalg.splu(equations).solve(outside), outside)
        except RuntimeError:
            return None
    flows, failed = linalg.bicgstab(equations, outside, rtol=1e-12, maxiter=_MAX_ROUNDS)
    return None if failed else _if_bounded(flows, outside)


def _if_bounded(flows: Floats, outside: Floats) -> Floats | None:
    flows = np.where(np.abs(flows) < 1e-14 * outside.max(), 0.0, flows)
    return flows if 0 <= flows.min() <= flows.max() < 1e12 * outside.max() else None
