"""What a process can `yield`. Each is a handle: a few numbers that the LP's scheduler understands.

A wait goes the same way for all. `_poll` says whether it is over; if not, `_watch` arranges a
wake-up. At the end, `_conclude` tells each part whether it won. `is_kept` is false where no
variable could ask about the part afterwards.
"""

from collections import namedtuple
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from pdes.model.processes.scheduler import boxed, objects, running, unboxed
from pdes.model.processes.supplies import PREEMPTED
from pdes.model.structs.codec import codec
from pdes.model.structs.memory import inline
from pdes.model.structs.shapes import Value

T = TypeVar("T")
W = TypeVar("W", bound=type)

_MAX_DEPTH = 64
UNCAUGHT = "the process did not catch an interrupt with the cause"
FORGOTTEN_YIELD = "nothing waits for this, so it has no effect. Write yield before it"


class Interrupt(Exception):
    """Raised in a process, where it waits, by `ctx.interrupt` or by preemption.

    Args:
        cause: What was given to `ctx.interrupt`, or `Interrupt.PREEMPTED`.
    """

    PREEMPTED: ClassVar[int] = PREEMPTED

    def __init__(self, cause: Any = 0) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"{UNCAUGHT} {self.cause}"


class Interruption(NamedTuple):
    """An `Interrupt`, in compiled code."""

    cause: int


def any_members(cls: W) -> W:
    """Let compiled code make this record of values of any types."""
    cls._any_members = True  # type: ignore[attr-defined]
    return cls


class Wait:
    """Anything that a process can yield."""

    __slots__ = ()

    def __or__(self, other: "Wait") -> "AnyOf":
        return balanced(AnyOf(self, awaitable(other)))

    def __and__(self, other: "Wait") -> "AllOf":
        return balanced(AllOf(self, awaitable(other)))

    def __bool__(self) -> bool:
        raise TypeError(
            "a wait is neither true nor false. Test its triggered, or join two with | or &"
        )

    @property
    def triggered(self) -> bool:
        """Whether it has happened."""
        return False

    def _poll(self, is_first_look: bool) -> bool:
        return self.triggered

    def _watch(self) -> None:
        return None

    def _result(self) -> Any:
        return None

    def _conclude(self, has_won: bool, is_kept: bool) -> None:
        return None

    def _drop(self) -> None:
        """Take note that a process has made this, and will not wait for it."""
        raise RuntimeError(FORGOTTEN_YIELD)


def balanced(joined: T) -> T:
    """Regroup a long chain of `|` or of `&`, which would be too deep to walk."""
    pair: Any = joined
    pair.depth = 1 + max(getattr(pair.left, "depth", 0), getattr(pair.right, "depth", 0))
    if pair.depth < _MAX_DEPTH:
        return joined
    parts, waiting = [], [pair]
    while waiting:
        if type(part := waiting.pop()) is type(pair):
            waiting += part[::-1]
        else:
            parts.append(part)
    while len(parts) > 1:
        odd = parts[-1:] * (len(parts) % 2)
        parts = [*map(type(pair), parts[::2], parts[1::2]), *odd]
    return parts[0]  # type: ignore[no-any-return]


def awaitable(value: T) -> T:
    if not isinstance(value, Wait):
        raise TypeError(not_awaitable(type(value).__name__))
    return value


def not_awaitable(type_name: str) -> str:
    instead = {
        "NoneType": "A release, a fire and an interrupt take no time, so need no yield",
        "None": "A release, a fire and an interrupt take no time, so need no yield",
        "generator": "Write yield from for a sub-process",
        "int": "Write yield ctx.timeout(delay)",
        "float": "Write yield ctx.timeout(delay)",
        "Signal": "Write yield signal.wait()",
        "Resource": "Write yield resource.request()",
        "Timer": "To wait for a time, write yield ctx.timeout(delay)",
    }.get(
        type_name, "It can yield a timeout, a request, a get, a put, a signal's wait or a process"
    )
    return f"a process cannot wait for a {type_name}. {instead}"


@any_members
class AnyOf(Wait, namedtuple("AnyOf", "left right")):
    """`left | right`: the first of two. If both are over, the left wins."""

    @property
    def triggered(self) -> bool:
        """Whether either has happened."""
        return bool(self.left.triggered or self.right.triggered)

    def _poll(self, is_first_look: bool) -> bool:
        if self.left._poll(is_first_look):
            self.right._conclude(False, True)
        elif self.right._poll(is_first_look):
            self.left._conclude(False, True)
        else:
            return False
        return True

    def _watch(self) -> None:
        if not self.triggered:
            self.left._watch()
            self.right._watch()

    def _conclude(self, has_won: bool, is_kept: bool) -> None:
        left_won = has_won and self.left.triggered
        self.right._conclude(has_won and not left_won, is_kept)
        self.left._conclude(left_won, is_kept)


@any_members
class AllOf(Wait, namedtuple("AllOf", "left right")):
    """`left & right`: both of two."""

    @property
    def triggered(self) -> bool:
        """Whether both have happened."""
        return bool(self.left.triggered and self.right.triggered)

    def _poll(self, is_first_look: bool) -> bool:
        return bool(self.left._poll(is_first_look) & self.right._poll(is_first_look))

    def _watch(self) -> None:
        self.left._watch()
        self.right._watch()

    def _conclude(self, has_won: bool, is_kept: bool) -> None:
        self.right._conclude(has_won, is_kept)
        self.left._conclude(has_won, is_kept)


