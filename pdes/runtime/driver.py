"""Driving a simulation on ranks that exist, and ending them all if one fails."""

import sys
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from pdes.errors import InputError, RunError
from pdes.model.model import Model
from pdes.runtime.checkpointer import catching
from pdes.runtime.options import RunOptions
from pdes.runtime.progress import Listener
from pdes.runtime.simulation import Simulation
from pdes.sync.transports.protocol import World

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")


def drive_in(
    world: World,
    model: Model,
    function: Callable[[Simulation], T],
    options: RunOptions,
    listener: Listener,
) -> T:
    simulation = Simulation(model, options, world, listener)
    try:
        with catching(
            simulation.checkpointer.terminate, simulation.checkpointer.folder is not None
        ):
            return function(simulation)
    finally:
        simulation.close()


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
    world = MpiWorld(comm)
    try:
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
