"""The plain station: first come, first served, with like servers and one class of job.

Most stations of most networks are this, so it is kept apart from the general one and carries
none of its state. A job in service lives in its departure event. For the same seed the two give
the same times, which the tests hold.
"""

from typing import NamedTuple

import pdes
from pdes.model.structs.memory import inline
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.meter import Meter
from pdes.queueing.lps.node import EXIT, SERVICE_ENDS, Node


class Waiting(NamedTuple):
    born: float
    arrived: float
    work: float


@stored_as("Fcfs")
class Fcfs(Node):
    meter: Meter
    line: pdes.Queue[Waiting]
    busy: int
    servers: int
    capacity: int
    service: int
    speed: float
    service_stream: pdes.Stream
    first_route: int
    last_route: int
    # Arrivals from outside are made here where they can be, which saves an event for each.
    feed: int
    feed_scale: float
    arrival_stream: pdes.Stream
    jobs: int

    def start(self, ctx: pdes.Context) -> None:
        if self.jobs > 0:
            ctx.schedule(0.0, Fcfs.populate)
        if self.feed_scale > 0.0:
            self.await_outsider(ctx)

    def finish(self, ctx: pdes.Context) -> None:
        self.meter.at_end = self.busy + len(self.line)

    def await_outsider(self, ctx: pdes.Context) -> None:
        gap = self.laws.draw(self.feed, self.arrival_stream)
        ctx.schedule(gap * self.feed_scale, Fcfs.enter)

    @pdes.event
    def populate(self, ctx: pdes.Context) -> None:
        for _ in range(self.jobs):
            self.admit(ctx, ctx.now)

    @pdes.event
    def enter(self, ctx: pdes.Context) -> None:
        self.await_outsider(ctx)
        self.admit(ctx, ctx.now)

    @pdes.event
    def arrive(self, ctx: pdes.Context, born: float) -> None:
        self.outstanding -= 1
        self.admit(ctx, born)

    def admit(self, ctx: pdes.Context, born: float) -> None:
        meter = self.meter
        meter.arrivals.add(1)
        # Drawn even for a job that is dropped, so that the k-th arrival always gets the k-th time.
        work = self.laws.draw(self.service, self.service_stream) / self.speed
        present = self.busy + len(self.line)
        if present >= self.capacity:
            meter.dropped.add(1)
            return
        meter.count(ctx, present + 1)
        if self.busy < self.servers:
            self.busy += 1
            meter.utilization.set(self.busy * meter.share)
            meter.wait.add(0.0)
            ctx.schedule(work, Fcfs.depart, born, ctx.now, priority=SERVICE_ENDS)
        else:
            self.line.append(Waiting(born, ctx.now, work))
            meter.in_queue.set(len(self.line))

    @inline
    def send_on(self, ctx: pdes.Context, born: float) -> None:
        route = self.routes.pick(self.first_route, self.last_route)
        if route.target == EXIT:
            self.sojourn.add(ctx.now - born)
        else:
            self.outstanding += 1
            self.send_plain(ctx, self.routes.target(route), born)

    @pdes.event
    def depart(self, ctx: pdes.Context, born: float, arrived: float) -> None:
        self.send_on(ctx, born)
        meter = self.meter
        meter.depart(ctx.now - arrived)
        if len(self.line) > 0:
            job = self.line.popleft()
            meter.in_queue.set(len(self.line))
            meter.wait.add(ctx.now - job.arrived)
            ctx.schedule(job.work, Fcfs.depart, job.born, job.arrived, priority=SERVICE_ENDS)
        else:
            self.busy -= 1
            meter.utilization.set(self.busy * meter.share)
        meter.count(ctx, self.busy + len(self.line))
