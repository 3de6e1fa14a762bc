"""Services that are cut short: by preemption, a quantum, the end of a shift or a breakdown.

All do the same thing. The job is taken off its server, and is offered again with its sort key.
"""

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.multi_server import Preemption, Served
from pdes.queueing.lps.node import SERVICE_ENDS, Stage
from pdes.queueing.lps.outages import Outages
from pdes.queueing.lps.servers import NO_VISIT
from pdes.queueing.lps.staged_stations import StagedServers
from pdes.queueing.lps.station import NO_SERVER, JobState
from pdes.queueing.lps.variates import NO_DISTRIBUTION

# So that rounding leaves no crumb of work, for which a job would wait another whole round.
_QUANTUM_SLACK = 1.0 + 1e-9


@stored_as("Served")  # whose event `end_turn` first was
class Interruptions(Outages, Served):
    _interrupted: pdes.Counter

    def offer(self, ctx: pdes.Context, visit: int, state: JobState) -> None:
        index = NO_SERVER if self.pool.has_idle() else self.victim(ctx, state.sort_key)
        if index == NO_SERVER:
            super().offer(ctx, visit, state)
        else:
            self.preempt(ctx, index, visit, state)

    def victim(self, ctx: pdes.Context, sort_key: float) -> int:
        """Return the server whose job has the highest key, if that is above `sort_key`."""
        found = NO_SERVER
        for index in range(0 if self.preemption == Preemption.FINISH else self.servers):
            server = self.pool.servers[index]
            if server.can_start() and self.is_in_mid_service(ctx, server.visit):
                state = self.stays[server.visit]
                theirs = self.line.key_in_service(state.sort_key, self.work_left(ctx, state))
                if theirs > sort_key:
                    found, sort_key = index, theirs
        return found

    def preempt(self, ctx: pdes.Context, index: int, visit: int, state: JobState) -> None:
        displaced = self.pool.servers[index].visit
        self.enqueue(displaced, self.interrupt(ctx, displaced, self.preemption))
        self.begin(ctx, index, visit, state)

    def unseat(self, ctx: pdes.Context, state: JobState, left: float) -> JobState:
        self.set_working(ctx, state, False)
        self.pool.servers[state.server].visit = NO_VISIT
        sort_key = self.line.key_in_service(state.sort_key, left)
        return state._replace(left=left, sort_key=sort_key, server=NO_SERVER)

    def interrupt(self, ctx: pdes.Context, visit: int, rule: Preemption) -> JobState:
        state = self.stays[visit]
        ctx.cancel(state.timer)
        left = state.left
        if state.since < ctx.now or not self.STAGED:
            self._interrupted.add(1)
            left = state.work if rule == Preemption.RESTART else self.work_left(ctx, state)
        return self.unseat(ctx, state, left)

    def displace(self, ctx: pdes.Context, visit: int, state: JobState) -> None:
        """See to a job that has lost its server to no other job."""
        self.offer(ctx, visit, state)

    def await_end(self, ctx: pdes.Context, visit: int, duration: float) -> pdes.Timer:
        if duration <= self.quantum * _QUANTUM_SLACK:
            return super().await_end(ctx, visit, duration)
        time = self.exact_time(ctx, ctx.now + self.quantum)
        return ctx.schedule_at(time, Interruptions.end_turn, visit, priority=SERVICE_ENDS)

    def is_anyone_waiting(self) -> bool:
        return self.line.waiting > 0

    @pdes.event
    def end_turn(self, ctx: pdes.Context, visit: int) -> None:
        state = self.stays[visit]
        index = state.server
        left = self.exact_span(state.left - self.quantum * self.speed_of(index), state.work)
        state = self.unseat(ctx, state, left)._replace(sort_key=self.line.sort_key(left, 0))
        if not self.is_anyone_waiting() and self.pool.servers[index].can_start():
            self.begin(ctx, index, visit, state)
        else:
            self.free(ctx, index)
            self.displace(ctx, visit, state)

    def withdraw(self, ctx: pdes.Context, index: int, rule: Preemption) -> None:
        """See to the job of a server that can no longer start one."""
        visit = self.pool.servers[index].visit
        if rule != Preemption.FINISH and self.is_in_mid_service(ctx, visit):
            self.displace(ctx, visit, self.interrupt(ctx, visit, rule))
        self.pool.review(index, ctx.now)

    def set_on_duty(self, ctx: pdes.Context, on_duty: int) -> None:
        # All go off before any job moves, or it could move to a server that is about to go.
        for index in range(self.servers):
            self.pool.servers[index].is_off = index >= on_duty
            self.free(ctx, index)
        for index in range(on_duty, self.servers):
            self.withdraw(ctx, index, self.on_shift_end)

    def set_broken(self, ctx: pdes.Context, index: int, is_broken: bool) -> None:
        self.pool.servers[index].is_broken = is_broken
        if is_broken:
            self.withdraw(ctx, index, self.on_breakdown)
        else:
            self.free(ctx, index)

    def servers_up(self) -> int:
        if len(self.shifts.steps) == 0 and self.uptime == NO_DISTRIBUTION:
            return self.servers
        up = 0
        for index in range(self.servers):
            up += 1 if self.pool.servers[index].can_start() else 0
        return up


