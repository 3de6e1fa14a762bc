"""Arrivals from outside: by gaps, by a rate that follows the clock, or at recorded times."""

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.job_routing import Sender
from pdes.queueing.lps.schedule import Timetable
from pdes.queueing.lps.variates import NO_DISTRIBUTION

LARGEST_BATCH = 10_000_000


@stored_as("Source", added=["first_row"])
class Source(Sender):
    gaps: int
    times: int
    rates: Timetable
    opens: float
    closes: float
    remaining: int
    batch: int
    size: int
    job_class: int
    arrival_stream: pdes.Stream
    batch_stream: pdes.Stream
    size_stream: pdes.Stream
    class_stream: pdes.Stream
    first_row: int  # the `log_row` of its first job, or 0 if its jobs need none

    def start(self, ctx: pdes.Context) -> None:
        if len(self.rates.steps) > 0:
            self.rates.seek(self.opens)
        self.await_next(ctx, self.opens, False)

    def can_wait(self) -> bool:
        return False

    def await_next(self, ctx: pdes.Context, after: float, may_follow: bool) -> bool:
        """Schedule the next arrival; or, if it is due now and `may_follow`, only say so."""
        if self.remaining > 0:
            self.remaining -= 1
            time = self.exact_time(ctx, self.next_time(after))
            if time < self.closes:
                if may_follow and time == ctx.now:
                    return True
                ctx.schedule_at(time, Source.emit)
        return False

    def next_time(self, after: float) -> float:
        if self.times != NO_DISTRIBUTION:
            return self.laws.draw(self.times, self.arrival_stream)
        if self.gaps != NO_DISTRIBUTION:
            return after + self.laws.draw(self.gaps, self.arrival_stream)
        return self.rates.time_to_gather(after, self.arrival_stream.exponential(1.0))

    @pdes.event
    def emit(self, ctx: pdes.Context) -> None:
        while self.await_next(ctx, ctx.now, self.STAGED):
            self.make_jobs(ctx)
        self.make_jobs(ctx)

    def make_jobs(self, ctx: pdes.Context) -> None:
        batch = self.laws.draw(self.batch, self.batch_stream)
        if batch > LARGEST_BATCH:
            raise ValueError(f"a batch of {batch} jobs is above the limit of {LARGEST_BATCH}")
        for _ in range(int(batch)):
            job_class = int(self.laws.draw(self.job_class, self.class_stream))
            size = self.laws.draw(self.size, self.size_stream)
            job = self.new_job(ctx, ctx.now, job_class, size)
            if self.first_row > 0:
                job = job._replace(log_row=self.first_row + self.created - 1)
            self.dispatch(ctx, job, 0)
