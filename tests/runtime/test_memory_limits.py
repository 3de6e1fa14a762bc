"""Limits from cgroups, in trees laid out as Slurm, systemd and containers have them."""

import os

import pytest
from scripted import MPIEXEC, python, write

from pdes.runtime.memory_limits import fair_share, memory_limits

MACHINE = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
VERSIONS = {
    1: ("5:cpu:/other\n4:memory:{}\n0::/\n", "cgroup cgroup rw,memory", "memory.limit_in_bytes"),
    2: ("0::{}\n", "cgroup2 cgroup2 rw", "memory.max"),
}
UNLIMITED = {1: 9223372036854771712, 2: "max"}


def limits_in(folder, version, tree, group, root="/"):
    membership, system, name = VERSIONS[version]
    for path, limit in tree.items():
        (folder / "a mount" / path).mkdir(parents=True, exist_ok=True)
        (folder / "a mount" / path / name).write_text(f"{limit or UNLIMITED[version]}\n")
    (folder / "cgroup").write_text(membership.format(group))
    mount = str(folder / "a mount").replace(" ", r"\040")
    (folder / "mountinfo").write_text(
        f"22 1 8:1 / / rw - ext4 /dev/sda1 rw\n36 22 0:33 {root} {mount} rw shared:9 - {system}\n"
    )
    return memory_limits(folder)


@pytest.mark.parametrize("version", VERSIONS)
def test_each_limit_is_divided_among_the_ranks_under_it(tmp_path, version):
    tree = {"": None, "job": 9000, "job/a": 1000, "job/b": None, "job/b/task": None, "other": 10}
    groups = ["/job/a", "/job/b/task", "/job/b/task", "/"]
    ranks = [limits_in(tmp_path, version, tree, group) for group in groups]
    assert [fair_share(own, ranks) for own in ranks] == [1000, 3000, 3000, MACHINE // 4]


@pytest.mark.parametrize("version", VERSIONS)
def test_a_container_sees_only_its_part_of_the_tree(tmp_path, version):
    limits = limits_in(tmp_path, version, {"": 700, "in": None}, "/docker/x/in", root="/docker/x")
    assert min(limits.values()) == 700
    assert limits_in(tmp_path, version, {}, "/elsewhere", root="/docker/x") == {"machine": MACHINE}


def test_without_cgroups_the_machine_is_the_limit(tmp_path):
    assert memory_limits(tmp_path) == {"machine": MACHINE}


RUNAWAY = """
    from mpi4py import MPI
    import pdes
    from pdes.runtime.mpi import joining

    joining.memory_limits = lambda: {"machine": 2**40, "job": 2 * 4 * 100 * 5000}
    try:
        pdes.run(pdes.load("phold", lps=2, events=6000), comm=MPI.COMM_WORLD, sync="window")
    except pdes.RunError as error:
        print(error)
"""


def test_ranks_stop_at_their_share_of_the_jobs_limit(tmp_path):
    run = python(write(tmp_path / "runaway.py", RUNAWAY), launcher=[MPIEXEC, "-n", "2"])
    assert "5000" in run.stdout.replace(",", ""), run.stdout + run.stderr
