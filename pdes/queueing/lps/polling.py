"""Routing by the load of other stations.

The sender asks every candidate for its cost under the rule, and sends the job to the cheapest. One
job is decided at a time and announced to its station, so that each decision sees the last.
"""

from typing import NamedTuple

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.blocking import Blocking, Reserving
from pdes.queueing.lps.branching import by_code
from pdes.queueing.lps.job_routing import Caller, Claim, Job
from pdes.queueing.lps.node import SAME_CLASS, Stage
from pdes.queueing.lps.staged_stations import StagedStation
from pdes.queueing.lps.station import JobState, Outcome
from pdes.queueing.lps.ties import tie_key
from pdes.queueing.spec.routing_rules import ROUTING_RULES, CostRule, Load
from pdes.queueing.spec.validators import MAX_SERVERS

_RULES = [rule for rule in ROUTING_RULES.values() if issubclass(rule, CostRule)]
_cost = by_code({rule.code: rule.cost for rule in _RULES})
# A bit for each rule's code.
_POLLS = sum(1 << rule.code for rule in _RULES)
_SKIPS = sum(1 << rule.code for rule in _RULES if rule.skips_unavailable)
_CLOSED, _FULL = 1, 2
_SAME_COST = 1e-12


class Poll(pdes.Part):
    """The search for the cheapest station. Each of several that tie is as likely to be kept."""

    choosing: pdes.Queue[Caller]
    unanswered: int
    must_repeat: bool
    handicap: int
    cost: float
    route: int
    ties: int

    def hear(self, route: int, handicap: int, cost: float, stream: pdes.Stream) -> None:
        self.unanswered -= 1
        is_equal = cost == self.cost or abs(cost - self.cost) < _SAME_COST * abs(cost)
        if self.ties > 0 and handicap == self.handicap and is_equal:
            self.ties += 1
            if stream.integers(0, self.ties) == 0:
                self.route = route
        elif self.ties == 0 or (
            cost < self.cost if handicap == self.handicap else handicap < self.handicap
        ):
            self.handicap, self.cost, self.route, self.ties = handicap, cost, route, 1


@stored_as("Polling", added=["poll"])
class Polling(Blocking):
    poll: Poll

    def dispatch(self, ctx: pdes.Context, job: Job, visit: int) -> None:
        if _POLLS >> self.choices[self.first_choice + job.job_class].rule & 1 == 0:
            super().dispatch(ctx, job, visit)
            return
        self.poll.choosing.append(Caller(job, Claim.NONE, ctx.id, visit, 0))
        if len(self.poll.choosing) == 1:
            self.ask_candidates(ctx)

    def ask_candidates(self, ctx: pdes.Context) -> None:
        poll, job = self.poll, self.poll.choosing[0].job
        choice = self.choices[self.first_choice + job.job_class]
        poll.unanswered, poll.ties, poll.must_repeat = choice.last - choice.first + 1, 0, False
        for number in range(choice.first, choice.last + 1):
            route = self.routes.table[number]
            job_class = job.job_class if route.job_class == SAME_CLASS else route.job_class
            question = Caller(job, Claim.NONE, ctx.id, number, choice.rule)
            ctx.send(route.target, 0.0, Polled.ask, question, job_class)

    @pdes.event
    def answer(
        self, ctx: pdes.Context, route: int, handicap: int, cost: float, is_final: bool
    ) -> None:
        poll = self.poll
        poll.hear(route, handicap, cost, self.routes.routing_stream)
        poll.must_repeat = poll.must_repeat or not is_final
        if poll.unanswered > 0:
            return
        if not poll.must_repeat:
            decided = poll.choosing.popleft()
            move = self.move_along(decided.job, self.routes.table[poll.route])
            self.follow(ctx, move, decided.number, Claim.ANNOUNCED)
        if len(poll.choosing) > 0:
            self.ask_candidates(ctx)


