"""When servers are away: off shift, or broken. What that does to the jobs is a subclass's."""

import math

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.node import BREAKDOWNS, SHIFT_CHANGES
from pdes.queueing.lps.schedule import Timetable
from pdes.queueing.lps.station import Station
from pdes.queueing.lps.variates import NO_DISTRIBUTION


@stored_as("Served")  # whose events these first were
class Outages(Station):
    shifts: Timetable
    uptime: int
    repair: int
    breakdown_stream: pdes.Stream
    _broken: pdes.Level

    def open_servers(self, ctx: pdes.Context) -> None:
        self.staff(ctx)
        if self.uptime != NO_DISTRIBUTION:
            for index in range(self.servers):
                self.await_breakdown(ctx, index)

    def staff(self, ctx: pdes.Context) -> None:
        """Put on duty the servers that the present shift has, and await the next."""
        on_duty = self.servers
        if len(self.shifts.steps) > 0:
            on_duty = int(self.shifts.level())
            if self.shifts.ends() < math.inf:
                ends = self.exact_time(ctx, max(self.shifts.ends(), ctx.now))
                ctx.schedule_at(ends, Outages.change_shift, priority=SHIFT_CHANGES)
        self.set_on_duty(ctx, on_duty)

    @pdes.event
    def change_shift(self, ctx: pdes.Context) -> None:
        self.shifts.advance()
        self.staff(ctx)

    def after(self, ctx: pdes.Context, distribution: int) -> float:
        return self.exact_time(ctx, ctx.now + self.laws.draw(distribution, self.breakdown_stream))

    def await_breakdown(self, ctx: pdes.Context, index: int) -> None:
        time = self.after(ctx, self.uptime)
        ctx.schedule_at(time, Outages.break_down, index, priority=BREAKDOWNS)

    @pdes.event
    def break_down(self, ctx: pdes.Context, index: int) -> None:
        self._broken.add(1.0)
        self.set_broken(ctx, index, True)
        ctx.schedule_at(self.after(ctx, self.repair), Outages.mend, index, priority=BREAKDOWNS)

    @pdes.event
    def mend(self, ctx: pdes.Context, index: int) -> None:
        self._broken.add(-1.0)
        self.set_broken(ctx, index, False)
        self.await_breakdown(ctx, index)

    def set_on_duty(self, ctx: pdes.Context, on_duty: int) -> None:
        raise NotImplementedError

    def set_broken(self, ctx: pdes.Context, index: int, is_broken: bool) -> None:
        raise NotImplementedError
