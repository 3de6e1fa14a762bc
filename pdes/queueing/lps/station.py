"""The general station's door and books: who gets in, who leaves, and what is measured.

What happens in between is a subclass's: it hears `take` for each job let in, calls `dispatch` when
the job's service is over, and calls `leave` when the job has gone.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.job_routing import NO_PARENT, Claim, Job, Sender
from pdes.queueing.lps.meter import ClassMeter, Meter
from pdes.queueing.lps.node import PATIENCE_ENDS
from pdes.queueing.lps.variates import NO_DISTRIBUTION

NO_SERVER = -1
NOT_YET = -1.0
# Each field that can end a run, and the one that counts up to it.
STOP_COUNTERS = {"stop_at_start": "starts", "stop_at_departure": "leavers"}


class ClassParams(NamedTuple):
    """How a station treats one class."""

    service: int
    speed: float
    patience: int
    class_order: int  # 0 for the highest priority
    jobs: int
    # From this many jobs present on, the probabilities of baulking are these of `Variates.values`.
    baulk_from: int
    first_probability: int
    last_probability: int


@stored_as("Stay", renamed={"sort_key": "rank"})
class JobState(NamedTuple):
    """A job that is present."""

    job: Job
    arrived: float
    started: float
    work: float
    left: float
    sort_key: float
    server: int
    since: float  # when it last got a server
    timer: pdes.Timer  # the end of its patience, or of its time on the server


class Outcome(IntEnum):
    SERVED = 0
    DROPPED = 1
    BAULKED = 2
    RENEGED = 3
    UNFINISHED = 4


class Visit(NamedTuple):
    """The record of one visit. A time that never came is NaN, and `server` is -1 for none."""

    job: int
    parent: int
    job_class: int
    size: float
    arrived: float
    started: float
    left: float
    server: int
    outcome: Outcome


@stored_as(
    "Station", added=["is_reference"], renamed={"class_params": "treatments", "visits": "tickets"}
)
class Station(Sender):
    meter: Meter
    classes: ClassMeter
    _baulked: pdes.Counter
    _reneged: pdes.Counter
    _abandoned: pdes.Tally  # the time that those who reneged had spent
    _blocked: pdes.Level

    class_params: pdes.Table[ClassParams]
    is_reference: pdes.Table[bool]  # for each class, or empty: whether a cycle ends here
    servers: int
    capacity: int
    reserves: bool
    speed: float
    scale_by_size: bool
    keeps_records: bool
    jobs: int
    feed: int
    feed_scale: float
    feed_class: int
    stop_at_start: int
    stop_at_departure: int
    arrival_stream: pdes.Stream
    service_stream: pdes.Stream
    baulking_stream: pdes.Stream

    stays: pdes.Map[int, JobState]  # by the number of the visit
    visits: int
    starts: int
    leavers: int
    stranded: int  # jobs left when a run with no end ran out of events

    def start(self, ctx: pdes.Context) -> None:
        jobs = self.jobs
        for job_class in range(len(self.class_params)):
            jobs += self.class_params[job_class].jobs
        if jobs > 0:
            ctx.schedule(0.0, Station.populate)
        if self.feed_scale > 0.0:
            ctx.schedule_at(self.next_outsider(ctx), Station.enter)

    def finish(self, ctx: pdes.Context) -> None:
        self.meter.at_end = len(self.stays)
        self.stranded = len(self.stays) if ctx.until == math.inf else 0

    def next_outsider(self, ctx: pdes.Context) -> float:
        gap = self.laws.draw(self.feed, self.arrival_stream)
        return self.exact_time(ctx, ctx.now + gap * self.feed_scale)

    @pdes.event
    def populate(self, ctx: pdes.Context) -> None:
        for job_class in range(len(self.class_params)):
            for _ in range(self.jobs + self.class_params[job_class].jobs):
                job = self.initial_job(ctx, job_class)
                self.let_in(ctx, job, self.greet(job), True)
        self.close_door(ctx)

    def initial_job(self, ctx: pdes.Context, job_class: int) -> Job:
        return self.new_job(ctx, ctx.now, job_class, 1.0)

    @pdes.event
    def enter(self, ctx: pdes.Context) -> None:
        ctx.schedule_at(self.next_outsider(ctx), Station.enter)
        self.accept(ctx, self.new_job(ctx, ctx.now, self.feed_class, 1.0), Claim.NONE)

    @pdes.event
    def arrive(self, ctx: pdes.Context, born: float) -> None:
        self.receive(ctx, self.new_job(ctx, born, 0, 1.0), Claim.NONE)

    def greet(self, job: Job) -> float:
        """Count an arrival and draw its work, whether or not it gets in."""
        self.meter.arrivals.add(1)
        if self.classes.is_kept:
            self.classes._arrivals[job.job_class].add(1)
        service = self.class_params[job.job_class].service
        work = self.laws.draw_for(job.log_row, service, self.service_stream)
        return self.scaled(work, job)

    def scaled(self, work: float, job: Job) -> float:
        work /= self.speed * self.class_params[job.job_class].speed
        return self.exact_span(work * job.size if self.scale_by_size else work, 0.0)

    def admit(self, ctx: pdes.Context, job: Job, claim: Claim) -> None:
        if len(self.is_reference) > 0 and self.is_reference[job.job_class]:
            job = self.end_cycle(ctx, job)
        work = self.greet(job)
        if not self.has_room_for(claim):
            self.meter.dropped.add(1)
            if self.classes.is_kept:
                self.classes._dropped[job.job_class].add(1)
            self.turn_away(ctx, fresh_state(job, ctx.now, work), Outcome.DROPPED)
        elif self.baulks(self.class_params[job.job_class]):
            self._baulked.add(1)
            if self.classes.is_kept:
                self.classes._baulked[job.job_class].add(1)
            self.turn_away(ctx, fresh_state(job, ctx.now, work), Outcome.BAULKED)
        else:
            self.let_in(ctx, job, work, self.STAGED)

    def end_cycle(self, ctx: pdes.Context, job: Job) -> Job:
        """Count a job as if it left the network and came in anew. A task is no job."""
        if job.parent != NO_PARENT:
            return job
        self.count_sojourn(ctx, job)
        return job._replace(born=ctx.now)

    def has_room_for(self, claim: Claim) -> bool:
        return len(self.stays) < self.capacity

    def baulks(self, params: ClassParams) -> bool:
        excess = len(self.stays) - params.baulk_from
        if excess < 0:
            return False
        position = min(params.first_probability + excess, params.last_probability)
        return self.baulking_stream.random() < self.laws.values[position]

    def turn_away(self, ctx: pdes.Context, state: JobState, outcome: Outcome) -> None:
        self.lose(ctx, state.job, outcome)
        self.write_record(ctx, state, ctx.now, outcome)
        self.offer_room(ctx)

    def lose(self, ctx: pdes.Context, job: Job, outcome: Outcome) -> None:
        """See to a job that goes without its service."""
        self.release(ctx, job, job.held)

    def let_in(self, ctx: pdes.Context, job: Job, work: float, with_others: bool) -> None:
        self.visits += 1
        self.take(ctx, self.visits, fresh_state(job, ctx.now, work), with_others)
        self.count_present(ctx, job.job_class, 1.0)

    def count_present(self, ctx: pdes.Context, job_class: int, change: float) -> None:
        self.meter.count(ctx, len(self.stays))
        if self.classes.is_kept:
            self.classes._in_station[job_class].add(change)

    def count_busy(self, ctx: pdes.Context, servers: int) -> None:
        self.meter.utilization.set(servers * self.meter.share)

    def note_start(self, ctx: pdes.Context, state: JobState) -> None:
        """Note that a job's service has begun for the first time."""
        if self.starts == self.stop_at_start > 0:  # It began together with the last that counts.
            return
        self.meter.wait.add(ctx.now - state.arrived)
        if self.classes.is_kept:
            self.classes._wait[state.job.job_class].add(ctx.now - state.arrived)
        self.starts += 1
        if self.starts == self.stop_at_start:
            ctx.stop()

    def is_stopping(self) -> bool:
        """Say whether the run ends with the departure that has just been."""
        return self.leavers == self.stop_at_departure > 0

    def leave(self, ctx: pdes.Context, visit: int, outcome: Outcome) -> JobState:
        state = self.stays.pop(visit)
        job_class = state.job.job_class
        self.count_present(ctx, job_class, -1.0)
        if outcome == Outcome.RENEGED:
            self._reneged.add(1)
            if self.classes.is_kept:
                self.classes._reneged[job_class].add(1)
            self._abandoned.add(ctx.now - state.arrived)
            self.turn_away(ctx, state, outcome)
            return state
        self.meter.depart(ctx.now - state.arrived)
        if self.classes.is_kept:
            self.classes.depart(job_class, ctx.now - state.arrived)
        self.leavers += 1
        if self.leavers == self.stop_at_departure:
            ctx.stop()
        self.write_record(ctx, state, ctx.now, outcome)
        self.offer_room(ctx)
        return state

    def write_record(
        self, ctx: pdes.Context, state: JobState, left: float, outcome: Outcome
    ) -> None:
        if self.keeps_records:
            job = state.job
            started = math.nan if state.started == NOT_YET else state.started
            ctx.record(
                Visit(
                    job.id,
                    job.parent,
                    job.job_class,
                    job.size,
                    state.arrived,
                    started,
                    left,
                    state.server,
                    outcome,
                )
            )

    def count_blocked(self, blocked: int) -> None:
        self._blocked.set(blocked)

    def servers_up(self) -> int:
        """Return how many servers are on duty and not broken."""
        return self.servers

    def offer_room(self, ctx: pdes.Context) -> None:
        """Hear that there may be room for a job that is blocked elsewhere."""

    def take(self, ctx: pdes.Context, visit: int, state: JobState, with_others: bool) -> None:
        """Put a job into `stays`. If it comes `with_others`, it gets no server before they have."""
        raise NotImplementedError

    def close_door(self, ctx: pdes.Context) -> None:
        """Hear that the jobs which came together are all in."""
        self.seat_newcomers(ctx)

    def seat_newcomers(self, ctx: pdes.Context) -> None:
        """Give servers to the jobs that came together."""


