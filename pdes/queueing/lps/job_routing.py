"""Sending a job on, where that may depend on another LP's state.

No LP can read another, so each such rule is an exchange of events that take no time:

    blocking        request -> grant, once there is room -> the job
    shortest queue  ask -> answer, with every candidate -> announce -> the job
    a resource      give_back, from wherever the job releases it

A subclass calls `dispatch` with a ticket of its choosing, and hears `sent` when the job has gone.
"""

from enum import IntEnum
from typing import ClassVar, NamedTuple

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.node import EXIT, SAME_CLASS, Entry, Node, Route

NO_PARENT = -1


class Job(NamedTuple):
    born: float
    id: int
    job_class: int
    size: float
    held: int  # a bit for each resource
    parent: int  # the job that this is a task of


class Claim(IntEnum):
    """What a station has been told of a job on its way there."""

    NONE = 0
    ANNOUNCED = 1
    GRANTED = 2


class Rule(IntEnum):
    RANDOM = 0
    CYCLIC = 1
    SHORTEST_QUEUE = 2


class Choice(NamedTuple):
    """The routes open to one class at one LP."""

    rule: Rule
    first: int
    last: int
    rota: int  # classes with the same routes take turns together


class Undecided(NamedTuple):
    job: Job
    ticket: int


class Blocked(NamedTuple):
    job: Job
    target: int
    since: float


class Hindrance(NamedTuple):
    """At the end of a run: one server or unit of `station` waits on the LP `on`.

    Either may instead be a job that waits for its tasks at a join, given as -1 - its id.
    """

    station: int
    on: int
    for_room: bool
    since: float


class Poll(pdes.Part):
    """The search for the shortest queue. One job is decided at a time, so each sees the last."""

    undecided: pdes.Queue[Undecided]
    unanswered: int
    shortest: int
    route: int
    ties: int

    def hear(self, route: int, length: int, stream: pdes.Stream) -> None:
        self.unanswered -= 1
        if self.ties == 0 or length < self.shortest:
            self.shortest, self.route, self.ties = length, route, 1
        elif length == self.shortest:
            self.ties += 1
            if stream.integers(0, self.ties) == 0:
                self.route = route


