from pdes.farm.execution.dispatcher import Dispatcher
from pdes.farm.execution.executors import Delivery
from pdes.farm.execution.job import Job
from pdes.farm.rules.stopping import StoppingRule
from pdes.farm.study_spec import StudySpec
from pdes.farm.target import PlainFunction


class OneFragileWorker:
    """Holds every task, and loses them all whenever replication 17 is among them."""

    slots, backlog_seconds = 4, 0.0

    def __init__(self, job):
        self.job, self.tasks = job, []

    def submit(self, keys, seconds):
        self.tasks.append(keys)

    def collect(self):
        tasks, self.tasks = self.tasks, []
        dies = any((0, 17) in keys for keys in tasks)
        return [Delivery(keys, None if dies else self.job.run(keys, 60)) for keys in tasks]


def test_runs_queued_beside_one_that_kills_the_worker_are_not_blamed():
    spec = StudySpec("replicate", replications=40, keep_going=True)
    job, rule = Job(spec, PlainFunction("f", lambda rng: {"x": 1}), [{}], {}), StoppingRule(spec)
    Dispatcher(job, rule, OneFragileWorker(job)).run([])
    assert [run.replication for run in rule.taken[0]] == list(range(40))
    assert [run.replication for run in rule.taken[0] if run.error] == [17]
