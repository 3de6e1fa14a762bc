"""The tables of a network file, key by key, and the rules that hold within one table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import (
    Field,
    PlainValidator,
    StrictBool,
    StrictStr,
    model_validator,
)

from pdes.errors import did_you_mean
from pdes.queueing.spec import arrival_log, validators
from pdes.queueing.spec.common_keys import (
    EXIT,
    ForClass,
    JobClass,
    Node,
    Place,
    Run,
    Server,
    SpecError,
    Table,
    read_tables,
)
from pdes.queueing.spec.disciplines import DISCIPLINES
from pdes.queueing.spec.distributions import DistributionSpec, read_distribution
from pdes.queueing.spec.validators import Floats, Matrix, each, one, one_of

__all__ = [
    "EXIT",
    "NODES",
    "Description",
    "ForClass",
    "Fork",
    "JobClass",
    "Join",
    "Node",
    "Place",
    "Region",
    "Resource",
    "Run",
    "Source",
    "SpecError",
    "Station",
    "Table",
]

T = TypeVar("T", bound=Table)


def _check_period(table: "Source | Station", key: str) -> None:
    steps = getattr(table, key)
    table._needs("period", steps is not None, f"`{key}`")
    if table.period is not None and table.period <= steps[-1][0]:
        raise SpecError(("period",), f"must be above {steps[-1][0]:g}, the last time in `{key}`.")


class Source(Node):
    KIND = "source"

    to: validators.Destinations
    interarrival: arrival_log.Gaps | None = None
    rate: validators.Rates | None = None
    period: validators.Positive | None = None
    times: arrival_log.Times | None = None
    open: validators.Time = 0.0
    close: Annotated[float, one(endless=True)] = math.inf
    limit: Annotated[float, one(most=1e15, whole=True, endless=True)] = math.inf
    batch: validators.Random | None = None
    size: arrival_log.PerJob | None = None
    job_class: arrival_log.Classes | None = None
    when_blocked: Annotated[str, one_of("drop", "queue", "pause")] = "drop"

    @classmethod
    def allowed(cls) -> list[str]:
        return [key for key in cls.model_fields if key != "classes"]

    @property
    def gaps(self) -> DistributionSpec | None:
        """The law of the time between arrivals, if one holds throughout."""
        if self.rate is not None and len(self.rate) == 1 and self.rate[0][1] > 0:
            return DistributionSpec("exponential", (1 / self.rate[0][1],))
        return self.interarrival

    @property
    def ends(self) -> bool:
        """Whether there is a last arrival."""
        if min(self.close, self.limit) < math.inf or self.times is not None:
            return True
        if self.rate is not None:
            return not any(rate for _, rate in (self.rate if self.period else self.rate[-1:]))
        return self.interarrival is not None and self.interarrival.family == "recorded"

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if sum(map(self.has, ("interarrival", "rate", "times"))) != 1:
            raise SpecError((), "needs exactly one of `interarrival`, `rate` and `times`.")
        _check_period(self, "rate")
        self._needs("close", self.close >= self.open, "a time that is not before `open`")
        if (gaps := self.interarrival) is not None and gaps.family != "recorded":
            self._needs("interarrival", gaps.mean > 0 or self.limit < math.inf, "a mean above 0")
        if self.batch is not None:
            self._needs("batch", self.batch.is_whole, "whole numbers, as from geometric(p=0.5)")
        if self.when_blocked == "pause" and self.times is not None:
            raise SpecError(("when_blocked",), 'cannot pause recorded `times`. Use "queue".')
        if self.times is not None:
            self._needs("open", False, "`interarrival` or `rate`: `times` says when jobs come")
            for index, (a, b) in enumerate(pairwise(self.times.values), start=2):
                if b < a:
                    problem = f"must not fall, but time number {index} is {b:g}, after {a:g}."
                    raise SpecError(("times",), f"{problem} Gaps go under `interarrival`.")
        return self


def _servers(value: Any) -> Floats | dict[str, Server]:
    if isinstance(value, list | tuple) and value and isinstance(value[0], str):
        if len(set(validators.names(value))) < len(value):
            raise ValueError("two servers have the same name.")
        value = {name: {} for name in value}
    if isinstance(value, Mapping) and value:
        return read_tables(Server, value)
    return validators.numbers(value, least=1, most=validators.MAX_SERVERS, whole=True, endless=True)


# Each way to be turned away, as its counter is named, and the key that routes such a job on.
DETOURS = {"dropped": "drop_to", "baulked": "baulk_to", "reneged": "renege_to"}
SELECTIONS = ("in-order", "random", "cyclic", "longest-idle", "least-utilized", "priority")


class Station(Node):
    KIND = "station"

    service: arrival_log.PerJob | None = None
    speed: Annotated[Floats, each(above=True)] = np.array(1.0)
    speed_by_jobs: validators.Speeds | None = None
    scale_by_size: StrictBool = False
    servers: Annotated[Any, PlainValidator(_servers)] = None
    selection: Annotated[str, one_of(*SELECTIONS)] = "in-order"
    discipline: Annotated[str, one_of(*DISCIPLINES, "ps")] = "fcfs"
    preemption: Annotated[str, one_of("none", "resume", "restart")] = "none"
    quantum: validators.Positive | None = None
    weight: validators.Weight = 1.0
    batch_min: validators.Count = 1.0
    batch_max: validators.Count | None = None
    batch_timeout: validators.Time | None = None
    capacity: Annotated[Floats, each(least=1, most=1e15, whole=True, endless=True)] = np.array(
        math.inf
    )
    when_full: Annotated[str, one_of("drop", "block")] = "drop"
    blocked_keep_place: StrictBool = True
    baulk: validators.Baulking | None = None
    patience: arrival_log.PerJob | None = None
    drop_to: validators.Probabilities | None = None
    baulk_to: validators.Probabilities | None = None
    renege_to: validators.Probabilities | None = None
    jobs: validators.Jobs = np.array(0.0)
    reference: StrictBool = False
    arrival_rate: Annotated[Floats, each()] = np.array(0.0)
    release: validators.Names = ()
    shifts: validators.Shifts | None = None
    period: validators.Positive | None = None
    on_shift_end: Annotated[str, one_of("finish", "resume", "restart")] = "finish"
    uptime: validators.Random | None = None
    repair: validators.Random | None = None
    on_breakdown: Annotated[str, one_of("resume", "restart")] = "resume"
    stop_at_start: validators.Ordinal | None = None
    stop_at_departure: validators.Ordinal | None = None
    sample_every: validators.Positive | None = None
    sample_random: StrictBool = False
    count: validators.Count | None = None

    @property
    def members(self) -> int:
        return int(self.count or (self.to.size if isinstance(self.to, Matrix) else 1))

    @property
    def named_servers(self) -> dict[str, Server]:
        return self.servers if isinstance(self.servers, dict) else {}

    @property
    def server_count(self) -> Floats:
        if self.servers is None:
            return np.array(max(1.0, *(n for _, n in self.shifts or [(0, 1)])))
        return np.array(float(len(self.servers))) if self.named_servers else self.servers

    @property
    def has_server_metrics(self) -> bool:
        return bool(self.named_servers) or self.has("selection")

    @property
    def has_server_laws(self) -> bool:
        return any(server.service for server in self.named_servers.values())

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.capacity).any())

    @property
    def blocks(self) -> bool:
        return self.when_full == "block" and self.is_bounded

    @property
    def serves_batches(self) -> bool:
        return self.has("batch_min") or self.has("batch_max")

    @property
    def waits_for_a_batch(self) -> bool:
        """Whether jobs may wait for others, however long those take to come."""
        return self.batch_min > 1 and not self.has("batch_timeout")

    @property
    def closes_for_good(self) -> bool:
        coming = (self.shifts if self.period else self.shifts[-1:]) if self.shifts else ()
        return bool(coming) and not any(on_duty for _, on_duty in coming)

    @property
    def is_preemptive(self) -> bool:
        return self.preemption != "none" or self.discipline == "srpt"

    def turns_away(self, job_class: str) -> list[str]:
        """Return the ways, among `DETOURS`, in which a job of one class can be turned away."""
        causes = {
            "dropped": self.is_bounded,
            "baulked": self.of_class(job_class, "baulk") is not None,
            "reneged": self.of_class(job_class, "patience") is not None,
        }
        return [way for way, is_possible in causes.items() if is_possible]

    @model_validator(mode="after")
    def _check_station(self) -> Self:
        self._check_discipline()
        self._check_batches()
        causes = self.is_bounded, self.uses("baulk"), self.uses("patience")
        for key, has_cause, cause in zip(
            DETOURS.values(), causes, ("capacity", "baulk", "patience"), strict=True
        ):
            if self.uses(key) and not has_cause and not self.has(cause):
                raise SpecError((key,), f"needs `{cause}`.")
        _check_period(self, "shifts")
        self._needs("on_shift_end", self.has("shifts"), "`shifts`")
        self._needs("uptime", self.has("repair"), "`repair`")
        self._needs("uptime", self.uptime is not None and self.uptime.mean > 0, "a mean above 0")
        self._needs("repair", self.has("uptime"), "`uptime`")
        self._needs("on_breakdown", self.has("uptime"), "`uptime` and `repair`")
        self._needs("sample_random", self.has("sample_every"), "`sample_every`")
        for key in ("shifts", "uptime", "selection"):
            self._needs(key, bool(np.isfinite(self.server_count).all()), "a finite `servers`")
        self._needs("selection", self.server_count.ndim == 0, "the same `servers` throughout")
        if self.shifts is not None:
            most = max(n for _, n in self.shifts)
            self._needs("shifts", most <= self.server_count.min(), f"{most:g} servers")
        for key in ("stop_at_start", "stop_at_departure"):
            self._needs(key, self.members == 1, "a single station, without `count`")
        jobs = self.jobs + sum(own.jobs for own in self.classes.values())
        if np.any(jobs > self.capacity):
            raise SpecError(("capacity",), "is less than the `jobs` present at time 0.")
        return self

    def _check_discipline(self) -> None:
        rule = self.discipline
        if rule == "round-robin" and self.quantum is None:
            raise SpecError(("discipline",), "round-robin needs a `quantum`.")
        self._needs("quantum", rule == "round-robin", 'discipline = "round-robin"')
        if self.preemption != "none":
            self._needs("preemption", rule in ("priority", "lcfs"), "discipline priority or lcfs")
        if rule in ("sjf", "srpt") and self.has_server_laws:
            problem = f"{rule} ranks work on arrival, so no server can have its own `service`."
            raise SpecError(("discipline",), problem)
        if self.uses("weight") and rule != "ps":
            raise SpecError(("weight",), 'needs discipline = "ps".')
        if self.speed_by_jobs and rule == "round-robin":
            raise SpecError(("speed_by_jobs",), "cannot be combined with round-robin.")
        if rule == "ps":
            if self.has("selection"):
                raise SpecError(("selection",), "cannot be combined with processor sharing.")
            self._needs("servers", not self.named_servers, "a number under processor sharing")
            for key in ("on_shift_end", "on_breakdown"):
                self._needs(key, getattr(self, key) == "resume", '"resume" under processor sharing')

    def _check_batches(self) -> None:
        self._needs("batch_timeout", self.has("batch_min"), "`batch_min`")
        if not self.serves_batches:
            return
        least, key = self.batch_min, "batch_min" if self.has("batch_min") else "batch_max"
        self._needs("batch_max", (self.batch_max or least) >= least, "to be `batch_min` or more")
        can_fill = self.has("batch_timeout") or least <= self.capacity.min()
        self._needs(key, can_fill, "a `capacity` that holds a batch, or a `batch_timeout`")
        is_cut = self.is_preemptive or self.discipline in ("ps", "round-robin")
        self._needs(key, not is_cut, "a discipline that never cuts a service short")


class Resource(Station):
    """A station whose service ends when the job, by then elsewhere, gives its unit back."""

    KIND = "resource"

    to: validators.Destinations
    units: Annotated[float, one(least=1, most=validators.MAX_SERVERS, whole=True)] | None = None
    take: validators.Units = 1
    discipline: Annotated[str, one_of("fcfs", "lcfs", "random", "priority")] = "fcfs"

    @classmethod
    def allowed(cls) -> list[str]:
        line = ["discipline", "capacity", "when_full", "baulk", "patience"]
        return ["units", "take", "shifts", "period", *line, *DETOURS.values(), *Node.model_fields]

    @property
    def server_count(self) -> Floats:
        return super().server_count if self.units is None else np.array(self.units)

    @model_validator(mode="after")
    def _check_resource(self) -> Self:
        if self.uses("take") and self.discipline == "random":
            raise SpecError(("take",), "needs a discipline that has a first in line.")
        for name in ("", *self.classes):
            if (take := self.of_class(name, "take")) != "size" and take > self.server_count:
                place = ("classes", name, "take") if name else ("take",)
                raise SpecError(place, f"is more than the {self.server_count:g} units there are.")
        return self


class Region(Resource):
    """A resource that jobs take on their way into some stations, and give back on leaving them."""

    KIND = "region"

    to: validators.Destinations = ()
    stations: validators.Names
    limit: Annotated[float, one(least=1, most=validators.MAX_SERVERS, whole=True)]
    job_classes: validators.Names = ()
    when_full: Annotated[str, one_of("wait", "drop")] = "wait"

    @classmethod
    def allowed(cls) -> list[str]:
        return ["stations", "limit", "job_classes", "when_full", "discipline", "baulk", "classes"]

    @property
    def server_count(self) -> Floats:
        return np.array(self.limit)

    def counts(self, job_class: str) -> bool:
        return not self.job_classes or job_class in self.job_classes

    @model_validator(mode="after")
    def _set_capacity(self) -> Self:
        if self.when_full == "drop":
            object.__setattr__(self, "capacity", self.server_count)
        return self


def _tasks_to(value: Any) -> dict[str, DistributionSpec]:
    if not isinstance(value, Mapping):
        raise ValueError(f"needs a table with a number for each name, not {str(value)[:60]!r}.")
    return {str(name): read_distribution(tasks) for name, tasks in value.items()}


class Fork(Node):
    KIND = "fork"

    to: validators.Names
    join: StrictStr
    branches: validators.Random | None = None
    tasks: validators.Random | None = None
    tasks_to: Annotated[dict[str, DistributionSpec], PlainValidator(_tasks_to)] = Field(
        default_factory=dict
    )

    @classmethod
    def allowed(cls) -> list[str]:
        return ["to", "join", "branches", "tasks", "tasks_to", "transit"]

    @model_validator(mode="after")
    def _check_fork(self) -> Self:
        counts: dict[Place, Any] = {("branches",): self.branches, ("tasks",): self.tasks}
        for name, tasks in self.tasks_to.items():
            if name not in self.to:
                raise SpecError(("tasks_to", name), f"is not in `to`.{did_you_mean(name, self.to)}")
            counts["tasks_to", name] = tasks
        for place, count in counts.items():
            if count is not None and not count.is_whole:
                raise SpecError(place, "needs whole numbers, as from integers(low=1, high=4).")
        if self.branches is not None and self.branches.family == "constant":
            self._needs("branches", self.branches.mean <= len(self.to), "as many names in `to`")
        return self


class Join(Node):
    KIND = "join"

    wait_for: validators.Count | None = None


NODES: dict[str, type[Node]] = {
    kind.KIND: kind for kind in (Source, Station, Resource, Region, Fork, Join)
}


@dataclass
class Description:
    """A whole network, table by table."""

    run: Run
    classes: dict[str, JobClass] = field(default_factory=dict)
    nodes: dict[str, Node] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def class_names(self) -> list[str]:
        """The classes in order. A network that names none has one, called ""."""
        return list(self.classes) or [""]

    def all(self, kind: type[T]) -> dict[str, T]:
        return {name: node for name, node in self.nodes.items() if isinstance(node, kind)}

    def place(self, name: str, *keys: str) -> Place:
        return (self.nodes[name].KIND, name, *keys)
