"""The protocol that makes any simulator a federate, and the adapter for time-stepped ones.

A `Recipe` says how to start a group's simulators. It gives each an `Adapter`, which the host runs.
"""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Protocol

from pdes.checks import require_positive
from pdes.errors import ModelError
from pdes.federation.port import Port
from pdes.model.structs.stored_names import stored_as

MAX_STEPS_AT_ONE_TIME = 5_000_000
_ULPS_FROM_A_STEP = 4


class Simulator(Protocol):
    """All that a class needs to be a federate. It need not derive from this.

    With `save()`, which returns a picklable state, and `restore(state)`, it can be checkpointed.

    Args:
        port: What it publishes and observes with. It is made at time 0, and also gets the `set` of
            `Federation.join` as keywords.
    """

    def __init__(self, port: Port) -> None: ...

    def next_time(self) -> float | None:
        """Return the time of the next event, or None or infinity if there is none."""

    def advance(self, time: float) -> None:
        """Move the clock to a time, and run the events that are due then.

        Args:
            time: What `next_time` last returned.
        """

    def receive(self, time: float, topic: str, value: Any) -> None:
        """Take a message. All events before its time have been run, and none after it.

        Args:
            time: Its time stamp, which the clock moves to.
            topic: One of those in the federate's `subscribes`.
            value: A copy of what was published.
        """


class Adapter(Protocol):
    def run_before(self, limit: float) -> float:
        """Run the events before a time, and return the time of the next."""

    def receive(self, time: float, topic: str, value: Any) -> None:
        """Move the clock to a message's time, and hand it over if the simulator wants it."""

    def save(self) -> Any: ...

    def restore(self, state: Any) -> None: ...


class Recipe:
    def _start(self, port: Port, settings: Mapping[str, Any]) -> Adapter:
        raise NotImplementedError

    def _check(self, settings: Mapping[str, Any], subscribes: Collection[str]) -> None:
        """Raise `ModelError` for what can be seen to be wrong before the run."""
        raise NotImplementedError

    def _why_unsaved(self) -> str | None:
        raise NotImplementedError


def endless(time: float) -> RuntimeError:
    return RuntimeError(
        f"{MAX_STEPS_AT_ONE_TIME:,} events in a row have had the time {time!r}, so they seem "
        "endless"
    )


def unwrapped(maker: Any) -> Any:
    return unwrapped(maker.func) if isinstance(maker, partial) else maker


def title_of(maker: Any) -> str:
    return str(getattr(unwrapped(maker), "__name__", type(maker).__name__))


def require_call(maker: Callable[..., Any], first: list[str], settings: Mapping[str, Any]) -> None:
    try:
        signature = inspect.signature(maker)
    except ValueError:  # Written in C.
        return
    try:
        signature.bind(*first, **settings)
    except TypeError as error:
        call = ", ".join([*first, *(f"{name}=..." for name in settings)])
        raise ModelError(f"it is started as {title_of(maker)}({call}), but: {error}.") from None


def has_method(maker: Any, name: str) -> bool:
    return callable(getattr(unwrapped(maker), name, None))


class Driven:
    """Calls a `Simulator` once for each of its times, so that it never sees a stretch."""

    def __init__(self, port: Port, simulator: Any, wanted: Collection[str]) -> None:
        self._port, self._simulator, self._wanted = port, simulator, wanted
        self._ask()

    def _ask(self) -> None:
        time, now = self._simulator.next_time(), self._port._now
        if time is None:
            time = math.inf
        if not ((type(time) is float or isinstance(time, Real)) and float(time) >= now):
            error = ValueError(f"its next time must be a number, {now!r} or later, not {time!r}")
            if code := getattr(self._simulator.next_time, "__code__", None):
                error.site = code.co_filename, code.co_firstlineno  # type: ignore[attr-defined]
            raise error
        self._next = float(time)

    def run_before(self, limit: float) -> float:
        port, steps = self._port, 0
        while (time := self._next) < limit:
            steps = steps + 1 if time == port._now else 1
            if steps > MAX_STEPS_AT_ONE_TIME:
                raise endless(time)
            port._now = time
            self._simulator.advance(time)
            self._ask()
        return time

    def receive(self, time: float, topic: str, value: Any) -> None:
        self._port._now = time
        if topic in self._wanted:
            self._simulator.receive(time, topic, value)
            self._ask()

    def save(self) -> Any:
        return self._simulator.save()

    def restore(self, state: Any) -> None:
        self._simulator.restore(state)
        self._ask()


