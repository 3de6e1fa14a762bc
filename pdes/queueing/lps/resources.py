"""Resources and regions: units that a job takes at one LP, and gives back from another.

A resource is a station whose service takes no time, but whose job keeps the server after it has
gone on, until a `give_back` comes. A region is a resource that routes lead through unasked.
"""

import pdes
from pdes.queueing.lps.job_routing import Claim, Job, Move, Sender
from pdes.queueing.lps.multi_server import Served
from pdes.queueing.lps.node import Entry, Route


class Releasing(Sender):
    def release(self, ctx: pdes.Context, job: Job, resources: int) -> Job:
        returned = job.held & resources
        if returned == 0:
            return job
        for bit in range(len(self.resources)):
            if returned >> bit & 1:
                ctx.send(self.resources[bit], 0.0, Lending.give_back, job.id)
        return job._replace(held=job.held - returned)


class Lending(Releasing, Served):
    resource_bit: int  # 0 unless this is a resource
    holders: pdes.Map[int, int]  # the visit of each job

    @pdes.event
    def complete(self, ctx: pdes.Context, visit: int) -> None:
        if self.resource_bit == 0:
            super().complete(ctx, visit)
            return
        job = self.stays[visit].job
        self.holders[job.id] = visit
        self.dispatch(ctx, job._replace(held=job.held | self.resource_bit), visit)

    def sent(self, ctx: pdes.Context, visit: int) -> None:
        if self.resource_bit == 0:
            super().sent(ctx, visit)

    @pdes.event
    def give_back(self, ctx: pdes.Context, job: int) -> None:
        visit = self.holders.pop(job)
        self.set_working(ctx, self.stays[visit], False)
        super().sent(ctx, visit)


class RegionRouting(Releasing):
    all_regions: int  # a bit for each
    class_regions: pdes.Table[int]  # those that count each class

    def move_along(self, job: Job, route: Route) -> Move:
        move = super().move_along(job, route)
        inside = route.regions & self.class_regions[move.job.job_class]
        releases = move.releases | (self.all_regions & ~inside)
        for bit in range(len(self.resources)):
            if (inside & ~job.held) >> bit & 1:
                job = move.job._replace(bound_for=move.target)
                return Move(job, self.resources[bit], Entry.WHOLE, releases)
        return move._replace(releases=releases)


class RegionEntrance(RegionRouting, Lending):
    def dispatch(self, ctx: pdes.Context, job: Job, visit: int) -> None:
        if self.resource_bit & self.all_regions == 0:
            super().dispatch(ctx, job, visit)
            return
        for route in self.routes.table:
            if route.target <= job.bound_for < route.target + route.span:
                move = self.move_along(job, route._replace(target=job.bound_for, span=1))
                self.follow(ctx, move, visit, Claim.NONE)
                return