@stored_as("Sender")
class Sender(Node):
    CAN_WAIT: ClassVar[bool] = True

    choices: pdes.Table[Choice]
    first_choice: int
    turns: pdes.Array[int]
    poll: Poll
    blocked: pdes.Map[int, Blocked]
    expected: int  # jobs on their way here with a claim
    resources: pdes.Table[int]
    releases: int
    network_size: int
    created: int
    _class_sojourn: pdes.Array[pdes.Tally]
    hindrances: int  # records of a server or a unit that waits on an LP

    def finish(self, ctx: pdes.Context) -> None:
        for blocked in self.blocked.values():
            self.hinder_resources(ctx, blocked.job, blocked.target, True, blocked.since)

    def hinder_resources(
        self, ctx: pdes.Context, job: Job, on: int, for_room: bool, since: float
    ) -> None:
        for bit in range(len(self.resources)):
            if job.held >> bit & 1:
                self.hindrances += 1 if on >= 0 else 0
                ctx.record(Hindrance(self.resources[bit], on, for_room, since))
        if job.parent != NO_PARENT and len(self.resources) > 0:
            ctx.record(Hindrance(-1 - job.parent, on, for_room, since))

    def new_id(self, ctx: pdes.Context) -> int:
        self.created += 1
        return (self.created - 1) * self.network_size + ctx.id

    def dispatch(self, ctx: pdes.Context, job: Job, ticket: int) -> None:
        choice = self.choices[self.first_choice + job.job_class]
        if choice.rule == Rule.SHORTEST_QUEUE:
            self.poll.undecided.append(Undecided(job, ticket))
            if len(self.poll.undecided) == 1:
                self.ask_candidates(ctx)
            return
        if choice.rule == Rule.CYCLIC:
            turn = choice.first + self.turns[choice.rota]
            self.turns[choice.rota] = turn + 1 - choice.first if turn < choice.last else 0
            route = self.routes.table[turn]
        else:
            route = self.routes.pick(choice.first, choice.last)
        self.follow(ctx, job, ticket, route, Claim.NONE)

    def follow(self, ctx: pdes.Context, job: Job, ticket: int, route: Route, claim: Claim) -> None:
        if route.job_class != SAME_CLASS:
            job = job._replace(job_class=route.job_class)
        target = self.routes.target(route)
        if self.CAN_WAIT and route.entry == Entry.RESERVED:
            if target != ctx.id:
                self.blocked[ticket] = Blocked(job, target, ctx.now)
                self.count_blocked()
                ctx.send(target, 0.0, Sender.request, ctx.id, ticket)
                return
            self.expected += 1
            claim = Claim.GRANTED
        if claim == Claim.ANNOUNCED:
            ctx.send(target, 0.0, Sender.announce)
        self.deliver(ctx, job, target, route.entry, claim)
        self.sent(ctx, ticket)

    def deliver(self, ctx: pdes.Context, job: Job, target: int, entry: Entry, claim: Claim) -> None:
        job = self.release(ctx, job, job.held if target == EXIT else self.releases)
        if target == EXIT:
            self.sojourn.add(ctx.now - job.born)
            if len(self._class_sojourn) > 0:
                self._class_sojourn[job.job_class].add(ctx.now - job.born)
            return
        self.outstanding += 1
        if entry == Entry.PLAIN:
            ctx.send(target, self.transit, Node.arrive, job.born)
        else:
            ctx.send(target, self.transit, Sender.receive, job, claim)

    def release(self, ctx: pdes.Context, job: Job, resources: int) -> Job:
        """Give back those of these resources that the job holds."""
        returned = job.held & resources
        if returned == 0:
            return job
        for bit in range(len(self.resources)):
            if returned >> bit & 1:
                ctx.send(self.resources[bit], 0.0, Sender.give_back, job.id)
        return job._replace(held=job.held - returned)

    def ask_candidates(self, ctx: pdes.Context) -> None:
        choice = self.choices[self.first_choice + self.poll.undecided[0].job.job_class]
        self.poll.unanswered, self.poll.ties = choice.last - choice.first + 1, 0
        for route in range(choice.first, choice.last + 1):
            ctx.send(self.routes.table[route].target, 0.0, Sender.ask, ctx.id, route)

    @pdes.event
    def answer(self, ctx: pdes.Context, route: int, length: int) -> None:
        poll = self.poll
        poll.hear(route, length, self.routes.routing_stream)
        if poll.unanswered == 0:
            decided = poll.undecided.popleft()
            shortest = self.routes.table[poll.route]
            self.follow(ctx, decided.job, decided.ticket, shortest, Claim.ANNOUNCED)
            if len(poll.undecided) > 0:
                self.ask_candidates(ctx)

    @pdes.event
    def grant(self, ctx: pdes.Context, ticket: int) -> None:
        blocked = self.blocked.pop(ticket)
        self.count_blocked()
        self.deliver(ctx, blocked.job, blocked.target, Entry.WHOLE, Claim.GRANTED)
        self.sent(ctx, ticket)

    @pdes.event
    def announce(self, ctx: pdes.Context) -> None:
        self.expected += 1

    def sent(self, ctx: pdes.Context, ticket: int) -> None:
        """Hear that a job has gone."""

    def count_blocked(self) -> None:
        """Hear that the number of blocked jobs has changed."""

    @pdes.event
    def receive(self, ctx: pdes.Context, job: Job, claim: Claim) -> None:
        raise ValueError("a source takes no jobs")

    @pdes.event
    def request(self, ctx: pdes.Context, sender: int, ticket: int) -> None:
        raise ValueError("only a station has room to grant")

    @pdes.event
    def ask(self, ctx: pdes.Context, sender: int, route: int) -> None:
        raise ValueError("only a station has a queue")

    @pdes.event
    def give_back(self, ctx: pdes.Context, job: int) -> None:
        raise ValueError("only a resource has units")
