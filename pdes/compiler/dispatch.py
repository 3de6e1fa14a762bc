"""One function per LP class that runs any of its events: the kernel's way in.

It takes an event's kind and the address of its arguments. It returns the kind of a conditional
event that must run next, or 0. The same function is compiled or interpreted.
"""

import math
from collections.abc import Callable
from typing import Any

from pdes.model.context import Context
from pdes.model.lp import FINISH, LP, START, Event, about, events_of
from pdes.model.structs.payloads import read_arguments

GENERATED = "<pdes dispatch>"


def next_tick(ctx: Context, period: float) -> float:
    """Return the first multiple of a period after now. A running sum would drift."""
    if not 0.0 < period < math.inf:
        raise ValueError(f"the period of a periodic event must be above 0, not {period}")
    count = math.floor(ctx.now / period)  # It may be one out, either way.
    while count * period <= ctx.now:
        count += 1
    return count * period


def dispatcher(cls: type[LP]) -> Callable[[LP, int, int], int]:
    events = events_of(cls)
    scope: dict[str, Any] = {"read": read_arguments, "next_tick": next_tick, "__name__": __name__}
    lines = ["ctx = self._context"]
    starts = ["self.start(ctx)"]
    conditions = []
    branches: dict[int, list[str]] = {}
    for number, event in enumerate(events):
        name = f"event{number}"
        scope |= {name: event.function, f"when{number}": event.when, f"about{number}": event}
        body = branches[event.kind] = _call(event, number)
        if event.every is not None:
            period = f"self.{event.every}" if isinstance(event.every, str) else float(event.every)
            scope[f"tick{number}"] = event.tick
            starts.append(f"ctx.schedule_at(next_tick(ctx, {period}), tick{number})")
            branches[about(event.tick).kind] = [*body, starts[-1]]
        if event.when is not None:
            test = _condition(cls, event.when) or f"when{number}(self)"
            conditions += _block(f"if {test}", [f"return {event.kind}"])
    branches |= {START: starts, FINISH: ["self.finish(ctx)", "return 0"]}
    for number, (kind, body) in enumerate(branches.items()):
        lines += _block(f"{'elif' if number else 'if'} kind == {kind}", body)
    source = _block("def handle(self, kind: int, payload: int) -> int", [*lines, *conditions])
    exec(compile("\n".join([*source, "    return 0"]), GENERATED, "exec"), scope)
    return scope["handle"]  # type: ignore[no-any-return]


def _condition(cls: type[LP], when: Any) -> str | None:
    """Test a condition by name where it has one, so that a subclass can override it."""
    name = when if isinstance(when, str) else getattr(when, "fget", when).__name__
    if not isinstance(when, str) and not hasattr(cls, name):
        return None
    return f"self.{name}()" if callable(getattr(cls, name, None)) else f"self.{name}"


def _call(event: Event, number: int) -> list[str]:
    arguments = "".join(f", given{number}[{index}]" for index in range(len(event.parameters)))
    reading = [f"given{number} = read(payload, about{number})"] if arguments else []
    return [*reading, f"event{number}(self, ctx{arguments})"]


def _block(head: str, body: list[str]) -> list[str]:
    return [f"{head}:", *(f"    {line}" for line in body)]
