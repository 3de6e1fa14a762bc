"""A rank that dies before MPI has started ends the job, however the ranks were launched."""

import sys
from pathlib import Path

import pytest
from scripted import MPIEXEC, python, write

PAIR = [MPIEXEC, "-n", "2"]
RUN = ["-m", "pdes", "run", "phold", "--set", "lps=8", "--until", "3", "--sync", "window"]
CALL = "import pdes; pdes.run(pdes.load('phold', lps=8), until=3, ranks=2, sync='window')"
DEATHS = {"exit": "os._exit(3)", "quiet": "os._exit(0)", "kill": "os.kill(os.getpid(), 9)"}


@pytest.fixture(autouse=True)
def _hydra_gives_up(monkeypatch):
    """If a test fails by hanging, Hydra and its ranks would outlive it, and spin."""
    monkeypatch.setenv("MPIEXEC_TIMEOUT", "60")


def with_rank_1_doing(action, folder):
    """Return an environment in which rank 1 does that as Python starts, or as it is forked."""
    site = f"""
        import os, sys, time

        def act():
            {action}

        class Hook:
            def find_spec(name, path=None, target=None):
                if name == "mpi4py" and os.environ.get("PMI_RANK") == "1":
                    act()

        sys.meta_path.insert(0, Hook)
        if os.environ.get("PMI_RANK") == "1":
            act()
    """
    write(folder / "sitecustomize.py", site)
    return {"PYTHONPATH": ":".join([str(folder), *sys.path]), "TMPDIR": str(folder)}


@pytest.mark.parametrize("death", DEATHS)
def test_the_commands_own_ranks(tmp_path, death):
    run = python(*RUN, "--ranks", "2", **with_rank_1_doing(DEATHS[death], tmp_path))
    assert (run.returncode, run.stdout) == (1, "")
    assert "A rank failed or was killed" in run.stderr
    assert not list(tmp_path.glob("pdes-*"))


@pytest.mark.slow
@pytest.mark.parametrize("death", DEATHS)
def test_the_ranks_of_a_call(tmp_path, death):
    run = python("-c", CALL, **with_rank_1_doing(DEATHS[death], tmp_path))
    # Hydra itself notices a signal.
    told = (
        "A rank failed or was killed" if death == "kill" else "A rank ended before it had started"
    )
    assert f"RunError: {told}" in run.stderr


def test_the_command_under_hydra(tmp_path):
    run = python(*RUN, launcher=PAIR, **with_rank_1_doing(DEATHS["exit"], tmp_path))
    assert run.returncode != 0
    assert "ended before it had started MPI" in run.stderr


@pytest.mark.slow
def test_a_rank_that_is_only_slow_is_waited_for(tmp_path):
    run = python(*RUN, launcher=PAIR, **with_rank_1_doing("time.sleep(3.5)", tmp_path))
    assert run.returncode == 0, run.stderr


def test_a_start_that_never_ends_is_given_up(tmp_path):
    stuck = with_rank_1_doing("time.sleep(1000)", tmp_path)
    run = python(*RUN, launcher=PAIR, PDES_START_SECONDS="1", **stuck)
    assert run.returncode != 0
    assert "Some rank has not started in 1 s" in run.stderr


FAILS_TO_ARRIVE = """
    import os
    import pdes

    def arrive():
        if os.environ["PMI_RANK"] == "1":
            raise MemoryError("only here")

    class Fragile:
        def __reduce__(self):
            return arrive, ()

    def build():
        model = pdes.load("phold", lps=8)
        model._extra = Fragile()
        return model
"""


def test_a_rank_that_alone_cannot_open_the_job_says_why(tmp_path):
    file = write(tmp_path / "fragile.py", FAILS_TO_ARRIVE)
    run = python("-m", "pdes", "run", file, "--ranks", "2", "--sync", "window")
    assert run.returncode == 1
    assert "does not fit in this machine's memory" in run.stderr


SCRIPT = """
    import os, time
    import pdes

    if os.environ["PMI_RANK"] == "1":
        open("a-file-that-only-one-machine-has.csv")
"""


def test_a_script_that_raises_before_it_imports_mpi(tmp_path):
    script = write(tmp_path / "late.py", SCRIPT + "    from mpi4py import MPI")
    run = python(script, launcher=PAIR)
    assert run.returncode != 0
    assert "FileNotFoundError" in run.stderr


@pytest.mark.slow
@pytest.mark.parametrize("started", [True, False])
def test_the_manuals_remedies_end_a_script_whose_rank_exits(tmp_path, started):
    lines = ["import os, sys; os.environ['PMI_RANK'] == '1' and sys.exit(3)"]
    lines.insert(0 if started else 1, "from mpi4py import MPI")
    script = write(tmp_path / "leaves.py", "\n".join([*lines, "MPI.COMM_WORLD.Barrier()"]))
    shell = [] if started else ["sh", "-c", '"$0" "$@" || kill -9 $$']
    run = python("-m", "mpi4py", script, launcher=[*PAIR, *shell])
    assert run.returncode in (3, 9, 255)  # Hydra's own, if its proxy dies first, or on a time-out.
    assert "timed out" not in (run.stdout + run.stderr).lower()


def test_copies_of_a_script_that_has_no_use_for_mpi_stay_independent(tmp_path):
    script = write(tmp_path / "apart.py", SCRIPT + "    time.sleep(1); open('done', 'w')")
    assert "FileNotFoundError" in python(script, launcher=PAIR, cwd=tmp_path).stderr
    assert Path(tmp_path, "done").exists()