@stored_as("Polled", added=["mean_work"])
class Polled(Polling, Reserving):
    mean_work: pdes.Table[float]  # for each class, or empty if no rule needs it

    @pdes.event
    def ask(self, ctx: pdes.Context, question: Caller, job_class: int) -> None:
        self.reply(ctx, question, job_class, True)

    def reply(self, ctx: pdes.Context, question: Caller, job_class: int, is_final: bool) -> None:
        # Jobs that are choosing where to go are as good as gone, but for the one that asks.
        leaving = len(self.poll.choosing) - (1 if question.sender == ctx.id else 0)
        jobs = len(self.stays) - leaving + self.expected + self.announced
        servers, handicap = self.servers, 0
        if _SKIPS >> question.rule & 1:
            servers = self.servers_up()
            is_full = jobs + self.reserved >= self.capacity
            handicap = (_FULL if is_full else 0) + (_CLOSED if servers == 0 else 0)
        cost = _cost(question.rule, self.load(ctx, jobs, float(servers), job_class))
        ctx.send(question.sender, 0.0, Polling.answer, question.number, handicap, cost, is_final)

    def load(self, ctx: pdes.Context, jobs: int, servers: float, job_class: int) -> Load:
        mean = self.mean_work[job_class] / self.speed if len(self.mean_work) > 0 else 0.0
        return Load(jobs, servers, mean, 0.0, 0.0, 0.0)


@stored_as("StagedPolled", added=["questions", "asked_classes"])
class StagedPolled(Polled, StagedStation):
    """Of several senders that ask at one instant, all but that of the oldest job must ask again."""

    questions: pdes.Queue[Caller]
    asked_classes: pdes.PriorityQueue[int]  # the class that each job would have here

    @pdes.event
    def ask(self, ctx: pdes.Context, question: Caller, job_class: int) -> None:
        self.questions.append(question)
        self.asked_classes.push(0.0, job_class)
        self.wake(ctx, Stage.CHOOSE)

    def run_stage(self, ctx: pdes.Context, stage: Stage) -> None:
        if stage == Stage.CHOOSE:
            first = self.questions[0]
            for position in range(len(self.questions)):
                other = self.questions[position]
                first = other if _is_older(other, first) else first
            while len(self.questions) > 0:
                question = self.questions.popleft()
                is_final = question.sender == first.sender
                self.reply(ctx, question, self.asked_classes.pop(), is_final)
        super().run_stage(ctx, stage)


def _is_older(one: Caller, other: Caller) -> bool:
    if one.job.born != other.job.born:
        return one.job.born < other.job.born
    own, theirs = tie_key(one.job), tie_key(other.job)
    return own < theirs if own != theirs else one.sender < other.sender


class Seen(NamedTuple):
    """The times of the last job of one class that a station has served."""

    response: float
    service: float


class History(Polled):
    """What a station has seen since time 0. Its statistics will not do: they omit the warm-up."""

    seen: pdes.Array[Seen]
    busy_area: float
    busy_since: float
    busy_share: float

    def start(self, ctx: pdes.Context) -> None:
        self.seen.resize(len(self.class_params))
        super().start(ctx)

    def leave(self, ctx: pdes.Context, visit: int, outcome: Outcome) -> JobState:
        state = super().leave(ctx, visit, outcome)
        if outcome == Outcome.SERVED:
            response, service = ctx.now - state.arrived, ctx.now - state.started
            self.seen[state.job.job_class] = Seen(response, service)
        return state

    def area(self, ctx: pdes.Context) -> float:
        return self.busy_area + (ctx.now - self.busy_since) * self.busy_share

    def count_busy(self, ctx: pdes.Context, servers: int) -> None:
        super().count_busy(ctx, servers)
        self.busy_area, self.busy_since = self.area(ctx), ctx.now
        self.busy_share = servers / (1 if self.servers > MAX_SERVERS else self.servers)

    def load(self, ctx: pdes.Context, jobs: int, servers: float, job_class: int) -> Load:
        seen = self.seen[job_class]
        return (
            super()
            .load(ctx, jobs, servers, job_class)
            ._replace(
                seen_response=seen.response,
                seen_service=seen.service,
                seen_utilization=self.area(ctx) / ctx.now if ctx.now > 0.0 else 0.0,
            )
        )
