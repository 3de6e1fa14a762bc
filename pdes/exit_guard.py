"""Ending an MPI job when one rank dies of an exception, for which the rest would wait for ever."""

import atexit
import os
import sys
from contextlib import suppress


def _abort_after_exception() -> None:
    if not hasattr(sys, "last_value") or hasattr(sys, "ps1"):
        return
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized():
        if _was_to_use_mpi():
            _make_known_to_launcher()
    elif not mpi.Is_finalized() and mpi.COMM_WORLD.Get_size() > 1:
        from mpi4py.run import set_abort_status

        set_abort_status(1)  # As under `python -m mpi4py`: after Python's own clean-up.


def _was_to_use_mpi() -> bool:
    """Say whether the code that failed names mpi4py. If not, its copies may well be independent."""
    from traceback import walk_tb

    codes = [frame.f_code for frame, _ in walk_tb(getattr(sys, "last_traceback", None))]
    codes += [inner for code in codes for inner in code.co_consts if hasattr(inner, "co_names")]
    names = [*sys.modules, *(name for code in codes for name in code.co_names)]
    return any(name.partition(".")[0] == "mpi4py" for name in names)


def _make_known_to_launcher() -> None:
    """Greet it on its PMI socket, since Hydra overlooks the death of a rank that never has."""
    with suppress(KeyError, ValueError, OSError):
        launcher = int(os.environ["PMI_FD"])
        # In a rank's subprocess the number may be that of another file, which is not inheritable.
        if int(os.environ["PMI_SIZE"]) > 1 and os.get_inheritable(launcher):
            sys.stdout.flush()
            os.write(launcher, b"cmd=init pmi_version=1 pmi_subversion=1\n")
            os.read(launcher, 1024)  # Now this is a rank that exits without MPI_Finalize.


def install() -> None:
    atexit.register(_abort_after_exception)
