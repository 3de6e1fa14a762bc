"""Processor sharing in proportion to weights, with a virtual clock for each class."""

import math

import pdes
from pdes.queueing.lps.processor_sharing import Shared, remove
from pdes.queueing.lps.station import JobState


class ClassClock(pdes.Part):
    ends: pdes.PriorityQueue[int]
    gained: float
    share: float


class WeightedSharing(Shared):
    weights: pdes.Table[float]
    heaviest_first: pdes.Table[int]  # the classes
    clocks: pdes.Array[ClassClock]
    next_to_end: int  # the class

    def start(self, ctx: pdes.Context) -> None:
        self.clocks.resize(len(self.weights))
        super().start(ctx)

    def sharing(self) -> int:
        jobs = 0
        for clock in self.clocks:
            jobs += len(clock.ends)
        return jobs

    def share_of(self, job_class: int) -> float:
        return self.clocks[job_class].share

    def advance(self, ctx: pdes.Context) -> None:
        for clock in self.clocks:
            gained = clock.gained + (ctx.now - self.updated) * clock.share * self.pace()
            clock.gained = (
                self.exact_span(gained, ctx.now * self.pace()) if len(clock.ends) else 0.0
            )
        self.updated = ctx.now

    def enrol(self, visit: int, state: JobState) -> None:
        clock = self.clocks[state.job.job_class]
        clock.ends.push(clock.gained + state.work, visit)

    def strike(self, visit: int, job_class: int) -> bool:
        return remove(self.clocks[job_class].ends, visit)

    def reshare(self, ctx: pdes.Context) -> None:
        """A job can use one server at most. What the heavy ones cannot use goes to the others."""
        servers = float(self.servers_up())
        weight = 0.0
        for position in range(len(self.weights) - 1, -1, -1):  # Summed upwards, so none is lost.
            job_class = self.heaviest_first[position]
            weight += self.weights[job_class] * len(self.clocks[job_class].ends)
            self.clocks[job_class].share = weight  # For now, that of this class and the lighter.
        for job_class in self.heaviest_first:
            clock = self.clocks[job_class]
            due = servers * self.weights[job_class] / clock.share if clock.share > 0.0 else 0.0
            clock.share = min(due, 1.0)
            servers = max(servers - clock.share * len(clock.ends), 0.0)
        super().reshare(ctx)

    def time_to_next_end(self) -> float:
        soonest = math.inf
        for job_class in range(len(self.clocks)):
            clock = self.clocks[job_class]
            if len(clock.ends) > 0 and clock.share > 0.0:
                left = max(clock.ends.peek_key() - clock.gained, 0.0)
                if left / (clock.share * self.pace()) < soonest:
                    soonest, self.next_to_end = left / (clock.share * self.pace()), job_class
        return soonest

    def collect_finished(self, ctx: pdes.Context) -> None:
        self.advance(ctx)
        due = self.clocks[self.next_to_end]
        due.gained = due.ends.peek_key()
        for clock in self.clocks:
            self.collect(clock.ends, clock.gained + self.crumb(ctx))
