"""Test hosts: each has its own network, processes, name and shared memory, and shares our files.

The nodes are made inside a login host, whose bridge joins them and has no route out. A host lasts
while its first process reads a pipe from pytest, so all that ran on it ends when pytest does,
however that happens. Nothing changes in the machine's own network.
"""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

import psutil

import pdes

REPOSITORY = Path(__file__).resolve().parents[2]
SCRIPTS = REPOSITORY / "cluster"
DELAYED = Path(__file__).with_name("delayed.py")
BIN = Path(sys.executable).parent
ADDRESSES = {"login": "10.77.0.1", "node1": "10.77.0.2", "node2": "10.77.0.3"}
TIMEOUT_SECONDS = 180

HYDRA = [str(BIN / "mpiexec")]
OPEN_MPI = ["/usr/bin/mpiexec.openmpi", "--oversubscribe", "--bind-to", "none"]
SITE_LIBRARY = {"MPI4PY_LIBMPI": "libmpi.so.40"}

_BOOT = """
set -e
hostname "$1"
mount --bind "$2" /etc/hosts
mount -t tmpfs none /dev/shm
mount -t tmpfs none /run
mkdir /run/tmp
ip link set lo up
echo up
read -r
"""
_REMOTE_SHELL = """#!/bin/bash
while [[ $1 == -* ]]; do shift; done
read -r pid cores <"{folder}/$1.pid"
shift
exec taskset --cpu-list "$cores" nsenter --target "$pid" -n -u -i -p -m bash -c "$*"
"""
_ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("SLURM_", "SBATCH_", "DASK_", "MPI4PY_", "OMPI_", "PMI", "HYDRA_"))
} | {
    "PATH": f"{BIN}:/usr/sbin:/usr/bin:/sbin:/bin",
    "TMPDIR": "/run/tmp",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
_numbers = count()


def wait_for(condition, what, *, unless=None):
    """Return the condition's first true value. `unless` is a job that must last until then."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not (value := condition()):
        assert unless is None or unless.process.poll() is None, f"No {what}: {unless}"
        assert time.monotonic() < deadline, f"No {what} after {TIMEOUT_SECONDS} s. {unless or ''}"
        time.sleep(0.05)
    return value


class Job:
    """A command that has been started. Its output goes to files, which no orphan can hold up."""

    def __init__(self, command, folder, environment):
        stem = folder / f"command-{next(_numbers)}"
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._out.open("wb") as out, self._err.open("wb") as err:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, env=environment
            )

    @property
    def out(self):
        return self._out.read_text(errors="replace")

    @property
    def err(self):
        return self._err.read_text(errors="replace")

    def wait(self):
        wait_for(lambda: self.process.poll() is not None, f"end of {self.process.args}")
        return self.process.returncode

    def succeed(self):
        assert self.wait() == 0, self
        return self.out

    def json(self):
        return json.loads(self.succeed())

    def signal(self, number):
        (command,) = psutil.Process(self.process.pid).children()  # of nsenter
        command.send_signal(number)

    def kill(self):
        """Kill the command and all that it started, unless it has ended already."""
        if self.process.poll() is None:
            for process in psutil.Process(self.process.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        self.wait()

    def __repr__(self):
        return f"{self.process.args} (status {self.process.poll()})\n{self.out}\n{self.err}"


class Host:
    def __init__(self, name, folder, login=None):
        self.name, self.folder, self.address = name, folder, ADDRESSES[name]
        self.environment = login.environment if login else dict(_ENVIRONMENT)
        self.cores = sorted(os.sched_getaffinity(0))  # For what a launcher starts here.
        self._jobs = []
        names = folder / f"{name}.hosts"
        names.write_text(
            "127.0.0.1 localhost\n" + "".join(f"{ip} {host}\n" for host, ip in ADDRESSES.items())
        )
        command = ["unshare", "--net", "--uts", "--ipc", "--pid", "--fork", "--mount-proc"]
        command += ["bash", "-c", _BOOT, "boot", name, str(names)]
        self._keeper = subprocess.Popen(
            (login._entrance() if login else []) + command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=self.environment,
        )
        assert self._keeper.stdout.readline() == b"up\n", f"{name} did not start"
        descendants = psutil.Process(self._keeper.pid).children(recursive=True)
        (self._first,) = (each for each in descendants if each.name() == "bash")
        self._connect(login)

    def _connect(self, login):
        if login is None:
            self.run("ip", "link", "add", "eth0", "type", "bridge")
        else:
            cable = ["type", "veth", "peer", "name", "eth0", "netns", self.pid_on_login]
            login.run("ip", "link", "add", self.name, *cable)
            login.run("ip", "link", "set", self.name, "master", "eth0", "up")
        self.run("ip", "address", "add", f"{self.address}/24", "dev", "eth0")
        self.run("ip", "link", "set", "eth0", "up")

    @property
    def pid_on_login(self):
        status = Path(f"/proc/{self._first.pid}/status").read_text()
        return next(line for line in status.splitlines() if line.startswith("NSpid")).split()[-2]

    def _entrance(self):
        return ["nsenter", "--target", str(self._first.pid), "-n", "-u", "-i", "-p", "-m"]

    def start(self, *command, **environment):
        inside = [*self._entrance(), "env", "--chdir", str(self.folder), *map(str, command)]
        self._jobs.append(Job(inside, self.folder, self.environment | environment))
        return self._jobs[-1]

    def run(self, *command, **environment):
        return self.start(*command, **environment).succeed()

    def bytes_received(self):
        (link,) = json.loads(self.run("ip", "-json", "-statistics", "link", "show", "eth0"))
        return link["stats64"]["rx"]["bytes"]

    def lose(self):
        """Fail as a real host does, with no goodbye on any connection."""
        self.run("ip", "link", "set", "eth0", "down")
        self.close()

    def close(self):
        if self._keeper.stdin.closed:
            return
        self._keeper.stdin.close()
        self._keeper.stdout.close()
        for process in [*(job.process for job in self._jobs), self._keeper]:
            process.wait(TIMEOUT_SECONDS)


def write_remote_shell(login, nodes):
    """Return what a launcher calls in place of ssh."""
    for node in nodes:
        cores = ",".join(map(str, node.cores))
        (login.folder / f"{node.name}.pid").write_text(f"{node.pid_on_login} {cores}\n")
    path = login.folder / "remote-shell"
    path.write_text(_REMOTE_SHELL.format(folder=login.folder))
    path.chmod(0o700)
    return path


def hydra_on(hosts, remote_shell):
    return [*HYDRA, "-launcher", "ssh", "-launcher-exec", remote_shell, "-hosts", hosts]


def checkpoint_in(folder):
    """Return the description of the checkpoint in a folder, if there is one."""
    path = folder / "checkpoint.json"
    return json.loads(path.read_text()) if path.exists() else None


def assert_same_run(folder, whole_run):
    result = pdes.read_result(folder)
    found, wanted = ((r.digest, r.metrics, r.logs, r.engine["events"]) for r in (result, whole_run))
    assert found == wanted, f"The run gave\n{found}\nand not\n{wanted}"
    return result
