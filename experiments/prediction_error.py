"""Check the predictions of `pdes overhead` against runs that were measured on 2 ranks."""

import argparse
import math
import statistics
import sys
from typing import Any

import pdes

from .benchmark.contest import show_table
from .synchronisers import SYNCS, sized

MODELS: tuple[tuple[str, dict[str, Any]], ...] = (
    ("phold", {}),
    ("phold", {"lookahead": 0.001}),
    ("phold", {"remote": 1.0}),
    ("phold", {"lps": 16_384}),
    ("phold", {"work": 500}),
    ("backbone", {"nodes": 500}),
    ("jackson", {"stations": 1000, "transit": 0.1}),
)
_AIM = 0.25


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=0.3, help="of each sequential run (0.3)")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args(arguments)
    if not 0 < given.seconds < math.inf or given.repeats < 1:
        parser.error("--seconds and --repeats must be above 0")
    rows, errors = [], []
    for name, settings in MODELS:
        title = " ".join([name, *(f"{key}={value}" for key, value in settings.items())])
        print(title, file=sys.stderr)
        model = sized(name, given.seconds, **settings)
        # A prediction is for a rank on each machine, so the measured ranks use MPI's messages too.
        study = pdes.overhead(model, ranks=2, predict=2, repeats=given.repeats, shared_memory=False)
        for warning in study.warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        times = {(r.sync, r.predicted): statistics.median(r.seconds) for r in study.cases[0].rows}
        if len(times) < 1 + 2 * len(SYNCS):
            raise SystemExit(f"A run or a prediction of {title} is missing.")
        rows.append([f"`{title}`"])
        for sync in SYNCS:
            errors.append(times[sync, True] / times[sync, False] - 1)
            rows[-1].append(f"{errors[-1]:+.0%} of {times[sync, False]:.2f} s")
    show_table("Predicted less measured run time, on 2 ranks.", ["model", *SYNCS], rows)
    sizes = list(map(abs, errors))
    print(
        f"The median error is {statistics.median(sizes):.0%} and the largest {max(sizes):.0%}; "
        f"{sum(size <= _AIM for size in sizes)} of {len(sizes)} are within {_AIM:.0%}."
    )


if __name__ == "__main__":
    main()
