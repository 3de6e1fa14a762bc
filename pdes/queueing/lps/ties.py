"""Things that happen at one instant, in a network whose times can tie.

The kernel runs an instant's events by depth: first those that were scheduled earlier, then what
they caused, and so on. That alone would put an arrival before the news that a job has left. So an
LP puts off each kind of step to a `Stage`, and wakes for it at the next multiple of that stage's
stride. The strides nest like the digits of a number. A stage therefore runs, at all LPs together,
only when the earlier stages and all their consequences are done, however often they recur.

Times that are equal on paper must also be equal in floating point. Every time that is worked out is
put back on the network's grid, the whole multiples of one tick, if it is within rounding of it.
"""

import math
from typing import ClassVar, NamedTuple

import pdes
from pdes.model.structs.memory import bits_of, float_of
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.job_routing import NO_PARENT, Caller, Claim, Job, Sender
from pdes.queueing.lps.node import Node, Stage

ROUNDING = 2.0**-45
"""The relative error that is put down to rounding: about 200 units in the last place."""
NEAR_TIE = 32 * ROUNDING
"""Two times that differ by less than this share may be equal on paper."""
LOOKAHEAD_SHARE = 0.999
"""Of the transit time. An arrival that is put on the grid may come a little sooner than that."""
JOBS_PER_ORIGIN = 2.0**30

_SAFE_SHARE = 0.9995
_KEPT_BITS, _MANTISSA_BITS, _EXPONENT_BIAS = 47, 52, 1023
_MAX_TICKS = 2.0**52
_CLASS_SHARE = 1 / 1024


class Stride(NamedTuple):
    depths: int
    carry: int  # the stride of the next stage in use, which this one must not reach


class Clock(pdes.Part):
    """Its initial values follow from the network's description, so no fingerprint holds them."""

    ticks: float  # in a unit of time, or 0 for no grid
    subticks: float  # in a tick, where sharing a server divides times further
    rounds_all: bool  # whether constant times that follow a random one must tie too
    strides: pdes.Table[Stride]  # by stage
    first_seniority: float  # of the jobs that are born here
    starts_at_once: bool  # with no need to wait for `Stage.START`
    least_gap: float  # between times that differ on paper, or 0 if some are continuous
    last_instant: float
    near_ties: int

    def note_instant(self, now: float) -> None:
        gap = now - self.last_instant
        if 0.0 < gap < self.least_gap and gap < NEAR_TIE * now:
            self.near_ties += 1
        self.last_instant = now

    def on_grid(self, value: float, scale: float) -> float:
        error = ROUNDING * (value if value > scale else scale)
        for per_unit in (self.ticks, self.ticks * self.subticks):
            if 0.0 < value * per_unit < _MAX_TICKS:
                nearest = math.floor(value * per_unit + 0.5) / per_unit
                if abs(nearest - value) <= error:
                    return nearest
        return value

    def on_fine_grid(self, time: float) -> float:
        """Round to a binary fraction of a tick, so that adding whole ticks to it is exact."""
        ticks = time * self.ticks
        finer = _KEPT_BITS + _EXPONENT_BIAS - (bits_of(ticks) >> _MANTISSA_BITS)
        if not 0 <= finer < _EXPONENT_BIAS // 2:
            return time
        per_unit = self.ticks * float_of((finer + _EXPONENT_BIAS) << _MANTISSA_BITS)
        # Not 0.5: where the grid gets coarser, half of all times would lie just on that edge.
        return math.floor(time * per_unit + 0.2) / per_unit


