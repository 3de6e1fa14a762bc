"""Running a class's processes in Python. Their frames are lists, in the LP's `_objects`."""

import ctypes
import pickle
from typing import Any

from pdes.compiler.generators.support import WAITING
from pdes.model.processes.scheduler import boxed
from pdes.model.structs.memory import WORD, load


def end_step(lp: Any, process: int, value: Any, has_value: bool) -> None:
    """See to a process that has ended, or that might be moving."""
    scheduler = lp._processes
    if value is not WAITING:
        del lp._objects[process]
        if has_value:
            scheduler.finish(boxed(value))
    elif scheduler.is_moving:
        try:
            parcel = scheduler.pickler.dumps(lp._objects.pop(process), lp, travels=True)
        except (TypeError, pickle.PicklingError) as error:
            place = scheduler.pickler.processes.describe(scheduler.running_site())
            raise TypeError(
                f"the process cannot take its variables along {place}, as {error}"
            ) from None
        lp._context._attach(parcel)


def arrive(lp: Any, kind: int, payload: int) -> None:
    """Take in a process that has moved."""
    parcel = load(payload + WORD)
    frame = lp._processes.pickler.loads(ctypes.string_at(parcel + WORD, load(parcel)), lp)
    lp._objects[lp._processes.spawn(kind, 0, False)] = frame
