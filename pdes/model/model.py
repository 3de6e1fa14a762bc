"""A model: groups of LPs, their initial values, and the links between them."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdes.checks import require_positive
from pdes.errors import ModelError, did_you_mean
from pdes.model.computed import ById
from pdes.model.initial import FieldOptions, Initial, field_at, prepare, removed_field, spelled_out
from pdes.model.lp import LP
from pdes.model.output_traits import OutputTraits
from pdes.model.pair_links import ComputedLinks, Links, checked_lookaheads
from pdes.model.structs.shapes import struct_shape

if TYPE_CHECKING:
    from pdes.runtime.results.result import Result

MAX_LPS = 2**31 - 1
_SETTINGS = ("until", "warmup", "stoppable", "report", "notes", "exact", "positions")


class Group:
    """LPs of one class with consecutive ids, from `Model.add`.

    Attributes:
        name: What the group's metrics begin with, as in `server.wait`.
    """

    def __init__(self, name: str, cls: type[LP], first: int, count: int) -> None:
        self.name = name
        self._cls, self._first, self._end = cls, first, first + count
        self._values: dict[str, Initial] = {}
        self._options: dict[str, FieldOptions] = {}
        self._removed: dict[str, Initial] = {}  # Of fields that a built-in class no longer has.

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "name" and not name.startswith("_"):
            raise ModelError(f"To give a field its initial value, call group.set({name}=...).")
        super().__setattr__(name, value)

    @property
    def ids(self) -> NDArray[np.int64]:
        """The ids of the group's LPs, in order."""
        return np.arange(self._first, self._end)

    def __len__(self) -> int:
        return self._end - self._first

    def __repr__(self) -> str:
        return f"<group {self.name!r} of {len(self)} {self._cls.__name__}>"

    def set(self, /, **values: Any) -> None:
        """Set the initial values of fields.

        Args:
            **values: By field name, one value for all of the group's LPs, an array with one for
                each, or `pdes.by_id`. A field inside a part has a dotted name:
                `set(**{"pump.rate": 2.0})`.
        """
        for path, value in values.items():
            if (lost := removed_field(struct_shape(self._cls), path)) is not None:
                self._removed[path] = prepare(lost, value, len(self), f"{self.name}.{path}")
                continue
            plain = not self._cls._compiled and "." not in path
            for field, each in spelled_out(struct_shape(self._cls), path, value).items():
                shape, _ = field_at(struct_shape(self._cls), field)
                initial = prepare(
                    shape, each, len(self), f"{self.name}.{path}", plain=plain and field == path
                )
                if isinstance(initial, FieldOptions):
                    self._options[field] = initial
                else:
                    self._values[field] = initial


class GroupLink(NamedTuple):
    """A link from every LP of one group to every LP of another."""

    source: Group
    target: Group
    lookahead: float


class Sample(NamedTuple):
    name: str
    every: float
    random: bool


