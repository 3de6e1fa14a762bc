"""A separate program as a federate: the methods of `Simulator`, as JSON lines on its streams."""

import json
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pdes.checks import require_positive
from pdes.errors import InputError, ModelError
from pdes.federation.adapters import Adapter, Driven, Recipe
from pdes.federation.child_process import Child, ChildError
from pdes.federation.port import Port
from pdes.model.structs.stored_names import stored_as

PROTOCOL = 1
_SEED_BITS = 53  # What a double holds, since many languages read every JSON number as one.
_SHOWN_BYTES = 200
_KEYS = {
    "next": {"next", "state"},
    "publish": {"publish", "value", "delay", "to"},
    "observe": {"observe", "value"},
    "error": {"error"},
}


@stored_as("Program")
@dataclass(frozen=True)
class Program(Recipe):
    """A federate in any language, run as a child process. Pass it to `Federation.join`.

    It reads a JSON object from each line of its standard input: a `call` of "start", "advance",
    "receive" or "finish". It answers each with any lines of `{"publish": topic, "value": v}` and
    `{"observe": name, "value": x}`, and then `{"next": time}`, in which null is no further event.

    Args:
        command: The program and its arguments, as a list. No shell reads them.
        timeout: The seconds that it may take over one call before the run fails.
        saves: Whether it also answers "save" and "restore", and so can be checkpointed.
    """

    command: Sequence[str | os.PathLike[str]]
    _: KW_ONLY
    timeout: float = 30.0
    saves: bool = False

    def __post_init__(self) -> None:
        given = self.command
        words = given if isinstance(given, list | tuple) else ()
        if not words or not all(isinstance(word, str | os.PathLike) for word in words):
            raise InputError(f"A command is a list of words, as ['./pump', '-q'], not {given!r}.")
        object.__setattr__(self, "command", tuple(map(os.fspath, words)))
        require_positive("A program's timeout", self.timeout)

    def _start(self, port: Port, settings: Mapping[str, Any]) -> Adapter:
        child = Child(list(map(str, self.command)), self.timeout)
        port._host.closers.append(child.close)
        return Driven(port, _Conversation(port, child, settings), port._role.publishers)

    def _check(self, settings: Mapping[str, Any], subscribes: Collection[str]) -> None:
        try:
            _encode(settings)
        except (TypeError, ValueError) as error:
            raise ModelError(f"a program's set must be JSON, but: {error}.") from None

    def _why_unsaved(self) -> str | None:
        return None if self.saves else "its Program was not given saves=True"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"JSON has no {type(value).__name__}")


_encode = json.JSONEncoder(default=_plain, allow_nan=False).encode


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


class _Conversation:
    """The program as a `Simulator`."""

    def __init__(self, port: Port, child: Child, settings: Mapping[str, Any]) -> None:
        self._port, self._child = port, child
        (bits,) = port._host.entropy("program").generate_state(1, np.uint64).tolist()
        about = {name: getattr(port, name) for name in ("name", "index", "count", "lookahead")}
        self._call("start", protocol=PROTOCOL, **about, seed=bits >> 64 - _SEED_BITS, set=settings)
        port.at_end(self._finish)

    def next_time(self) -> float | None:
        return self._next

    def advance(self, time: float) -> None:
        self._call("advance", time=time)

    def receive(self, time: float, topic: str, value: Any) -> None:
        self._call("receive", time=time, topic=topic, value=value)

    def save(self) -> Any:
        if "state" not in (answer := self._call("save")):
            raise self._child.error('answered save with no "state".')
        return answer["state"]

    def restore(self, state: Any) -> None:
        self._call("restore", time=self._port.now, state=state)

    def _finish(self) -> None:
        self._call("finish", time=self._port.now)
        self._child.finish()
        self._require_silence()

    def _call(self, call: str, **arguments: Any) -> dict[str, Any]:
        child = self._child
        try:
            text = _encode({"call": call, **arguments})
        except (TypeError, ValueError) as error:
            what = f"the value of {arguments['topic']!r}" if "topic" in arguments else call
            raise child.error(f"cannot be sent {what}: {error}.") from None
        child.send(f"{text}\n".encode(), call)
        while True:
            line = child.read()
            try:
                kind, answer = _parsed(line)
                if kind == "next":
                    break
                self._obey(kind, answer)
            except (TypeError, ValueError, OverflowError, RecursionError) as error:
                raise self._refusal(line, str(error).removesuffix(".")) from None
        self._next: float | None = answer["next"]
        now = self._port.now
        is_ahead = self._next is None or (_is_number(self._next) and self._next >= now)
        if not is_ahead and call != "finish":
            raise self._refusal(line, f"its next time must be null, or {now!r} or later")
        if call == "advance" and self._next == now:  # Or it might be called for ever.
            raise self._refusal(line, "an advance must run all the events that are due at its time")
        self._require_silence()
        return answer

    def _obey(self, kind: str, answer: dict[str, Any]) -> None:
        name, value = answer[kind], answer.get("value")
        if kind == "error":
            raise self._child.error(f"reported an error: {name}")
        if not isinstance(name, str):
            raise TypeError(f"{kind} takes a name in quotes")
        if kind == "observe":
            if not (_is_number(value) or type(value) is bool):
                raise TypeError("an observation's value is a number")
            self._port.observe(name, float(value))  # type: ignore[arg-type]
            return
        delay, to = answer.get("delay"), answer.get("to")
        if not (delay is None or _is_number(delay)):
            raise TypeError("a delay is a number")
        self._port.publish(name, value, delay=delay, to=tuple(to) if type(to) is list else to)

    def _require_silence(self) -> None:
        if (line := self._child.unread()) is not None:
            raise self._refusal(line, 'it had already ended its answer with "next"')

    def _refusal(self, line: bytes, reason: str) -> ChildError:
        shown = line[:_SHOWN_BYTES].decode(errors="replace").strip()
        more = "..." * (len(line) > _SHOWN_BYTES)
        return self._child.error(f"printed {shown!r}{more}, but {reason}.")


def _parsed(line: bytes) -> tuple[str, dict[str, Any]]:
    try:
        answer = json.loads(line.decode("utf-8-sig"))
    except ValueError:
        raise ValueError(
            "that is not JSON in UTF-8. Anything else belongs on its standard error"
        ) from None
    for kind, keys in _KEYS.items() if isinstance(answer, dict) else ():
        if kind in answer:
            if others := answer.keys() - keys:
                raise ValueError(f"a line of {kind} has no key {min(others)!r}")
            return kind, answer
    raise ValueError(f"a line is an object with one of the keys {', '.join(_KEYS)}")
