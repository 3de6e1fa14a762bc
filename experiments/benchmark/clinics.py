"""Coupled clinics in SimPy, as a federation and in one plain environment.

Both forms run the same `Clinic` on the same random numbers, so their statistics must agree.
"""

import json
import random
import sys
import time
from collections.abc import Callable, Generator
from functools import partial
from typing import TYPE_CHECKING, Any

import simpy

if TYPE_CHECKING:
    import pdes
    from pdes.federation import Port

CLINICS, DOCTORS = 64, 4
ARRIVAL_RATE, MEAN_CONSULTATION = 0.3, 10.0  # In minutes. With transfers, the load is 0.83.
TRANSFER_CHANCE, TRAVEL = 0.1, 30.0

Process = Generator[simpy.Event, Any, None]


class Clinic:
    def __init__(
        self,
        env: simpy.Environment,
        index: int,
        observe: Callable[[str, float], None],
        transfer: Callable[[int, float], None],
    ) -> None:
        self.env, self.index, self.observe, self.transfer = env, index, observe, transfer
        self.rng, self.doctors = random.Random(index), simpy.Resource(env, DOCTORS)
        env.process(self.door())

    def door(self) -> Process:
        while True:
            yield self.env.timeout(self.rng.expovariate(ARRIVAL_RATE))
            self.env.process(self.patient(self.env.now))

    def patient(self, entered: float) -> Process:
        env, arrived = self.env, self.env.now
        with self.doctors.request() as turn:
            yield turn
            self.observe("wait", env.now - arrived)
            yield env.timeout(self.rng.expovariate(1 / MEAN_CONSULTATION))
        if self.rng.random() < TRANSFER_CHANCE:
            self.transfer((self.index + self.rng.randrange(1, CLINICS)) % CLINICS, entered)
        else:
            self.observe("stay", env.now - entered)


def federate(env: simpy.Environment, port: "Port") -> Process:
    def transfer(to: int, entered: float) -> None:
        port.publish("transfers", entered, to=to)

    clinic = Clinic(env, port.index, port.observe, transfer)
    while True:
        env.process(clinic.patient((yield port.receive("transfers"))))


def build(travel: float = TRAVEL) -> "pdes.Model":
    from pdes.federation import Federation

    federation, topics = Federation(until=10_000.0), ["transfers"]
    federation.join(
        "clinic", federate, CLINICS, lookahead=travel, publishes=topics, subscribes=topics
    )
    return federation.build()


def in_one_environment(travel: float, until: float) -> tuple[dict[str, float], float]:
    """Return the statistics, and the seconds that `env.run` took."""
    env = simpy.Environment()
    observed: dict[str, list[float]] = {"wait": [], "stay": []}

    def observe(name: str, value: float) -> None:
        observed[name].append(value)

    def arrive(to: int, journey: Any) -> None:
        env.process(clinics[to].patient(journey.value))

    def transfer(to: int, entered: float) -> None:
        env.timeout(travel, entered).callbacks.append(partial(arrive, to))

    clinics = [Clinic(env, index, observe, transfer) for index in range(CLINICS)]
    began = time.perf_counter()
    env.run(until)
    seconds = time.perf_counter() - began
    means = {name: sum(values) / len(values) for name, values in observed.items()}
    return means | {f"{name}.count": len(values) for name, values in observed.items()}, seconds


if __name__ == "__main__":
    print(json.dumps(in_one_environment(*map(float, sys.argv[1:]))))
