"""Show that what a rank holds and does depends on its own LPs, and not on how many ranks there are.

A torus built by id runs on simulated ranks, with the same number of LPs on each.
"""

import argparse
import time
import tracemalloc
from typing import NamedTuple

import numpy as np

import pdes
from pdes.model.structs.shapes import struct_shape
from pdes.runtime.options import RunOptions
from pdes.runtime.simulation import Simulation
from pdes.sync.gvt import Report
from pdes.sync.transports.in_process import Costs, InProcess

from .benchmark.contest import show_table

WIDTH = 64


class Cell(pdes.LP):
    east: int
    south: int

    def start(self, ctx: pdes.Context) -> None:
        ctx.schedule(ctx.random.exponential(1.0), Cell.hop)

    @pdes.event
    def hop(self, ctx: pdes.Context) -> None:
        to = self.east if ctx.random.bernoulli(0.5) else self.south
        ctx.send(to, 0.5 + ctx.random.exponential(0.5), Cell.hop)


def torus(size: int) -> pdes.Model:
    model = pdes.Model(until=3.0)
    cells = model.add("cell", Cell, count=size)
    cells.set(east=pdes.by_id(lambda ids: (ids + 1) % size))
    cells.set(south=pdes.by_id(lambda ids: (ids + WIDTH) % size))
    targets = pdes.by_id(lambda ids: np.stack([ids + 1, ids + WIDTH], 1) % size)
    model.connect(cells, targets, lookahead=0.5)
    return model


class PerRank(NamedTuple):
    memory: float  # Bytes that Python and NumPy hold after set-up. The kernel's events are apart.
    set_up: float  # CPU seconds.
    control: float  # Bytes of reports for each round of GVT, at the rank that sends the most.


def _set_up(ranks: int, lps: int, sync: str) -> Simulation:
    world, options = InProcess(ranks, Costs(erratic=False)), RunOptions(sync=sync, ranks=ranks)
    simulation = Simulation(torus(ranks * lps), options, world, lambda channel, message: None)
    simulation.advance(0.0)
    return simulation


def measure(ranks: int, lps: int, sync: str = "window") -> PerRank:
    began = time.process_time()
    simulation = _set_up(ranks, lps, sync)
    seconds = time.process_time() - began
    simulation.advance(3.0)
    counts = [stepper.counts() for stepper in simulation.sync.steppers]
    reports = max(each["control_messages"] / each["gvt_rounds"] for each in counts)
    simulation.close()
    tracemalloc.start()
    simulation = _set_up(ranks, lps, sync)
    memory = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    simulation.close()
    return PerRank(memory / ranks, seconds / ranks, reports * struct_shape(Report).size)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[16, 128, 1024])
    parser.add_argument("--lps", type=int, default=4096, help="on each rank")
    arguments = parser.parse_args()
    measure(2, arguments.lps)  # Compiles, and warms the caches.
    found = [measure(ranks, arguments.lps) for ranks in arguments.ranks]
    rows = [
        [
            f"{ranks:,}",
            f"{each.memory / 1e3:,.0f}",
            f"{each.set_up * 1e3:.2f}",
            f"{each.control:.0f}",
        ]
        for ranks, each in zip(arguments.ranks, found, strict=True)
    ]
    show_table(
        "For each rank:", ["ranks", "memory, kB", "set-up, ms", "control bytes a round"], rows
    )


if __name__ == "__main__":
    main()
