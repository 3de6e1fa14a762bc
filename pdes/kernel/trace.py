"""A line for each event: the clock, the LP, the arguments, and the state that it left.

The state is every field, or a table's row if the LP's class has `TRACE_COLUMNS`: a dict from each
heading to an attribute, such as `{"busy time": "busy.area"}`.
"""

import ctypes
import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from enum import Enum
from itertools import islice
from operator import attrgetter
from os import PathLike
from typing import Any, TextIO

from pdes.kernel.interpreter import PythonLPs
from pdes.model.containers import Table
from pdes.model.keyed import Map
from pdes.model.lp import FINISH, START
from pdes.model.processes.resources import Store
from pdes.model.streams import Stream
from pdes.model.structs.memory import FAILED
from pdes.model.structs.object_hash import canonical_text
from pdes.model.structs.payloads import read_arguments, write_object
from pdes.model.structs.shapes import Shape, StructShape
from pdes.model.timer import Timer
from pdes.model.topology import Topology
from pdes.ownership import is_model_api

_MAX_ITEMS_SHOWN = 20
_NARROWEST_COLUMN, _DIGITS_IN_A_COLUMN = 8, 6
_ENTRY = ctypes.PYFUNCTYPE(*[ctypes.c_int64] * 5)


@dataclass(frozen=True, kw_only=True)
class Trace:
    """Which events a run writes a line for, and where. Pass it as `run`'s `trace`.

    Args:
        lps: The ids of the LPs to trace, or None for all.
        start: The time of the first events to trace.
        end: Events at this time and later are not traced.
        file: A path or an open text file for the lines, or None for standard output.
    """

    lps: Collection[int] | None = None
    start: float = 0.0
    end: float = math.inf
    file: str | PathLike[str] | TextIO | None = None


def compiled_handle(address: int) -> Callable[[Any, int, int], int]:
    entry = _ENTRY(address)
    return lambda lp, kind, payload: int(entry(lp._address, lp._context_address, kind, payload))


def traced(
    handle: Callable[[Any, int, int], int],
    trace: Trace,
    python_lps: PythonLPs,
    topology: Topology,
    exact: bool,
) -> Callable[[Any, int, int], int]:
    """Wrap a class's handlers. `exact` shows every digit and the streams, to compare two runs."""
    ctx, handlers = python_lps.ctx, python_lps.store.handlers
    chosen = None if trace.lps is None else set(trace.lps)
    show, brief = _Shower(ctx, exact), _Shower(ctx, exact, _DIGITS_IN_A_COLUMN)
    columns = {} if exact else getattr(handlers.shape.cls, "TRACE_COLUMNS", {})

    processes = handlers.processes
    steps = {each.resume.kind for each in processes.definitions} if processes else set()
    arrivals = {each.kind for each in processes.arriving} if processes else set()

    def write(clock: str, call: str, state: Iterable[str]) -> None:
        text = " ".join(state)
        if columns:
            call = call.ljust(20)
        name = topology.name_of(ctx.id)
        write_object(ctx, "trace", f"{clock:>12}  {name}  {call}  {text}".rstrip())

    def row(cells: Iterable[str]) -> list[str]:
        widths = (max(len(heading), _NARROWEST_COLUMN) for heading in columns)
        return list(map(str.ljust, cells, widths))

    def handle_and_trace(lp: Any, kind: int, payload: int) -> int:
        wanted = chosen is None or ctx.id in chosen
        if wanted and columns and kind == START:
            write("clock", "event", row(columns))
        wanted = wanted and trace.start <= ctx.now < trace.end
        if not wanted or (kind == FINISH and not handlers.has_finish):
            return handle(lp, kind, payload)
        event = handlers.events.get(kind)
        if kind in steps:
            call = f"{handlers.name_of(kind)}#{lp._processes.next_number(payload)}"
        elif kind in arrivals:
            call = f"{handlers.name_of(kind)} arrives"
        else:
            arguments = read_arguments(payload, event) if event and event.parameters else ()
            call = f"{handlers.name_of(kind)}({', '.join(show.value(item) for item in arguments)})"
        following = handle(lp, kind, payload)
        if following != FAILED:
            if processes and kind in steps:
                site = lp._processes.last_site
                call += (
                    f" waits {processes.describe(site, whole_path=False)};" if site else " ends;"
                )
            cells = (brief.attribute(lp, handlers.shape, path) for path in columns.values())
            state = row(cells) if columns else show.fields(lp, handlers.shape)
            write(show.value(ctx.now), call, state)
        return following

    return handle_and_trace


@dataclass
class _Shower:
    ctx: Any
    exact: bool
    digits: int = 9

    def attribute(self, owner: Any, shape: StructShape, path: str) -> str:
        value, field = attrgetter(path)(owner), shape.fields.get(path)
        return self.part(value, field.shape) if field else self.value(value)

    def fields(self, owner: Any, shape: StructShape) -> list[str]:
        shown = []
        for name, field in shape.fields.items():
            inner = field.shape
            if isinstance(inner, StructShape) and inner.is_a(Stream):
                shown += [f"{name}@{getattr(owner, name)._counter}"] if self.exact else []
            elif not name.startswith("_") and not (
                isinstance(inner, StructShape) and inner.is_a(Table)
            ):
                shown.append(f"{name}={self.part(getattr(owner, name), inner)}")
        return shown

    def part(self, value: Any, shape: Shape) -> str:
        if not isinstance(shape, StructShape):
            return self.value(value)
        if not is_model_api(shape.cls.__module__):
            return f"({' '.join(self.fields(value, shape))})"
        if not shape.arguments or shape.is_a(Store):
            return repr(value)
        if shape.is_a(Map):
            pairs = (f"{self.value(key)}: {self.value(value[key])}" for key in value)
            return f"{{{self.several(pairs, len(value))}}}"
        items = (self.part(value[index], shape.arguments[0]) for index in range(len(value)))
        return f"[{self.several(items, len(value))}]"

    def several(self, items: Iterable[str], count: int) -> str:
        shown = list(islice(items, None if self.exact else _MAX_ITEMS_SHOWN))
        return ", ".join(shown + [f"... {count} in all"] * (len(shown) < count))

    def value(self, value: Any) -> str:
        if isinstance(value, Timer):
            return (
                f"timer({self.value(self.ctx.due(value))})"
                if self.ctx.pending(value)
                else "timer()"
            )
        if isinstance(value, Enum):
            return value.name
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return f"{type(value).__name__}({', '.join(map(self.value, value))})"
        if isinstance(value, float):
            return repr(value) if self.exact else f"{value:.{self.digits}g}"
        if self.exact and not isinstance(value, int | str | None):
            return canonical_text(value)
        return repr(value)
