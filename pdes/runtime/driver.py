"""Driving a simulation on the ranks of a world."""

from collections.abc import Callable
from typing import TypeVar

from pdes.model.model import Model
from pdes.runtime.checkpoint.checkpointer import catching
from pdes.runtime.options import RunOptions
from pdes.runtime.progress import Listener
from pdes.runtime.simulation import Simulation
from pdes.sync.transports.protocol import World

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
