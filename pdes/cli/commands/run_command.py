"""`pdes run`: one run of one model."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

import pdes
from pdes.cli import flags
from pdes.cli.console import exit_status, show_json, stdout_reserved, tell
from pdes.cli.flags import OUTPUT_PANEL, option
from pdes.cli.run_summary import show_summary
from pdes.errors import InputError, RunError, UnsavedError
from pdes.runtime.options import DEBUGGING, OPTIONS

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

AllMetrics = Annotated[
    bool, option(OUTPUT_PANEL, None, "Show every metric, however many.", "--all-metrics")
]
Trace = Annotated[bool, option(DEBUGGING, None, "Show each event and the state after.", "--trace")]
TraceLp = Annotated[list[int] | None, option(DEBUGGING, "ID", "Trace only this LP. Repeatable.")]
TraceStart = Annotated[float | None, option(DEBUGGING, "T", "Trace from this time.")]
TraceEnd = Annotated[float | None, option(DEBUGGING, "T", "Trace only before this time.")]


@flags.with_flags(**flags.run_flags(OPTIONS))
def run(
    model: flags.ModelName,
    settings: flags.Settings = None,
    json: flags.Json = False,
    all_metrics: AllMetrics = False,
    trace: Trace = False,
    trace_lp: TraceLp = None,
    trace_start: TraceStart = None,
    trace_end: TraceEnd = None,
    **given: Any,
) -> None:
    """Run a model once, on one core or across MPI ranks."""
    from pdes.cli.run_start import ranks_started_early
    from pdes.runtime.mpi.environment import launcher_world

    comm = launcher_world()
    speaks, unsaved = comm is None or comm.Get_rank() == 0, None
    with (
        errors_told_once(speaks),
        ranks_started_early(model, None if comm else given["ranks"], given["sync"]) as early,
        stdout_reserved(json or not speaks),
        _built(model, settings, comm) as built,
    ):
        from pdes.runtime.run import drive
        from pdes.runtime.simulation import Simulation

        try:
            result = drive(
                built,
                Simulation.finish,
                comm=comm,
                waiting=early if early and early.are_current else None,
                gather=False,
                trace=_trace(trace, trace_lp, trace_start, trace_end),
                progress=speaks and sys.stderr.isatty(),
                **flags.run_keywords(given),
            )
        except UnsavedError as error:
            result, unsaved = error.result, error
    if speaks:
        if json:
            show_json(result.to_json())
        else:
            show_summary(model, result, everything=all_metrics)
        for warning in result.warnings:
            tell(f"Warning: {warning}")
    if unsaved is not None:
        with errors_told_once(speaks):
            raise unsaved


@contextmanager
def errors_told_once(speaks: bool) -> Iterator[None]:
    """Every rank raises a run's error, and only one need print it."""
    try:
        yield
    except (InputError, RunError) as error:
        if speaks:
            raise
        raise typer.Exit(exit_status(error)) from None


@contextmanager
def _built(
    model: str, settings: list[str] | None, comm: "Intracomm | None"
) -> Iterator["pdes.Model"]:
    if comm is None:
        yield flags.build_model(model, settings)
        return
    from pdes.runtime.mpi.shared_model import model_on_ranks

    with model_on_ranks(comm, lambda: flags.build_model(model, settings)) as built:
        yield built


def _trace(
    wanted: bool, lps: list[int] | None, start: float | None, end: float | None
) -> "pdes.Trace | None":
    if not wanted and not lps and start is None and end is None:
        return None
    start, end = start or 0.0, math.inf if end is None else end
    if not start < end:
        raise InputError(f"--trace-start, {start:g}, must be less than --trace-end, {end:g}.")
    return pdes.Trace(lps=lps or None, start=start, end=end)
