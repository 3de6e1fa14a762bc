"""How a table of a network file is read, and the keys that every kind of node shares."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    PlainValidator,
    StrictBool,
    ValidationError,
    model_validator,
)

from pdes.errors import InputError, did_you_mean
from pdes.queueing.spec import arrival_log, validators
from pdes.queueing.spec.validators import Floats, Matrix, each, one, one_of

EXIT = "exit"
Place = tuple[str, ...]
T = TypeVar("T", bound="Table")


class SpecError(InputError):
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
            raise SpecError(place, f"needs a table of keys, not {str(keys)[:60]!r}.")
        for key in keys:
            if key not in cls.allowed():
                hint = did_you_mean(str(key), cls.allowed())
                raise SpecError((*place, str(key)), f"there is no such key.{hint}")
        try:
            return cls.model_validate({k: v for k, v in keys.items() if v is not None})
        except ValidationError as failure:
            error = failure.errors()[0]
            place = (*place, *map(str, error["loc"]))
            cause = error.get("ctx", {}).get("error")
            if isinstance(cause, SpecError):
                raise SpecError((*place, *cause.place), cause.problem) from None
            problem = "is required." if error["type"] == "missing" else f"{error['msg'].lower()}."
            raise SpecError(place, str(cause or problem)) from None

    def has(self, key: str) -> bool:
        return key in self.model_fields_set

    def _needs(self, key: str, holds: bool, what: str) -> None:
        if self.has(key) and not holds:
            raise SpecError((key,), f"needs {what}.")


def read_tables(kind: type[T], tables: Any) -> dict[str, T]:
    if not isinstance(tables, Mapping):
        raise ValueError(f"needs a table for each name, not {str(tables)[:60]!r}.")
    return {str(name): kind.read((str(name),), keys) for name, keys in tables.items()}


class Run(Table):
    until: validators.Positive | None = None
    warmup: validators.Time = 0.0
    origin: arrival_log.Origin | None = None
    quantiles: validators.Quantiles = ()
    records: StrictBool = False
    record_unfinished: StrictBool = False
    on_deadlock: Annotated[str, one_of("fail", "warn")] = "fail"

    @model_validator(mode="after")
    def _check_run(self) -> Self:
        self._needs("record_unfinished", self.records or not self.record_unfinished, "`records`")
        return self


class JobClass(Table):
    priority: validators.Priority = 0.0
    aging: Annotated[float, one(most=1e9)] = 0.0


class Server(Table):
    service: validators.Random | None = None
    speed: validators.Positive = 1.0
    priority: validators.Priority = 0.0


class ForClass(Table):
    """What a node does differently for one class."""

    service: arrival_log.PerJob | None = None
    speed: validators.Positive = 1.0
    patience: arrival_log.PerJob | None = None
    baulk: validators.Baulking | None = None
    jobs: Annotated[float, one(most=validators.MAX_OF_ANYTHING, whole=True)] = 0.0
    reference: StrictBool = False
    to: validators.Destinations = None
    routing: validators.Routing | None = None
    weight: validators.Weight = 1.0
    take: validators.Units = 1
    drop_to: validators.Probabilities | None = None
    baulk_to: validators.Probabilities | None = None
    renege_to: validators.Probabilities | None = None


class Node(Table):
    """Anything that sends jobs on."""

    KIND: ClassVar[str]

    to: validators.Destinations = (EXIT,)
    routing: validators.Routing = "random"
    transit: Annotated[Floats, each()] = np.array(0.0)
    classes: Annotated[dict[str, ForClass], PlainValidator(lambda v: read_tables(ForClass, v))] = {}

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
                    raise SpecError((*place, key), f"a {self.KIND} has no such key.")
                is_list = isinstance(value, np.ndarray) and value.ndim == 1
                size = value.size if is_list or isinstance(value, Matrix) else self.members
                if size != self.members:
                    problem = f"is for {size} stations, but `count` is {self.members}."
                    hint = " Servers that differ go under `servers`." if key == "speed" else ""
                    raise SpecError((*place, key), problem + hint)
                if isinstance(value, Matrix) and self.KIND != "station":
                    raise SpecError((*place, key), "only stations are routed by a matrix.")
        for name in ("", *self.classes):
            routing = self.of_class(name, "routing")
            if routing != "random" and not isinstance(self.of_class(name, "to"), tuple):
                place = ("classes", name, "to") if name else ("to",)
                raise SpecError(place, f"{routing} routing needs a list of names.")
        return self