class Model:
    """What to simulate. Running a model does not change it.

    Args:
        until: Events before this time happen. With None, the run lasts while there are events.
        warmup: Statistics cover this time to the end.
        stoppable: Whether a handler may end the run with `ctx.stop()`.
        report: A function that takes the `Result` and returns further metrics by name.
        notes: Remarks to show with the results.

    Attributes:
        exact: Metrics known from theory, by name, to show beside the simulated ones.
        positions: An x and a y for each LP, by which a report draws the network.
    """

    _monitor: Any = None  # See `runtime.monitoring`.
    _name: str | None = None  # What a report calls it.
    _reserved_depth = 0  # See `Context._skip_to`.
    _is_copy = False  # Whether another rank of the run built it, and answers for its contents.

    def __init__(
        self,
        until: float | None = None,
        *,
        warmup: float = 0.0,
        stoppable: bool = False,
        report: "Callable[[Result], Mapping[str, float | None]] | None" = None,
        notes: Iterable[str] = (),
    ) -> None:
        self.until, self.warmup, self.stoppable, self.report = until, warmup, stoppable, report
        self.notes = [notes] if isinstance(notes, str) else list(notes)
        self.exact: dict[str, float] = {}
        self.positions: ArrayLike | ById | None = None
        self._groups: dict[str, Group] = {}
        self._size = 0
        self._links: list[Links] = []
        self._computed_links: list[ComputedLinks] = []
        self._group_links: list[GroupLink] = []
        self._samples: list[Sample] = []
        self._traits = OutputTraits()
        self._earlier_until: dict[float, float] = {}  # For a default end, that of release 0.1.0.

    def __setattr__(self, name: str, value: Any) -> None:
        if type(self) is Model and name not in _SETTINGS and not name.startswith("_"):
            raise ModelError(f"A model has no setting {name!r}.{did_you_mean(name, _SETTINGS)}")
        if name == "report" and not (value is None or callable(value)):
            raise ModelError(f"A model's report is a function of the result, not {value!r}.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        groups = (f"{name}: {len(g)} {g._cls.__name__}" for name, g in self._groups.items())
        return f"<Model until {self.until} ({', '.join(groups)})>"

    def add(
        self, name: str, cls: type[LP], count: int = 1, *, init: Mapping[str, Any] | None = None
    ) -> Group:
        """Add a group of LPs, and return it. Their ids follow those already added, from 0.

        Args:
            name: The group's name, which its metrics begin with.
            cls: The class of its LPs, derived from `LP`.
            count: How many LPs it has.
            init: Initial values by field name, as for `Group.set`.
        """
        if not isinstance(name, str) or not name:
            raise ModelError(f"A group needs a name, such as 'server'; {name!r} is not one.")
        if name in self._groups:
            raise ModelError(f"The model already has a group named {name!r}.")
        if not (isinstance(cls, type) and issubclass(cls, LP)):
            raise ModelError(f"The group {name!r} needs a class derived from pdes.LP, not {cls!r}.")
        if not isinstance(count, Integral) or not 0 <= count <= MAX_LPS - self._size:
            raise ModelError(
                f"The count of {name!r} must be a whole number, and a model has at most "
                f"{MAX_LPS:,} LPs; not {count!r}."
            )
        if not (init is None or (hasattr(init, "keys") and all(isinstance(k, str) for k in init))):
            raise ModelError(f"The init of {name!r} is a dict of values by field name.")
        group = Group(name, cls, self._size, int(count))
        group.set(**({} if init is None else init))
        self._groups[name], self._size = group, group._end
        return group

    def connect(
        self,
        sources: ArrayLike | Group,
        targets: ArrayLike | Group | ById,
        *,
        lookahead: ArrayLike | ById,
    ) -> None:
        """Declare one-way links, pair by pair. The three arguments broadcast as NumPy's do.

        Args:
            sources: The LPs that send: a group, an id or an array of ids.
            targets: The LP that each sends to, in the same forms. With `pdes.by_id`, each source
                gets one target or a row of them, in which -1 is no link.
            lookahead: The least delay of a send over each link. Larger ones run faster in parallel.
                With `pdes.by_id`, each source gets one for all its links, or a row.
        """
        if isinstance(targets, ById) or isinstance(lookahead, ById):
            self._connect_by_id(sources, targets, lookahead)
            return
        ends: list[NDArray[Any]] = [
            self._ids(sources),
            self._ids(targets),
            checked_lookaheads(lookahead),
        ]
        try:
            columns = [column.flatten() for column in np.broadcast_arrays(*ends)]
        except ValueError:
            sizes = ", ".join(str(end.size) for end in ends)
            raise ModelError(
                f"connect pairs sources, targets and lookaheads one to one, but was given {sizes}. "
                "For every pair of two groups, use connect_all."
            ) from None
        self._links.append(Links(*columns))

    def _connect_by_id(self, sources: Any, targets: Any, lookahead: Any) -> None:
        def ends(given: ArrayLike | Group) -> range | NDArray[np.int32]:
            return range(given._first, given._end) if isinstance(given, Group) else self._ids(given)

        senders = ends(sources)
        links = ComputedLinks(
            senders if isinstance(senders, range) else senders.reshape(-1),
            targets if isinstance(targets, ById) else ends(targets),
            lookahead if isinstance(lookahead, ById) else checked_lookaheads(lookahead),
            f"the links from {sources.name}" if isinstance(sources, Group) else "a call of connect",
        )
        self._computed_links.append(links)

    def connect_all(self, sources: Group, targets: Group, *, lookahead: float) -> None:
        """Link every LP of one group to every LP of another, without storing the pairs.

        Args:
            sources: The group that sends.
            targets: The group that receives, which may be the same one.
            lookahead: The least delay of a send over any of these links.
        """
        for group in (sources, targets):
            if not isinstance(group, Group) or self._groups.get(group.name) is not group:
                raise ModelError("connect_all takes two groups that this model's add returned.")
        if np.ndim(lookahead) != 0:
            raise ModelError("connect_all takes one lookahead. For one per link, use connect.")
        self._group_links.append(GroupLink(sources, targets, float(checked_lookaheads(lookahead))))

    def sample(self, name: str, *, every: float, random: bool = False) -> None:
        """Keep a time series of a field, which becomes a column of the result's `series`.

        Args:
            name: The field, as `group.field`.
            every: The simulated time between samples.
            random: Whether the intervals are exponential, with the mean `every`, and not fixed.
        """
        if not (isinstance(every, Real) and 0 < float(every) < math.inf):
            raise ModelError(f"The interval between samples must be above 0, not {every!r}.")
        self._samples.append(Sample(name, float(every), random))

    def _as_stored(self) -> "Model":
        """Return what a fingerprint covers. A built-in model may leave out what it derives."""
        return self

    def declare_cycle(self, length: float) -> None:
        """Tell studies that the model's inputs repeat, as a daily arrival rate does.

        Batches are then whole cycles. No run changes.

        Args:
            length: The simulated time after which they repeat.
        """
        require_positive("A cycle's length", length)
        self._traits.cycles.append(float(length))

    def declare_rare_event(self, name: str, *, every: float) -> None:
        """Tell studies of something that matters and seldom happens, such as a breakdown.

        A study then goes on until it can expect to have seen enough, or warns. No run changes.

        Args:
            name: What to call one in a warning, such as "a flood".
            every: The mean simulated time from one to the next.
        """
        require_positive("The time between rare events", every)
        self._traits.rare_events[str(name)] = float(every)

    def _as_first_released(self) -> "Model":
        """Return the model with the default end under which release 0.1.0 stored its runs."""
        if self.until not in self._earlier_until:
            return self
        earlier = copy.copy(self)
        earlier.until = self._earlier_until[self.until]
        earlier.notes = [*self.notes, f"As stored, the runs end at {earlier.until:g} instead."]
        return earlier

    def _ids(self, given: ArrayLike | Group) -> NDArray[np.int32]:
        if isinstance(given, ById):
            raise ModelError(
                "The sources of connect are a group or ids. by_id gives their targets."
            )
        ids = given.ids if isinstance(given, Group) else np.asarray(given)
        if ids.size and ids.dtype.kind not in "iu":
            raise ModelError(f"A link joins LP ids, which are whole numbers, not {ids.dtype}.")
        if (outside := ids[(ids < 0) | (ids >= self._size)]).size:
            raise ModelError(
                f"Cannot link LP {outside.flat[0]}: the model has {self._size} LPs so far, "
                "numbered from 0."
            )
        return ids.astype(np.int32)
