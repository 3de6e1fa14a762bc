"""Ranks that a launcher starts: how they are recognised, and how they fail."""

import json
import os
import pty
import subprocess
import sys

import pytest
from scripted import MPIEXEC, python, write

import pdes
from pdes.runtime.mpi.launchers import launched_task, sign_of_unknown_launcher

PAIR = [MPIEXEC, "-n", "2"]
RUN = ["-m", "pdes", "run", "phold", "--set", "lps=8", "--until", "3", "--json"]
STEP = {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}


@pytest.fixture(scope="module")
def digest():
    return pdes.run(pdes.load("phold", lps=8), until=3).digest


@pytest.mark.parametrize(
    ("environment", "task"),
    [
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "8"}, None),  # A batch script.
        ({"PBS_JOBID": "1", "FLUX_URI": "local://", "PMI_SIZE": ""}, None),
        (STEP | {"PMIX_RANK": "0"}, (0, 4)),
        (STEP | {"PMI_RANK": "1", "PMI_SIZE": "2"}, (1, 2)),
        (STEP | {"FLUX_TASK_RANK": "0", "FLUX_JOB_SIZE": "1"}, (0, 1)),
        ({"MV2_COMM_WORLD_RANK": "2", "MV2_COMM_WORLD_SIZE": "3"}, (2, 3)),
        ({"JSM_NAMESPACE_RANK": "5", "JSM_NAMESPACE_SIZE": "6", "PMIX_RANK": "5"}, (5, 6)),
        ({"PALS_RANKID": "7", "PALS_LOCAL_SIZE": "2"}, (7, None)),
        ({"ALPS_APP_PE": "0"}, (0, None)),
    ],
)
def test_the_innermost_launcher_tells_the_rank_and_the_size(environment, task):
    assert launched_task(environment) == task


def test_only_a_rank_above_zero_is_a_sign_of_a_launcher():
    assert sign_of_unknown_launcher({"FRANK": "3", "RANK": "0", "MY_RANK": "high"}) is None
    assert sign_of_unknown_launcher({"NEW_RANKID": "3"}) == "NEW_RANKID=3"


@pytest.mark.parametrize(
    "environment",
    [
        STEP | {"SLURM_PROCID": "1"},
        {"ALPS_APP_PE": "1"},
        {"FLUX_TASK_RANK": "0", "FLUX_JOB_SIZE": "2"},
    ],
)
def test_a_task_that_mpi_leaves_alone_runs_nothing(environment):
    run = python(*RUN, **environment)
    assert (run.returncode, run.stdout) == (2, ""), run.stderr
    assert "does not match the MPI library" in run.stderr


@pytest.mark.parametrize(
    ("environment", "told"),
    [
        (STEP, "take no part"),
        (STEP | {"SLURM_PTY_PORT": "1", "PMIX_RANK": "0"}, "take no part"),
        ({"PALS_RANKID": "0"}, "sees one process"),
        ({"NEW_RANKID": "3"}, "NEW_RANKID=3 suggests a launcher"),
    ],
)
def test_a_process_that_may_be_alone_runs_and_says_so(environment, told, digest):
    run = python(*RUN, **environment)
    assert told in run.stderr
    assert json.loads(run.stdout)["digest"] == digest


def test_a_command_typed_in_a_steps_shell_starts_ranks_of_its_own(tmp_path, digest):
    line = f"{sys.executable} {' '.join(RUN)} --ranks 2 --sync window >out; exit"
    ours, theirs = pty.openpty()
    try:
        subprocess.run(
            ["bash", "--norc", "-i", "-c", line],
            preexec_fn=lambda: os.login_tty(theirs),
            env=os.environ | STEP | {"PMI_RANK": "0", "PMI_SIZE": "4", "PMI_FD": "99"},
            cwd=tmp_path,
            timeout=200,
            check=True,
        )
    finally:
        os.close(ours)
        os.close(theirs)
    output = json.loads((tmp_path / "out").read_text())
    assert (output["digest"], output["engine"]["ranks"]) == (digest, 2)


FAILS_FIRST = """
    from mpi4py import MPI
    import pdes

    if MPI.COMM_WORLD.rank == 1:
        open("a-file-that-only-one-machine-has.csv")
    pdes.run(pdes.load("phold", lps=8), until=10, comm=MPI.COMM_WORLD)
"""


def test_a_rank_that_raises_before_the_run_ends_the_rest(tmp_path):
    run = python(write(tmp_path / "fails.py", FAILS_FIRST), launcher=PAIR)
    assert run.returncode != 0
    assert "FileNotFoundError" in run.stderr


LATE = """
    import time
    from mpi4py import MPI
    import pdes
    from pdes.runtime.mpi import waiting

    waiting.NOTICE_SECONDS = 0.0
    model = pdes.load("phold", lps=8)
    MPI.COMM_WORLD.Barrier()
    time.sleep(2 * MPI.COMM_WORLD.rank)
    pdes.run(model, until=1, sync="window", comm=MPI.COMM_WORLD)
"""


def test_a_rank_that_waits_long_for_the_others_says_so(tmp_path):
    run = python(write(tmp_path / "late.py", LATE), launcher=PAIR)
    assert (run.returncode, run.stderr.count("rank 0 is still waiting")) == (0, 1), run.stderr


FAILING_RUNS = """
    from mpi4py import MPI
    import pdes

    class Fails(pdes.LP, compiled=False):
        @pdes.event(every=1.0)
        def go(self, ctx: pdes.Context) -> None:
            ctx.send(1 - ctx.id, 1.0, Fails.hear)

        @pdes.event
        def hear(self, ctx: pdes.Context) -> None:
            raise ValueError("an infeasible setting")

    model = pdes.Model(until=5)
    model.connect_all(*[model.add("fails", Fails, count=2)] * 2, lookahead=1.0)
    # MPICH has about 2,000 communicators. With all but a few taken, one lost in a run soon tells.
    taken = []
    try:
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        for comm in taken[:16]:
            comm.Free()
    caught = 0
    for options in {"shared_memory": True}, {"shared_memory": False}, {"warmup": 9.0}:
        for _ in range(20):
            try:
                pdes.run(model, comm=MPI.COMM_WORLD, sync="null-message", **options)
            except (pdes.RunError, pdes.InputError):
                caught += 1
    assert len(taken) < 5000
    assert caught == 60
"""


def test_failed_runs_give_back_their_communicators(tmp_path):
    run = python(write(tmp_path / "failing.py", FAILING_RUNS), launcher=PAIR)
    assert run.returncode == 0, run.stderr
