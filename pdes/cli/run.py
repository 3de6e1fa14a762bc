"""`pdes run`: one run of one model."""

import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import pdes
from pdes.cli import options
from pdes.cli.options import MODEL_PANEL, OUTPUT_PANEL, PARALLEL_PANEL, option
from pdes.cli.output import exit_status, show_json, stdout_reserved, tell
from pdes.cli.summary import show_summary
from pdes.errors import InputError, RunError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_DEBUGGING, _TUNING, _LONG_RUNS = "Debugging", "Synchroniser tuning", "Checkpoints and limits"
_SIZE = re.compile(r"(\d+(?:\.\d+)?) ?([KMGT]?)(?:i?B)?", re.IGNORECASE)

Replication = Annotated[int, option(MODEL_PANEL, "I", "Run replication I of this seed.")]
Timeline = Annotated[
    Path | None, option(PARALLEL_PANEL, "FILE", "Write each rank's activity as a Chrome trace.")
]
AllMetrics = Annotated[
    bool, option(OUTPUT_PANEL, None, "Show every metric, however many.", "--all-metrics")
]
NoCompile = Annotated[
    bool, option(_DEBUGGING, None, "Interpret the handlers, for pdb and print.", "--no-compile")
]
Trace = Annotated[bool, option(_DEBUGGING, None, "Show each event and the state after.", "--trace")]
TraceLp = Annotated[list[int] | None, option(_DEBUGGING, "ID", "Trace only this LP. Repeatable.")]
TraceStart = Annotated[float | None, option(_DEBUGGING, "T", "Trace from this time.")]
TraceEnd = Annotated[float | None, option(_DEBUGGING, "T", "Trace only before this time.")]
NoLeaps = Annotated[
    bool, option(_TUNING, None, "Null messages: never leap to the next event.", "--no-leaps")
]
Nulls = Annotated[str, option(_TUNING, "WHEN", "Null messages: eager or on-demand.")]
Cancellation = Annotated[str, option(_TUNING, "HOW", "Time Warp: aggressive or lazy.")]
Optimism = Annotated[
    int | None, option(_TUNING, "N", "Time Warp: events a rank may run ahead. Adapts by default.")
]
GvtInterval = Annotated[int | None, option(_TUNING, "N", "Time Warp: events between GVT rounds.")]
Checkpoint = Annotated[Path | None, option(_LONG_RUNS, "DIR", "Keep a checkpoint in this folder.")]
CheckpointEvery = Annotated[
    float | None, option(_LONG_RUNS, "SECONDS", "Wall time between checkpoints; 600 by default.")
]
Resume = Annotated[Path | None, option(_LONG_RUNS, "DIR", "Continue from this checkpoint.")]
MaxDepth = Annotated[int | None, option(_LONG_RUNS, "N", "Longest chain of events at one time.")]
MaxPending = Annotated[int | None, option(_LONG_RUNS, "N", "Most pending events on a rank.")]
MaxMemory = Annotated[
    str | None, option(_LONG_RUNS, "SIZE", "Most memory for a rank's containers, such as 2G.")
]


def run(
    model: options.ModelName,
    settings: options.Settings = None,
    until: options.Until = None,
    warmup: options.Warmup = None,
    seed: options.Seed = 0,
    replication: Replication = 0,
    ranks: options.Ranks = None,
    sync: options.Sync = "auto",
    partition: options.Partition = "metis",
    timeline: Timeline = None,
    out: options.Out = None,
    json: options.Json = False,
    all_metrics: AllMetrics = False,
    no_compile: NoCompile = False,
    trace: Trace = False,
    trace_lp: TraceLp = None,
    trace_start: TraceStart = None,
    trace_end: TraceEnd = None,
    no_leaps: NoLeaps = False,
    nulls: Nulls = "eager",
    cancellation: Cancellation = "aggressive",
    optimism: Optimism = None,
    gvt_interval: GvtInterval = None,
    checkpoint: Checkpoint = None,
    checkpoint_every: CheckpointEvery = None,
    resume: Resume = None,
    max_depth: MaxDepth = None,
    max_pending: MaxPending = None,
    max_memory: MaxMemory = None,
) -> None:
    """Run a model once, on one core or across MPI ranks."""
    from pdes.runtime import launcher_world

    comm = launcher_world()
    speaks = comm is None or comm.Get_rank() == 0
    with errors_told_once(speaks), stdout_reserved(json or not speaks):
        result = pdes.run(
            _build_on_every_rank(model, settings, comm),
            seed=seed,
            replication=replication,
            until=until,
            warmup=warmup,
            ranks=ranks,
            comm=comm,
            sync=sync,
            partition=partition,
            compile=not no_compile,
            trace=_trace(trace, trace_lp, trace_start, trace_end),
            progress=speaks and sys.stderr.isatty(),
            out=out,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            resume=resume,
            timeline=timeline,
            leaps=not no_leaps,
            nulls=nulls,
            cancellation=cancellation,
            optimism=optimism,
            gvt_interval=gvt_interval,
            max_depth=max_depth,
            max_pending=max_pending,
            max_memory=None if max_memory is None else _bytes(max_memory),
        )
    if not speaks:
        return
    if json:
        show_json(result.to_json())
    else:
        show_summary(model, result, everything=all_metrics)
    for warning in result.warnings:
        tell(f"Warning: {warning}")


@contextmanager
def errors_told_once(speaks: bool) -> Iterator[None]:
    """Every rank raises a run's error, and only one need print it."""
    try:
        yield
    except (InputError, RunError) as error:
        if speaks:
            raise
        raise typer.Exit(exit_status(error)) from None


def _build_on_every_rank(
    model: str, settings: list[str] | None, comm: "Intracomm | None"
) -> "pdes.Model":
    """Build the model. If one rank cannot, as on a node that lacks the file, all of them fail."""
    if comm is None:
        return options.build_model(model, settings)
    problem = None
    try:
        built = options.build_model(model, settings)
    except InputError as error:
        problem = str(error)
    for rank, found in enumerate(comm.allgather(problem)):
        if found is not None:
            raise InputError(f"On rank {rank}: {found}" if rank else found)
    return built


def _trace(
    wanted: bool, lps: list[int] | None, start: float | None, end: float | None
) -> "pdes.Trace | None":
    if not wanted and not lps and start is None and end is None:
        return None
    start, end = start or 0.0, math.inf if end is None else end
    if not start < end:
        raise InputError(f"--trace-start, {start:g}, must be less than --trace-end, {end:g}.")
    return pdes.Trace(lps=lps or None, start=start, end=end)


def _bytes(size: str) -> int:
    match = _SIZE.fullmatch(size.strip())
    if match is None:
        raise InputError(f"--max-memory takes bytes or a size such as 500M or 2G, not {size!r}.")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2].upper() or " "))
