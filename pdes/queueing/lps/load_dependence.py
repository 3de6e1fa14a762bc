"""Service whose speed depends on the number of jobs present."""

import pdes
from pdes.queueing.lps.multi_server import Served
from pdes.queueing.lps.processor_sharing import Shared
from pdes.queueing.lps.station import NO_SERVER, Station


class LoadDependence(Station):
    speed_by_jobs: pdes.Table[float]  # or empty
    factor: float = 1.0

    def count_present(self, ctx: pdes.Context, job_class: int, change: float) -> None:
        super().count_present(ctx, job_class, change)
        jobs = min(len(self.stays), len(self.speed_by_jobs))
        if jobs > 0 and self.speed_by_jobs[jobs - 1] != self.factor:
            self.change_speed(ctx, self.speed_by_jobs[jobs - 1])

    def change_speed(self, ctx: pdes.Context, factor: float) -> None:
        raise NotImplementedError


class LoadDependentServers(LoadDependence, Served):
    # In the order of their timers, so that services still end in the order in which they began.
    under_way: pdes.PriorityQueue[int]

    def speed_of(self, index: int) -> float:
        return super().speed_of(index) * self.factor

    def change_speed(self, ctx: pdes.Context, factor: float) -> None:
        if self.pool.is_endless:
            for visit in self.stays:
                self.note_under_way(ctx, visit)
        else:
            for index in range(self.servers):
                self.note_under_way(ctx, self.pool.servers[index].visit)
        while len(self.under_way) > 0:
            self.reschedule(ctx, self.under_way.pop(), factor)
        self.factor = factor

    def note_under_way(self, ctx: pdes.Context, visit: int) -> None:
        if self.is_in_mid_service(ctx, visit) and self.stays[visit].server != NO_SERVER:
            self.under_way.push(self.stays[visit].timer.ticket, visit)

    def reschedule(self, ctx: pdes.Context, visit: int, factor: float) -> None:
        state = self.stays[visit]
        left, speed = self.work_left(ctx, state), super().speed_of(state.server) * factor
        ctx.cancel(state.timer)
        # As if it had had the new speed all along, since `since` must stay as it is.
        at_since = left + (ctx.now - state.since) * speed
        timer = self.await_end(ctx, visit, left / speed)
        self.stays[visit] = state._replace(left=at_since, timer=timer)


class LoadDependentSharing(LoadDependence, Shared):
    def pace(self) -> float:
        return self.factor

    def change_speed(self, ctx: pdes.Context, factor: float) -> None:
        self.advance(ctx)
        self.factor = factor
        self.reshare(ctx)
