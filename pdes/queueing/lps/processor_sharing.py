"""Processor sharing, by virtual time.

Every job present gains service at the same rate, so one clock of service gained serves for all: a
job is done when that clock has moved on by its work. A change in the number of jobs moves one
timer, and costs O(log n) where updating each job would cost O(n). With weights, each class has such
a clock.
"""

import math
from typing import ClassVar

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.node import SERVICE_ENDS
from pdes.queueing.lps.outages import Outages
from pdes.queueing.lps.station import NOT_YET, JobState, Outcome, Patience
from pdes.queueing.lps.ties import ROUNDING


@stored_as("Shared", added=["finished"])
class Shared(Patience):
    MAY_RENEGE: ClassVar[bool] = False

    ends: pdes.PriorityQueue[int]
    gained: float
    updated: float
    timer: pdes.Timer
    finished: pdes.PriorityQueue[int]  # at this instant, in the order of arrival

    def sharing(self) -> int:
        return len(self.ends)

    def share_of(self, job_class: int) -> float:
        """Return the part of a server that a job has."""
        servers = self.servers_up()
        return 1.0 if len(self.ends) <= servers else servers / len(self.ends)

    def pace(self) -> float:
        """Return the work that a whole server does in a unit of time."""
        return 1.0

    def advance(self, ctx: pdes.Context) -> None:
        if len(self.ends) == 0:
            self.gained = 0.0  # keeps its precision through a long run
        else:
            gained = self.gained + (ctx.now - self.updated) * self.share_of(0) * self.pace()
            self.gained = self.exact_span(gained, ctx.now * self.pace())
        self.updated = ctx.now

    def enrol(self, visit: int, state: JobState) -> None:
        self.ends.push(self.gained + state.work, visit)

    def strike(self, visit: int, job_class: int) -> bool:
        """Take a job out of service, and say whether it was in it."""
        return remove(self.ends, visit)

    def time_to_next_end(self) -> float:
        rate = self.share_of(0) * self.pace()
        if len(self.ends) == 0 or rate == 0.0:
            return math.inf
        return max(self.ends.peek_key() - self.gained, 0.0) / rate

    def collect_finished(self, ctx: pdes.Context) -> None:
        """Move the job whose end has come, and any that end with it, to `finished`."""
        self.gained, self.updated = self.ends.peek_key(), ctx.now
        self.collect(self.ends, self.gained + self.crumb(ctx))

    def crumb(self, ctx: pdes.Context) -> float:
        """Return the work that is put down to rounding."""
        return ROUNDING * ctx.now * self.pace() if self.STAGED else 0.0

    def collect(self, ends: pdes.PriorityQueue[int], gained: float) -> None:
        while len(ends) > 0 and ends.peek_key() <= gained:
            visit = ends.pop()
            self.finished.push(visit, visit)
            self.count_serving(self.stays[visit].job.job_class, -1)

    def take(self, ctx: pdes.Context, visit: int, state: JobState, with_others: bool) -> None:
        self.advance(ctx)
        if self.MAY_RENEGE:
            state = self.with_patience(ctx, visit, state)
        self.stays[visit] = state
        self.enrol(visit, state)
        self.count_serving(state.job.job_class, 1)
        self.begin(ctx, visit)
        self.reshare(ctx)

    def begin(self, ctx: pdes.Context, visit: int) -> None:
        state = self.stays[visit]
        self.stays[visit] = state._replace(started=ctx.now)
        self.note_start(ctx, state)

    @pdes.event
    def complete(self, ctx: pdes.Context) -> None:
        self.collect_finished(ctx)
        self.reshare(ctx)
        while len(self.finished) > 0 and not self.is_stopping():
            visit = self.finished.pop()
            state = self.stays[visit]
            ctx.cancel(state.timer)
            self.dispatch(ctx, state.job, visit)

    def sent(self, ctx: pdes.Context, visit: int) -> None:
        self.leave(ctx, visit, Outcome.SERVED)

    def count_serving(self, job_class: int, change: int) -> None:
        if self.classes.is_kept:
            self.classes.serving[job_class] += change

    def reshare(self, ctx: pdes.Context) -> None:
        self.count_busy(ctx, min(self.sharing(), self.servers_up()))
        if self.classes.is_kept:
            for each in range(len(self.class_params)):
                busy = self.classes.serving[each] * self.share_of(each)
                self.classes._utilization[each].set(busy * self.meter.share)
        ctx.cancel(self.timer)
        delay = self.time_to_next_end()
        if delay < math.inf:
            time = self.exact_time(ctx, ctx.now + delay)
            self.timer = ctx.schedule_at(time, Shared.complete, priority=SERVICE_ENDS)


def remove(ends: pdes.PriorityQueue[int], visit: int) -> bool:
    for position in range(len(ends)):
        if ends[position] == visit:
            del ends[position]
            return True
    return False


class InterruptedSharing(Outages, Shared):
    """Jobs may give up, and share whichever servers are there. With none, they are in line."""

    MAY_RENEGE: ClassVar[bool] = True

    on_duty: int
    broken_servers: pdes.Map[int, int]  # as a set
    up: int
    unstarted: pdes.PriorityQueue[int]
    _on_duty: pdes.Level

    def start(self, ctx: pdes.Context) -> None:
        super().start(ctx)
        self.open_servers(ctx)

    def servers_up(self) -> int:
        return self.up

    def set_on_duty(self, ctx: pdes.Context, on_duty: int) -> None:
        self.on_duty = on_duty
        self._on_duty.set(on_duty)
        self.recount(ctx)

    def set_broken(self, ctx: pdes.Context, index: int, is_broken: bool) -> None:
        if is_broken:
            self.broken_servers[index] = index
        else:
            del self.broken_servers[index]
        self.recount(ctx)

    def recount(self, ctx: pdes.Context) -> None:
        if self.updated < ctx.now == ctx.due(self.timer):  # not by a server that has just come
            self.complete(ctx)
        self.advance(ctx)
        self.up = self.on_duty
        for index in self.broken_servers:
            self.up -= 1 if index < self.on_duty else 0
        self.reshare(ctx)
        if len(self.unstarted) > 0:
            self.close_door(ctx)

    def begin(self, ctx: pdes.Context, visit: int) -> None:
        if self.up > 0:
            super().begin(ctx, visit)
        else:
            self.unstarted.push(visit, visit)

    def seat_newcomers(self, ctx: pdes.Context) -> None:
        while self.up > 0 and len(self.unstarted) > 0:
            visit = self.unstarted.pop()
            if visit in self.stays and self.stays[visit].started == NOT_YET:
                super().begin(ctx, visit)

    def sent(self, ctx: pdes.Context, visit: int) -> None:
        if self.stays[visit].started == NOT_YET:  # It needed no work, and a server has just come.
            super().begin(ctx, visit)
        super().sent(ctx, visit)

    def reshare(self, ctx: pdes.Context) -> None:
        super().reshare(ctx)
        self.meter.in_queue.set(0 if self.up > 0 else self.sharing())
        if self.classes.is_kept:
            for each in range(len(self.class_params)):
                self.classes._in_queue[each].set(0 if self.up > 0 else self.classes.serving[each])

    def abandon(self, ctx: pdes.Context, visit: int) -> None:
        if visit in self.stays:
            job_class = self.stays[visit].job.job_class
            self.advance(ctx)
            if self.strike(visit, job_class):
                self.count_serving(job_class, -1)
                self.reshare(ctx)
                self.leave(ctx, visit, Outcome.RENEGED)
