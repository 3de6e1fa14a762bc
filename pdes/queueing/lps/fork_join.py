"""A fork splits a job into tasks; the job itself waits at the join until they have all come."""

from typing import NamedTuple

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.job_routing import Claim, Job, Sender


class Family(NamedTuple):
    job: Job
    missing: int


@stored_as("Join")
class Join(Sender):
    families: pdes.Map[int, Family]

    def finish(self, ctx: pdes.Context) -> None:
        super().finish(ctx)
        for family in self.families.values():
            self.hinder_resources(ctx, family.job, -1 - family.job.id, False, 0.0)

    @pdes.event
    def expect(self, ctx: pdes.Context, job: Job, tasks: int) -> None:
        self.families[job.id] = Family(job, tasks)

    @pdes.event
    def receive(self, ctx: pdes.Context, job: Job, claim: Claim) -> None:
        self.outstanding -= 1
        self.release(ctx, job, job.held)
        family = self.families.pop(job.parent)
        if family.missing > 1:
            self.families[job.parent] = Family(family.job, family.missing - 1)
        else:
            self.dispatch(ctx, family.job, family.job.id)


@stored_as("Fork")
class Fork(Sender):
    join: int

    @pdes.event
    def receive(self, ctx: pdes.Context, job: Job, claim: Claim) -> None:
        self.outstanding -= 1
        branches = self.choices[self.first_choice + job.job_class]
        # Sent first, and with the tasks' own delay, so that none of them can overtake it.
        ctx.send(self.join, self.transit, Join.expect, job, branches.last - branches.first + 1)
        for branch in range(branches.first, branches.last + 1):
            task = Job(job.born, self.new_id(ctx), job.job_class, job.size, 0, job.id)
            self.follow(ctx, task, task.id, self.routes.table[branch], Claim.NONE)
