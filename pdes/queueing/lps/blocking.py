"""Waiting for room at the next station.

No LP can read another, so this is an exchange of events that take no time: a request, a grant once
there is room, and then the job.
"""

from typing import NamedTuple

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.job_routing import Caller, Claim, Job, Move, Sender
from pdes.queueing.lps.node import Entry, Stage
from pdes.queueing.lps.source import Source
from pdes.queueing.lps.staged_stations import StagedStation
from pdes.queueing.lps.station import Station
from pdes.queueing.lps.ties import Inbox


@stored_as("Blocked", added=["releases"])
class Blocked(NamedTuple):
    job: Job
    target: int
    since: float
    releases: int = 0  # besides the LP's own


@stored_as("Request", added=["claim"], renamed={"visit": "ticket"})
class Request(NamedTuple):
    sender: int
    visit: int
    claim: Claim = Claim.BOTH


class Blocking(Sender):
    blocked: pdes.Map[int, Blocked]

    def follow(self, ctx: pdes.Context, move: Move, visit: int, claim: Claim) -> None:
        if move.entry == Entry.RESERVED and self.can_wait():
            claim = Claim.RESERVED if claim == Claim.NONE else Claim.BOTH
            if move.target != ctx.id:
                self.blocked[visit] = Blocked(move.job, move.target, ctx.now, move.releases)
                self.count_blocked(len(self.blocked))
                ctx.send(move.target, 0.0, Reserving.request, move.job, claim, ctx.id, visit)
                return
            self.count_claim(claim, 1)  # A job that comes straight back keeps its place.
        elif claim == Claim.ANNOUNCED:
            ctx.send(move.target, 0.0, Reserving.announce)
        super().follow(ctx, move, visit, claim)

    @pdes.event
    def grant(self, ctx: pdes.Context, visit: int, claim: Claim) -> None:
        blocked = self.blocked.pop(visit)
        self.count_blocked(len(self.blocked))
        move = Move(blocked.job, blocked.target, Entry.WHOLE, blocked.releases | self.releases)
        super().follow(ctx, move, visit, claim)

    def count_claim(self, claim: Claim, change: int) -> None:
        """Count a job that is on its way to this LP."""


@stored_as("Reserving", added=["announced", "reserved"])
class Reserving(Blocking, Station):
    requests: pdes.Queue[Request]
    # Jobs on their way here, by their claim.
    expected: int
    announced: int
    reserved: int

    def count_claim(self, claim: Claim, change: int) -> None:
        if claim == Claim.ANNOUNCED:
            self.announced += change
        elif claim == Claim.RESERVED:
            self.reserved += change
        elif claim != Claim.NONE:
            self.expected += change

    def admit(self, ctx: pdes.Context, job: Job, claim: Claim) -> None:
        self.count_claim(claim, -1)
        super().admit(ctx, job, claim)

    def has_room_for(self, claim: Claim) -> bool:
        if claim == Claim.RESERVED or claim == Claim.BOTH:
            return True
        promised = self.expected + self.reserved if self.reserves else 0
        return len(self.stays) + promised < self.capacity

    @pdes.event
    def announce(self, ctx: pdes.Context) -> None:
        self.announced += 1

    @pdes.event
    def request(self, ctx: pdes.Context, job: Job, claim: Claim, sender: int, visit: int) -> None:
        self.requests.append(Request(sender, visit, claim))
        self.grant_room(ctx)

    def offer_room(self, ctx: pdes.Context) -> None:
        self.grant_room(ctx)

    def grant_room(self, ctx: pdes.Context) -> None:
        while len(self.requests) > 0 and self.has_room_for(Claim.NONE):
            request = self.requests.popleft()
            self.count_claim(request.claim, 1)
            ctx.send(request.sender, 0.0, Blocking.grant, request.visit, request.claim)


@stored_as("StagedReserving", added=["new_requests"])
class StagedReserving(Reserving, StagedStation):
    """Jobs that block at one instant are put in order, oldest first, before any gets room."""

    new_requests: Inbox

    @pdes.event
    def request(self, ctx: pdes.Context, job: Job, claim: Claim, sender: int, visit: int) -> None:
        self.new_requests.add(Caller(job, claim, sender, visit, 0))
        self.wake(ctx, Stage.MOVE)

    def offer_room(self, ctx: pdes.Context) -> None:
        if len(self.requests) > 0:
            self.wake(ctx, Stage.MOVE)

    def run_stage(self, ctx: pdes.Context, stage: Stage) -> None:
        if stage == Stage.MOVE:
            while self.new_requests.count > 0:
                caller = self.new_requests.pop()
                self.requests.append(Request(caller.sender, caller.number, caller.claim))
            self.grant_room(ctx)
        super().run_stage(ctx, stage)


class HeldSource(Blocking, Source):
    """A source whose jobs wait for room, and which may make no more until they have gone."""

    waits: bool
    pauses: bool
    unsent: int
    _blocked: pdes.Level

    def can_wait(self) -> bool:
        return self.waits

    def count_blocked(self, blocked: int) -> None:
        self._blocked.set(blocked)

    @pdes.event
    def emit(self, ctx: pdes.Context) -> None:
        if not self.pauses:
            super().emit(ctx)
            return
        self.unsent += 1  # So that the pause lasts until the whole batch is made.
        self.make_jobs(ctx)
        self.sent(ctx, 0)

    def dispatch(self, ctx: pdes.Context, job: Job, visit: int) -> None:
        self.unsent += 1
        super().dispatch(ctx, job, job.id)

    def sent(self, ctx: pdes.Context, visit: int) -> None:
        self.unsent -= 1
        if self.pauses and self.unsent == 0:
            while len(self.rates.steps) > 0 and self.rates.ends() <= ctx.now:
                self.rates.advance()
            self.await_next(ctx, ctx.now, False)
