"""Check the predictions of `pdes overhead` against runs that take no part in its calibration.

    mpiexec -n 2 python -m experiments.prediction_error

It uses the launcher's ranks, on whatever machines they have. Start as many on each, in blocks.
"""

import argparse
import math
import socket
import statistics
import sys
import time
from typing import TYPE_CHECKING, Any

import pdes
from pdes.runtime.mpi.environment import launcher_world

from .benchmark.contest import show_table
from .synchronisers import SYNCS

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "phold": ("phold", {}),
    "short-lookahead": ("phold", {"lookahead": 0.001}),
    "jackson": ("jackson", {"stations": 1000, "transit": 0.1}),
    "backbone": ("backbone", {"nodes": 500}),
}
_MEDIAN_AIM, _WORST_AIM = 0.15, 0.30
_EVENTS_IN_STUDY = 2_500_000
_MIN_SHARE_OF_A_CORE, _LONG_RUN = 0.9, 0.5


def _until(model: pdes.Model, sync: str, seconds: float, where: dict[str, Any]) -> float:
    """Find an end time at which a parallel run takes about this long."""
    until = 20 * pdes.run(model, until=0, sync=sync, **where).engine["lookahead"]
    while (spent := _run(model, until, sync, where)["seconds"]) < seconds / 8:
        until *= min(30.0, seconds / 5 / spent)
    return float(until * seconds / spent)


def _run(model: pdes.Model, until: float, sync: str, where: dict[str, Any]) -> dict[str, Any]:
    began, used = time.perf_counter(), time.process_time()
    engine = pdes.run(model, until=until, sync=sync, **where).engine
    share = (time.process_time() - used) / (time.perf_counter() - began)
    if share < _MIN_SHARE_OF_A_CORE and engine["seconds"] > _LONG_RUN:  # A rank spins as it waits.
        print(f"Warning: a rank had only {share:.0%} of a core under {sync}.", file=sys.stderr)
    return engine


def _times(
    model: pdes.Model, syncs: list[str], given: argparse.Namespace, comm: "Intracomm"
) -> dict[str, tuple[float, float]]:
    """Return the seconds of each synchroniser, as predicted and as measured."""
    where = {"comm": comm, "shared_memory": given.shared_memory}
    ends = {sync: _until(model, sync, given.seconds, where) for sync in syncs}
    runs = {sync: [_run(model, until, sync, where)] for sync, until in ends.items()}
    # A study repeats the sequential run, so it is given no more of the model than it can simulate.
    share = min(1.0, _EVENTS_IN_STUDY / runs[syncs[0]][0]["events"])
    study = pdes.overhead(
        model,
        until=share * ends[syncs[0]],
        sync=syncs,
        ranks=[],
        predict=comm.Get_size(),
        repeats=given.repeats,
        predict_seconds=given.predict_seconds,
        **where,
    )
    for sync in syncs * (given.repeats - 1):
        runs[sync].append(_run(model, ends[sync], sync, where))
    case = study.cases[0]
    if len(case.rows) <= len(syncs):
        raise SystemExit(" ".join(study.warnings))
    times = {}
    for row in case.rows[1:]:
        seconds = [engine["seconds"] for engine in runs[row.sync]]
        predicted = row.seconds[0] * runs[row.sync][0]["events"] / case.events
        times[row.sync] = predicted, statistics.median(seconds)
        if comm.Get_rank() == 0:
            measured = ", ".join(f"{each:.2f}" for each in seconds)
            print(f"{row.sync}: {predicted:.2f} s predicted, {measured} measured", file=sys.stderr)
    return times


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--syncs", nargs="+", choices=SYNCS, default=list(SYNCS))
    parser.add_argument("--seconds", type=float, default=1.25, help="of each parallel run (1.25)")
    parser.add_argument("--predict-seconds", type=float, default=1.5)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-shared-memory", dest="shared_memory", action="store_false")
    given = parser.parse_args(arguments)
    if not 0 < given.seconds < math.inf or given.repeats < 1:
        parser.error("--seconds and --repeats must be above 0")
    if (comm := launcher_world()) is None or comm.Get_size() < 2:
        parser.error("start this on 2 ranks or more, as with mpiexec -n 2")
    # Between machines the synchronisers differ too much in speed for one length to suit them all.
    is_one_machine = len(set(comm.allgather(socket.gethostname()))) == 1
    groups = [given.syncs] if is_one_machine and given.shared_memory else [[s] for s in given.syncs]
    rows, errors = [], []
    for name, settings in (MODELS[key] for key in given.models):
        model, times = pdes.load(name, **settings), dict[str, tuple[float, float]]()
        model.warmup, model.report = 0.0, None
        for syncs in groups:
            times |= _times(model, syncs, given, comm)
        rows.append(["`" + " ".join([name, *(f"{k}={v}" for k, v in settings.items())]) + "`"])
        for sync in given.syncs:
            predicted, measured = times[sync]
            errors.append(predicted / measured - 1)
            rows[-1].append(f"{errors[-1]:+.0%} of {measured:.2f} s")
    if comm.Get_rank() == 0:
        caption = f"Predicted less measured run time, on {comm.Get_size()} ranks."
        show_table(caption, ["model", *given.syncs], rows)
        sizes = list(map(abs, errors))
        print(
            f"The median error is {statistics.median(sizes):.0%} and the largest {max(sizes):.0%}; "
            f"the aims are {_MEDIAN_AIM:.0%} and {_WORST_AIM:.0%}."
        )


if __name__ == "__main__":
    main()
