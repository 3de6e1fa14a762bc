"""Logical processes and their events."""

import inspect
import sys
from collections.abc import Callable
from functools import cached_property
from itertools import compress
from typing import Any, ClassVar, TypeVar, overload

from pdes.errors import ModelError
from pdes.model.context import Context
from pdes.model.processes.scheduler import Scheduler
from pdes.model.processes.shared_state import Waitable
from pdes.model.source_text import keep_source
from pdes.model.streams import Stream
from pdes.model.structs.codec import Codec, codec
from pdes.model.structs.hashing import text_hash
from pdes.model.structs.memory import WORD, Int32, Struct
from pdes.model.structs.shapes import (
    Scalar,
    Shape,
    StructShape,
    Value,
    contains,
    first_stored_words,
    for_plain_python,
    remember_scope,
    resolve,
    scalars,
    scope_of,
    shape_of,
)
from pdes.model.structs.stored_names import stored_as
from pdes.model.timer import Timer

Life = TypeVar("Life", bound=Callable[..., Any])
Handler = TypeVar("Handler", bound=Callable[..., None])

START, FINISH, FIRST_KIND = 1, 2, 3
MAX_ARGUMENT_WORDS = 250


def place_of(function: Callable[..., Any]) -> str:
    return f"{function.__code__.co_filename}, line {function.__code__.co_firstlineno}"


@stored_as("Event")
class Event:
    """What is known about an event method. An override shares its base's `kind`."""

    is_plain = False  # Whether a plain-Python class declares it.

    def __init__(self, function: Callable[..., None], when: Any, every: Any) -> None:
        self.function, self.when, self.every = function, when, every
        self.name = function.__name__
        self.origin = function.__qualname__.split(".")[-2:][0]
        self.scope: dict[str, Any] = {}

    def mark_override(self, function: Callable[..., None]) -> None:
        event(when=self.when, every=self.every)(function)

    def __str__(self) -> str:
        return f"{self.origin}.{self.name}"

    def __getstate__(self) -> dict[str, Any]:
        kept = ("function", "when", "every", "name", "origin", "hints")
        return {name: getattr(self, name) for name in kept} | (
            {"is_plain": True} if self.is_plain else {}
        )

    @cached_property
    def parameters(self) -> list[inspect.Parameter]:
        parameters = list(inspect.signature(self.function).parameters.values())
        if len(parameters) < 2 or any(p.kind > p.POSITIONAL_OR_KEYWORD for p in parameters):
            raise ModelError(
                f"{place_of(self.function)}: an event takes (self, ctx) and then positional "
                f"arguments, and {self} does not."
            )
        return parameters[2:]

    @cached_property
    def hints(self) -> list[Any]:
        scope = self.function.__globals__ | self.scope
        return [
            object
            if parameter.annotation is parameter.empty
            else resolve(parameter.annotation, scope, f"{parameter.name} of {self}")
            for parameter in self.parameters
        ]

    @cached_property
    def shapes(self) -> list[Shape]:
        shapes = [shape_of(hint) for hint in self.hints]
        if self.is_plain:
            shapes = list(map(for_plain_python, shapes, self.hints))
        for label, shape in zip(self.argument_labels, shapes, strict=True):
            narrow = isinstance(shape, Scalar) and shape.size != WORD
            if isinstance(shape, StructShape) or narrow or contains(shape, Timer):
                raise ModelError(
                    f"{place_of(self.function)}: {label} is a {shape}, which cannot travel in an "
                    "event. Send an int, float, bool, enum or NamedTuple of them, with no Timer."
                )
        if sum(shape.size for shape in shapes) > MAX_ARGUMENT_WORDS * WORD:
            raise ModelError(f"{self} takes more than {MAX_ARGUMENT_WORDS} numbers.")
        return shapes

    @cached_property
    def argument_labels(self) -> list[str]:
        return [f"argument {parameter.name!r} of {self}" for parameter in self.parameters]

    @cached_property
    def codec(self) -> Codec | None:
        """How the arguments become words; None if they travel as a pickle."""
        values = [shape for shape in self.shapes if isinstance(shape, Value)]
        return codec(*values) if len(values) == len(self.shapes) else None

    @cached_property
    def words(self) -> int:
        """The words of payload that the digest covers. Pickled arguments have one, their hash."""
        return self.codec.format.size // WORD if self.codec else 1

    @cached_property
    def kind(self) -> int:
        """A number that depends only on names and types, so classes are compiled separately."""
        types: list[str] = []
        for shape in self.shapes:
            if isinstance(shape, Value):
                codes = (leaf.code for _, leaf in scalars(shape))
                types += compress(codes, first_stored_words(shape))
            else:
                types.append("object")
        return FIRST_KIND + text_hash(f"{self}({','.join(types)})") % (2**31 - FIRST_KIND)

    @cached_property
    def tick(self) -> Callable[..., None]:
        """A periodic event's own recurrence, so that scheduling it by hand starts no second one."""

        def tick(self: Any, ctx: Context) -> None: ...

        own = tick._event = Event(tick, None, None)  # type: ignore[attr-defined]
        own.name, own.origin = self.name, f"periodic {self.origin}"
        return tick

    def completed(self, given: tuple[Any, ...]) -> tuple[Any, ...]:
        """Add the defaults of the arguments that a send left out."""
        if len(given) == len(self.parameters):
            return given
        missing = self.parameters[len(given) :]
        if not missing or any(parameter.default is parameter.empty for parameter in missing):
            wanted = ", ".join(parameter.name for parameter in self.parameters) or "no arguments"
            raise TypeError(f"{self} takes {wanted}, but {len(given)} were given")
        return (*given, *(parameter.default for parameter in missing))


