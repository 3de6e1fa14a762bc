"""A station at which a job has a server to itself: waiting, service, and every interruption.

Preemption, the end of a shift and a breakdown all do the same thing: `interrupt` takes the job
off its server, and the job is offered again with its rank. A server is never idle while a job
waits.

A resource is such a station too. Its service takes no time, but the job keeps the server after it
has gone on, until a `give_back` comes.
"""

import math
from enum import IntEnum

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.line import Line
from pdes.queueing.lps.node import PATIENCE_ENDS, SERVICE_ENDS, SHIFT_CHANGES
from pdes.queueing.lps.schedule import Timetable
from pdes.queueing.lps.servers import NO_TICKET, Pool
from pdes.queueing.lps.station import NO_SERVER, NOT_YET, Outcome, Station, Stay
from pdes.queueing.lps.variates import NO_DISTRIBUTION

# So that rounding leaves no crumb of work, for which a job would wait another whole round.
_QUANTUM_SLACK = 1.0 + 1e-9


class Upset(IntEnum):
    """What becomes of a job's service when its server is wanted."""

    FINISH = 0
    RESUME = 1
    RESTART = 2


@stored_as("Served")
class Served(Station):
    line: Line
    pool: Pool
    preemption: Upset
    quantum: float
    shifts: Timetable
    on_shift_end: Upset
    uptime: int
    repair: int
    on_breakdown: Upset
    _broken: pdes.Level
    _interrupted: pdes.Counter
    resource_bit: int  # 0 unless this is a resource
    holders: pdes.Map[int, int]
    patience_stream: pdes.Stream
    server_stream: pdes.Stream
    breakdown_stream: pdes.Stream

    def start(self, ctx: pdes.Context) -> None:
        super().start(ctx)
        if self.pool.is_endless:
            self.pool.servers.resize(1)
            return
        self.pool.servers.resize(self.servers)
        self.staff(ctx)
        if self.uptime != NO_DISTRIBUTION:
            for index in range(self.servers):
                self.await_breakdown(ctx, index)

    def take(self, ctx: pdes.Context, ticket: int, stay: Stay) -> None:
        treatment = self.treatments[stay.job.job_class]
        stay = stay._replace(rank=self.line.rank(stay.work, treatment.rank))
        if treatment.patience != NO_DISTRIBUTION:
            patience = self.laws.draw(treatment.patience, self.patience_stream)
            timer = ctx.schedule(patience, Served.renege, ticket, priority=PATIENCE_ENDS)
            stay = stay._replace(timer=timer)
        self.offer(ctx, ticket, stay)

    def offer(self, ctx: pdes.Context, ticket: int, stay: Stay) -> None:
        """Find a job an idle server, or one to preempt, or a place in line."""
        if self.pool.has_idle():
            self.begin(ctx, self.pool.take_idle(), ticket, stay)
            return
        index = NO_SERVER if self.preemption == Upset.FINISH else self.victim(ctx, stay.rank)
        if index == NO_SERVER:
            self.enqueue(ticket, stay)
            return
        displaced = self.pool.servers[index].ticket
        self.enqueue(displaced, self.interrupt(ctx, displaced, self.preemption))
        self.begin(ctx, index, ticket, stay)

    def victim(self, ctx: pdes.Context, rank: float) -> int:
        """Return the server whose job ranks last, if that is after `rank`."""
        found = NO_SERVER
        for index in range(self.servers):
            server = self.pool.servers[index]
            if server.can_start() and self.is_interruptible(ctx, server.ticket):
                stay = self.stays[server.ticket]
                theirs = self.line.rank_in_service(stay.rank, self.work_left(ctx, stay))
                if theirs > rank:
                    found, rank = index, theirs
        return found

    def enqueue(self, ticket: int, stay: Stay) -> None:
        self.stays[ticket] = stay
        self.line.add(ticket, stay.rank)
        self.count_waiting(stay, 1.0)

    def count_waiting(self, stay: Stay, change: float) -> None:
        self.meter.in_queue.set(self.line.waiting)
        if self.classes.is_kept:
            self.classes._in_queue[stay.job.job_class].add(change)

    def set_working(self, ctx: pdes.Context, stay: Stay, is_working: bool) -> None:
        self.pool.set_working(stay.server, is_working, ctx.now - stay.since)
        self.meter.utilization.set(self.pool.busy * self.meter.share)
        if self.classes.is_kept:
            job_class = stay.job.job_class
            serving = self.classes.serving[job_class] + (1 if is_working else -1)
            self.classes.serving[job_class] = serving
            self.classes._utilization[job_class].set(serving * self.meter.share)

    def begin(self, ctx: pdes.Context, index: int, ticket: int, stay: Stay) -> None:
        skill = self.pool.skill(index)
        if stay.started == NOT_YET:
            self.note_start(ctx, stay)
            ctx.cancel(stay.timer)
            stay = stay._replace(started=ctx.now)
            if skill.service != NO_DISTRIBUTION:
                work = self.scaled(self.laws.draw(skill.service, self.server_stream), stay.job)
                stay = stay._replace(work=work, left=work)
        duration = stay.left / skill.speed
        if duration > self.quantum * _QUANTUM_SLACK:
            timer = ctx.schedule(self.quantum, Served.end_turn, ticket, priority=SERVICE_ENDS)
        else:
            timer = ctx.schedule(duration, Served.complete, ticket, priority=SERVICE_ENDS)
        stay = stay._replace(server=index, since=ctx.now, timer=timer)
        self.stays[ticket] = stay
        self.pool.servers[index].ticket = ticket
        self.set_working(ctx, stay, True)

    def find_work(self, ctx: pdes.Context, index: int) -> None:
        """Give a server the next job in line, if it is free and able to start one."""
        server = self.pool.servers[index]
        if self.line.waiting > 0 and server.ticket == NO_TICKET and server.can_start():
            ticket = self.line.take(self.stays)
            stay = self.stays[ticket]
            self.count_waiting(stay, -1.0)
            self.begin(ctx, index, ticket, stay)
        self.pool.review(index, ctx.now)

    @pdes.event
    def complete(self, ctx: pdes.Context, ticket: int) -> None:
        stay = self.stays[ticket]
        if self.resource_bit == 0:
            self.set_working(ctx, stay, False)
        else:
            self.holders[stay.job.id] = ticket
        self.dispatch(ctx, stay.job._replace(held=stay.job.held | self.resource_bit), ticket)

    def sent(self, ctx: pdes.Context, ticket: int) -> None:
        if self.resource_bit == 0:
            self.vacate(ctx, ticket)

    @pdes.event
    def give_back(self, ctx: pdes.Context, job: int) -> None:
        ticket = self.holders.pop(job)
        self.set_working(ctx, self.stays[ticket], False)
        self.vacate(ctx, ticket)

    def vacate(self, ctx: pdes.Context, ticket: int) -> None:
        index = self.leave(ctx, ticket, Outcome.SERVED).server
        if len(self.pool._departures) > 0:
            self.pool._departures[index].add(1)
        self.pool.servers[index].ticket = NO_TICKET
        self.find_work(ctx, index)

    @pdes.event
    def renege(self, ctx: pdes.Context, ticket: int) -> None:
        stay = self.leave(ctx, ticket, Outcome.RENEGED)
        self.line.forget_one(self.stays)
        self.count_waiting(stay, -1.0)

    def is_interruptible(self, ctx: pdes.Context, ticket: int) -> bool:
        """Say whether a job is in mid-service: not blocked, nor done at this very instant."""
        return ticket != NO_TICKET and ctx.now < ctx.due(self.stays[ticket].timer) < math.inf

    def work_left(self, ctx: pdes.Context, stay: Stay) -> float:
        return max(stay.left - (ctx.now - stay.since) * self.pool.skill(stay.server).speed, 0.0)

    def unseat(self, ctx: pdes.Context, stay: Stay, left: float) -> Stay:
        self.set_working(ctx, stay, False)
        self.pool.servers[stay.server].ticket = NO_TICKET
        rank = self.line.rank_in_service(stay.rank, left)
        return stay._replace(left=left, rank=rank, server=NO_SERVER)

    def interrupt(self, ctx: pdes.Context, ticket: int, upset: Upset) -> Stay:
        stay = self.stays[ticket]
        ctx.cancel(stay.timer)
        self._interrupted.add(1)
        left = stay.work if upset == Upset.RESTART else self.work_left(ctx, stay)
        return self.unseat(ctx, stay, left)

    @pdes.event
    def end_turn(self, ctx: pdes.Context, ticket: int) -> None:
        stay = self.stays[ticket]
        index = stay.server
        left = stay.left - self.quantum * self.pool.skill(index).speed
        stay = self.unseat(ctx, stay, left)._replace(rank=self.line.rank(left, 0))
        if self.line.waiting == 0 and self.pool.servers[index].can_start():
            self.begin(ctx, index, ticket, stay)
        else:
            self.find_work(ctx, index)
            self.offer(ctx, ticket, stay)

    def withdraw(self, ctx: pdes.Context, index: int, upset: Upset) -> None:
        """See to the job of a server that can no longer start one."""
        ticket = self.pool.servers[index].ticket
        if upset != Upset.FINISH and self.is_interruptible(ctx, ticket):
            self.offer(ctx, ticket, self.interrupt(ctx, ticket, upset))
        self.pool.review(index, ctx.now)

    def staff(self, ctx: pdes.Context) -> None:
        """Put on duty the servers that the present shift has, and await the next."""
        on_duty = self.servers
        if len(self.shifts.steps) > 0:
            on_duty = int(self.shifts.level())
            if self.shifts.ends() < math.inf:
                ends = max(self.shifts.ends(), ctx.now)
                ctx.schedule_at(ends, Served.change_shift, priority=SHIFT_CHANGES)
        # All go off before any job moves, or it could move to a server that is about to go.
        for index in range(self.servers):
            self.pool.servers[index].is_off = index >= on_duty
            self.find_work(ctx, index)
        for index in range(on_duty, self.servers):
            self.withdraw(ctx, index, self.on_shift_end)

    @pdes.event
    def change_shift(self, ctx: pdes.Context) -> None:
        self.shifts.advance()
        self.staff(ctx)

    def await_breakdown(self, ctx: pdes.Context, index: int) -> None:
        ctx.schedule(self.laws.draw(self.uptime, self.breakdown_stream), Served.break_down, index)

    @pdes.event
    def break_down(self, ctx: pdes.Context, index: int) -> None:
        self.pool.servers[index].is_broken = True
        self._broken.add(1.0)
        self.withdraw(ctx, index, self.on_breakdown)
        ctx.schedule(self.laws.draw(self.repair, self.breakdown_stream), Served.mend, index)

    @pdes.event
    def mend(self, ctx: pdes.Context, index: int) -> None:
        self.pool.servers[index].is_broken = False
        self._broken.add(-1.0)
        self.find_work(ctx, index)
        self.await_breakdown(ctx, index)

    def count_stuck(self, ctx: pdes.Context) -> int:
        tied = len(self.holders) if self.resource_bit != 0 else len(self.blocked)
        if tied == 0 or (tied < len(self.stays) and tied < self.servers):
            return 0
        for stay in self.stays.values():
            if ctx.pending(stay.timer):
                return 0
        if self.resource_bit == 0:
            self.hinder_own_servers(ctx)
        for stay in self.stays.values():
            if stay.server == NO_SERVER:
                self.hinder_resources(ctx, stay.job, ctx.id, False, stay.arrived)
        return tied
