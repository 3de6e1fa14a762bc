"""Giving one run to MPI ranks that pdes starts on this machine, and following it to its end."""

import os
import pickle
import sys
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, TypeVar

from pdes.errors import RunError
from pdes.kernel.trace import Trace
from pdes.model.model import Model
from pdes.runtime.checkpoint.checkpointer import catching
from pdes.runtime.mpi.launch_folder import CALLER, JOB, MESSAGES, PRINTED, TERMINATE, read_messages
from pdes.runtime.mpi.mapped_job import write_job
from pdes.runtime.mpi.rank_processes import RankProcesses, under_mpiexec
from pdes.runtime.mpi.rank_processes import mpiexec as mpiexec
from pdes.runtime.options import RunOptions
from pdes.runtime.progress import Listener
from pdes.runtime.simulation import Simulation

T = TypeVar("T")

_POLL_SECONDS = 0.04  # Each wake takes a core from a rank for a moment.


def launch(
    model: Model,
    function: Callable[[Simulation], T],
    options: RunOptions,
    listener: Listener,
    waiting: RankProcesses | None = None,
) -> T:
    """Run on ranks that are `waiting` for a job, or else on new ones."""
    ranks = options.ranks
    assert ranks is not None
    if isinstance(options.trace, Trace):
        options = replace(options, trace=replace(options.trace, file=None))
    with nullcontext(waiting) if waiting else under_mpiexec(ranks) as processes:
        folder = processes.folder
        write_job(folder / JOB, model, (function, options), share_classes=True)
        (folder / CALLER).write_bytes(pickle.dumps((sys.path, os.getpid(), ranks)))
        processes.start()
        keeps = options.checkpoint is not None or options.resume is not None
        with catching(lambda *_: (folder / TERMINATE).touch(), keeps):
            return _follow(processes, listener)  # type: ignore[no-any-return]


def _follow(processes: RankProcesses, listener: Listener) -> Any:
    outcome = status = None
    with (
        (processes.folder / MESSAGES).open("rb") as messages,
        (processes.folder / PRINTED).open(errors="replace") as printed,
    ):
        while status is None:
            status = processes.wait(_POLL_SECONDS)
            for channel, message in read_messages(messages):
                if channel in ("value", "error"):
                    outcome = outcome or (channel, message)
                else:
                    listener(channel, message)
            sys.stderr.write(printed.read())
    if outcome is None:
        raise RunError(f"A rank failed or was killed, so the run was ended (status {status}).")
    if outcome[0] == "error":
        raise outcome[1]
    return outcome[1]