@overload
def event(function: Handler, /) -> Handler: ...
@overload
def event(
    *, when: Callable[[Any], bool] | str | None = None, every: float | str | None = None
) -> Callable[[Handler], Handler]: ...
def event(function: Any = None, /, *, when: Any = None, every: Any = None) -> Any:
    """Mark a method of an LP as an event, which can be scheduled and sent.

    Args:
        function: The method, which takes `self`, `ctx` and then the event's arguments.
        when: A function of the LP, or the name of a method or field. The event also runs straight
            after any event of that LP, for as long as this holds.
        every: A period, or the name of a field that holds one. The event also runs at each multiple
            of it.
    """

    def mark(method: Handler) -> Handler:
        method._event = Event(method, when, every)  # type: ignore[attr-defined]
        return method

    return mark if function is None else mark(function)


def _internal_event(name: str, origin: str, hints: list[Any]) -> Event:
    def with_one(self: Any, ctx: Context, process: Any) -> None: ...

    made = Event(with_one, None, None)
    made.name, made.origin, made.hints = name, origin, hints
    return made


@stored_as("Process")
class ProcessDefinition(Event):
    """What is known about a process. As an event, it starts one."""

    def mark_override(self, function: Callable[..., None]) -> None:
        process(function)

    @cached_property
    def resume(self) -> Event:
        """The event of its timeouts. Its kind also runs any other step."""
        return _internal_event(self.name, f"resumed {self.origin} {self.kind}", [int])

    def arrival(self, cls: type) -> Event:
        """The event that brings it from another LP. Only one class can read its variables."""
        return _internal_event(self.name, f"arriving at {cls.__name__} {self.kind}", [object])

    @cached_property
    def converts(self) -> bool:
        """Whether a spawn converts its arguments to their annotations, as compiled code does."""
        return bool(self.parameters) and not self.is_plain and self.codec is not None


def process(function: Life) -> Life:
    """Mark a method of an LP as a process, which can wait with `yield` and then go on.

    `ctx.spawn` starts one at once; `ctx.schedule` and `ctx.send` start one later, or elsewhere.

    Args:
        function: The method, which takes `self`, `ctx` and then the process's arguments.
    """
    keep_source(function)
    function._event = ProcessDefinition(function, None, None)  # type: ignore[attr-defined]
    return function


class LP(Struct):
    """A logical process: its annotated fields are its whole state, and its events change them.

    `class X(LP, compiled=False)` runs as plain Python, and may hold any picklable object.
    """

    _compiled: ClassVar[bool] = True
    _irreversible: ClassVar[bool] = False  # Time Warp runs its events only once they are certain.

    # The kernel's header. Time Warp saves everything from `_digest` on.
    _id: Int32
    _group: Int32
    _last_frame: int
    _last_time: float
    _digest: int
    _sent: int
    _random: Stream

    def __init_subclass__(cls, *, compiled: bool | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if compiled is not None:
            cls._compiled = compiled
        frame = sys._getframe(1)
        if frame.f_locals is not frame.f_globals:
            remember_scope(cls, dict(frame.f_locals))
        for name, member in vars(cls).items():
            inherited = getattr(getattr(super(cls, cls), name, None), "_event", None)
            if inherited and inspect.isfunction(member) and not hasattr(member, "_event"):
                inherited.mark_override(member)
            own = getattr(member, "_event", None)
            if isinstance(own, Event) and not own.scope:
                own.name = name
                own.origin = inherited.origin if inherited else cls.__name__
                own.scope = {**scope_of(cls), cls.__name__: cls}
                own.is_plain = inherited.is_plain if inherited else not cls._compiled
        if any(isinstance(each, ProcessDefinition) for each in events_of(cls)):
            for base in cls.__mro__:
                for member in filter(inspect.isgeneratorfunction, vars(base).values()):
                    keep_source(member)

    @classmethod
    def _hidden_fields(cls, declared: dict[str, Any]) -> dict[str, Any]:
        """Put a scheduler straight after the header, if anything in the class needs one."""
        has_process = any(isinstance(each, ProcessDefinition) for each in events_of(cls))
        if not (
            has_process or any(contains(shape_of(hint), Waitable) for hint in declared.values())
        ):
            return declared
        header = {name: declared[name] for name in LP.__annotations__ if name in declared}
        return header | {"_processes": Scheduler} | declared

    def start(self, ctx: Context) -> None:
        """Run once at time 0, before any event.

        Args:
            ctx: The context, by which to schedule the first events.
        """

    def finish(self, ctx: Context) -> None:
        """Run once when the run ends. It can update statistics and log, but not send.

        Args:
            ctx: The context, whose `now` is the end of the run.
        """


def about(method: Callable[..., None]) -> Event:
    return method._event  # type: ignore[attr-defined, no-any-return]


def events_of(cls: type[LP]) -> list[Event]:
    """Return a class's events, its bases' first, each in the order of definition."""
    names = dict.fromkeys(name for base in reversed(cls.__mro__) for name in vars(base))
    found = (getattr(inspect.getattr_static(cls, name), "_event", None) for name in names)
    return list(dict.fromkeys(each for each in found if isinstance(each, Event)))