class Timeout(Wait, namedtuple("Timeout", "due")):
    """What `ctx.timeout` returns. It has an event only while a process waits for it."""

    due: float

    @property
    def triggered(self) -> bool:
        """Whether its time has come."""
        return running().has_rung(self.due)

    def _watch(self) -> None:
        if not self.triggered:
            running().watch_time(self.due)


class Firing(Wait, namedtuple("Firing", "signal earlier_firings")):
    """What `Signal.wait` returns."""

    signal: int
    earlier_firings: int

    @property
    def triggered(self) -> bool:
        """Whether the signal has been fired since `wait` was called."""
        return running().times_fired(self.signal) > self.earlier_firings

    def _watch(self) -> None:
        if not self.triggered:
            running().watch_signal(self.signal)


class Claim(Wait):
    """A request, a get or a put, which waits in a line."""

    __slots__ = ()
    id: int

    @property
    def triggered(self) -> bool:
        """Whether it has been granted or carried out. One that was withdrawn has not."""
        return running().is_met(self.id)

    @inline
    def _poll(self, is_first_look: bool) -> bool:
        return running().poll(self.id, is_first_look)

    @inline
    def _watch(self) -> None:
        running().watch_claim(self.id)

    @inline
    def _conclude(self, has_won: bool, is_kept: bool) -> None:
        running().conclude(self.id, has_won, is_kept)


class Request(Claim, namedtuple("Request", "id", defaults=[0])):
    """A claim on a resource, from `Resource.request`. A `with` statement releases it at its end.

    It is opaque: `id` is the scheduler's business. `Request()` refers to none.
    """

    id: int

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        running().release(0, self.id, True)


class Transfer(Claim, namedtuple("Transfer", "id")):
    """A put into a store, or a container's get or put."""

    id: int

    def _drop(self) -> None:
        running().drop(self.id)


class Take(Claim, Generic[T]):
    """A store's get. Yielding it gives the item."""

    __slots__ = ()
    like: T  # To compiled code, any value of the items' type.

    @property
    def value(self) -> T:
        """The item that it took."""
        return self._result()

    def _result(self) -> T:
        return unboxed(running().item_of(self.id), self.like)  # type: ignore[no-any-return]


@any_members
class Get(Take[T], namedtuple("Get", "id like")):
    pass


@any_members
class Filter(NamedTuple):
    """A `where=lambda` of a process, apart from the values of the variables that it uses."""

    function: Callable[..., Any]
    captured: tuple[Any, ...]

    def accepts(self, item: Any) -> bool:
        return bool(self.function(item, *self.captured))


@any_members
class FilteredGet(Take[T], namedtuple("FilteredGet", "id like filter")):
    def _poll(self, is_first_look: bool) -> bool:
        scheduler = running()
        if not scheduler.poll(self.id, is_first_look) and scheduler.may_choose(self.id):
            position, box = 0, scheduler.candidate(self.id, 0)
            while box != 0 and not self.filter.accepts(unboxed(box, self.like)):
                position += 1
                box = scheduler.candidate(self.id, position)
            scheduler.choose(self.id, position if box != 0 else -1)
        return scheduler.is_met(self.id)


def value_of(process: "Process") -> Any:
    """What the process returned. Once waited for or read, it is kept only for a while."""
    box = running().collect(process.lp, process.id, True, True)
    return objects()[box] if box else None


class Process(Wait, namedtuple("Process", "lp id", defaults=[0, 0])):
    """A handle on a process, from `ctx.spawn`. A field can hold one; `Process()` refers to none.

    Yielding it waits for its end, and gives what it returned. It is opaque: its members are the
    scheduler's business.
    """

    lp: int
    id: int

    value = property(value_of)
    _result = value_of

    def __bool__(self) -> bool:
        """Only `Process()` is false. Whether the process still runs, `ctx.alive` says."""
        return self.id != 0

    @property
    def triggered(self) -> bool:
        """Whether it has ended."""
        return running().has_ended(self.lp, self.id, False)

    def _poll(self, is_first_look: bool) -> bool:
        return running().has_ended(self.lp, self.id, is_first_look)

    def _watch(self) -> None:
        if not self.triggered:
            running().watch_process(self.id)

    def _conclude(self, has_won: bool, is_kept: bool) -> None:
        if has_won:
            running().collect(self.lp, self.id, False, is_kept)

    def _drop(self) -> None:
        return None


def not_a_process(event: Any) -> str:
    return f"{event} is an event, not a process. Schedule it, or mark it with @pdes.process"


def spawn(definition: Any, arguments: tuple[Any, ...], keeps_value: bool) -> int:
    """Start a process with the arguments themselves, not copies, and return its id."""
    if not hasattr(definition, "resume"):
        raise TypeError(not_a_process(definition))
    values = definition.completed(arguments)
    if definition.converts:
        values = definition.codec.convert(values, definition.argument_labels)
    process = running().spawn(definition.resume.kind, 0, keeps_value)
    objects()[process] = [0, *values]
    return process


def handle_of(definition: Any, lp: int, process: int) -> Process:
    return Process(lp, process)


def interrupt(process: Process, cause: Any) -> None:
    if not isinstance(process, Process):
        raise TypeError(
            f"ctx.interrupt takes what ctx.spawn returned, not a {type(process).__name__}"
        )
    box = boxed(cause)
    running().interrupt(process.lp, process.id, box, box)


def conformed(shape: Any, value: Any) -> Any:
    """Convert an item as compiled code would, in a class that could be compiled."""
    if isinstance(shape, Value) and running().lp._compiled:  # type: ignore[attr-defined]
        return codec(shape).convert((value,), ("an item",))[0]
    return value
