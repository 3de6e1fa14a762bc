"""The program of each rank that `spawn` starts."""

import os
import pickle
import shutil
import signal
import sys
import threading
import time
import traceback
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil

from pdes.errors import InputError, RunError
from pdes.model.structs.code_pickler import dump_anything
from pdes.runtime.mpi.environment import start_mpi
from pdes.runtime.mpi.joining import join
from pdes.runtime.mpi.launchers import Task
from pdes.runtime.mpi.mapped_job import opened_job
from pdes.runtime.mpi.shared_memory import unlink_segments
from pdes.runtime.mpi.spawn import MESSAGE_SIZE
from pdes.runtime.options import Launcher

_WATCH_SECONDS = 0.5


def _watch(caller: int, folder: Path) -> None:
    """End this rank if its caller is killed outright, and pass on a request for a checkpoint."""
    while True:
        time.sleep(_WATCH_SECONDS)
        if not _is_alive(caller):
            shutil.rmtree(folder, ignore_errors=True)
            unlink_segments(os.getpid())
            os._exit(1)
        if (folder / "terminate").exists() and callable(signal.getsignal(signal.SIGTERM)):
            os.kill(os.getpid(), signal.SIGTERM)


def _is_alive(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


def _close_launchers_socket() -> None:
    """Hydra listens on every address, and its ranks inherit that socket with no use for it."""
    with suppress(psutil.Error, OSError):
        for connection in psutil.Process().net_connections("tcp"):
            if connection.status == psutil.CONN_LISTEN:
                os.close(connection.fd)


def _serve(folder: Path, stack: ExitStack) -> None:
    """Be one rank of a launched job."""
    sys.path[:], caller, ranks = pickle.loads((folder / "caller").read_bytes())
    threading.Thread(target=_watch, args=(caller, folder), daemon=True).start()
    _close_launchers_socket()
    comm = None

    def tell(channel: str, message: Any) -> None:
        if comm is None or comm.Get_rank() == 0:
            data = dump_anything((channel, message))
            with (folder / "messages").open("ab") as file:
                file.write(MESSAGE_SIZE.pack(len(data)) + data)

    try:
        comm = start_mpi(Task(None, ranks))
        model, (function, options) = stack.enter_context(opened_job(folder / "job"))
        options = replace(options, launcher=Launcher(caller, folder))
        tell("value", join(comm, model, function, options, tell))
    except Exception as error:
        if not isinstance(error, InputError | RunError):
            error.add_note("".join(traceback.format_exception(error)))
        tell("error", error)


if __name__ == "__main__":
    with ExitStack() as until_exit:
        _serve(Path(sys.argv[1]), until_exit)
