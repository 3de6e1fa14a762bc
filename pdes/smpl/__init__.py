"""smpl, the library of MacDougall's *Simulating Computer Systems*, call for call.

An smpl program owns its loop: it asks `cause` for the next event and branches on the number. That
is ordinary sequential Python, apart from the pdes kernel, and gives the book's digits. Each call is
a method of `Simulation` and a function of this module. The functions act on a simulation of the
calling thread's own, so programs on the threads of a Dask worker do not disturb each other.
"""

import functools
import threading
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

from pdes.smpl.calls import Simulation
from pdes.smpl.stopping_rule import T, Z

__all__ = [
    "B",
    "Lq",
    "Simulation",
    "T",
    "U",
    "Z",
    "cancel",
    "cause",
    "civals",
    "erlang",
    "expntl",
    "facility",
    "hyperx",
    "init_bm",
    "inq",
    "normal",
    "obs",
    "preempt",
    "random",
    "ranf",
    "release",
    "report",
    "request",
    "reset",
    "schedule",
    "seed",
    "smpl",
    "status",
    "stream",
    "time",
    "trace",
    "uniform",
]

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.simulation = Simulation()


_this_thread = _PerThread()


def _as_function(
    method: Callable[Concatenate[Simulation, _Arguments], _Value],
) -> Callable[_Arguments, _Value]:
    @functools.wraps(functools.partial(method, Simulation()))  # for a signature without self
    def function(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Value:
        return method(_this_thread.simulation, *args, **kwargs)

    # Under its public name it pickles by reference, and so finds the worker's own simulation.
    function.__module__, function.__doc__ = __name__, method.__doc__
    function.__name__ = function.__qualname__ = method.__name__
    return function


smpl = _as_function(Simulation.smpl)
time = _as_function(Simulation.time)
schedule = _as_function(Simulation.schedule)
cause = _as_function(Simulation.cause)
cancel = _as_function(Simulation.cancel)
facility = _as_function(Simulation.facility)
request = _as_function(Simulation.request)
preempt = _as_function(Simulation.preempt)
release = _as_function(Simulation.release)
status = _as_function(Simulation.status)
inq = _as_function(Simulation.inq)
U = _as_function(Simulation.U)
B = _as_function(Simulation.B)
Lq = _as_function(Simulation.Lq)
reset = _as_function(Simulation.reset)
report = _as_function(Simulation.report)
trace = _as_function(Simulation.trace)
init_bm = _as_function(Simulation.init_bm)
obs = _as_function(Simulation.obs)
civals = _as_function(Simulation.civals)
stream = _as_function(Simulation.stream)
seed = _as_function(Simulation.seed)
ranf = _as_function(Simulation.ranf)
uniform = _as_function(Simulation.uniform)
random = _as_function(Simulation.random)
expntl = _as_function(Simulation.expntl)
erlang = _as_function(Simulation.erlang)
hyperx = _as_function(Simulation.hyperx)
normal = _as_function(Simulation.normal)