@stored_as("OwnClass")
@dataclass(frozen=True)
class OwnClass(Recipe):
    """A class that has the methods of `Simulator`."""

    cls: Callable[..., Any]

    def _start(self, port: Port, settings: Mapping[str, Any]) -> Adapter:
        return Driven(port, self.cls(port, **settings), port._role.subscribes)

    def _check(self, settings: Mapping[str, Any], subscribes: Collection[str]) -> None:
        _check_class(self.cls, ("next_time", "advance"), settings, subscribes)

    def _why_unsaved(self) -> str | None:
        return _lacks_saving(self.cls)


def _check_class(
    cls: Any, methods: Collection[str], settings: Mapping[str, Any], subscribes: Collection[str]
) -> None:
    for name in methods:
        if not has_method(cls, name):
            raise ModelError(f"{title_of(cls)} is not a class that has the method {name}.")
    if subscribes and not has_method(cls, "receive"):
        raise ModelError(
            f"it subscribes, but {title_of(cls)} has no method receive(time, topic, value). To "
            "only read a topic's latest value, list it under reads."
        )
    require_call(cls, ["port"], settings)


def _lacks_saving(cls: Any) -> str | None:
    missing = [name for name in ("save", "restore") if not has_method(cls, name)]
    return f"{title_of(cls)} has no method {' or '.join(missing)}" if missing else None


@stored_as("TimeStepped")
@dataclass(frozen=True)
class TimeStepped(Recipe):
    """A federate that moves in fixed steps, such as an ODE solver. Pass it to `Federation.join`.

    Args:
        cls: A class, made as `cls(port, **set)`. Its `step(time, dt)` is called at 0 and at each
            multiple of the step, to go from `time` to `time + dt`. It may have `receive`, `save`
            and `restore`, as a `Simulator` does.
        step: The length of a step.
    """

    cls: Callable[..., Any]
    step: float

    def __post_init__(self) -> None:
        require_positive("A step", self.step)

    def _start(self, port: Port, settings: Mapping[str, Any]) -> Adapter:
        port._rounded = self._on_a_step
        stepper = _Steps(self.cls(port, **settings), float(self.step))
        return Driven(port, stepper, port._role.subscribes)

    def _on_a_step(self, time: float) -> float:
        """Round a time stamp to a step's, which it would otherwise miss by its last digit."""
        nearest = round(time / self.step) * float(self.step)
        return nearest if abs(nearest - time) <= _ULPS_FROM_A_STEP * math.ulp(time) else time

    def _check(self, settings: Mapping[str, Any], subscribes: Collection[str]) -> None:
        _check_class(self.cls, ("step",), settings, subscribes)

    def _why_unsaved(self) -> str | None:
        return _lacks_saving(self.cls)


class _Steps:
    """A time-stepped object as a `Simulator`."""

    def __init__(self, stepped: Any, step: float) -> None:
        self._stepped, self._step, self._taken = stepped, step, 0

    def next_time(self) -> float:
        return self._taken * self._step  # A running sum would drift.

    def advance(self, time: float) -> None:
        self._taken += 1
        self._stepped.step(time, self._step)

    def receive(self, time: float, topic: str, value: Any) -> None:
        self._stepped.receive(time, topic, value)

    def save(self) -> Any:
        return self._taken, self._stepped.save()

    def restore(self, state: Any) -> None:
        self._taken, own = state
        self._stepped.restore(own)
