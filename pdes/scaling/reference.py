"""The *reference*: a small PHOLD, with so few events in a lookahead that the loop dominates."""

import math
import time
from typing import TYPE_CHECKING, Any, NamedTuple

from pdes.model.model import Model
from pdes.models import phold
from pdes.runtime.run import drive
from pdes.runtime.simulation import Simulation
from pdes.sync.transports.in_process import Costs

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

ALWAYS_SAVING = {"state_saving": "always", "optimism": 2048, "gvt_interval": 1024}
"""Options under which Time Warp on one rank keeps an undo log as it does on several."""

_LPS, _EVENTS, _LOOKAHEAD = 128, 8, 0.01
_SECONDS, _SIMULATED_UNTIL = 0.01, 5.0


class Pace(NamedTuple):
    """Seconds that a rank takes for each of its events."""

    together: float  # On two ranks of one machine.
    apart: float  # With nobody to wait for, but saving state if the synchroniser does.


def reference_model() -> Model:
    model = phold.build(lps=_LPS, events=_EVENTS, lookahead=_LOOKAHEAD)
    model.until = math.inf
    return model


def reference_keywords(sync: str) -> dict[str, Any]:
    return {"sync": sync, "partition": "block"}


def seconds_between(first: float, last: float, simulation: Simulation) -> float:
    """Time a stretch of a run. One rank never waits, so what other processes took is left out."""
    clock = time.thread_time if simulation.world.size == 1 else time.perf_counter
    simulation.advance(first)
    began = clock()
    simulation.advance(last)
    return clock() - began


def _seconds_per_event(simulation: Simulation) -> float:
    """Time ever longer stretches, since ranks that share a core are a thousand times slower."""
    stretch, seconds, world = _LOOKAHEAD, 0.0, simulation.world
    while seconds < _SECONDS:
        stretch, now = 4 * stretch if seconds < _SECONDS / 4 else 2 * stretch, simulation.now
        seconds = world.broadcast(seconds_between(now, now + stretch, simulation))
    return seconds * world.size / (stretch * _LPS * _EVENTS)


def pace_apart(team: "Intracomm", **keywords: Any) -> float:
    """Run the reference on each rank by itself, all at once, and return the mean pace."""
    team.Barrier()
    paces: list[float] = team.allgather(drive(reference_model(), _seconds_per_event, **keywords))
    return sum(paces) / len(paces)


def measure_pace(sync: str, pair: "Intracomm") -> Pace:
    keywords = reference_keywords(sync)
    together = drive(reference_model(), _seconds_per_event, comm=pair, **keywords)
    return Pace(together, pace_apart(pair, **keywords | ALWAYS_SAVING))


def predicted_pace(sync: str, costs: Costs) -> float:
    """Return what `Pace.together` would be at these costs."""
    keywords = reference_keywords(sync) | {"ranks": 2, "transport": "in-process", "costs": costs}
    engine = drive(reference_model(), Simulation.finish, until=_SIMULATED_UNTIL, **keywords).engine
    return 2 / float(engine["events_per_second"])
