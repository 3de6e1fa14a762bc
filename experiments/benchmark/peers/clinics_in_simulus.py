"""The benchmark's clinics as processes in a synchronised group of simulus, on the same draws."""

import json
import math
import multiprocessing
import random
import sys
import time
from typing import Any

import simulus

from ..clinics import ARRIVAL_RATE, CLINICS, DOCTORS, MEAN_CONSULTATION, TRANSFER_CHANCE


class Clinic:
    def __init__(self, index: int, travel: float, until: float, totals: Any) -> None:
        self.index, self.rng = index, random.Random(index)
        self.sim = sim = simulus.simulator(f"clinic {index}")
        self.doctors, self.mailbox = sim.resource(DOCTORS), sim.mailbox(f"door {index}", travel)
        self.waits: list[float] = []
        self.stays: list[float] = []
        self.mailbox.add_callback(self.admit)
        sim.process(self.door)
        sim.sched(self.hand_in, totals, until=math.nextafter(until, 0))

    def door(self) -> None:
        while True:
            self.sim.sleep(self.rng.expovariate(ARRIVAL_RATE))
            self.sim.process(self.patient, self.sim.now)

    def admit(self) -> None:
        for entered in self.mailbox.retrieve():
            self.sim.process(self.patient, entered)

    def patient(self, entered: float) -> None:
        sim, arrived = self.sim, self.sim.now
        self.doctors.acquire()
        self.waits.append(sim.now - arrived)
        sim.sleep(self.rng.expovariate(1 / MEAN_CONSULTATION))
        self.doctors.release()
        if self.rng.random() < TRANSFER_CHANCE:
            to = (self.index + self.rng.randrange(1, CLINICS)) % CLINICS
            sim.sync().send(sim, f"door {to}", entered)
        else:
            self.stays.append(sim.now - entered)

    def hand_in(self, totals: Any) -> None:
        """The clinic may be in a forked process, so it adds to memory that all share."""
        own = sum(self.waits), len(self.waits), sum(self.stays), len(self.stays)
        with totals.get_lock():
            totals[:] = [a + b for a, b in zip(totals[:], own, strict=True)]


def in_a_group(travel: float, until: float, processes: float) -> tuple[dict[str, float], float]:
    multiprocessing.set_start_method("fork")
    totals: Any = multiprocessing.Array("d", 4)
    simulators = [Clinic(index, travel, until, totals).sim for index in range(CLINICS)]
    parallel = {"enable_smp": True, "smp_ways": int(processes)} if processes > 1 else {}
    group = simulus.sync(simulators, **parallel)
    began = time.perf_counter()
    group.run(until=until)
    seconds = time.perf_counter() - began
    waited, waits, stayed, stays = totals
    means = {"wait": waited / waits, "stay": stayed / stays}
    return means | {"wait.count": waits, "stay.count": stays}, seconds


if __name__ == "__main__":
    print(json.dumps(in_a_group(*map(float, sys.argv[1:]))))
