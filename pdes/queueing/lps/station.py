"""The general station's door and books: who gets in, who leaves, and what is measured.

What happens in between is a subclass's: it hears `take` for each job let in, calls `dispatch` when
the job's service is over, and calls `leave` when the job has gone.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.job_routing import NO_PARENT, Claim, Hindrance, Job, Sender
from pdes.queueing.lps.meter import ClassMeter, Meter

NO_SERVER = -1
NOT_YET = -1.0


class Treatment(NamedTuple):
    """How a station treats one class."""

    service: int
    speed: float
    patience: int
    rank: int  # 0 for the highest priority
    jobs: int
    # From this many jobs present on, the chances of baulking are these of `Variates.values`.
    baulk_from: int
    first_chance: int
    last_chance: int


class Stay(NamedTuple):
    """A job that is present."""

    job: Job
    arrived: float
    started: float
    work: float
    left: float
    rank: float
    server: int
    since: float  # when it last got a server
    timer: pdes.Timer  # the end of its patience, or of its time on the server


class Outcome(IntEnum):
    SERVED = 0
    DROPPED = 1
    BAULKED = 2
    RENEGED = 3


class Visit(NamedTuple):
    """The record of one visit. `started` is NaN and `server` is -1 where there was none."""

    job: int
    parent: int
    job_class: int
    size: float
    arrived: float
    started: float
    left: float
    server: int
    outcome: Outcome


class Request(NamedTuple):
    sender: int
    ticket: int


@stored_as("Station", added=["is_reference"])
class Station(Sender):
    meter: Meter
    classes: ClassMeter
    _baulked: pdes.Counter
    _reneged: pdes.Counter
    _abandoned: pdes.Tally  # the time that those who reneged had spent
    _blocked: pdes.Level

    treatments: pdes.Table[Treatment]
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

    stays: pdes.Map[int, Stay]
    requests: pdes.Queue[Request]
    tickets: int
    starts: int
    leavers: int
    # At the end: the jobs that tie up its servers, if nothing here can move by itself.
    stuck: int
    is_full: bool
    stranded: int  # jobs left when a run with no end ran out of events

    def start(self, ctx: pdes.Context) -> None:
        jobs = self.jobs
        for treatment in self.treatments:
            jobs += treatment.jobs
        if jobs > 0:
            ctx.schedule(0.0, Station.populate)
        if self.feed_scale > 0.0:
            self.await_outsider(ctx)

    def finish(self, ctx: pdes.Context) -> None:
        super().finish(ctx)
        self.meter.at_end = len(self.stays)
        self.stranded = len(self.stays) if ctx.until == math.inf else 0
        self.is_full = len(self.stays) >= self.capacity
        self.stuck = self.count_stuck(ctx) if self.expected == 0 else 0

    def hinder_own_servers(self, ctx: pdes.Context) -> None:
        for blocked in self.blocked.values():
            self.hindrances += 1
            ctx.record(Hindrance(ctx.id, blocked.target, True, blocked.since))

    def newborn(self, ctx: pdes.Context, born: float, job_class: int) -> Job:
        return Job(born, self.new_id(ctx), job_class, 1.0, 0, NO_PARENT)

    def await_outsider(self, ctx: pdes.Context) -> None:
        gap = self.laws.draw(self.feed, self.arrival_stream)
        ctx.schedule(gap * self.feed_scale, Station.enter)

    @pdes.event
    def populate(self, ctx: pdes.Context) -> None:
        for job_class in range(len(self.treatments)):
            for _ in range(self.jobs + self.treatments[job_class].jobs):
                job = self.newborn(ctx, ctx.now, job_class)
                self.let_in(ctx, job, self.greet(job))

    @pdes.event
    def enter(self, ctx: pdes.Context) -> None:
        self.await_outsider(ctx)
        self.admit(ctx, self.newborn(ctx, ctx.now, self.feed_class), Claim.NONE)

    @pdes.event
    def arrive(self, ctx: pdes.Context, born: float) -> None:
        self.outstanding -= 1
        self.admit(ctx, self.newborn(ctx, born, 0), Claim.NONE)

    @pdes.event
    def receive(self, ctx: pdes.Context, job: Job, claim: Claim) -> None:
        self.outstanding -= 1
        if claim != Claim.NONE:
            self.expected -= 1
        self.admit(ctx, job, claim)

    @pdes.event
    def ask(self, ctx: pdes.Context, sender: int, route: int) -> None:
        ctx.send(sender, 0.0, Sender.answer, route, len(self.stays) + self.expected)

    @pdes.event
    def request(self, ctx: pdes.Context, sender: int, ticket: int) -> None:
        self.requests.append(Request(sender, ticket))
        self.grant_room(ctx)

    def has_room(self) -> bool:
        return len(self.stays) + (self.expected if self.reserves else 0) < self.capacity

    def grant_room(self, ctx: pdes.Context) -> None:
        while len(self.requests) > 0 and self.has_room():
            request = self.requests.popleft()
            self.expected += 1
            ctx.send(request.sender, 0.0, Sender.grant, request.ticket)

    def greet(self, job: Job) -> float:
        """Count an arrival and draw its work, whether or not it gets in."""
        self.meter.arrivals.add(1)
        if self.classes.is_kept:
            self.classes._arrivals[job.job_class].add(1)
        treatment = self.treatments[job.job_class]
        work = self.laws.draw(treatment.service, self.service_stream)
        return self.scaled(work, job)

    def scaled(self, work: float, job: Job) -> float:
        work /= self.speed * self.treatments[job.job_class].speed
        return work * job.size if self.scale_by_size else work

    def admit(self, ctx: pdes.Context, job: Job, claim: Claim) -> None:
        if len(self.is_reference) > 0 and self.is_reference[job.job_class]:
            job = self.end_cycle(ctx, job)
        work = self.greet(job)
        if claim != Claim.GRANTED and not self.has_room():
            self.meter.dropped.add(1)
            if self.classes.is_kept:
                self.classes._dropped[job.job_class].add(1)
            self.turn_away(ctx, job, Outcome.DROPPED)
        elif self.baulks(self.treatments[job.job_class]):
            self._baulked.add(1)
            if self.classes.is_kept:
                self.classes._baulked[job.job_class].add(1)
            self.turn_away(ctx, job, Outcome.BAULKED)
        else:
            self.let_in(ctx, job, work)

    def end_cycle(self, ctx: pdes.Context, job: Job) -> Job:
        """Count a job as if it left the network and came in anew. A task is no job."""
        if job.parent != NO_PARENT:
            return job
        self.sojourn.add(ctx.now - job.born)
        if len(self._class_sojourn) > 0:
            self._class_sojourn[job.job_class].add(ctx.now - job.born)
        return job._replace(born=ctx.now)

    def baulks(self, treatment: Treatment) -> bool:
        excess = len(self.stays) - treatment.baulk_from
        if excess < 0:
            return False
        chance = self.laws.values[min(treatment.first_chance + excess, treatment.last_chance)]
        return self.baulking_stream.random() < chance

    def turn_away(self, ctx: pdes.Context, job: Job, outcome: Outcome) -> None:
        self.write_record(ctx, fresh_stay(job, ctx.now, 0.0), outcome)
        self.release(ctx, job, job.held)
        self.grant_room(ctx)

    def let_in(self, ctx: pdes.Context, job: Job, work: float) -> None:
        self.tickets += 1
        self.take(ctx, self.tickets, fresh_stay(job, ctx.now, work))
        self.meter.count(ctx, len(self.stays))
        if self.classes.is_kept:
            self.classes._in_station[job.job_class].add(1.0)

    def note_start(self, ctx: pdes.Context, stay: Stay) -> None:
        """Note that a job's service has begun for the first time."""
        self.meter.wait.add(ctx.now - stay.arrived)
        if self.classes.is_kept:
            self.classes._wait[stay.job.job_class].add(ctx.now - stay.arrived)
        self.starts += 1
        if self.starts == self.stop_at_start:
            ctx.stop()

    def leave(self, ctx: pdes.Context, ticket: int, outcome: Outcome) -> Stay:
        stay = self.stays.pop(ticket)
        self.meter.count(ctx, len(self.stays))
        if self.classes.is_kept:
            self.classes._in_station[stay.job.job_class].add(-1.0)
        if outcome == Outcome.RENEGED:
            self._reneged.add(1)
            if self.classes.is_kept:
                self.classes._reneged[stay.job.job_class].add(1)
            self._abandoned.add(ctx.now - stay.arrived)
            self.release(ctx, stay.job, stay.job.held)
        else:
            self.meter.depart(ctx.now - stay.arrived)
            if self.classes.is_kept:
                self.classes.depart(stay.job.job_class, ctx.now - stay.arrived)
            self.leavers += 1
            if self.leavers == self.stop_at_departure:
                ctx.stop()
        self.write_record(ctx, stay, outcome)
        self.grant_room(ctx)
        return stay

    def write_record(self, ctx: pdes.Context, stay: Stay, outcome: Outcome) -> None:
        if self.keeps_records:
            job = stay.job
            started = math.nan if stay.started == NOT_YET else stay.started
            ctx.record(
                Visit(
                    job.id,
                    job.parent,
                    job.job_class,
                    job.size,
                    stay.arrived,
                    started,
                    ctx.now,
                    stay.server,
                    outcome,
                )
            )

    def count_blocked(self) -> None:
        self._blocked.set(len(self.blocked))

    def take(self, ctx: pdes.Context, ticket: int, stay: Stay) -> None:
        """Put a job that was let in into `stays`, and see to its service."""
        raise NotImplementedError

    def count_stuck(self, ctx: pdes.Context) -> int:
        """Record what the station waits on, and return the value of `stuck`."""
        raise NotImplementedError


def fresh_stay(job: Job, now: float, work: float) -> Stay:
    return Stay(job, now, NOT_YET, work, work, 0.0, NO_SERVER, now, pdes.Timer())
