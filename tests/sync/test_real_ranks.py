"""The invariant over real ranks, through rings and through MPI's messages."""

from pathlib import Path

from scripted import MPIEXEC, python, write

NO_ROOM = """
    from mpi4py import MPI
    import pdes
    from pdes.sync.transports import machine

    machine._room = lambda: 0
    model = pdes.load("phold", lps=8)
    result = pdes.run(model, until=5, comm=MPI.COMM_WORLD, sync="window")
    assert result.digest == pdes.run(model, until=5).digest
    assert ["no room for rings" in warning for warning in result.warnings] == [True]
"""


def test_the_first_seeds_of_the_soak():
    done = python(Path(__file__).with_name("soak.py"), 8, launcher=(MPIEXEC, "-n", "3"))
    assert (done.returncode, done.stdout) == (0, "8 seeds agree.\n"), done.stderr[-2000:]


def test_with_no_room_for_rings_a_run_goes_on_and_says_so(tmp_path):
    done = python(write(tmp_path / "full.py", NO_ROOM), launcher=(MPIEXEC, "-n", "2"))
    assert done.returncode == 0, done.stderr
