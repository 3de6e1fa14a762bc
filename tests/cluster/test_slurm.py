"""The scripts of cluster/ on a real Slurm: a controller on the login host, and two nodes."""

import os
import re
import time

import pytest
from cluster.machines import SCRIPTS, SITE_LIBRARY, assert_same_run, checkpoint_in, wait_for

import pdes

pytestmark = pytest.mark.cluster

# The nodes claim more than they have, and confine nothing, so any machine will do.
CONFIGURATION = """
ClusterName=test
SlurmctldHost=login
SlurmUser=root
StateSaveLocation=/run/slurm-state
SlurmdSpoolDir=/run/slurm-spool
TmpFS=/run/tmp
SlurmctldPidFile=/run/slurmctld.pid
SlurmdPidFile=/run/slurmd.pid
SlurmdLogFile={folder}/%n.log
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
# A requeued job waits this long, and 120 s by default.
AuthInfo=cred_expire=10
MessageTimeout=30
KillWait=15
MpiDefault=none
MailProg=/bin/true
PropagateResourceLimits=NONE
NodeName=node[1-2] CPUs=2 RealMemory=4000
PartitionName=all Nodes=ALL Default=YES State=UP
"""
RUN = [SCRIPTS / "run.sbatch", "a run", "paced.py", "--sync", "window"]


