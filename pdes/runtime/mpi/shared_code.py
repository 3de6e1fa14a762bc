"""Compiling once for each kind of CPU, whether or not the ranks have a cache in common."""

from collections.abc import Callable
from hashlib import sha256
from typing import TYPE_CHECKING

from pdes.compiler.loader import OBJECT_CODE
from pdes.compiler.native_target import host_cpu
from pdes.runtime.collective import Collective
from pdes.runtime.mpi.waiting import wait_for_all

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def compile_once(comm: "Intracomm", everyone: Collective, prepare: Callable[[], None]) -> None:
    """Have the first rank of each kind `prepare`, and send the others the code that they lack.

    Code is found by a hash of all that it depends on, so a rank never runs what does not fit it.
    """
    kind = int.from_bytes(sha256(repr(host_cpu()).encode()).digest()[:4]) >> 1
    alike = comm.Split(kind, comm.Get_rank())
    compiles = alike.Get_rank() == 0

    def prepare_or_wait() -> None:
        try:
            if compiles:
                prepare()
        finally:
            wait_for_all(comm)

    try:
        everyone.on_all(prepare_or_wait)
        offered = alike.bcast(set(OBJECT_CODE))
        wanted = alike.reduce(offered - OBJECT_CODE.keys(), set.union)
        code = {key: OBJECT_CODE[key] for key in wanted or ()}
        OBJECT_CODE.update(alike.bcast(code))
    finally:
        alike.Free()
