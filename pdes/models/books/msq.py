"""Leemis and Park's msq: several servers and one line; the server idle longest takes a job."""

import math
from functools import partial

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.models import parameter_checks
from pdes.models.books.generators import LeemisParkStream, warn_if_reseeded

MAX_SERVERS = 32_767  # a server's number is its departures' priority


@stored_as("Node")
class Node(pdes.LP):
    mean_gap: float
    service_low: float
    service_high: float
    close: float
    gaps: LeemisParkStream
    services: LeemisParkStream
    line: pdes.Queue[float]  # arrival times
    idle: pdes.PriorityQueue[int]  # servers, by the time at which they fell idle
    last_drawn: float  # the latest arrival time, which in the end is the one turned away

    jobs: pdes.Counter
    wait: pdes.Tally
    delay: pdes.Tally
    in_node: pdes.Level
    in_queue: pdes.Level
    utilization: pdes.Array[pdes.Level]
    service: pdes.Array[pdes.Tally]

    def start(self, ctx: pdes.Context) -> None:
        for server in range(len(self.utilization)):
            self.idle.push(0.0, server)
        self.expect_arrival(ctx)

    @pdes.event
    def arrive(self, ctx: pdes.Context) -> None:
        self.in_node.add(1)
        self.expect_arrival(ctx)
        if self.idle:
            self.serve(ctx, self.idle.pop(), ctx.now)
        else:
            self.line.append(ctx.now)
            self.in_queue.add(1)

    @pdes.event
    def depart(self, ctx: pdes.Context, server: int, arrived: float) -> None:
        self.jobs.add()
        self.wait.add(ctx.now - arrived)
        self.in_node.add(-1)
        if self.line:
            self.in_queue.add(-1)
            self.serve(ctx, server, self.line.popleft())
        else:
            self.utilization[server].set(0)
            self.idle.push(ctx.now, server)

    def expect_arrival(self, ctx: pdes.Context) -> None:
        self.last_drawn += self.gaps.exponential(self.mean_gap)
        if self.last_drawn <= self.close:
            ctx.schedule_at(self.last_drawn, Node.arrive, priority=1)

    def serve(self, ctx: pdes.Context, server: int, arrived: float) -> None:
        service = self.services.uniform(self.service_low, self.service_high)
        self.delay.add(ctx.now - arrived)
        self.service[server].add(service)
        self.utilization[server].set(1)
        ctx.schedule(service, Node.depart, server, arrived, priority=-server)


@stored_as("report")
def report(result: pdes.Result, labels: list[str], book_seed: int) -> dict[str, float | None]:
    warn_if_reseeded(result, book_seed=book_seed)
    served = [result.metrics[f"node.service[{label}].count"] or 0 for label in labels]
    jobs = sum(served)
    # The book's mean gap takes in one gap more than it divides by.
    span = float(result.column("node.last_drawn")[0]) - result.warmup
    figures = {"node.interarrival": span / jobs if jobs else None}
    for label, count in zip(labels, served, strict=True):
        figures[f"node.share[{label}]"] = count / jobs if jobs else None
    return figures


def build(
    *,
    servers: int = 4,
    mean_gap: float = 2.0,
    service_low: float = 2.0,
    service_high: float = 10.0,
    close: float = 20_000.0,
    book_seed: int = 123456789,
) -> pdes.Model:
    parameter_checks.within(1, MAX_SERVERS, servers=servers)
    parameter_checks.positive(mean_gap=mean_gap)
    parameter_checks.rising(service_low=service_low, service_high=service_high)
    parameter_checks.within(0, math.inf, close=close)
    labels = [str(number) for number in range(1, servers + 1)]
    model = pdes.Model(report=partial(report, labels=labels, book_seed=book_seed))
    values = {
        "mean_gap": mean_gap,
        "service_low": service_low,
        "service_high": service_high,
        "close": close,
        "gaps.state": LeemisParkStream.start(book_seed, stream=0),
        "services.state": LeemisParkStream.start(book_seed, stream=1),
        "utilization": pdes.Array(labels=labels),
        "service": pdes.Array(labels=labels),
    }
    model.add("node", Node, init=values)
    return model
