"""Where jobs can go, and the rules that hold between tables.

A state is a node together with the class of a job there. Following the routes from where jobs
begin finds every state that can occur, and so whether each has a service time, whether every task
reaches its join, and where a resource can be held.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple, TypeVar

from pdes.errors import did_you_mean
from pdes.queueing.spec.routing_rules import cost_rule
from pdes.queueing.spec.schema import (
    DETOURS,
    EXIT,
    Description,
    Fork,
    Join,
    Node,
    Place,
    Region,
    Resource,
    Source,
    SpecError,
    Station,
)
from pdes.queueing.spec.validators import Matrix

MAX_CLASSES = 1000
MAX_RESOURCES = 60
DEEPEST_FORK = 100

State = tuple[str, str]
S = TypeVar("S")


class Hop(NamedTuple):
    """One way on from a node. Under a matrix the probability differs by row, and is NaN here."""

    target: str
    becomes: str | None
    probability: float


class Graph:
    def __init__(self, description: Description) -> None:
        self.description = description
        self.nodes = description.nodes
        self.classes = description.class_names
        self._hops: dict[State, list[Hop]] = {}
        self._detours: dict[tuple[str, str, str], list[Hop]] = {}
        self._regions: dict[str, list[str]] = {}
        self._check_names()
        self.states = self._explore(self.starts, ())
        self.classes_at: dict[str, list[str]] = {name: [] for name in self.nodes}
        for name, job_class in self.states:
            self.classes_at[name].append(job_class)
        self._check_services()
        resources = description.all(Resource).keys() - description.all(Region).keys()
        self.holders = {name: self._holders(name) for name in self.nodes if name in resources}
        self._check_releases()

    def owner(self, name: str, job_class: str) -> str:
        """Return the class whose routes this class follows at a node: itself, or "" for all."""
        own = self.nodes[name].classes.get(job_class)
        return job_class if own is not None and (own.has("to") or own.has("routing")) else ""

    def hops(self, name: str, job_class: str) -> list[Hop]:
        return self._hops[name, self.owner(name, job_class)]

    def detours(self, name: str, job_class: str, way: str) -> list[Hop]:
        """Return the routes of a job that is turned away in one of the ways of `DETOURS`."""
        own = self._detours.get((name, job_class, way))
        return own or self._detours.get((name, "", way), [])

    def detour_steps(self, state: State) -> Iterator[State]:
        node = self.nodes[state[0]]
        for way in node.turns_away(state[1]) if isinstance(node, Station) else ():
            yield from ((hop.target, hop.becomes or state[1]) for hop in self.detours(*state, way))

    def regions_of(self, name: str) -> list[str]:
        return self._regions.get(name, [])

    def regions_counting(self, name: str, job_class: str) -> set[str]:
        """Return the regions in which a job of one class has a place while it is at a node."""
        regions = ((each, self.nodes[each]) for each in self.regions_of(name))
        return {
            each for each, node in regions if isinstance(node, Region) and node.counts(job_class)
        }

    def routing_rules(self, names: Iterable[str]) -> set[str]:
        nodes = ((self.nodes[name], self.classes_at[name]) for name in names)
        return {node.of_class(each, "routing") for node, classes in nodes for each in classes}

    @cached_property
    def polled(self) -> dict[str, set[str]]:
        """The stations whose load some routing rule looks at, each with those rules."""
        polled: dict[str, set[str]] = {}
        for name, job_class in self.states:
            if cost_rule(rule := self.nodes[name].of_class(job_class, "routing")):
                for hop in self.hops(name, job_class):
                    polled.setdefault(hop.target, set()).add(rule)
        return polled

    def ages_at(self, station: Station) -> bool:
        classes = self.description.classes.values()
        return station.discipline == "priority" and any(each.aging for each in classes)

    def turns_away(self, name: str) -> bool:
        """Say whether a job that comes from another station can be turned away here."""
        node = self.nodes[name]
        return isinstance(node, Station) and (loses(node) or self._drops(name))

    def _drops(self, name: str) -> bool:
        node = self.nodes[name]
        assert isinstance(node, Station)
        return node.is_bounded and (node.when_full == "drop" or name in self._detour_ends)

    @cached_property
    def _detour_ends(self) -> set[str]:
        return {hop.target for hops in self._detours.values() for hop in hops}

    def successors(self, state: State) -> Iterator[State]:
        """Yield where the job itself goes next, which from a fork is its join."""
        name, job_class = state
        node = self.nodes[name]
        if isinstance(node, Fork):
            yield node.join, job_class
        else:
            yield from self.steps(state)

    def steps(self, state: State) -> Iterator[State]:
        """Yield where the routes lead, which from a fork is its branches."""
        for hop in self.hops(*state):
            yield hop.target, hop.becomes or state[1]

    def targets(self, name: str) -> dict[str, None]:
        """Return the nodes to which jobs can go from this one, in order."""
        states = [(name, job_class) for job_class in self.classes_at[name]]
        steps = (
            step for state in states for step in (*self.steps(state), *self.detour_steps(state))
        )
        return dict.fromkeys(target for target, _ in steps if target != EXIT)

    @cached_property
    def starts(self) -> list[State]:
        starts: list[State] = []
        for name, node in self.nodes.items():
            if isinstance(node, Source):
                starts += [(name, job_class) for job_class in self.class_mix(node)]
            elif isinstance(node, Station):
                if node.jobs.any() or node.arrival_rate.any():
                    starts.append((name, self.classes[0]))
                starts += [(name, job_class) for job_class, own in node.classes.items() if own.jobs]
        if not starts:
            raise SpecError((), "no job ever comes. Add a source, or `jobs` at a station.")
        return starts

    def class_mix(self, source: Source) -> dict[str, float]:
        mix = source.job_class or {self.classes[0]: 1.0}
        return {job_class: share for job_class, share in mix.items() if share > 0}

    @cached_property
    def can_leave(self) -> set[State]:
        """The states from which a job may yet reach the exit."""
        before: dict[State, list[State]] = {}
        for state in self.states:
            for after in (*self.successors(state), *self.steps(state)):
                before.setdefault(after, []).append(state)
        exits = [state for state in before if state[0] == EXIT]
        return set(walk(exits, lambda state: before.get(state, ())))

    def is_in_closed_chain(self, name: str) -> bool:
        return not any((name, each) in self.can_leave for each in self.classes_at[name])

    def is_blocked(self, name: str) -> bool:
        """Say whether a job may have to wait at this node for room at the next."""
        classes = [""] if isinstance(self.nodes[name], Region) else self.classes_at[name]
        targets = (self.nodes.get(hop.target) for each in classes for hop in self.hops(name, each))
        return any(isinstance(target, Station) and target.blocks for target in targets)

    def _check_names(self) -> None:
        place = self.description.place
        if not self.description.all(Station):
            raise SpecError((), "the network has no station.")
        if len(self.classes) > MAX_CLASSES:
            raise SpecError(("class",), f"there are more than the limit of {MAX_CLASSES:,}.")
        if len(resources := self.description.all(Resource)) > MAX_RESOURCES:
            raise SpecError(("resource",), f"there are more than the limit of {MAX_RESOURCES}.")
        joins = self.description.all(Join)
        for name, node in self.nodes.items():
            for job_class in node.classes:
                self._check_class(job_class, place(name, "classes", job_class))
            if isinstance(node, Region):
                self._resolve_region(name, node)
                continue
            for owner in ("", *node.classes):
                keys = ("classes", owner, "to") if owner else ("to",)
                self._hops[name, owner] = self._resolve(name, owner, place(name, *keys))
                self._resolve_detours(name, owner)
            self._check_class_given(name, node)
            if isinstance(node, Fork):
                _check_known(node.join, joins, "join", place(name, "join"))
            for resource in node.release if isinstance(node, Station) else ():
                known = [each for each in resources if self.nodes[each].KIND == "resource"]
                _check_known(resource, known, "resource", place(name, "release"))

    def _resolve_region(self, name: str, region: Region) -> None:
        place = self.description.place
        known = [each for each, node in self.nodes.items() if node.KIND in ("station", "resource")]
        for station in dict.fromkeys(region.stations):
            _check_known(station, known, "station", place(name, "stations"))
            self._regions.setdefault(station, []).append(name)
        for job_class in region.job_classes:
            self._check_class(job_class, place(name, "job_classes"))
        self._hops[name, ""] = [Hop(station, None, 0.0) for station in region.stations]

    def _resolve_detours(self, name: str, owner: str) -> None:
        table = self.nodes[name].classes.get(owner, self.nodes[name])
        for way, key in DETOURS.items():
            if to := getattr(table, key, None):
                place = self.description.place(name, *(("classes", owner) if owner else ()), key)
                hops = [self._hop(text, probability, place) for text, probability in to.items()]
                self._detours[name, owner, way] = [hop for hop in hops if hop.probability > 0]

    def _check_class(self, name: str, place: Place) -> None:
        if not self.description.classes:
            raise SpecError(place, f"there is no class {name!r}. Declare it as [class.{name}].")
        _check_known(name, self.description.classes, "class", place)

    def _check_class_given(self, name: str, node: Node) -> None:
        place = self.description.place
        if isinstance(node, Source):
            for job_class in node.job_class or ():
                self._check_class(job_class, place(name, "job_class"))
            if node.job_class is None and len(self.classes) > 1:
                raise SpecError(place(name), "needs a `job_class`, as there are several classes.")
        elif isinstance(node, Station) and len(self.classes) > 1:
            if node.jobs.any():
                raise SpecError(place(name, "jobs"), "says no class. Write classes.NAME.jobs.")
            if node.arrival_rate.any():
                raise SpecError(place(name, "arrival_rate"), "says no class. Use a source.")

    def _resolve(self, name: str, owner: str, place: Place) -> list[Hop]:
        node = self.nodes[name]
        to = node.of_class(owner, "to")
        if isinstance(to, Matrix):
            stays = [Hop(name, None, math.nan)] if to.rows.size else []
            leaves = (to.leaving > 0).any()
            return stays + ([Hop(EXIT, None, math.nan)] if leaves else [])
        pairs = to.items() if isinstance(to, dict) else [(text, 1 / len(to)) for text in to]
        hops = [self._hop(text, probability, place) for text, probability in pairs]
        if cost_rule(node.of_class(owner, "routing")):
            for hop in hops:
                if not isinstance(self.nodes.get(hop.target), Station):
                    raise SpecError(place, f"{hop.target!r} has no queue that could be shortest.")
        return [hop for hop in hops if hop.probability > 0]

    def _hop(self, text: str, probability: float, place: Place) -> Hop:
        target, becomes = text, None
        if text not in self.nodes and ":" in text:
            target, _, becomes = text.rpartition(":")
            self._check_class(becomes, place)
        if isinstance(self.nodes.get(target), Source):
            raise SpecError(place, f"{target!r} is a source, and takes no jobs.")
        if isinstance(self.nodes.get(target), Region):
            raise SpecError(place, f"{target!r} is a region. Send jobs to a station inside it.")
        if target != EXIT and target not in self.nodes:
            known = [name for name, node in self.nodes.items() if not isinstance(node, Source)]
            _check_known(target, [*known, EXIT], "station", place)
        return Hop(target, becomes, probability)

    def _explore(self, starts: Iterable[State], within: tuple[str, ...]) -> dict[State, None]:
        """Return the states reached by jobs, or by the tasks of the last fork in `within`."""
        forks = self.description.all(Fork)
        ending = forks[within[-1]].join if within else None

        def enter(states: Iterable[State]) -> Iterator[State]:
            for state in states:
                if state[0] != ending:
                    self._check_entry(state, within)
                    if state[0] != EXIT:
                        yield state

        reached = walk(
            enter(starts),
            lambda s: (
                self.successors(s)
                if s[0] in forks
                else enter((*self.steps(s), *self.detour_steps(s)))
            ),
        )
        for state in [state for state in reached if state[0] in forks]:
            reached |= self._explore(self.steps(state), (*within, state[0]))
        return reached

    def _can_lose(self, name: str, job_class: str) -> bool:
        node = self.nodes[name]
        if not isinstance(node, Station):
            return False
        ways = [way for way in node.turns_away(job_class) if way != "dropped" or self._drops(name)]
        regions = self.description.all(Region)
        return any(not self.detours(name, job_class, way) for way in ways) or any(
            regions[each].is_bounded and regions[each].counts(job_class)
            for each in self.regions_of(name)
        )

    def _check_entry(self, state: State, within: tuple[str, ...]) -> None:
        name = state[0]
        node, place = self.nodes.get(name), self.description.place
        if isinstance(node, Join):
            raise SpecError(place(name), "jobs can reach this join without passing its fork.")
        if name in within or (isinstance(node, Fork) and len(within) == DEEPEST_FORK):
            raise SpecError(place(name), f"is nested in itself, or more than {DEEPEST_FORK} deep.")
        if within and (name == EXIT or self._can_lose(*state)):
            fate = "leave the network" if name == EXIT else f"be lost at {name!r}"
            problem = f"a task can {fate}, and the join would wait for ever."
            raise SpecError(place(within[-1]), problem)

    def _check_services(self) -> None:
        for name, job_class in self.states:
            node = self.nodes[name]
            if type(node) is not Station or node.of_class(job_class, "service") is not None:
                continue
            servers = node.named_servers.values()
            if not servers or any(server.service is None for server in servers):
                whose = f" for the class {job_class!r}" if len(self.classes) > 1 else ""
                raise SpecError(self.description.place(name), f"needs a `service`{whose}.")

    def _holders(self, resource: str) -> dict[str, None]:
        """Return the nodes at which a job can be while it holds a resource."""

        def onward(state: State) -> Iterator[State]:
            node = self.nodes[state[0]]
            if not (isinstance(node, Station) and resource in node.release):
                detours = () if state[0] == resource else self.detour_steps(state)
                for after in (*self.successors(state), *detours):
                    if after[0] == resource:
                        problem = "jobs can come back to it before a station has released it."
                        raise SpecError(self.description.place(resource), problem)
                    if isinstance(self.nodes.get(after[0]), Join) and not isinstance(node, Fork):
                        task_ends[after[0]] = None
                    elif after[0] != EXIT:
                        yield after

        task_ends: dict[str, None] = {}
        states = walk([(resource, job_class) for job_class in self.classes_at[resource]], onward)
        return dict.fromkeys(name for name, _ in states) | task_ends

    def _check_releases(self) -> None:
        for name, station in self.description.all(Station).items():
            for resource in station.release:
                if self.classes_at[name] and name not in self.holders[resource]:
                    problem = f"no job holds {resource!r} here. Route jobs through it first."
                    forks = self.description.all(Fork).keys() & self.holders[resource]
                    if any(name in walk([fork], self.targets) for fork in forks):
                        problem = (
                            f"a task cannot release {resource!r}, which its job holds. Release it "
                            "before the fork or after the join, or let the task take it."
                        )
                    raise SpecError(self.description.place(name, "release"), problem)


def walk(starts: Iterable[S], onward: Callable[[S], Iterable[S]]) -> dict[S, None]:
    """Return everything that can be reached, in the order found."""
    reached = dict.fromkeys(starts)
    frontier = list(reached)
    for state in frontier:
        for after in onward(state):
            if after not in reached:
                reached[after] = None
                frontier.append(after)
    return reached


def loses(station: Station) -> bool:
    """Say whether a job that comes from another station can be lost here."""
    drops = station.is_bounded and station.when_full == "drop"
    return drops or station.uses("baulk") or station.uses("patience")


def _check_known(name: str, known: Iterable[str], kind: str, place: Place) -> None:
    if name not in known:
        raise SpecError(place, f"there is no {kind} {name!r}.{did_you_mean(name, known)}")
