"""The benchmark's models in the process view. The peers have the same ones."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import pdes

Life = Generator[Any, Any, None]


class Customers(pdes.LP):
    """M/M/1 with a process for each customer, as SimPy has it."""

    mean_gap: float
    mean_service: float
    server: pdes.Resource
    response: pdes.Tally

    def start(self, ctx: pdes.Context) -> None:
        ctx.spawn(Customers.door)

    @pdes.process
    def door(self, ctx: pdes.Context) -> Life:
        while True:
            yield ctx.timeout(ctx.random.exponential(self.mean_gap))
            ctx.spawn(Customers.customer)

    @pdes.process
    def customer(self, ctx: pdes.Context) -> Life:
        arrived = ctx.now
        with self.server.request() as turn:
            yield turn
            yield ctx.timeout(ctx.random.exponential(self.mean_service))
        self.response.add(ctx.now - arrived)


class Server(pdes.LP):
    """M/M/1 with two processes and a store between them, as cimba has it."""

    mean_gap: float
    mean_service: float
    line: pdes.Store[float]
    response: pdes.Tally

    def start(self, ctx: pdes.Context) -> None:
        ctx.spawn(Server.door)
        ctx.spawn(Server.serve)

    @pdes.process
    def door(self, ctx: pdes.Context) -> Life:
        while True:
            yield ctx.timeout(ctx.random.exponential(self.mean_gap))
            self.line.put(ctx.now)

    @pdes.process
    def serve(self, ctx: pdes.Context) -> Life:
        while True:
            arrived = yield self.line.get()
            yield ctx.timeout(ctx.random.exponential(self.mean_service))
            self.response.add(ctx.now - arrived)


def mm1(mean_gap: float, mean_service: float, with_a_store: bool) -> pdes.Model:
    model, init = pdes.Model(), {"mean_gap": mean_gap, "mean_service": mean_service}
    model.add("queue", Server if with_a_store else Customers, init=init)
    return model


@dataclass
class Machine:
    name: str
    parts: int = 0
    is_broken: bool = False


class MachineShop(pdes.LP, compiled=False):
    machines: int
    mean_part: float
    sd_part: float
    mean_life: float
    repair: float
    other_job: float
    floor: list[Machine]
    repairer: pdes.Resource = pdes.Resource(preemptive=True)
    parts: pdes.Counter

    def start(self, ctx: pdes.Context) -> None:
        self.floor = [Machine(f"machine {number}") for number in range(self.machines)]
        for machine in self.floor:
            ctx.spawn(MachineShop.wear, machine, ctx.spawn(MachineShop.work, machine))
        ctx.spawn(MachineShop.other_jobs)

    @pdes.process
    def work(self, ctx: pdes.Context, machine: Machine) -> Life:
        while True:
            left = abs(ctx.random.normal(self.mean_part, self.sd_part))
            while left > 0:
                began = ctx.now
                try:
                    yield ctx.timeout(left)
                    left = 0.0
                except pdes.Interrupt:
                    left -= ctx.now - began
                    machine.is_broken = True
                    with self.repairer.request(priority=1) as turn:
                        yield turn
                        yield ctx.timeout(self.repair)
                    machine.is_broken = False
            machine.parts += 1

    @pdes.process
    def wear(self, ctx: pdes.Context, machine: Machine, working: pdes.Process) -> Life:
        while True:
            yield ctx.timeout(ctx.random.exponential(self.mean_life))
            if not machine.is_broken:
                ctx.interrupt(working, "worn")

    @pdes.process
    def other_jobs(self, ctx: pdes.Context) -> Life:
        left = self.other_job
        while True:
            with self.repairer.request(priority=0) as turn:
                yield turn
                began = ctx.now
                try:
                    yield ctx.timeout(left)
                    left = self.other_job
                except pdes.Interrupt:
                    left = max(left - (ctx.now - began), 0.0)

    def finish(self, ctx: pdes.Context) -> None:
        self.parts.add(sum(machine.parts for machine in self.floor))


def machine_shop(
    machines: int,
    mean_part: float,
    sd_part: float,
    mean_life: float,
    repair: float,
    other_job: float,
) -> pdes.Model:
    init = {"machines": machines, "mean_part": mean_part, "sd_part": sd_part}
    init |= {"mean_life": mean_life, "repair": repair, "other_job": other_job}
    model = pdes.Model()
    model.add("shop", MachineShop, init=init)
    return model


class Hall(pdes.LP):
    """Processes that come one by one and wait past the end of the run, with one variable each."""

    visitors: int
    in_line: bool
    gate: pdes.Resource = pdes.Resource(0)
    waiting: pdes.Counter
    stay: pdes.Tally

    def start(self, ctx: pdes.Context) -> None:
        ctx.spawn(Hall.door)

    @pdes.process
    def door(self, ctx: pdes.Context) -> Life:
        for _ in range(self.visitors):
            ctx.spawn(Hall.visitor)
            yield ctx.timeout(1 / self.visitors)

    @pdes.process
    def visitor(self, ctx: pdes.Context) -> Life:
        arrived = ctx.now
        self.waiting.add()
        if self.in_line:
            yield self.gate.request()
        else:
            yield ctx.timeout(10 + ctx.random.random())
        self.stay.add(ctx.now - arrived)


def waiting(lps: int, visitors: int, in_line: bool) -> pdes.Model:
    model = pdes.Model(until=2.0)
    model.add("hall", Hall, count=lps, init={"visitors": visitors, "in_line": in_line})
    return model
