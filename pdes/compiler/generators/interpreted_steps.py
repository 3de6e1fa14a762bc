"""Running a class's processes in Python. Their frames are lists, in the LP's `_objects`."""

import ctypes
from collections.abc import Callable
from typing import Any

from pdes.compiler.generators.class_processes import ClassProcesses
from pdes.compiler.generators.steps import lowered
from pdes.compiler.generators.support import WAITING
from pdes.model.context import Context
from pdes.model.lp import ProcessDefinition
from pdes.model.processes.scheduler import RUNNING_LP, boxed
from pdes.model.structs.memory import WORD, load


def resumer(
    definition: ProcessDefinition, processes: ClassProcesses
) -> Callable[[Any, Any, int], None]:
    """Return what runs one step of a process."""
    step = lowered(definition.function, False, True).function  # type: ignore[arg-type]
    has_value, moves = definition in processes.valued, definition in processes.movers

    def resume(lp: Any, ctx: Context, payload: int) -> None:
        scheduler = lp._processes
        process = scheduler.enter(payload)
        value = step(lp, ctx, lp._objects[process])
        if value is not WAITING:
            del lp._objects[process]
            if has_value:
                scheduler.finish(boxed(value))
        elif moves and scheduler.is_moving:
            ctx._attach(scheduler.pickler.dumps(lp._objects.pop(process), lp, travels=True))

    return resume


def receiver(definition: ProcessDefinition) -> Callable[[Any, int], None]:
    """Return what takes in a process that has moved."""

    def arrive(lp: Any, payload: int) -> None:
        parcel = load(payload + WORD)
        frame = lp._processes.pickler.loads(ctypes.string_at(parcel + WORD, load(parcel)), lp)
        lp._objects[lp._processes.spawn(definition.resume.kind, 0, False)] = frame

    return arrive


def with_scheduler(handle: Callable[[Any, int, int], int]) -> Callable[[Any, int, int], int]:
    """Wrap a class's handlers, so that a handle finds its scheduler while they run."""

    def handle_with_scheduler(lp: Any, kind: int, payload: int) -> int:
        RUNNING_LP.scheduler = lp._processes
        try:
            return handle(lp, kind, payload)
        finally:
            RUNNING_LP.scheduler = None

    return handle_with_scheduler
