"""What each kind of station does at each stage of an instant. `ties` explains the stages."""

from typing import ClassVar

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.fcfs import Fcfs, Waiting
from pdes.queueing.lps.job_routing import Claim, Job
from pdes.queueing.lps.multi_server import Served
from pdes.queueing.lps.node import SERVICE_ENDS, Stage
from pdes.queueing.lps.station import JobState, Patience, Station
from pdes.queueing.lps.ties import JOBS_PER_ORIGIN, Staged, StagedSender


@stored_as("StagedStation", added=["expiring", "is_unsettled", "has_instant_end"])
class StagedStation(StagedSender, Patience):
    ADMITS_AT: ClassVar[Stage] = Stage.ARRIVE

    expiring: pdes.PriorityQueue[int]  # visits whose patience runs out at this instant
    is_unsettled: bool  # whether a server has been freed or lost since `settle_servers`
    has_instant_end: bool  # whether that has started a service that takes no time

    def initial_job(self, ctx: pdes.Context, job_class: int) -> Job:
        return super().initial_job(ctx, job_class)._replace(seniority=self.visits - JOBS_PER_ORIGIN)

    @pdes.event
    def enter(self, ctx: pdes.Context) -> None:
        time = ctx.now
        while time == ctx.now:
            self.accept(ctx, self.new_job(ctx, ctx.now, self.feed_class, 1.0), Claim.NONE)
            time = self.next_outsider(ctx)
        ctx.schedule_at(time, Station.enter)

    def close_door(self, ctx: pdes.Context) -> None:
        self.wake(ctx, Stage.ARRIVE)

    def count_present(self, ctx: pdes.Context, job_class: int, change: float) -> None:
        self.clock.note_instant(ctx.now)
        super().count_present(ctx, job_class, change)

    def unsettle(self, ctx: pdes.Context) -> None:
        self.is_unsettled = True
        self.wake(ctx, Stage.ARRIVE)

    def settle_servers(self, ctx: pdes.Context) -> None:
        """Give the servers that have become free to the jobs that were waiting."""

    @pdes.event
    def renege(self, ctx: pdes.Context, visit: int) -> None:
        self.expiring.push(0.0, visit)
        self.wake(ctx, Stage.RENEGE)

    def run_stage(self, ctx: pdes.Context, stage: Stage) -> None:
        if stage == Stage.ARRIVE and self.is_unsettled:
            self.is_unsettled = self.has_instant_end = False
            self.settle_servers(ctx)
            if self.has_instant_end:
                self.wake(ctx, Stage.ARRIVE)  # That service ends before any job arrives.
                return
        super().run_stage(ctx, stage)
        if stage == Stage.START or (stage == Stage.ARRIVE and self.clock.starts_at_once):
            self.seat_newcomers(ctx)
        elif stage == Stage.ARRIVE:
            self.wake(ctx, Stage.START)
        while stage == Stage.RENEGE and len(self.expiring) > 0:
            self.abandon(ctx, self.expiring.pop())


@stored_as("StagedServers", added=["freed"])
class StagedServers(StagedStation, Served):
    freed: pdes.PriorityQueue[int]  # servers, by their order

    def free(self, ctx: pdes.Context, index: int) -> None:
        if self.is_stopping():  # There will be no later stage.
            self.find_work(ctx, index)
        else:
            self.freed.push(index, index)
            self.unsettle(ctx)

    def settle_servers(self, ctx: pdes.Context) -> None:
        while len(self.freed) > 0:
            self.find_work(ctx, self.freed.pop())

    def offer_idle(self, ctx: pdes.Context, visit: int, state: JobState) -> None:
        """Offer a job the servers that were idle before this instant, and preempt nobody."""
        super().offer(ctx, visit, state)

    def await_end(self, ctx: pdes.Context, visit: int, duration: float) -> pdes.Timer:
        self.has_instant_end = self.has_instant_end or duration == 0.0
        return super().await_end(ctx, visit, duration)


@stored_as("StagedFcfs", added=["births", "newcomers"])
class StagedFcfs(Staged, Fcfs):
    """The plain station, taking the same steps at the same stages as `StagedServers`."""

    births: pdes.PriorityQueue[float]  # of the jobs that have come, and are not yet let in
    newcomers: int  # at the end of the line, which have not yet been offered a server

    def next_outsider(self, ctx: pdes.Context) -> float:
        gap = self.laws.draw(self.feed, self.arrival_stream)
        return self.exact_time(ctx, ctx.now + gap * self.feed_scale)

    def await_outsider(self, ctx: pdes.Context) -> None:
        ctx.schedule_at(self.next_outsider(ctx), Fcfs.enter)

    @pdes.event
    def enter(self, ctx: pdes.Context) -> None:
        time = ctx.now
        while time == ctx.now:
            self.admit(ctx, ctx.now)
            time = self.next_outsider(ctx)
        ctx.schedule_at(time, Fcfs.enter)

    def admit(self, ctx: pdes.Context, born: float) -> None:
        self.births.push(born, born)
        self.wake(ctx, Stage.ARRIVE)

    def let_in(self, ctx: pdes.Context, born: float) -> None:
        self.meter.arrivals.add(1)
        work = self.exact_span(self.laws.draw(self.service, self.service_stream) / self.speed, 0.0)
        if self.busy + len(self.line) >= self.capacity:
            self.meter.dropped.add(1)
            return
        self.line.append(Waiting(born, ctx.now, work))
        self.newcomers += 1
        self.meter.count(ctx, self.busy + len(self.line))

    def serve(self, ctx: pdes.Context) -> bool:
        """Give free servers to the jobs in line. Say whether one of them will take no time."""
        meter, has_instant_end = self.meter, False
        while self.busy < self.servers and len(self.line) > self.newcomers:
            job = self.line.popleft()
            self.busy += 1
            meter.utilization.set(self.busy * meter.share)
            meter.wait.add(ctx.now - job.arrived)
            end = self.exact_time(ctx, ctx.now + job.work)
            ctx.schedule_at(end, Fcfs.depart, job.born, job.arrived, priority=SERVICE_ENDS)
            has_instant_end = has_instant_end or job.work == 0.0
        if meter.in_queue.value != len(self.line) - self.newcomers:
            meter.in_queue.set(len(self.line) - self.newcomers)
        return has_instant_end

    def run_stage(self, ctx: pdes.Context, stage: Stage) -> None:
        if stage == Stage.ARRIVE:
            if self.serve(ctx):
                self.wake(ctx, Stage.ARRIVE)
                return
            while len(self.births) > 0:
                self.let_in(ctx, self.births.pop())
        if stage == Stage.START or self.clock.starts_at_once:
            self.newcomers = 0
            self.serve(ctx)
        elif self.newcomers > 0:
            self.wake(ctx, Stage.START)

    @pdes.event
    def depart(self, ctx: pdes.Context, born: float, arrived: float) -> None:
        self.clock.note_instant(ctx.now)
        self.send_on(ctx, born)
        self.busy -= 1
        self.meter.depart(ctx.now - arrived)
        self.meter.utilization.set(self.busy * self.meter.share)
        self.meter.count(ctx, self.busy + len(self.line))
        if len(self.line) > 0:
            self.wake(ctx, Stage.ARRIVE)
