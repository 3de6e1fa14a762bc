"""A fork splits a job into tasks; the job itself waits at the join until enough have come."""

from typing import NamedTuple

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.job_routing import Choice, Claim, Job, Move, Sender
from pdes.queueing.lps.node import Entry
from pdes.queueing.lps.ties import StagedSender
from pdes.queueing.lps.variates import NO_DISTRIBUTION
from pdes.queueing.spec.validators import MAX_OF_ANYTHING


@stored_as("Tasks", added=["first_id"])
class Tasks(NamedTuple):
    number: int
    first_id: int = 0


@stored_as("Family", added=["spare", "first_id"])
class Family(NamedTuple):
    job: Job
    missing: int
    spare: int = 0  # tasks that the job will not wait for
    first_id: int = 0  # tells its tasks from those left over from an earlier time round


@stored_as("Join", added=["wait_for"])
class Join(Sender):
    families: pdes.Map[int, Family]
    wait_for: int  # 0 for all

    @pdes.event
    def expect(self, ctx: pdes.Context, job: Job, tasks: Tasks) -> None:
        needed = min(tasks.number, self.wait_for) if self.wait_for > 0 else tasks.number
        self.families[job.id] = Family(job, needed, tasks.number - needed, tasks.first_id)

    def admit(self, ctx: pdes.Context, job: Job, claim: Claim) -> None:
        self.release(ctx, job, job.held)
        if job.parent not in self.families:
            return
        family = self.families[job.parent]
        later = job.id - family.first_id
        if self.wait_for > 0 and (later < 0 or later % self.network_size != 0):
            return
        if family.missing > 1:
            self.families[job.parent] = family._replace(missing=family.missing - 1)
        else:
            del self.families[job.parent]
            self.dispatch(ctx, family.job, family.job.id)


@stored_as("Fork")
class Fork(Sender):
    join: int

    def admit(self, ctx: pdes.Context, job: Job, claim: Claim) -> None:
        branches = self.choices[self.first_choice + job.job_class]
        self.announce_tasks(ctx, job, branches.last - branches.first + 1)
        for branch in range(branches.first, branches.last + 1):
            self.send_task(ctx, job, branch)

    def announce_tasks(self, ctx: pdes.Context, job: Job, number: int) -> None:
        # Sent first, and with the tasks' own delay, so that none of them can overtake it.
        ctx.send(self.join, self.transit, Join.expect, job, self.next_tasks(ctx, number))

    def next_tasks(self, ctx: pdes.Context, number: int) -> Tasks:
        return Tasks(number, self.created * self.network_size + ctx.id)

    def new_task(self, ctx: pdes.Context, job: Job) -> Job:
        return job._replace(id=self.new_id(ctx), held=0, parent=job.id)

    def send_task(self, ctx: pdes.Context, job: Job, branch: int) -> None:
        task = self.new_task(ctx, job)
        self.follow(ctx, self.move_along(task, self.routes.table[branch]), task.id, Claim.NONE)


class StagedFork(StagedSender, Fork):
    def announce_tasks(self, ctx: pdes.Context, job: Job, number: int) -> None:
        time = self.arrival_time(ctx)
        if time > 0.0:
            ctx.send_at(self.join, time, Join.expect, job, self.next_tasks(ctx, number))
        else:
            super().announce_tasks(ctx, job, number)


class UnevenFork(Fork):
    """A fork that draws which branches get tasks, and how many."""

    branches: int  # a distribution, if not all do
    tasks: pdes.Table[int]  # a distribution for each branch
    drawn: pdes.Array[int]
    branch_stream: pdes.Stream
    task_stream: pdes.Stream

    def admit(self, ctx: pdes.Context, job: Job, claim: Claim) -> None:
        branches = self.choices[self.first_choice + job.job_class]
        total = self.draw_tasks(branches)
        self.announce_tasks(ctx, job, max(total, 1))
        if total == 0:
            self.deliver(ctx, Move(self.new_task(ctx, job), self.join, Entry.WHOLE, 0), Claim.NONE)
        for branch in range(len(self.drawn)):
            for _ in range(self.drawn[branch]):
                self.send_task(ctx, job, branches.first + branch)

    def draw_tasks(self, branches: Choice) -> int:
        """Fill `drawn`, taking each branch with the probability that the rest leave it."""
        count, total = branches.last - branches.first + 1, 0.0
        wanted = float(count)
        if self.branches != NO_DISTRIBUTION:
            wanted = self.laws.draw(self.branches, self.branch_stream)
        self.drawn.resize(count)
        for branch in range(count):
            tasks = 0.0
            if wanted >= count - branch or self.branch_stream.integers(0, count - branch) < wanted:
                wanted -= 1.0
                tasks = self.laws.draw(self.tasks[branch], self.task_stream)
            total += tasks
            if total > MAX_OF_ANYTHING:
                raise ValueError(f"{total} tasks of one job are above the limit of 10,000,000")
            self.drawn[branch] = int(tasks)
        return int(total)
