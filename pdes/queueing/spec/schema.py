"""The tables of a network file, key by key, and the rules that hold within one table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Self, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    PlainValidator,
    StrictBool,
    StrictStr,
    ValidationError,
    model_validator,
)

from pdes.errors import InputError, did_you_mean
from pdes.queueing.spec import validators
from pdes.queueing.spec.distributions import DistributionSpec
from pdes.queueing.spec.validators import Floats, Matrix, each, one, one_of

EXIT = "exit"
Place = tuple[str, ...]
T = TypeVar("T", bound="Table")


class Mistake(InputError):
    """Something wrong at a place in the description, such as ("station", "cpu", "service")."""

    def __init__(self, place: Place, problem: str) -> None:
        super().__init__(place, problem)
        self.place, self.problem = place, problem

    def __str__(self) -> str:
        return f"{'.'.join(self.place)}: {self.problem}" if self.place else self.problem


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True, defer_build=True)

    @classmethod
    def allowed(cls) -> list[str]:
        return list(cls.model_fields)

    @classmethod
    def read(cls, place: Place, keys: Any) -> Self:
        """Check one table. A key whose value is None counts as left out."""
        if not isinstance(keys, Mapping):
            raise Mistake(place, f"needs a table of keys, not {str(keys)[:60]!r}.")
        for key in keys:
            if key not in cls.allowed():
                hint = did_you_mean(str(key), cls.allowed())
                raise Mistake((*place, str(key)), f"there is no such key.{hint}")
        try:
            return cls.model_validate({k: v for k, v in keys.items() if v is not None})
        except ValidationError as failure:
            error = failure.errors()[0]
            place = (*place, *map(str, error["loc"]))
            cause = error.get("ctx", {}).get("error")
            if isinstance(cause, Mistake):
                raise Mistake((*place, *cause.place), cause.problem) from None
            problem = "is required." if error["type"] == "missing" else f"{error['msg'].lower()}."
            raise Mistake(place, str(cause or problem)) from None

    def has(self, key: str) -> bool:
        return key in self.model_fields_set

    def _needs(self, key: str, holds: bool, what: str) -> None:
        if self.has(key) and not holds:
            raise Mistake((key,), f"needs {what}.")


def _tables(kind: type[T], tables: Any) -> dict[str, T]:
    if not isinstance(tables, Mapping):
        raise ValueError(f"needs a table for each name, not {str(tables)[:60]!r}.")
    return {str(name): kind.read((str(name),), keys) for name, keys in tables.items()}


class Run(Table):
    until: validators.Positive | None = None
    warmup: validators.Time = 0.0
    quantiles: validators.Quantiles = ()
    records: StrictBool = False
    on_deadlock: Annotated[str, one_of("fail", "warn")] = "fail"


class JobClass(Table):
    priority: validators.Priority = 0.0


class Server(Table):
    service: validators.Random | None = None
    speed: validators.Positive = 1.0
    priority: validators.Priority = 0.0


class ForClass(Table):
    """What a node does differently for one class."""

    service: validators.Random | None = None
    speed: validators.Positive = 1.0
    patience: validators.Random | None = None
    baulk: validators.Baulking | None = None
    jobs: Annotated[float, one(most=validators.MAX_OF_ANYTHING, whole=True)] = 0.0
    reference: StrictBool = False
    to: validators.Destinations = None
    routing: validators.Routing | None = None


class Node(Table):
    """Anything that sends jobs on."""

    KIND: ClassVar[str]

    to: validators.Destinations = (EXIT,)
    routing: validators.Routing = "random"
    transit: Annotated[Floats, each()] = np.array(0.0)
    classes: Annotated[dict[str, ForClass], PlainValidator(lambda v: _tables(ForClass, v))] = {}

    @property
    def members(self) -> int:
        """How many LPs stand under this name."""
        return 1

    def of_class(self, job_class: str, key: str) -> Any:
        """Return a key's value for one class."""
        own = self.classes.get(job_class)
        return getattr(own if own is not None and own.has(key) else self, key)

    def uses(self, key: str) -> bool:
        """Say whether the key is given, for all classes or for one."""
        return self.has(key) or any(own.has(key) for own in self.classes.values())

    @model_validator(mode="after")
    def _check_node(self) -> Self:
        tables: dict[Place, Table] = {("classes", name): own for name, own in self.classes.items()}
        tables[()] = self
        for place, table in tables.items():
            for key in sorted(table.model_fields_set):
                value = getattr(table, key)
                if key not in self.allowed():
                    raise Mistake((*place, key), f"a {self.KIND} has no such key.")
                is_list = isinstance(value, np.ndarray) and value.ndim == 1
                size = value.size if is_list or isinstance(value, Matrix) else self.members
                if size != self.members:
                    problem = f"is for {size} stations, but `count` is {self.members}."
                    hint = " Servers that differ go under `servers`." if key == "speed" else ""
                    raise Mistake((*place, key), problem + hint)
                if isinstance(value, Matrix) and self.KIND != "station":
                    raise Mistake((*place, key), "only stations are routed by a matrix.")
        for name in ("", *self.classes):
            routing = self.of_class(name, "routing")
            if routing != "random" and not isinstance(self.of_class(name, "to"), tuple):
                place = ("classes", name, "to") if name else ("to",)
                raise Mistake(place, f"{routing} routing needs a list of names.")
        return self


