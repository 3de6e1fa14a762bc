"""Processor sharing, by virtual time.

Every job present gains service at the same rate, so one clock of service gained serves for all: a
job is done when that clock has moved on by its work. A change in the number of jobs moves one
timer, and costs O(log n) where updating each job would cost O(n).
"""

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.node import SERVICE_ENDS
from pdes.queueing.lps.station import Outcome, Station, Stay


@stored_as("Shared")
class Shared(Station):
    ends: pdes.PriorityQueue[int]
    gained: float
    updated: float
    timer: pdes.Timer

    def rate(self) -> float:
        return 1.0 if len(self.ends) <= self.servers else self.servers / len(self.ends)

    def take(self, ctx: pdes.Context, ticket: int, stay: Stay) -> None:
        if len(self.ends) == 0:
            self.gained = 0.0  # keeps its precision through a long run
        else:
            self.gained += (ctx.now - self.updated) * self.rate()
        self.stays[ticket] = stay._replace(started=ctx.now)
        self.ends.push(self.gained + stay.work, ticket)
        self.note_start(ctx, stay)
        self.reshare(ctx, stay.job.job_class, 1)

    @pdes.event
    def complete(self, ctx: pdes.Context) -> None:
        self.gained = self.ends.peek_key()
        ticket = self.ends.pop()
        job = self.stays[ticket].job
        self.reshare(ctx, job.job_class, -1)
        self.dispatch(ctx, job, ticket)

    def sent(self, ctx: pdes.Context, ticket: int) -> None:
        self.leave(ctx, ticket, Outcome.SERVED)

    def reshare(self, ctx: pdes.Context, job_class: int, change: int) -> None:
        self.updated = ctx.now
        rate, share = self.rate(), self.meter.share
        self.meter.utilization.set(min(len(self.ends), self.servers) * share)
        if self.classes.is_kept:
            self.classes.serving[job_class] += change
            for each in range(len(self.treatments)):
                self.classes._utilization[each].set(self.classes.serving[each] * rate * share)
        ctx.cancel(self.timer)
        if len(self.ends) > 0:
            delay = max(self.ends.peek_key() - self.gained, 0.0) / rate
            self.timer = ctx.schedule(delay, Shared.complete, priority=SERVICE_ENDS)

    def count_stuck(self, ctx: pdes.Context) -> int:
        if len(self.blocked) < len(self.stays):
            return 0
        self.hinder_own_servers(ctx)
        return len(self.blocked)