@stored_as("StagedInterruptions", added=["displaced", "unconfirmed", "starters"])
class StagedInterruptions(Interruptions, StagedServers):
    """Displaced jobs move once all servers are known, and a start counts once it has lasted."""

    displaced: pdes.PriorityQueue[int]
    unconfirmed: pdes.Map[int, JobState]  # as they were before they started
    starters: pdes.PriorityQueue[int]  # their visits, in the order of starting

    def displace(self, ctx: pdes.Context, visit: int, state: JobState) -> None:
        self.stays[visit] = state
        self.displaced.push(state.sort_key, visit)
        self.unsettle(ctx)

    def is_anyone_waiting(self) -> bool:
        return self.line.waiting + len(self.displaced) > 0

    def settle_servers(self, ctx: pdes.Context) -> None:
        may_preempt = len(self.displaced) > 0 and self.preemption != Preemption.FINISH
        while len(self.displaced) > 0:
            visit = self.displaced.pop()
            self.offer_idle(ctx, visit, self.stays[visit])
        super().settle_servers(ctx)
        while may_preempt and self.line.waiting > 0:
            index = self.victim(ctx, self.stays[self.line.first(self.stays)].sort_key)
            if index == NO_SERVER:
                return
            visit = self.dequeue(ctx)
            self.preempt(ctx, index, visit, self.stays[visit])

    def first_start(self, ctx: pdes.Context, visit: int, state: JobState) -> None:
        if self.preemption == Preemption.FINISH or self.is_stopping():
            super().first_start(ctx, visit, state)
            return
        self.unconfirmed[visit] = state
        self.starters.push(0.0, visit)
        self.wake(ctx, Stage.CONFIRM)

    def confirm(self, ctx: pdes.Context, visit: int) -> None:
        if visit in self.unconfirmed:
            super().first_start(ctx, visit, self.unconfirmed.pop(visit))

    def interrupt(self, ctx: pdes.Context, visit: int, rule: Preemption) -> JobState:
        state = super().interrupt(ctx, visit, rule)
        if visit not in self.unconfirmed:
            return state
        state = self.unconfirmed.pop(visit)
        if state.timer.ticket != 0 and not ctx.pending(state.timer):
            self.renege(ctx, visit)
        return state

    @pdes.event
    def complete(self, ctx: pdes.Context, visit: int) -> None:
        self.confirm(ctx, visit)
        super().complete(ctx, visit)

    def run_stage(self, ctx: pdes.Context, stage: Stage) -> None:
        while stage == Stage.CONFIRM and len(self.starters) > 0:
            self.confirm(ctx, self.starters.pop())
        super().run_stage(ctx, stage)
