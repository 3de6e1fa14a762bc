"""Waiting for ranks that may be busy for minutes, as with compiling or building."""

import sys
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

NOTICE_SECONDS = 60.0
_LONGEST_NAP_SECONDS = 0.02


def wait_for_all(comm: "Intracomm", notice: str | None = None) -> None:
    """A barrier that sleeps, where MPI's would spin. After a minute it prints the notice, once."""
    barrier, began = comm.Ibarrier(), time.monotonic()
    while not barrier.Test():
        waited = time.monotonic() - began
        if notice and waited > NOTICE_SECONDS:
            print(notice, file=sys.stderr, flush=True)
            notice = None
        time.sleep(min(waited / 20, _LONGEST_NAP_SECONDS))