# An event's kind holds the stored name of its class, and `renege` was first `Served`'s.
@stored_as("Served", added=["patience_stream"])
class Patience(Station):
    """A station that jobs may give up on."""

    patience_stream: pdes.Stream

    def with_patience(self, ctx: pdes.Context, visit: int, state: JobState) -> JobState:
        patience = self.class_params[state.job.job_class].patience
        if patience == NO_DISTRIBUTION:
            return state
        span = self.laws.draw_for(state.job.log_row, patience, self.patience_stream)
        time = self.exact_time(ctx, ctx.now + span)
        timer = ctx.schedule_at(time, Patience.renege, visit, priority=PATIENCE_ENDS)
        return state._replace(timer=timer)

    @pdes.event
    def renege(self, ctx: pdes.Context, visit: int) -> None:
        self.abandon(ctx, visit)

    def abandon(self, ctx: pdes.Context, visit: int) -> None:
        """Let a job leave whose patience has run out, unless that is now too late."""
        raise NotImplementedError


class UnfinishedRecords(Station):
    def finish(self, ctx: pdes.Context) -> None:
        super().finish(ctx)
        for visit in self.stays:
            self.write_record(ctx, self.stays[visit], math.nan, Outcome.UNFINISHED)


def fresh_state(job: Job, now: float, work: float) -> JobState:
    return JobState(job, now, NOT_YET, work, work, 0.0, NO_SERVER, now, pdes.Timer())