def _check_period(table: "Source | Station", key: str) -> None:
    steps = getattr(table, key)
    table._needs("period", steps is not None, f"`{key}`")
    if table.period is not None and table.period <= steps[-1][0]:
        raise Mistake(("period",), f"must be above {steps[-1][0]:g}, the last time in `{key}`.")


class Source(Node):
    KIND = "source"

    to: validators.Destinations
    interarrival: validators.Random | None = None
    rate: validators.Rates | None = None
    period: validators.Positive | None = None
    times: validators.Random | None = None
    open: validators.Time = 0.0
    close: Annotated[float, one(endless=True)] = math.inf
    limit: Annotated[float, one(most=1e15, whole=True, endless=True)] = math.inf
    batch: validators.Random | None = None
    size: validators.Random | None = None
    job_class: validators.Chances | None = None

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
            raise Mistake((), "needs exactly one of `interarrival`, `rate` and `times`.")
        _check_period(self, "rate")
        self._needs("close", self.close >= self.open, "a time that is not before `open`")
        if (gaps := self.interarrival) is not None and gaps.family != "recorded":
            self._needs("interarrival", gaps.mean > 0 or self.limit < math.inf, "a mean above 0")
        if self.batch is not None:
            self._needs("batch", self.batch.is_whole, "whole numbers, as from geometric(p=0.5)")
        if self.times is not None:
            self._needs("open", False, "`interarrival` or `rate`: `times` says when jobs come")
            self._needs("times", self.times.family == "recorded", "a list or a file, used once")
            for index, (a, b) in enumerate(pairwise(self.times.values), start=2):
                if b < a:
                    problem = f"must not fall, but time number {index} is {b:g}, after {a:g}."
                    raise Mistake(("times",), f"{problem} Gaps go under `interarrival`.")
        return self


def _servers(value: Any) -> Floats | dict[str, Server]:
    if isinstance(value, list | tuple) and value and isinstance(value[0], str):
        if len(set(validators.names(value))) < len(value):
            raise ValueError("two servers have the same name.")
        value = {name: {} for name in value}
    if isinstance(value, Mapping) and value:
        return _tables(Server, value)
    return validators.numbers(value, least=1, most=validators.MAX_SERVERS, whole=True, endless=True)


DISCIPLINES = ("fcfs", "lcfs", "random", "priority", "sjf", "srpt", "round-robin", "ps")
SELECTIONS = ("in-order", "random", "cyclic", "longest-idle", "least-utilized", "priority")


class Station(Node):
    KIND = "station"

    service: validators.Random | None = None
    speed: Annotated[Floats, each(above=True)] = np.array(1.0)
    scale_by_size: StrictBool = False
    servers: Annotated[Any, PlainValidator(_servers)] = None
    selection: Annotated[str, one_of(*SELECTIONS)] = "in-order"
    discipline: Annotated[str, one_of(*DISCIPLINES)] = "fcfs"
    preemption: Annotated[str, one_of("none", "resume", "restart")] = "none"
    quantum: validators.Positive | None = None
    capacity: Annotated[Floats, each(least=1, most=1e15, whole=True, endless=True)] = np.array(
        math.inf
    )
    when_full: Annotated[str, one_of("drop", "block")] = "drop"
    baulk: validators.Baulking | None = None
    patience: validators.Random | None = None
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
    count: Annotated[float, one(least=1, most=validators.MAX_OF_ANYTHING, whole=True)] | None = None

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

    @model_validator(mode="after")
    def _check_station(self) -> Self:
        self._check_discipline()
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
            raise Mistake(("capacity",), "is less than the `jobs` present at time 0.")
        return self

    def _check_discipline(self) -> None:
        rule = self.discipline
        if rule == "round-robin" and self.quantum is None:
            raise Mistake(("discipline",), "round-robin needs a `quantum`.")
        self._needs("quantum", rule == "round-robin", 'discipline = "round-robin"')
        if self.preemption != "none":
            self._needs("preemption", rule in ("priority", "lcfs"), "discipline priority or lcfs")
        if rule in ("sjf", "srpt") and self.has_server_laws:
            problem = f"{rule} ranks work on arrival, so no server can have its own `service`."
            raise Mistake(("discipline",), problem)
        if rule == "ps":
            for key in ("shifts", "uptime", "selection", "patience"):
                if self.uses(key):
                    raise Mistake((key,), "cannot be combined with processor sharing.")
            self._needs("servers", not self.named_servers, "a number under processor sharing")


class Resource(Station):
    """A station whose service ends when the job, by then elsewhere, gives its unit back."""

    KIND = "resource"

    to: validators.Destinations
    units: Annotated[float, one(least=1, most=validators.MAX_SERVERS, whole=True)] | None = None
    discipline: Annotated[str, one_of("fcfs", "lcfs", "random", "priority")] = "fcfs"

    @classmethod
    def allowed(cls) -> list[str]:
        line = ["discipline", "capacity", "when_full", "baulk", "patience"]
        return ["units", "shifts", "period", *line, *Node.model_fields]

    @property
    def server_count(self) -> Floats:
        return super().server_count if self.units is None else np.array(self.units)


class Fork(Node):
    KIND = "fork"

    to: validators.Names
    join: StrictStr

    @classmethod
    def allowed(cls) -> list[str]:
        return ["to", "join", "transit"]


class Join(Node):
    KIND = "join"


NODES: dict[str, type[Node]] = {kind.KIND: kind for kind in (Source, Station, Resource, Fork, Join)}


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
