"""SimPy: a process for each job, and a resource for each server."""

import random
import time
from collections.abc import Mapping

import simpy
from simpy.events import ProcessGenerator

from . import Done, Queues, Workshop


def phold(settings: Mapping[str, float], until: float) -> Done:
    env, rng = simpy.Environment(), random.Random(1)
    lps, remote, lookahead = int(settings["lps"]), settings["remote"], settings["lookahead"]
    rate, hops = 1 / (settings["mean"] - lookahead), [0] * lps

    def token(lp: int) -> ProcessGenerator:
        while True:
            yield env.timeout(lookahead + rng.expovariate(rate))
            hops[lp] += 1
            if rng.random() < remote:
                lp = rng.randrange(lps)

    for number in range(lps * int(settings["events"])):
        env.process(token(number % lps))
    env.run(until=lookahead)  # Starts the processes, as the other engines do before their clocks.
    began = time.perf_counter()
    env.run(until=until)
    return Done(sum(hops), time.perf_counter() - began)


def network(queues: Queues, until: float) -> Done:
    env, rng = simpy.Environment(), random.Random(1)
    servers = [simpy.Resource(env) for _ in range(queues.stations)]
    services, response = 0, 0.0

    def job(server: simpy.Resource) -> ProcessGenerator:
        nonlocal services, response
        while True:
            arrived = env.now
            with server.request() as turn:
                yield turn
                yield env.timeout(rng.expovariate(1 / queues.mean_service))
            services += 1
            response += env.now - arrived
            if not queues.stay_chance or rng.random() >= queues.stay_chance:
                return
            server = rng.choice(servers)

    def door(server: simpy.Resource) -> ProcessGenerator:
        while True:
            yield env.timeout(rng.expovariate(queues.arrival_rate))
            env.process(job(server))

    for server in servers:
        env.process(door(server))
    began = time.perf_counter()
    env.run(until=until)
    return Done(services, time.perf_counter() - began, response / services)


class _Machine:
    def __init__(self, name: str) -> None:
        self.name, self.parts, self.is_broken = name, 0, False


def machine_shop(shop: Workshop, until: float) -> Done:
    env, rng = simpy.Environment(), random.Random(1)
    repairer = simpy.PreemptiveResource(env)
    machines = [_Machine(f"machine {number}") for number in range(shop.machines)]

    def work(machine: _Machine) -> ProcessGenerator:
        while True:
            left = abs(rng.gauss(shop.mean_part, shop.sd_part))
            while left > 0:
                began = env.now
                try:
                    yield env.timeout(left)
                    left = 0.0
                except simpy.Interrupt:
                    left -= env.now - began
                    machine.is_broken = True
                    with repairer.request(priority=0) as turn:
                        yield turn
                        yield env.timeout(shop.repair)
                    machine.is_broken = False
            machine.parts += 1

    def wear(machine: _Machine, working: simpy.Process) -> ProcessGenerator:
        while True:
            yield env.timeout(rng.expovariate(1 / shop.mean_life))
            if not machine.is_broken:
                working.interrupt("worn")

    def other_jobs() -> ProcessGenerator:
        left = shop.other_job
        while True:
            with repairer.request(priority=1) as turn:
                yield turn
                began = env.now
                try:
                    yield env.timeout(left)
                    left = shop.other_job
                except simpy.Interrupt:
                    left = max(left - (env.now - began), 0.0)

    for machine in machines:
        env.process(wear(machine, env.process(work(machine))))
    env.process(other_jobs())
    started = time.perf_counter()
    env.run(until=until)
    return Done(sum(machine.parts for machine in machines), time.perf_counter() - started)
