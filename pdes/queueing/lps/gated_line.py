"""Lines in which jobs wait although a server is idle: for a batch, or for several units at once.

All jobs go into the line and all free servers become idle. `serve_line` then matches them.
"""

import math

import pdes
from pdes.queueing.lps.interruptions import StagedInterruptions
from pdes.queueing.lps.node import Stage
from pdes.queueing.lps.servers import NO_VISIT
from pdes.queueing.lps.staged_stations import StagedServers
from pdes.queueing.lps.station import NO_SERVER, NOT_YET, JobState

BY_SIZE = 0


class GatedLine(StagedServers):
    is_gated: bool

    def offer(self, ctx: pdes.Context, visit: int, state: JobState) -> None:
        if self.is_gated:
            self.enqueue(visit, state)
        else:
            super().offer(ctx, visit, state)

    def offer_idle(self, ctx: pdes.Context, visit: int, state: JobState) -> None:
        if self.is_gated:
            self.enqueue(visit, state)
        else:
            super().offer_idle(ctx, visit, state)

    def find_work(self, ctx: pdes.Context, index: int) -> None:
        if self.is_gated:
            self.pool.review(index, ctx.now)
        else:
            super().find_work(ctx, index)

    def settle_servers(self, ctx: pdes.Context) -> None:
        super().settle_servers(ctx)
        self.serve_line(ctx)

    def seat_newcomers(self, ctx: pdes.Context) -> None:
        super().seat_newcomers(ctx)
        self.serve_line(ctx)

    def serve_line(self, ctx: pdes.Context) -> None:
        """Start all that can be started."""


class Batches(GatedLine):
    """The first job of a batch has the server and the timer. The others follow it in a chain."""

    batch_min: int
    batch_max: int  # 0 if jobs are served singly
    batch_timeout: float
    deadlines: pdes.Map[int, pdes.Timer]
    overdue: pdes.Map[int, int]  # as a set: waiting visits that need no `batch_min`
    follower: pdes.Map[int, int]
    leader: pdes.Map[int, int]
    present: pdes.Map[int, int]  # of each leader's batch
    _batch_size: pdes.Tally

    def take(self, ctx: pdes.Context, visit: int, state: JobState, with_others: bool) -> None:
        super().take(ctx, visit, state, with_others)
        if self.batch_max > 0 and self.batch_timeout < math.inf:
            time = self.exact_time(ctx, ctx.now + self.batch_timeout)
            self.deadlines[visit] = ctx.schedule_at(time, Batches.time_out, visit)

    @pdes.event
    def time_out(self, ctx: pdes.Context, visit: int) -> None:
        self.overdue[visit] = visit
        self.wake(ctx, Stage.ARRIVE)

    def stop_waiting(self, ctx: pdes.Context, visit: int) -> None:
        if visit in self.deadlines:
            ctx.cancel(self.deadlines.pop(visit))
        if visit in self.overdue:
            del self.overdue[visit]

    def abandon(self, ctx: pdes.Context, visit: int) -> None:
        super().abandon(ctx, visit)
        if visit not in self.stays:
            self.stop_waiting(ctx, visit)

    def serve_line(self, ctx: pdes.Context) -> None:
        super().serve_line(ctx)
        while self.batch_max > 0 and self.line.waiting > 0 and self.pool.has_idle():
            if self.line.waiting < self.batch_min and len(self.overdue) == 0:
                return
            self.begin_batch(ctx, self.pool.take_idle(), min(self.line.waiting, self.batch_max))

    def begin_batch(self, ctx: pdes.Context, index: int, size: int) -> None:
        leader = last = NO_VISIT
        for _ in range(size):
            visit = self.dequeue(ctx)
            state = self.stays[visit]
            self.stop_waiting(ctx, visit)
            if leader == NO_VISIT:
                leader = visit
                self.begin(ctx, index, visit, state)
            else:
                if state.started == NOT_YET:
                    self.first_start(ctx, visit, state)
                    state = state._replace(started=ctx.now)
                self.stays[visit] = state._replace(server=index, since=ctx.now, timer=pdes.Timer())
                self.follower[last] = visit
            self.leader[visit], last = leader, visit
        self.present[leader] = size
        self._batch_size.add(size)

    @pdes.event
    def complete(self, ctx: pdes.Context, visit: int) -> None:
        super().complete(ctx, visit)
        while visit in self.follower and not self.is_stopping():
            visit = self.follower.pop(visit)
            self.dispatch(ctx, self.stays[visit].job, visit)

    def vacate(self, ctx: pdes.Context, index: int, visit: int) -> None:
        if self.batch_max > 0:
            leader = self.leader.pop(visit)
            self.present[leader] -= 1
            if self.present[leader] > 0:
                return
            del self.present[leader]
        super().vacate(ctx, index, visit)


class InterruptedBatches(Batches, StagedInterruptions):
    def displace(self, ctx: pdes.Context, visit: int, state: JobState) -> None:
        super().displace(ctx, visit, state)
        if self.batch_max == 0:
            return
        del self.present[visit]
        while True:
            del self.leader[visit]
            self.overdue[visit] = visit
            if visit not in self.follower:
                return
            visit = self.follower.pop(visit)
            own = self.stays[visit]._replace(work=state.work, left=state.left, server=NO_SERVER)
            super().displace(ctx, visit, own)


class SeveralUnits(GatedLine):
    """A job's first unit is its server. The others follow that in a chain."""

    takes: pdes.Table[int]  # for each class, or empty
    next_unit: pdes.Map[int, int]

    def need(self, state: JobState) -> int:
        units = self.takes[state.job.job_class]
        if units != BY_SIZE:
            return units
        if state.job.size > self.servers:
            raise ValueError(
                f"a job of size {state.job.size} needs more than the {self.servers} units there are"
            )
        return max(math.ceil(state.job.size), 1)

    def abandon(self, ctx: pdes.Context, visit: int) -> None:
        super().abandon(ctx, visit)
        if len(self.takes) > 0:
            self.unsettle(ctx)  # The next in line may need fewer.

    def serve_line(self, ctx: pdes.Context) -> None:
        super().serve_line(ctx)
        while len(self.takes) > 0 and self.line.waiting > 0:
            units = self.need(self.stays[self.line.first(self.stays)])
            if units > len(self.pool.idle):
                return
            visit, last = self.dequeue(ctx), self.pool.take_idle()
            self.begin(ctx, last, visit, self.stays[visit])
            for _ in range(units - 1):
                index = self.pool.take_idle()
                self.next_unit[last] = index
                last = index
                self.pool.servers[index].visit = visit
                self.set_working(ctx, self.stays[visit]._replace(server=index), True)

    def set_working(self, ctx: pdes.Context, state: JobState, is_working: bool) -> None:
        super().set_working(ctx, state, is_working)
        while not is_working and state.server in self.next_unit:
            state = state._replace(server=self.next_unit.pop(state.server))
            super().set_working(ctx, state, False)
            self.vacate(ctx, state.server, NO_VISIT)
