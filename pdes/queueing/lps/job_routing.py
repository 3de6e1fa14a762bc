"""Sending a job on: at random or in turn, giving back the resources that it is done with.

A subclass calls `dispatch` with a visit number of its choosing, and hears `sent` when the job has
gone. That is at once, unless `blocking` or `polling` must first hear from another LP.
"""

from enum import IntEnum
from typing import NamedTuple

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.node import EXIT, SAME_CLASS, Entry, Node, Route
from pdes.queueing.spec.routing_rules import Cyclic

NO_PARENT = -1
_CYCLIC = Cyclic.code


@stored_as("Job", added=["seniority", "bound_for", "log_row"])
class Job(NamedTuple):
    born: float
    id: int
    job_class: int
    size: float
    held: int  # a bit for each resource and region
    parent: int  # the job that this is a task of
    seniority: float = 0.0  # orders jobs that were born together; lower goes first
    bound_for: int = 0  # at a region's entrance, the LP inside that it is going to
    log_row: int = 0  # among the rows of the arrival logs, from 1, if a station looks it up


class Claim(IntEnum):
    """What a station has been told of a job on its way there."""

    NONE = 0
    FORMER = 1  # as BOTH; only the checkpoints of release 0.1.0 have it
    BOTH = 2
    ANNOUNCED = 3  # it counts in the station's load
    RESERVED = 4  # it has a place


class Choice(NamedTuple):
    """The routes open to one class at one LP."""

    rule: int
    first: int
    last: int
    rota: int  # classes with the same routes take turns together


class Move(NamedTuple):
    """A job whose next stop is settled, and the resources that it gives back as it goes."""

    job: Job
    target: int
    entry: Entry
    releases: int


class Caller(NamedTuple):
    """A job that must wait its turn to come in, ask for room, or choose a station."""

    job: Job
    claim: Claim
    sender: int
    number: int  # the sender's own, of the visit or of the route that it asks about
    rule: int


@stored_as("Sender")
class Sender(Node):
    choices: pdes.Table[Choice]
    first_choice: int
    turns: pdes.Array[int]
    resources: pdes.Table[int]
    releases: int
    network_size: int
    created: int
    _class_sojourn: pdes.Array[pdes.Tally]

    def new_id(self, ctx: pdes.Context) -> int:
        self.created += 1
        return (self.created - 1) * self.network_size + ctx.id

    def new_job(self, ctx: pdes.Context, born: float, job_class: int, size: float) -> Job:
        return Job(born, self.new_id(ctx), job_class, size, 0, NO_PARENT, 0.0, 0, 0)

    @pdes.event
    def receive(self, ctx: pdes.Context, job: Job, claim: Claim) -> None:
        self.outstanding -= 1
        self.accept(ctx, job, claim)

    def accept(self, ctx: pdes.Context, job: Job, claim: Claim) -> None:
        """Admit a job, now or together with the others of this instant."""
        self.admit(ctx, job, claim)

    def admit(self, ctx: pdes.Context, job: Job, claim: Claim) -> None:
        raise ValueError("a source takes no jobs")

    def dispatch(self, ctx: pdes.Context, job: Job, visit: int) -> None:
        choice = self.choices[self.first_choice + job.job_class]
        if choice.rule == _CYCLIC:
            turn = choice.first + self.turns[choice.rota]
            self.turns[choice.rota] = turn + 1 - choice.first if turn < choice.last else 0
            route = self.routes.table[turn]
        else:
            route = self.routes.pick(choice.first, choice.last)
        self.follow(ctx, self.move_along(job, route), visit, Claim.NONE)

    def move_along(self, job: Job, route: Route) -> Move:
        if route.job_class != SAME_CLASS:
            job = job._replace(job_class=route.job_class)
        return Move(job, self.routes.target(route), route.entry, self.releases)

    def follow(self, ctx: pdes.Context, move: Move, visit: int, claim: Claim) -> None:
        self.deliver(ctx, move, claim)
        self.sent(ctx, visit)

    def deliver(self, ctx: pdes.Context, move: Move, claim: Claim) -> None:
        if move.target == EXIT:
            self.release(ctx, move.job, move.job.held)
            self.count_sojourn(ctx, move.job)
            return
        job = self.release(ctx, move.job, move.releases)
        self.outstanding += 1
        if move.entry == Entry.PLAIN:
            self.send_plain(ctx, move.target, job.born)
        else:
            self.send_whole(ctx, move.target, job, claim)

    def send_whole(self, ctx: pdes.Context, target: int, job: Job, claim: Claim) -> None:
        ctx.send(target, self.transit, Sender.receive, job, claim)

    def count_sojourn(self, ctx: pdes.Context, job: Job) -> None:
        self.sojourn.add(ctx.now - job.born)
        if len(self._class_sojourn) > 0:
            self._class_sojourn[job.job_class].add(ctx.now - job.born)

    def release(self, ctx: pdes.Context, job: Job, resources: int) -> Job:
        """Give back those of these resources that the job holds."""
        return job

    def can_wait(self) -> bool:
        """Say whether a job can stay here until there is room at its next stop."""
        return True

    def sent(self, ctx: pdes.Context, visit: int) -> None:
        """Hear that a job has gone."""

    def count_blocked(self, blocked: int) -> None:
        """Hear that the number of blocked jobs has changed."""
