"""A SimPy model as a federate. It runs in a real `simpy.Environment`, stepped from outside.

SimPy is imported with this module, and so only by a federation that uses it.
"""

import inspect
import math
import traceback
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any, NoReturn, cast

import simpy

from pdes.errors import ModelError
from pdes.federation import adapters
from pdes.federation.adapters import Adapter, Recipe, require_call, title_of, unwrapped
from pdes.federation.port import Port
from pdes.federation.receptions import Mailbox
from pdes.model.structs.stored_names import stored_as


@stored_as("SimPyModel")
@dataclass(frozen=True)
class SimPyModel(Recipe):
    function: Callable[..., Any]

    def _start(self, port: Port, settings: Mapping[str, Any]) -> Adapter:
        return _Environment(port, self.function, settings)

    def _check(self, settings: Mapping[str, Any], subscribes: Collection[str]) -> None:
        if inspect.iscoroutinefunction(unwrapped(self.function)):
            raise ModelError(f"{title_of(self.function)} is async, which SimPy cannot run.")
        try:
            require_call(self.function, ["env", "port"], settings)
        except ModelError as error:
            if not inspect.isclass(unwrapped(self.function)):
                raise
            raise ModelError(
                f"{error} A class that is not a SimPy model needs the methods next_time and "
                "advance, or to be wrapped in TimeStepped."
            ) from None

    def _why_unsaved(self) -> str | None:
        return "the processes of a SimPy model are generators, which Python cannot save"


def _refuse(method: str, *_: object, **__: object) -> NoReturn:
    raise RuntimeError(
        f"a federate cannot call env.{method}, since the federation moves its clock. Give the end "
        "to Federation(until=...), and what follows the run to port.at_end"
    )


def _refuse_pickling(protocol: int) -> NoReturn:
    raise TypeError(
        "a value that is published or copied cannot hold the SimPy environment, as a process, a "
        "resource or an object with self.env does. Send its data, and make the object again"
    )


class _Environment:
    def __init__(
        self, port: Port, function: Callable[..., Any], settings: Mapping[str, Any]
    ) -> None:
        self._env = port._clock = env = simpy.Environment()
        self._step = env.step
        refusals = {method: partial(_refuse, method) for method in ("run", "step")}
        for name, refusal in (refusals | {"__reduce_ex__": _refuse_pickling}).items():
            setattr(env, name, refusal)
        self._mailboxes = {topic: Mailbox(env) for topic in port._role.subscribes}
        port._receivers = {topic: mailbox.receive for topic, mailbox in self._mailboxes.items()}
        self._made = function(env, port, **settings)
        if inspect.isgenerator(self._made):
            env.process(cast(Any, self._made))

    def run_before(self, limit: float) -> float:
        queue, step = self._env._queue, self._step
        try:
            while queue and (time := queue[0][0]) < limit:
                for _ in repeat(None, adapters.MAX_STEPS_AT_ONE_TIME):
                    step()
                    if not (queue and queue[0][0] < limit):
                        break
                else:
                    if queue[0][0] == time:
                        raise adapters.endless(time)
        except BaseException as error:
            raised = _as_raised(error)
            raise raised from raised.__cause__
        if not queue:
            return math.inf
        if queue[0][0] != queue[0][0]:
            raise ValueError("a timeout's delay was NaN")
        return float(queue[0][0])

    def receive(self, time: float, topic: str, value: Any) -> None:
        self._env._now = time
        if mailbox := self._mailboxes.get(topic):
            mailbox.put(value)

    def save(self) -> NoReturn:
        raise TypeError("a SimPy model cannot be saved")

    def restore(self, state: Any) -> NoReturn:
        raise TypeError("a SimPy model cannot be restored")


def _as_raised(error: BaseException) -> BaseException:
    """Return the exception that a process raised. SimPy raises copies, with no user's line."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_code is _STEP and "exc" not in frame.f_locals:
            with suppress(KeyError, AttributeError):  # Making the copy may itself have failed.
                event = frame.f_locals["event"]
                if isinstance(error, TypeError) and not (event.ok or event.defused):
                    return event.value  # type: ignore[no-any-return]
    while (cause := error.__cause__) and type(cause) is type(error) and cause.__traceback__:
        if cause.args != error.args and not inspect.isfunction(type(error).__init__):
            break  # The user's own `raise ... from`. A constructor may change a copy's arguments.
        error = cause
    return error


_STEP = getattr(simpy.Environment.step, "__code__", None)
