"""The functions that a step calls. `backend.overloads.frames` has the compiled forms of some."""

import inspect
from typing import Any

from pdes.model.processes.scheduler import objects, running
from pdes.model.processes.waits import Filter, Interrupt, Interruption, Request, awaitable
from pdes.model.structs.memory import compiled_as, inline

WAITING = object()
"""What a step in Python's dialect returns if it has not ended."""


class Unbound:
    """Stands, as a class, for a variable that has no value yet."""


def timeout(site: int, delay: float) -> None:
    running().timeout(delay, site)


def move(site: int, to: int, delay: float) -> None:
    running().move(to, delay, site)


def _take_interruption() -> Interruption:
    return Interruption(running().take_cause())


@compiled_as(_take_interruption)
def take_interrupt() -> Interrupt:
    cause = running().take_cause()
    return Interrupt(cause if cause == Interrupt.PREEMPTED else objects()[cause])


def pass_on(error: Interruption) -> None:
    """Raise an interrupt in the process that called a compiled sub-process."""
    scheduler = running()
    scheduler.is_interrupted, scheduler.cause = True, error.cause


@inline
def _release(request: Request, is_kept: bool) -> None:
    running().release(0, request.id, is_kept)


@compiled_as(_release)
def leave(manager: Any, is_kept: bool, error: Exception | None = None) -> bool:
    """End a `with` statement, and say whether that put an end to its exception."""
    if type(manager) is Request:
        _release(manager, is_kept)
        return False
    details = (None, None, None) if error is None else (type(error), error, error.__traceback__)
    return bool(manager.__exit__(*details))


def drop(value: Any) -> Any:
    """Check the value of a call that nothing uses."""
    if hasattr(value, "_drop"):
        value._drop()
    elif inspect.isgenerator(value):
        raise RuntimeError("calling a generator runs none of it. Write yield from before the call")
    return value


def endless() -> None:
    raise RuntimeError("this loop seems endless: millions of its waits in a row were over at once")


def in_step(have_more: tuple[bool, ...]) -> bool:
    for has_more in have_more:
        if has_more != have_more[0]:
            raise ValueError("the arguments of zip differ in length")
    return have_more[0]


def as_request(manager: Any) -> Any:
    """Stands for the subject of a `with`, which in compiled code must be a request."""


def item_at(items: Any, position: int) -> Any:
    """Stands for the item that a `for` loop comes to after `position` turns."""


def returned(callee: Any, value: Any) -> Any:
    """Stands for the value of a sub-process that has ended, which is no longer None for waiting."""


def box_value(definition: Any, value: Any) -> int:
    """Stands for a box with what a process returned."""
    return 0


def resume_point() -> int:
    """Stands for the number of the wait after which to go on, or 0."""
    return 0


def save_frame(point: int, *values: Any) -> None:
    """Stands for keeping a wait's number and some variables."""


def restore(like: Any, name: str) -> Any:
    """Stands for the next value in the frame, which has the type of the argument."""


def restore_argument(definition: Any, position: int) -> Any:
    """Stands for the next value in the frame, which is an argument of a new process."""


def no_value() -> Any:
    """Stands for nothing. Assigning it only declares a variable."""


def is_bound(variable: Any) -> bool:
    """Stands for whether a variable has a value."""
    return True


def unchecked(variable: Any) -> Any:
    """Stands for a variable's value, or for zeros if it has none."""


HELPERS: dict[str, Any] = {
    f"_{each.__name__}_": each
    for each in (
        *(running, awaitable, timeout, move, take_interrupt, pass_on, leave, drop, endless),
        *(in_step, as_request, item_at, returned, resume_point, save_frame, restore),
        *(restore_argument, no_value, is_bound, unchecked, iter, next, isinstance),
        *(Filter, Interrupt, Unbound, Exception, NameError),
    )
} | {"_WAITING_": WAITING}
