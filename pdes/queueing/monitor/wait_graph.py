"""Who waits on whom, read from the state of one rank's LPs."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.kernel.lp_store import LpStore
from pdes.kernel.state_arrays import leaves
from pdes.model.initial import field_at
from pdes.model.structs.shapes import FLOAT, StructShape
from pdes.queueing.lps.blocking import Blocking
from pdes.queueing.lps.fork_join import Join
from pdes.queueing.lps.job_routing import NO_PARENT
from pdes.queueing.lps.multi_server import Served
from pdes.queueing.lps.servers import NO_VISIT
from pdes.queueing.lps.station import NO_SERVER, NOT_YET, Station
from pdes.queueing.monitor.node_facts import NodeFacts, Nodes

Columns = dict[str, NDArray[Any]]


class WaitEdge(NamedTuple):
    """One server or unit of the LP `waiter` waits on the LP `on`.

    Either may instead be a job that waits for its tasks at a join, given as -1 - its id.
    """

    waiter: int
    on: int
    for_room: bool
    since: float
    job: int


class Reunion(NamedTuple):
    """A job at a join."""

    join: int
    spare: int
    first_task: int


@dataclass
class WaitGraph:
    # For each station in which nothing can move by itself, the jobs that tie up its servers.
    stuck: dict[int, int] = field(default_factory=dict)
    # Since when some of them could serve no new job either, if that came after their waits.
    shut: dict[int, float] = field(default_factory=dict)
    # For each station at which too few jobs wait for a batch, when the last of them came.
    starved: dict[int, float] = field(default_factory=dict)
    closed: set[int] = field(default_factory=set)  # for good, with jobs that will stay in line
    lines: dict[int, set[int]] = field(default_factory=dict)  # the classes that wait at all these
    full: set[int] = field(default_factory=set)
    reunions: dict[int, Reunion] = field(default_factory=dict)
    edges: list[WaitEdge] = field(default_factory=list)

    def merge(self, other: "WaitGraph") -> None:
        self.stuck |= other.stuck
        self.shut |= other.shut
        self.starved |= other.starved
        self.closed |= other.closed
        self.lines |= other.lines
        self.full |= other.full
        self.reunions |= other.reunions
        self.edges += other.edges


class Fields:
    """The fields of some LPs of one class."""

    def __init__(self, store: LpStore, rows: slice = slice(None)) -> None:
        self.cls, self.ids = store.handlers.cls, store.ids[rows]
        self._matrix = store.matrix._replace(words=store.matrix.words[rows])

    def numbers(self, path: str) -> NDArray[Any]:
        """Return a field of whole numbers, with 0 for each LP if their class lacks it."""
        found = self._find(path)
        return self._matrix.words[:, found[1]] if found else np.zeros_like(self.ids)

    def sizes(self, path: str) -> NDArray[Any]:
        found = self._find(path)
        return self._matrix.sizes(found[1]) if found else np.zeros_like(self.ids)

    def items(self, path: str) -> Columns:
        """Return the items of a container, for one LP after another."""
        assert isinstance(self._matrix.shape, StructShape)
        items = self._matrix.items(*field_at(self._matrix.shape, path))
        return {
            leaf.path: items.words[:, leaf.word].view("f8" if leaf.shape == FLOAT else "i8")
            for leaf in leaves(items.shape)
        }

    def _find(self, path: str) -> tuple[Any, int] | None:
        shape = self._matrix.shape
        assert isinstance(shape, StructShape)
        return field_at(shape, path) if path.partition(".")[0] in shape.fields else None


class _State(Fields):
    """The fields of one LP."""

    def __init__(self, store: LpStore, row: int) -> None:
        super().__init__(store, slice(row, row + 1))
        self.id = int(self.ids[0])

    def number(self, path: str) -> int:
        return int(self.numbers(path)[0])

    def size(self, path: str) -> int:
        return int(self.sizes(path)[0])


def read_waits(stores: list[LpStore], nodes: Nodes) -> WaitGraph:
    reader = _Reader(nodes)
    may_stall = [each.may_stall for each in nodes.all]
    for store in stores:
        lps = Fields(store)
        matters = lps.sizes("blocked._keys") + lps.sizes("holders._keys") > 0
        if nodes.resources:
            matters |= lps.sizes("families._keys") > 0
        if any(may_stall):
            matters |= np.array(may_stall)[nodes.indexes(lps.ids)] & (lps.sizes("stays._keys") > 0)
        for row in np.flatnonzero(matters).tolist():
            reader.read(_State(store, row))
    return reader.graph


class _Reader:
    def __init__(self, nodes: Nodes) -> None:
        self.graph, self.nodes, self.resources = WaitGraph(), nodes, nodes.resources

    def read(self, lp: _State) -> None:
        if issubclass(lp.cls, Blocking):
            blocked = lp.items("blocked._values")
            self.add_holders(blocked, blocked["target"], True, blocked["since"])
        if issubclass(lp.cls, Join) and self.resources:
            families = lp.items("families._values")
            nodes = -1 - families["job.id"]
            self.add_holders(families, nodes, False, 0.0)
            for node, spare, first in zip(
                *(each.tolist() for each in (nodes, families["spare"], families["first_id"])),
                strict=True,
            ):
                self.graph.reunions[node] = Reunion(lp.id, spare, first)
        elif issubclass(lp.cls, Station) and not lp.number("expected") + lp.number("reserved"):
            self.read_station(_Station(lp, self.nodes.of(lp.id)))

    def read_station(self, station: "_Station") -> None:
        graph, lp, line = self.graph, station.lp.id, station.line
        if station.is_active:
            return
        since = 0.0
        if not station.waiting or station.is_jammed():
            graph.stuck[lp] = station.tied
            if (shut_since := station.shut_since()) is not None:
                graph.shut[lp] = shut_since
            since = station.jammed_since() if station.waiting else 0.0
        elif station.usable == 0:
            graph.closed.add(lp)
        elif station.is_starved():
            graph.starved[lp] = float(line["arrived"].max())
        else:
            return
        graph.lines[lp] = set(line["job.job_class"].tolist())
        self.add_holders(line, lp, False, np.maximum(line["arrived"], since))
        if station.is_full:
            graph.full.add(lp)
        if lp in graph.stuck and not station.is_resource:
            blocked = station.lp.items("blocked._values")
            waits = (blocked[key].tolist() for key in ("target", "since", "job.id"))
            graph.edges += [
                WaitEdge(lp, on, True, max(time, since), job)
                for on, time, job in zip(*waits, strict=True)
            ]

    def add_holders(self, jobs: Columns, on: Any, for_room: bool, since: Any) -> None:
        """Add the waits of what some waiting jobs hold up: their resources, and their parents."""
        if not self.resources:
            return
        columns = np.broadcast_arrays(
            jobs["job.id"], jobs["job.held"], jobs["job.parent"], on, since
        )
        matter = (columns[1] != 0) | (columns[2] != NO_PARENT)
        for job, held, parent, node, time in zip(
            *(c[matter].tolist() for c in columns), strict=True
        ):
            waiters = [lp for bit, lp in enumerate(self.resources) if held >> bit & 1]
            waiters += [-1 - parent] * (parent != NO_PARENT)
            self.graph.edges += [WaitEdge(lp, node, for_room, time, job) for lp in waiters]


class _Station:
    """A station or a resource: its line, and what keeps that from moving."""

    def __init__(self, lp: _State, facts: NodeFacts) -> None:
        self.lp, self.facts, self.has_servers = lp, facts, issubclass(lp.cls, Served)
        self.is_resource = lp.number("resource_bit") != 0
        self.usable = facts.most_on_duty(lp.number("shifts.index"), lp.number("servers"))
        self.tied = lp.size("holders._keys" if self.is_resource else "blocked._keys")
        self.is_full = lp.size("stays._keys") >= lp.number("capacity")
        stays = lp.items("stays._values")
        in_line = stays["server"] == NO_SERVER
        if not self.has_servers and self.tied:
            in_line = ~np.isin(stays["job.id"], lp.items("blocked._values")["job.id"])
        self.line = {key: column[in_line] for key, column in stays.items()}
        self.waiting = int(in_line.sum())
        may_renege = self.line["timer.ticket"] != 0
        if self.has_servers:
            may_renege &= self.line["started"] == NOT_YET
        is_serving = not self.is_resource and lp.number("pool.busy") > 0
        is_between = self.tied + self.waiting < len(in_line)  # only where a stop cut an instant
        self.is_active = is_serving or is_between or bool(may_renege.any())

    @cached_property
    def free(self) -> NDArray[np.intp] | range:
        """The servers that have no job, and are or will be on duty."""
        if not self.has_servers or self.lp.number("pool.is_endless"):
            return range(self.usable)
        return np.flatnonzero(self.lp.items("pool.servers")["visit"][: self.usable] == NO_VISIT)

    def first_needs(self) -> int:
        """Return the units that the first in line waits for."""
        if not self.facts.takes:
            return 1
        first = self.line["sort_key"].argmin()
        take = self.facts.takes[self.line["job.job_class"][first]]
        return max(math.ceil(self.line["job.size"][first]), 1) if take == "size" else int(take)

    def is_starved(self) -> bool:
        return self.waiting < self.facts.batch_min and not self.lp.size("overdue._keys")

    def is_jammed(self) -> bool:
        """Say whether the line cannot move until a job that is blocked, or holds a unit, has."""
        if not self.tied:
            return False
        is_crowded_out = self.is_full and self.facts.keeps_places and self.is_starved()
        return is_crowded_out or len(self.free) < self.first_needs()

    def jammed_since(self) -> float:
        """Return the end of the last shift that could have moved the line, or 0."""
        if not self.facts.shifts or len(self.free):
            return 0.0
        visits = self.lp.items("pool.servers")["visit"].tolist() if self.has_servers else []
        return self.facts.down_to_since([*visits, NO_VISIT].index(NO_VISIT))

    def shut_since(self) -> float | None:
        fewest = min((1 if take == "size" else int(take) for take in self.facts.takes), default=1)
        if len(self.free) < fewest:
            return 0.0
        if self.waiting and self.facts.takes and self.facts.is_fcfs:  # Nobody passes the first.
            return float(self.line["arrived"].min())
        is_shut = self.is_full and self.facts.keeps_places
        return float(self.line["arrived"].max(initial=0.0)) if is_shut else None
