"""Priority that rises while a job waits.

Within a class the first to come is always ahead, so only the first of each class is looked at.
"""

from typing import NamedTuple

import pdes
from pdes.queueing.lps.multi_server import Served
from pdes.queueing.lps.servers import NO_VISIT
from pdes.queueing.lps.station import JobState
from pdes.queueing.lps.ties import ROUNDING


class Ascent(NamedTuple):
    priority: float
    aging: float


class Aging(Served):
    ascents: pdes.Table[Ascent]  # for each class, or empty
    class_lines: pdes.Array[pdes.PriorityQueue[int]]

    def start(self, ctx: pdes.Context) -> None:
        self.class_lines.resize(len(self.ascents))
        super().start(ctx)

    def join_line(self, visit: int, state: JobState) -> None:
        if len(self.ascents) == 0:
            super().join_line(visit, state)
        else:
            self.class_lines[state.job.job_class].push(visit, visit)

    def next_in_line(self, ctx: pdes.Context) -> int:
        if len(self.ascents) == 0:
            return super().next_in_line(ctx)
        best, highest, error = NO_VISIT, 0.0, 0.0
        for job_class in range(len(self.ascents)):
            line, ascent = self.class_lines[job_class], self.ascents[job_class]
            while len(line) > 0 and line[0] not in self.stays:
                del line[0]
            if len(line) > 0:
                priority = ascent.priority + ascent.aging * (ctx.now - self.stays[line[0]].arrived)
                error = max(error, ROUNDING * (abs(priority) + ascent.aging * ctx.now))
                is_ahead = (
                    line[0] < best if abs(priority - highest) <= error else priority > highest
                )
                if best == NO_VISIT or is_ahead:
                    best, highest = line[0], priority
        return self.class_lines[self.stays[best].job.job_class].pop()
