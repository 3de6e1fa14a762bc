"""Leemis and Park's ssq3: one server, whose door closes and whose line then drains.

In this book a job's *wait* is its whole time in the node, and its *delay* is the time in line.
"""

import math
from functools import partial

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.models import parameter_checks
from pdes.models.books.generators import LeemisParkStream, warn_if_reseeded


@stored_as("Node")
class Node(pdes.LP):
    mean_gap: float
    service_low: float
    service_high: float
    close: float
    gaps: LeemisParkStream
    services: LeemisParkStream
    present: pdes.Queue[float]  # arrival times; the first is in service

    jobs: pdes.Counter
    interarrival: pdes.Tally
    wait: pdes.Tally
    delay: pdes.Tally
    service: pdes.Tally
    in_node: pdes.Level
    in_queue: pdes.Level
    utilization: pdes.Level

    def start(self, ctx: pdes.Context) -> None:
        self.expect_arrival(ctx)

    @pdes.event
    def arrive(self, ctx: pdes.Context, gap: float) -> None:
        self.interarrival.add(gap)
        self.present.append(ctx.now)
        self.measure()
        self.expect_arrival(ctx)
        if len(self.present) == 1:
            self.serve(ctx)

    @pdes.event
    def depart(self, ctx: pdes.Context) -> None:
        self.jobs.add()
        self.wait.add(ctx.now - self.present.popleft())
        self.measure()
        if self.present:
            self.serve(ctx)

    def expect_arrival(self, ctx: pdes.Context) -> None:
        gap = self.gaps.exponential(self.mean_gap)
        if ctx.now + gap <= self.close:
            ctx.schedule(gap, Node.arrive, gap, priority=1)  # before a departure at the same time

    def serve(self, ctx: pdes.Context) -> None:
        service = self.services.uniform(self.service_low, self.service_high)
        self.delay.add(ctx.now - self.present[0])
        self.service.add(service)
        ctx.schedule(service, Node.depart)

    def measure(self) -> None:
        count = len(self.present)
        self.in_node.set(count)
        self.in_queue.set(max(count - 1, 0))
        self.utilization.set(min(count, 1))


def build(
    *,
    mean_gap: float = 2.0,
    service_low: float = 1.0,
    service_high: float = 2.0,
    close: float = 20_000.0,
    book_seed: int = 123456789,
) -> pdes.Model:
    return model_of(Node, mean_gap, service_low, service_high, close, book_seed)


def model_of(
    node: type[pdes.LP],
    mean_gap: float,
    service_low: float,
    service_high: float,
    close: float,
    book_seed: int,
) -> pdes.Model:
    parameter_checks.positive(mean_gap=mean_gap)
    parameter_checks.rising(service_low=service_low, service_high=service_high)
    parameter_checks.within(0, math.inf, close=close)
    model = pdes.Model(report=partial(warn_if_reseeded, book_seed=book_seed))
    values = {
        "mean_gap": mean_gap,
        "service_low": service_low,
        "service_high": service_high,
        "close": close,
        "gaps.state": LeemisParkStream.start(book_seed, stream=0),
        "services.state": LeemisParkStream.start(book_seed, stream=1),
    }
    model.add("node", node, init=values)
    return model
