"""Running on the ranks of a communicator, and ending them all if one fails."""

import sys
import traceback
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from pdes.errors import InputError, RunError
from pdes.model.model import Model
from pdes.runtime.collective import Collective
from pdes.runtime.configuration import kernel_config, with_limits
from pdes.runtime.driver import drive_in
from pdes.runtime.memory_limits import fair_share, memory_limits
from pdes.runtime.mpi.shared_code import compile_once
from pdes.runtime.mpi.waiting import wait_for_all
from pdes.runtime.options import RunOptions
from pdes.runtime.precompile import prepare, synchronisers_for
from pdes.runtime.progress import Listener
from pdes.runtime.simulation import Simulation

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")

_STILL_WAITING = (
    "pdes: rank {} is still waiting for the others of its communicator to join the run."
)


def _share_of_memory(comm: "Intracomm") -> int:
    from mpi4py import MPI

    machine, own = comm.Split_type(MPI.COMM_TYPE_SHARED), memory_limits()
    share = fair_share(own, machine.allgather(own))
    machine.Free()
    return share


def _prepare(model: Model, options: RunOptions, ranks: int) -> None:
    kernel_config(options, model, ranks)  # To refuse bad input before the work.
    prepare(model if options.compile else Model(), synchronisers_for(options.sync, ranks))


def join(
    comm: "Intracomm",
    model: Model,
    function: Callable[[Simulation], T],
    options: RunOptions,
    listener: Listener,
) -> T:
    from pdes.sync.transports.mpi import MpiWorld

    if options.ranks not in (None, comm.Get_size()):
        raise InputError(
            f"{options.ranks} ranks were asked for, but {comm.Get_size()} are running."
        )
    if options.transport != "mpi":
        raise InputError("The in-process transport runs in one process, not under an MPI launcher.")
    wait_for_all(comm, _STILL_WAITING.format(comm.Get_rank()) if comm.Get_rank() < 2 else None)
    world = MpiWorld(comm)
    try:
        options = with_limits(options, _share_of_memory(comm))
        if options.launcher is None:  # Which has filled this machine's cache.
            compile_once(comm, Collective(world), partial(_prepare, model, options, world.size))
        value = drive_in(world, model, function, options, listener)
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt) or not world.all_fail():
            # The others would wait for this rank for ever.
            known = isinstance(error, InputError | RunError | KeyboardInterrupt)
            reason = f"{type(error).__name__}: {error}" if known else traceback.format_exc()
            print(
                f"Rank {world.local[0]} failed, which ends the run. {reason}",
                file=sys.stderr,
                flush=True,
            )
            world.abort()
        world.close()
        raise
    world.close()
    return value
