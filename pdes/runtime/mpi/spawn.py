"""Starting MPI ranks on this machine for one run, and making sure that they end.

The job goes to the ranks as a file that they all map, in a private temporary folder. Rank 0 appends
its messages (progress, lines, and at last the outcome) to another, which the caller follows.
"""

import os
import pickle
import shlex
import shutil
import struct
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import psutil

from pdes.errors import InputError, RunError
from pdes.kernel.trace import Trace
from pdes.model.model import Model
from pdes.runtime.checkpoint.checkpointer import catching
from pdes.runtime.mpi.launchers import LAUNCHER_PREFIXES
from pdes.runtime.mpi.mapped_job import write_job
from pdes.runtime.mpi.shared_memory import unlink_segments
from pdes.runtime.options import RunOptions
from pdes.runtime.progress import Listener
from pdes.runtime.simulation import Simulation

T = TypeVar("T")

MESSAGE_SIZE = struct.Struct("q")
_POLL_SECONDS = 0.04  # Each wake takes a core from a rank for a moment.
_LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
# Left to itself, each of MPI's network layers listens on every address of the machine.
_NO_NETWORK = {
    "UCX_TLS": "self,sm",
    "FI_TCP_IFACE": _LOOPBACK,
    "FI_SOCKETS_IFACE": _LOOPBACK,
    "OMPI_MCA_btl": "self,vader",  # Open MPI 5 keeps this name for its shared memory.
}


def mpiexec() -> list[str]:
    if chosen := os.environ.get("PDES_MPIEXEC"):
        return shlex.split(chosen)
    beside = [Path(sys.executable).parent, Path(sysconfig.get_path("scripts"))]
    beside += [Path(sysconfig.get_path("scripts", sysconfig.get_preferred_scheme("user")))]
    found = [str(folder / "mpiexec") for folder in beside if (folder / "mpiexec").exists()]
    if found and not os.environ.get("MPI4PY_LIBMPI"):
        return found[:1]
    others = [entry for entry in os.get_exec_path() if Path(entry) not in beside]
    if site := shutil.which("mpiexec", path=os.pathsep.join(others)):
        return [site]
    raise InputError(
        "Cannot find mpiexec. Install the mpich package, or set PDES_MPIEXEC to yours."
    )


def _environment() -> dict[str, str]:
    """Return an environment in which the ranks are a new job, on this machine."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(LAUNCHER_PREFIXES)}
    defaults = {"HYDRA_LAUNCHER": "fork", "HYDRA_RMK": "user", "OPENBLAS_NUM_THREADS": "1"}
    defaults |= {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
    }
    defaults |= {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    return defaults | _NO_NETWORK | inherited


def launch(
    model: Model, function: Callable[[Simulation], T], options: RunOptions, listener: Listener
) -> T:
    if isinstance(options.trace, Trace):
        options = replace(options, trace=replace(options.trace, file=None))
    with tempfile.TemporaryDirectory(prefix="pdes-") as name:
        folder = Path(name)
        write_job(folder / "job", model, (function, options), share_classes=True)
        (folder / "caller").write_bytes(pickle.dumps((sys.path, os.getpid(), options.ranks)))
        (folder / "messages").touch()
        command = [
            *mpiexec(),
            "-n",
            str(options.ranks),
            sys.executable,
            "-m",
            "pdes.runtime.mpi.rank_main",
            name,
        ]
        with (
            (folder / "messages").open("rb") as messages,
            (folder / "printed").open("ab+") as printed,
        ):
            try:
                process = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=printed,
                    stderr=printed,
                    env=_environment(),
                    start_new_session=True,
                )
            except OSError as error:
                raise InputError(f"Cannot start {command[0]}: {error.strerror}.") from None
            keeps = options.checkpoint is not None or options.resume is not None
            try:
                with catching(lambda *_: (folder / "terminate").touch(), keeps):
                    return _follow(process, messages, folder, listener)  # type: ignore[no-any-return]
            finally:
                _end(process)


def _read_messages(file: BinaryIO) -> Iterator[tuple[str, Any]]:
    while (left := os.fstat(file.fileno()).st_size - file.tell()) >= MESSAGE_SIZE.size:
        (size,) = MESSAGE_SIZE.unpack(file.read(MESSAGE_SIZE.size))
        if left < MESSAGE_SIZE.size + size:
            file.seek(-MESSAGE_SIZE.size, os.SEEK_CUR)
            return
        yield pickle.loads(file.read(size))


def _follow(
    process: subprocess.Popen[bytes], messages: BinaryIO, folder: Path, listener: Listener
) -> Any:
    outcome = None
    with (folder / "printed").open(errors="replace") as printed:
        while True:
            ended = process.poll() is not None
            for channel, message in _read_messages(messages):
                if channel in ("value", "error"):
                    outcome = channel, message
                else:
                    listener(channel, message)
            sys.stderr.write(printed.read())
            if ended:
                break
            time.sleep(_POLL_SECONDS)
    if outcome is None:
        raise RunError(
            f"A rank failed or was killed, so the run was ended (status {process.returncode})."
        )
    if outcome[0] == "error":
        raise outcome[1]
    return outcome[1]


def _end(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is not None:
        return
    with suppress(psutil.Error):
        for child in psutil.Process(process.pid).children(recursive=True):
            with suppress(psutil.Error):
                child.suspend()  # So that it makes no further segment.
                unlink_segments(child.pid)
                child.kill()
    process.kill()
    process.wait()