@stored_as("Staged", added=["clock", "due", "overran"])
class Staged(Node):
    STAGED: ClassVar[bool] = True

    clock: Clock
    due: int  # a bit for each stage that this LP will wake for
    overran: bool  # whether a stage has recurred more often in one instant than its stride allows

    def exact_time(self, ctx: pdes.Context, time: float) -> float:
        exact = self.clock.on_grid(time, 0.0)
        if self.clock.rounds_all and time != ctx.now:
            exact = self.clock.on_fine_grid(exact)
        return max(exact, ctx.now)

    def exact_span(self, span: float, scale: float) -> float:
        return self.clock.on_grid(span, scale)

    def arrival_time(self, ctx: pdes.Context) -> float:
        """Return the end of a transit that begins now, or 0 if it is too short to be rounded."""
        time = self.exact_time(ctx, ctx.now + self.transit)
        return time if time - ctx.now > _SAFE_SHARE * self.transit > 0.0 else 0.0

    def send_plain(self, ctx: pdes.Context, target: int, born: float) -> None:
        time = self.arrival_time(ctx)
        if time > 0.0:
            ctx.send_at(target, time, Node.arrive, born)
        else:
            super().send_plain(ctx, target, born)

    def wake(self, ctx: pdes.Context, stage: Stage) -> None:
        bit = 1 << stage.value
        if self.due & bit != 0:
            return
        self.due += bit
        self.clock.note_instant(ctx.now)
        stride, depth = self.clock.strides[stage.value], max(ctx._depth, 0)
        if depth < self.clock.strides[Stage.CONFIRM.value].depths:
            depth = (depth // stride.depths + 1) * stride.depths - 1
            self.overran = self.overran or (depth + 1) % stride.carry == 0
        own = ctx._skip_to(depth)
        ctx.schedule(0.0, Staged.step, stage, priority=-1 - stage.value)
        ctx._skip_to(own)

    @pdes.event
    def step(self, ctx: pdes.Context, stage: Stage) -> None:
        self.due -= 1 << stage.value
        self.run_stage(ctx, stage)


def tie_key(job: Job) -> float:
    """Order jobs that were born together, by nothing that depends on the order of the stations."""
    return job.seniority + job.job_class * _CLASS_SHARE


class Inbox(pdes.Part):
    """Callers of one instant. They come out oldest first, and none may come in meanwhile."""

    callers: pdes.Queue[Caller]
    by_seniority: pdes.PriorityQueue[int]
    by_birth: pdes.PriorityQueue[int]
    count: int

    def add(self, caller: Caller) -> None:
        if self.count == 0:
            self.callers.clear()
        self.callers.append(caller)
        self.by_seniority.push(tie_key(caller.job), self.count)
        self.count += 1

    def pop(self) -> Caller:
        while len(self.by_seniority) > 0:
            position = self.by_seniority.pop()
            self.by_birth.push(self.callers[position].job.born, position)
        self.count -= 1
        return self.callers[self.by_birth.pop()]


@stored_as("StagedSender", added=["inbox"])
class StagedSender(Staged, Sender):
    ADMITS_AT: ClassVar[Stage] = Stage.MOVE

    inbox: Inbox

    def new_job(self, ctx: pdes.Context, born: float, job_class: int, size: float) -> Job:
        seniority = self.clock.first_seniority + self.created % JOBS_PER_ORIGIN
        return Job(born, self.new_id(ctx), job_class, size, 0, NO_PARENT, seniority, 0, 0)

    def send_whole(self, ctx: pdes.Context, target: int, job: Job, claim: Claim) -> None:
        time = self.arrival_time(ctx)
        if time > 0.0:
            ctx.send_at(target, time, Sender.receive, job, claim)
        else:
            super().send_whole(ctx, target, job, claim)

    def accept(self, ctx: pdes.Context, job: Job, claim: Claim) -> None:
        self.inbox.add(Caller(job, claim, 0, 0, 0))
        self.wake(ctx, self.ADMITS_AT)

    def run_stage(self, ctx: pdes.Context, stage: Stage) -> None:
        while stage == self.ADMITS_AT and self.inbox.count > 0:
            caller = self.inbox.pop()
            self.admit(ctx, caller.job, caller.claim)
