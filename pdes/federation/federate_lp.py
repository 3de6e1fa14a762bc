"""The LP that holds a federate, and the events by which ordinary LPs send to it."""

import re
from collections.abc import Callable, Iterable
from functools import cache
from typing import TYPE_CHECKING, Any

from pdes.errors import ModelError
from pdes.model.context import Context
from pdes.model.lp import LP, about, event
from pdes.model.statistics import Tally
from pdes.model.structs.memory import load, store
from pdes.model.structs.object_hash import object_hash
from pdes.model.structs.shapes import struct_shape
from pdes.model.structs.stored_names import stored_as

_DIGEST = struct_shape(LP).fields["_digest"].offset
_NO_FEDERATE = -1  # As a sender.


@stored_as("Federate")
class Federate(LP, compiled=False):
    """Its simulator lives in `_host`, which is no field, so nothing ever tries to pickle that.

    The digest leaves out the events that only move the simulator on, since their times depend on
    when the run is looked at, and the answer does not.
    """

    _irreversible = True

    if TYPE_CHECKING:
        _host: Any

    federate: Any  # Its `Setup` until it starts, then its name. In a checkpoint, its state.

    def start(self, ctx: Context) -> None:
        self.federate.host_in(self, ctx).start()

    @event
    def wake(self, ctx: Context) -> None:
        host = self._host
        store(self._address + _DIGEST, host.digest)
        host.wake(ctx.now)

    @event
    def hear(self, ctx: Context, topic: str, sender: int, value: Any) -> None:
        host = self._host
        host.digest = load(self._address + _DIGEST)
        host.hear(ctx.now, topic, sender, value)

    def finish(self, ctx: Context) -> None:
        host = self._host
        host.finish(ctx.now)
        self._digest = object_hash([host.digest, sorted(host.late_tallies.items())])
        self._sent = host.published

    def _hear_lp(self, ctx: Context, topic: str, value: Any) -> None:
        self.hear(ctx, topic, _NO_FEDERATE, value)


def topic_event(topic: str, value_type: Any = float) -> Callable[[Any, Context, Any], None]:
    """Return the event by which an ordinary LP sends a topic's values to a federate.

    Keep it in a global, list it in the `publishes` of `Federation.add`, and call
    `ctx.send(federate_id, delay, EVENT, value)`.

    Args:
        topic: The topic that the federate subscribes to or reads.
        value_type: The type of the values: from a compiled LP, a number, an enum or a NamedTuple of
            them. From a plain-Python LP it may be `object`.
    """
    if not isinstance(topic, str) or not topic:
        raise ModelError(f"A topic's name is text, not {topic!r}.")

    def publish(self: Any, ctx: Context, value: Any) -> None:
        self._hear_lp(ctx, topic, value)

    publish.__annotations__ = {"value": value_type}
    described = about(event(publish))
    described.origin, described.name, described.scope = "topic", topic, {"topic": topic}
    return publish


def topic_of(given: Any) -> tuple[str, Any] | None:
    """Return what `topic_event` was given, if it made this."""
    described: Any = getattr(given, "_event", None)
    is_topic = getattr(described, "origin", None) == "topic"
    return (described.name, described.hints[0]) if is_topic else None


def fields_for(names: Iterable[str]) -> dict[str, str]:
    """Return a field for each tally, under the tally's own name where that can be."""
    fields: dict[str, str] = {}
    for name in names:
        field = name if name.isidentifier() and name[0] != "_" else "x" + re.sub(r"\W", "_", name)
        while hasattr(Federate, field) or field in ("federate", *fields.values()):
            field += "_"
        fields[name] = field
    return fields


@cache
def federate_class(tallies: tuple[str, ...], topics: tuple[tuple[str, Any], ...]) -> type[LP]:
    """Return the class that has these fields for tallies, and the events of these topics."""
    members = {f"_topic_{number}": topic_event(*each) for number, each in enumerate(topics)}
    fields = {"__annotations__": dict.fromkeys(tallies, Tally), "__module__": __name__}
    return type("Federate", (Federate,), members | fields)
