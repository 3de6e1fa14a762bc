"""Who waits on whom, read from the state of one rank's LPs."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.kernel.lp_store import LpStore
from pdes.kernel.state_arrays import Matrix, leaves
from pdes.model.initial import field_at
from pdes.model.structs.shapes import FLOAT, StructShape
from pdes.queueing.lps.blocking import Blocking, Reserving
from pdes.queueing.lps.fork_join import Join
from pdes.queueing.lps.job_routing import NO_PARENT
from pdes.queueing.lps.multi_server import Served
from pdes.queueing.lps.station import NO_SERVER, NOT_YET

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
    full: set[int] = field(default_factory=set)
    reunions: dict[int, Reunion] = field(default_factory=dict)
    edges: list[WaitEdge] = field(default_factory=list)

    def merge(self, other: "WaitGraph") -> None:
        self.stuck |= other.stuck
        self.full |= other.full
        self.reunions |= other.reunions
        self.edges += other.edges


class _State:
    """The fields of one LP."""

    def __init__(self, store: LpStore, row: int) -> None:
        self.id = int(store.ids[row])
        self._matrix = store.matrix._replace(words=store.matrix.words[row : row + 1])

    def number(self, path: str) -> int:
        return int(self._matrix.words[0, _find(self._matrix, path)[1]])

    def size(self, path: str) -> int:
        return int(_sizes(self._matrix, path)[0])

    def items(self, path: str) -> Columns:
        items = self._matrix.items(*_find(self._matrix, path))
        return {
            leaf.path: items.words[:, leaf.word].view("f8" if leaf.shape == FLOAT else "i8")
            for leaf in leaves(items.shape)
        }


def _find(matrix: Matrix, path: str) -> tuple[Any, int]:
    assert isinstance(matrix.shape, StructShape)
    return field_at(matrix.shape, path)


def _sizes(matrix: Matrix, path: str) -> NDArray[Any]:
    return matrix.sizes(_find(matrix, path)[1])


def read_waits(stores: list[LpStore], resources: list[int]) -> WaitGraph:
    """`resources` holds the LP of each bit that a job can hold."""
    reader = _Reader(resources)
    for store in stores:
        cls = store.handlers.cls
        ties = ["blocked._keys"] * issubclass(cls, Blocking)
        ties += ["holders._keys"] * (issubclass(cls, Served) and bool(resources))
        ties += ["families._keys"] * (issubclass(cls, Join) and bool(resources))
        for row in np.flatnonzero(sum(_sizes(store.matrix, path) for path in ties)).tolist():
            reader.read(_State(store, row), cls)
    return reader.graph


class _Reader:
    def __init__(self, resources: list[int]) -> None:
        self.graph, self.resources = WaitGraph(), resources

    def read(self, lp: _State, cls: type) -> None:
        blocked = lp.items("blocked._values")
        self.add_holders(blocked, blocked["target"], True, blocked["since"])
        if issubclass(cls, Join) and self.resources:
            families = lp.items("families._values")
            nodes = -1 - families["job.id"]
            self.add_holders(families, nodes, False, 0.0)
            for node, spare, first in zip(
                *(each.tolist() for each in (nodes, families["spare"], families["first_id"])),
                strict=True,
            ):
                self.graph.reunions[node] = Reunion(lp.id, spare, first)
        elif issubclass(cls, Reserving) and not lp.number("expected") + lp.number("reserved"):
            self.read_station(lp, blocked, issubclass(cls, Served))

    def read_station(self, lp: _State, blocked: Columns, has_line: bool) -> None:
        present, is_resource = lp.size("stays._keys"), has_line and lp.number("resource_bit") != 0
        tied = lp.size("holders._keys") if is_resource else len(blocked["target"])
        if has_line and not is_resource and lp.number("pool.busy"):
            return
        if tied < present and not (has_line and self.add_line(lp, is_resource)):
            return
        self.graph.stuck[lp.id] = tied
        if present >= lp.number("capacity"):
            self.graph.full.add(lp.id)
        if not is_resource:
            waits = (blocked[key].tolist() for key in ("target", "since", "job.id"))
            self.graph.edges += [
                WaitEdge(lp.id, on, True, since, job) for on, since, job in zip(*waits, strict=True)
            ]

    def add_line(self, lp: _State, is_resource: bool) -> bool:
        """Add the waits of the jobs in line, unless one of them may yet be served, or give up."""
        stays = lp.items("stays._values")
        waiting = stays["server"] == NO_SERVER
        taken = lp.number("pool.busy") if is_resource else len(set(stays["server"][~waiting]))
        # Where all units are on duty and one is idle, the first in line must need several.
        lacks_units = is_resource and lp.size("pool.idle._keys") + taken == lp.number("servers")
        is_impatient = (stays["started"] == NOT_YET) & (stays["timer.ticket"] != 0)
        if is_impatient.any() or not (taken >= lp.number("servers") or lacks_units):
            return False
        line = {key: column[waiting] for key, column in stays.items()}
        self.add_holders(line, lp.id, False, line["arrived"])
        return True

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