class Slurm:
    def __init__(self, login, nodes):
        self.login, self.folder = login, login.folder
        (self.folder / "slurm.conf").write_text(CONFIGURATION.format(folder=self.folder))
        (self.folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        login.environment["SLURM_CONF"] = str(self.folder / "slurm.conf")
        key = self.folder / "munge.key"
        key.touch(0o600)
        key.write_bytes(os.urandom(128))
        files = ["--pid-file=/run/munge/pid", "--seed-file=/run/munge/seed", f"--key-file={key}"]
        for host in (login, *nodes):
            host.run("mkdir", "/run/munge", "/run/slurm-state", "/run/slurm-spool")
            host.run("munged", "--force", "--log-file=/run/munge/log", *files)
        controller = login.start("slurmctld", "-D")
        wait_for(lambda: "Running as primary" in controller.err, "controller", unless=controller)
        for node in nodes:
            daemon = node.start("slurmd", "-D")
            state = ["sinfo", "--noheader", "--format=%T", f"--nodes={node.name}"]
            wait_for(lambda s=state: login.run(*s).strip() == "idle", "idle node", unless=daemon)

    def submit(self, *arguments, **environment):
        options = ["--parsable", "--output=job.log"]
        return self.login.run("sbatch", *options, *arguments, **environment).strip()

    def describe(self, job):
        words = self.login.run("scontrol", "show", "job", job).split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    @property
    def log(self):
        path = self.folder / "job.log"
        return path.read_text() if path.exists() else ""

    def wait_for(self, job, condition, what):
        def check():
            is_over = self._is_over(job)
            holds = condition()
            assert holds or not is_over, f"No {what}: {self.describe(job)}\n{self.log}"
            return holds

        wait_for(check, what)

    def _is_over(self, job):
        time.sleep(0.3)  # Leave the cores to the job.
        return self.describe(job)["JobState"] in ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")

    def outcome(self, job):
        wait_for(lambda: self._is_over(job), "end of the job")
        found = self.describe(job)
        return found["JobState"], int(found["Restarts"])


@pytest.fixture
def slurm(login, nodes):
    slurm = Slurm(login, nodes)
    yield slurm
    for log in login.folder.glob("*.log"):
        print(log.name, log.read_text(), sep="\n")  # pytest shows these if the test failed


def test_a_run_requeues_near_its_time_limit_and_resumes(slurm, whole_run, slow):
    job = slurm.submit("--nodes=2", "--ntasks=2", *RUN)
    slurm.wait_for(job, lambda: "tick" in slurm.log, "first event")
    slurm.login.run("scontrol", "update", f"JobId={job}", "TimeLimit=5")  # Slurm warns within 30 s.
    slurm.wait_for(job, lambda: "back in the queue" in slurm.log, "requeue")
    slow.unlink()
    slurm.wait_for(job, lambda: slurm.describe(job)["JobState"] == "PENDING", "wait in the queue")
    slurm.login.run("scontrol", "update", f"JobId={job}", "TimeLimit=60")
    assert slurm.outcome(job) == ("COMPLETED", 1)
    assert slurm.log.count("tick 1\n") == 1, "The second job began again."
    assert assert_same_run(slurm.folder / "a run/result", whole_run).engine["ranks"] == 2


def test_a_run_whose_node_fails_is_requeued_on_the_other(slurm, nodes, whole_run, slow):
    job = slurm.submit("--nodes=1-2", "--ntasks=2", *RUN, "--checkpoint-every", 1)
    kept = slurm.folder / "a run/checkpoint"
    slurm.wait_for(job, lambda: (checkpoint_in(kept) or {}).get("time", 0) > 1, "checkpoint")
    assert slurm.describe(job)["NodeList"] == "node[1-2]"
    nodes[1].lose()
    # Slurm does this itself after SlurmdTimeout, which is five minutes by default.
    slurm.login.run("scontrol", "update", "NodeName=node2", "State=DOWN", "Reason=lost")
    slow.unlink()
    assert slurm.outcome(job) == ("COMPLETED", 1)
    assert slurm.describe(job)["NodeList"] == "node1"
    assert slurm.log.count("tick 1\n") == 1, "The second job began again."
    assert_same_run(slurm.folder / "a run/result", whole_run)


def test_a_cancelled_run_is_kept_and_goes_on_under_open_mpi(slurm, whole_run, slow):
    job = slurm.submit("--ntasks=2", *RUN)
    slurm.wait_for(job, lambda: "tick" in slurm.log, "first event")
    slurm.login.run("scancel", job)
    assert slurm.outcome(job) == ("CANCELLED", 0)
    assert checkpoint_in(slurm.folder / "a run/checkpoint")["time"] > 0
    slow.unlink()
    job = slurm.submit("--ntasks=3", *RUN, PDES_LAUNCHER="srun --mpi=pmix", **SITE_LIBRARY)
    assert slurm.outcome(job) == ("COMPLETED", 0)
    assert slurm.log.count("tick 1\n") == 1, "The second job began again."
    assert assert_same_run(slurm.folder / "a run/result", whole_run).engine["ranks"] == 3


def test_srun_with_the_wrong_plugin_says_what_to_set(slurm):
    pairs = [("none", {}), ("pmix", {}), ("none", SITE_LIBRARY), ("pmi2", SITE_LIBRARY)]
    for plugin, library in pairs:
        srun = ["srun", f"--mpi={plugin}", "--ntasks=2"]
        job = slurm.login.start(*srun, "pdes", "run", "paced.py", "--json", **library)
        assert job.wait() != 0, job
        assert "srun --mpi=pmi2" in job.err, job
        assert "tick" not in job.err
    job = slurm.submit("--ntasks=1", *RUN, "--set", "colour=red")
    assert slurm.outcome(job) == ("FAILED", 0)
    assert slurm.describe(job)["ExitCode"] == "2:0"


@pytest.mark.parametrize("plugin", ["none", "pmi2"])
def test_an_interactive_shell_runs_alone_or_starts_ranks(slurm, whole_run, plugin):
    run = "pdes run paced.py --sync window"
    lines = [f"{run} --out 1", f"{run} --out 2 --ranks 2"]
    lines += [f"srun --overlap --mpi=pmi2 --ntasks=3 {run} --out 3 </dev/null"]
    (slurm.folder / "typed").write_text(" && ".join(lines) + "; touch ended\n")
    shell = f"srun --mpi={plugin} --ntasks=3 --pty bash --norc"
    # `script` gives srun a terminal, on which the lines are typed.
    typing = f"script --quiet --return --command '{shell}' /dev/null < <(cat typed; sleep 999)"
    session = slurm.login.start("bash", "-c", typing)
    wait_for((slurm.folder / "ended").exists, "end of the commands", unless=session)
    for ranks in 1, 2, 3:
        assert assert_same_run(slurm.folder / str(ranks), whole_run).engine["ranks"] == ranks


def test_a_sweep_runs_on_workers_that_are_jobs(slurm, monkeypatch):
    slurm.login.run(SCRIPTS / "dask-tls", "keys", "keys")
    workers = ["--keys", "keys", "--jobs", 1, "--cores", 2, "--memory", "1GB"]
    workers += ["--interface", "eth0"]
    study = ["sweep", "paced.py:trial", "--vary", "shift=0,1", "--replications", 10, "--out", "out"]
    job = slurm.submit(SCRIPTS / "sweep.py", *workers, "--", *study)
    assert slurm.outcome(job) == ("COMPLETED", 0)
    assert [path.name for path in slurm.folder.glob("ran-on-*")] == ["ran-on-node2"]
    (log,) = slurm.folder.glob("slurm-*.out")
    assert re.search(r"Registered to: +tls://", log.read_text())
    wait_for(lambda: not slurm.login.run("squeue", "--noheader"), "end of the workers' job")
    monkeypatch.chdir(slurm.folder)
    alone = pdes.sweep("paced.py:trial", vary={"shift": [0, 1]}, replications=10, workers=0)
    assert pdes.read_study("out").estimates == alone.estimates
