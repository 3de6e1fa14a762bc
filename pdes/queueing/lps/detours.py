"""Routes for the jobs that find no room, baulk or renege: overflow and retrials."""

from typing import NamedTuple

import pdes
from pdes.queueing.lps.job_routing import Claim, Job
from pdes.queueing.lps.node import EXIT
from pdes.queueing.lps.station import Outcome, Station

_WAYS = 3


class Detour(NamedTuple):
    """Some of an LP's routes, or none if `last` is before `first`."""

    first: int
    last: int


class Detours(Station):
    detours: pdes.Table[Detour]  # for each class, dropped, baulked and reneged; or empty
    _lost: pdes.Counter

    def lose(self, ctx: pdes.Context, job: Job, outcome: Outcome) -> None:
        if len(self.detours) > 0:
            detour = self.detours[job.job_class * _WAYS + outcome.value - Outcome.DROPPED.value]
            if detour.first <= detour.last:
                route = self.routes.pick(detour.first, detour.last)
                if route.target != EXIT:
                    self.deliver(ctx, self.move_along(job, route), Claim.NONE)
                    return
        self._lost.add(1)
        super().lose(ctx, job, outcome)
