"""Ending an MPI job when one rank dies of an exception, for which the rest would wait for ever."""

import atexit
import sys


def _abort_after_exception() -> None:
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not hasattr(sys, "last_value") or hasattr(sys, "ps1"):
        return
    if mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.Get_size() > 1:
        from mpi4py.run import set_abort_status

        set_abort_status(1)  # As under `python -m mpi4py`: after Python's own clean-up.


def install() -> None:
    atexit.register(_abort_after_exception)
