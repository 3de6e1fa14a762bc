"""A station at which a job has a server to itself. A server is never idle while a job waits."""

from enum import IntEnum

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.line import Line
from pdes.queueing.lps.node import SERVICE_ENDS
from pdes.queueing.lps.schedule import Timetable
from pdes.queueing.lps.servers import NO_VISIT, Pool
from pdes.queueing.lps.station import NOT_YET, JobState, Outcome, Patience
from pdes.queueing.lps.variates import NO_DISTRIBUTION


class Preemption(IntEnum):
    """What becomes of a job's service when its server is wanted."""

    FINISH = 0
    RESUME = 1
    RESTART = 2


@stored_as("Served", added=["newcomers"])
class Served(Patience):
    line: Line
    pool: Pool
    newcomers: pdes.PriorityQueue[int]  # visits that began together, and are not yet in line
    server_stream: pdes.Stream
    # Only `Interruptions` uses these, but every fingerprint holds their initial values.
    preemption: Preemption
    quantum: float
    shifts: Timetable
    on_shift_end: Preemption
    uptime: int
    repair: int
    on_breakdown: Preemption

    def start(self, ctx: pdes.Context) -> None:
        super().start(ctx)
        self.pool.servers.resize(1 if self.pool.is_endless else self.servers)
        if not self.pool.is_endless:
            self.open_servers(ctx)

    def open_servers(self, ctx: pdes.Context) -> None:
        for index in range(self.servers):
            self.pool.review(index, ctx.now)

    def take(self, ctx: pdes.Context, visit: int, state: JobState, with_others: bool) -> None:
        key = self.line.sort_key(state.work, self.class_params[state.job.job_class].class_order)
        state = self.with_patience(ctx, visit, state._replace(sort_key=key))
        if with_others:
            self.stays[visit] = state
            self.newcomers.push(key, visit)
        else:
            self.offer(ctx, visit, state)

    def seat_newcomers(self, ctx: pdes.Context) -> None:
        while len(self.newcomers) > 0:
            has_choice = 0 < len(self.pool.idle) < len(self.newcomers)
            visit = self.line.take_from(self.newcomers, has_choice)
            self.offer(ctx, visit, self.stays[visit])

    def offer(self, ctx: pdes.Context, visit: int, state: JobState) -> None:
        """Find a job an idle server, or a place in line."""
        if self.pool.has_idle():
            self.begin(ctx, self.pool.take_idle(), visit, state)
        else:
            self.enqueue(visit, state)

    def enqueue(self, visit: int, state: JobState) -> None:
        self.stays[visit] = state
        self.join_line(visit, state)
        self.count_waiting(state, 1)

    def join_line(self, visit: int, state: JobState) -> None:
        self.line.heap.push(state.sort_key, visit)

    def next_in_line(self, ctx: pdes.Context) -> int:
        return self.line.take(self.stays)

    def dequeue(self, ctx: pdes.Context) -> int:
        visit = self.next_in_line(ctx)
        self.count_waiting(self.stays[visit], -1)
        return visit

    def count_waiting(self, state: JobState, change: int) -> None:
        self.line.waiting += change
        self.meter.in_queue.set(self.line.waiting)
        if self.classes.is_kept:
            self.classes._in_queue[state.job.job_class].add(change)

    def set_working(self, ctx: pdes.Context, state: JobState, is_working: bool) -> None:
        worked = self.pool.servers[state.server].worked + (ctx.now - state.since)
        self.pool.set_working(state.server, is_working, self.exact_span(worked, ctx.now))
        self.count_busy(ctx, self.pool.busy)
        if self.classes.is_kept:
            job_class = state.job.job_class
            serving = self.classes.serving[job_class] + (1 if is_working else -1)
            self.classes.serving[job_class] = serving
            self.classes._utilization[job_class].set(serving * self.meter.share)

    def begin(self, ctx: pdes.Context, index: int, visit: int, state: JobState) -> None:
        if state.started == NOT_YET:
            self.first_start(ctx, visit, state)
            state = state._replace(started=ctx.now)
            service = self.pool.params(index).service
            if service != NO_DISTRIBUTION:
                work = self.scaled(self.laws.draw(service, self.server_stream), state.job)
                state = state._replace(work=work, left=work)
        timer = self.await_end(ctx, visit, state.left / self.speed_of(index))
        state = state._replace(server=index, since=ctx.now, timer=timer)
        self.stays[visit] = state
        self.pool.servers[index].visit = visit
        self.set_working(ctx, state, True)

    def first_start(self, ctx: pdes.Context, visit: int, state: JobState) -> None:
        self.note_start(ctx, state)
        ctx.cancel(state.timer)

    def speed_of(self, index: int) -> float:
        return self.pool.params(index).speed

    def await_end(self, ctx: pdes.Context, visit: int, duration: float) -> pdes.Timer:
        time = self.exact_time(ctx, ctx.now + duration)
        return ctx.schedule_at(time, Served.complete, visit, priority=SERVICE_ENDS)

    def is_in_mid_service(self, ctx: pdes.Context, visit: int) -> bool:
        """Say whether a server's job is neither blocked, nor done at this very instant."""
        if visit not in self.stays:
            return False
        timer = self.stays[visit].timer
        return ctx.pending(timer) and ctx.due(timer) > ctx.now

    def work_left(self, ctx: pdes.Context, state: JobState) -> float:
        speed = self.speed_of(state.server)
        left = max(state.left - (ctx.now - state.since) * speed, 0.0)
        return self.exact_span(left, ctx.now * speed)

    def free(self, ctx: pdes.Context, index: int) -> None:
        """Hear that a server may have become free, or unable to start a job."""
        self.find_work(ctx, index)

    def find_work(self, ctx: pdes.Context, index: int) -> None:
        """Give a server the next job in line, if it is free and able to start one."""
        server = self.pool.servers[index]
        if self.line.waiting > 0 and server.visit == NO_VISIT and server.can_start():
            visit = self.dequeue(ctx)
            self.begin(ctx, index, visit, self.stays[visit])
        self.pool.review(index, ctx.now)

    @pdes.event
    def complete(self, ctx: pdes.Context, visit: int) -> None:
        state = self.stays[visit]
        self.set_working(ctx, state, False)
        self.dispatch(ctx, state.job, visit)

    def sent(self, ctx: pdes.Context, visit: int) -> None:
        index = self.leave(ctx, visit, Outcome.SERVED).server
        if len(self.pool._departures) > 0:
            self.pool._departures[index].add(1)
        self.vacate(ctx, index, visit)

    def vacate(self, ctx: pdes.Context, index: int, visit: int) -> None:
        self.pool.servers[index].visit = NO_VISIT
        self.free(ctx, index)

    def abandon(self, ctx: pdes.Context, visit: int) -> None:
        if visit in self.stays and self.stays[visit].started == NOT_YET:
            self.count_waiting(self.leave(ctx, visit, Outcome.RENEGED), -1)
            self.line.sweep(self.stays)
