"""One function per LP class that runs any of its events: the kernel's way in.

It takes an event's kind and the address of its arguments. It returns the kind of what must
run next, which is a process that is ready or a conditional event; or 0.
"""

import math
from collections.abc import Callable
from typing import Any

from pdes.compiler.generators.class_processes import ClassProcesses
from pdes.compiler.generators.interpreted_steps import arrive, end_step
from pdes.compiler.generators.steps import lowered
from pdes.compiler.generators.support import WAITING, box_value
from pdes.model.context import Context
from pdes.model.lp import FINISH, LP, START, Event, ProcessDefinition, about, events_of
from pdes.model.processes.scheduler import RUNNING_LP
from pdes.model.processes.waits import spawn
from pdes.model.structs.own_arguments import read_own_arguments
from pdes.model.structs.payloads import read_arguments

GENERATED = "<pdes dispatch>"
_ROUNDING = 1 + 2.0**-51


def next_tick(ctx: Context, period: float) -> float:
    """Return the first multiple of a period after now. A running sum would drift."""
    if not 0.0 < period < math.inf:
        raise ValueError(f"the period of a periodic event must be above 0, not {period}")
    count = math.floor(ctx.now / period)  # It may be one out, either way.
    while count * period <= ctx.now:
        count += 1
    time = count * period
    for boundary in (ctx.warmup, ctx.until):  # 3 * 0.3 is just below 0.9, and on paper is not.
        if time < boundary <= time * _ROUNDING:
            return boundary
    return time


def begin_handler(lp: LP) -> None:
    """Stands for telling compiled processes, and their handles, which LP is running."""


def dispatcher(
    cls: type[LP], processes: ClassProcesses | None, compiled: bool
) -> Callable[[LP, int, int], int]:
    events = events_of(cls)
    scope: dict[str, Any] = {
        "read": read_arguments,
        "read_own": read_own_arguments,
        "next_tick": next_tick,
        "__name__": __name__,
    }
    lines = ["ctx = self._context"]
    starts = ["self.start(ctx)"]
    conditions = []
    branches: dict[int, list[str]] = {}
    if processes is not None:
        lines += ["begin_handler(self)"] * compiled + ["scheduler = self._processes"]
        starts.insert(0, "scheduler.open()")
        conditions += [
            "following = scheduler.next()",
            *_block("if following", ["return following"]),
        ]
        branches |= _process_branches(processes, scope, compiled)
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
    lines += [*conditions, "return 0"]
    if processes is not None and not compiled:  # So that a handle can find its scheduler.
        tidy = _block("finally", ["RUNNING.scheduler = None"])
        lines = ["RUNNING.scheduler = self._processes", *_block("try", lines), *tidy]
    source = _block("def handle(self, kind: int, payload: int) -> int", lines)
    exec(compile("\n".join(source), GENERATED, "exec"), scope)
    return scope["handle"]  # type: ignore[no-any-return]


def _process_branches(
    processes: ClassProcesses, scope: dict[str, Any], compiled: bool
) -> dict[int, list[str]]:
    helpers = begin_handler, box_value, spawn, arrive, end_step
    scope |= {each.__name__: each for each in helpers} | {"RUNNING": RUNNING_LP, "WAITING": WAITING}
    branches = {}
    for number, process in enumerate(processes.definitions):
        kind, has_value, moves = (
            process.resume.kind,
            process in processes.valued,
            process in processes.movers,
        )
        scope[f"step{number}"] = lowered(process.function, compiled, True).function  # type: ignore[arg-type]
        scope[f"process{number}"] = process
        if compiled:
            finish = [f"scheduler.finish(box_value(process{number}, value{number}))"]
            body = [
                *_block("if payload", ["scheduler.enter(payload)"]),
                f"value{number} = step{number}(self, ctx)",
            ]
            body += _block("if not scheduler.is_suspended", finish) if has_value else []
        else:
            end = [f"end_step(self, abs(process), value, {has_value})"]
            body = ["scheduler.entered = process = scheduler.enter(payload)"]
            body += [f"value = step{number}(self, ctx, self._objects[abs(process)])"]
            body += end if moves else _block("if value is not WAITING", end)
        branches[kind] = body
        if moves:
            receive = "scheduler.arrive(" if compiled else "arrive(self, "
            branches[processes.arrivals[process].kind] = [f"{receive}{kind}, payload)"]
    return branches


def _condition(cls: type[LP], when: Any) -> str | None:
    """Test a condition by name where it has one, so that a subclass can override it."""
    name = when if isinstance(when, str) else getattr(when, "fget", when).__name__
    if not isinstance(when, str) and not hasattr(cls, name):
        return None
    return f"self.{name}()" if callable(getattr(cls, name, None)) else f"self.{name}"


def _call(event: Event, number: int) -> list[str]:
    arguments = "".join(f", given{number}[{index}]" for index in range(len(event.parameters)))
    read = "read(" if event.codec is not None else "read_own(self, "
    reading = [f"given{number} = {read}payload, about{number})"] if arguments else []
    if isinstance(event, ProcessDefinition):
        return [*reading, f"spawn(about{number}, {f'given{number}' if arguments else '()'}, False)"]
    return [*reading, f"event{number}(self, ctx{arguments})"]


def _block(head: str, body: list[str]) -> list[str]:
    return [f"{head}:", *(f"    {line}" for line in body)]
