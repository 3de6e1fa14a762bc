"""Time seven event lists on five workloads, from 10 to a million pending events.

The figure is the CPU time of a hold, a pop and a push: the median of three rounds, with the
structures interleaved. A structure leaves a workload once it cannot be filled in time or a hold
takes over 5 µs. The run fails unless all structures pop the same sequence.
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from .kernel import KernelTrial
from .structures import CLASSIC
from .workloads import TAPES, ClassicTrial, Trial, Workload, make_workload

KERNEL = "pdes kernel"
Structures = Mapping[str, Callable[[Workload], Trial]]
STRUCTURES: Structures = {
    **{name: partial(ClassicTrial, structure) for name, structure in CLASSIC.items()},
    KERNEL: KernelTrial,
}
_ROUNDS = 3
_MIN_HOLDS = 50_000
_HOPELESS_SECONDS = 5e-6
_FILL_BUDGETS = 8  # the time allowed for filling, in rounds
_MIN_STEP, _MAX_STEP = 64, 2**14

Costs = dict[str, dict[int, float]]  # structure, pending events: seconds a hold


def _step(done: int) -> int:
    """Return how much to do before looking at the clock again; the same for every structure."""
    return min(max(done // 2, _MIN_STEP), _MAX_STEP)


def _fill(trial: Trial, seconds: float) -> bool:
    deadline = time.process_time() + seconds
    while trial.pushes < trial.users and time.process_time() < deadline:
        trial.fill(min(_step(trial.pushes), trial.users - trial.pushes))
    return trial.pushes == trial.users


def _round(name: str, trial: Trial, seconds: float, checksums: dict[int, int]) -> float:
    """Turn the whole list over once, time allowing, and return the seconds a hold."""
    first, began = trial.pushes, time.process_time()
    while True:
        trial.hold(_step(trial.pushes - trial.users))
        if checksums.setdefault(trial.pushes, trial.checksum) != trial.checksum:
            raise SystemExit(f"The {name} popped another sequence with {trial.users} events.")
        holds, spent = trial.pushes - first, time.process_time() - began
        if holds >= max(trial.users, _MIN_HOLDS) or spent > seconds:
            return spent / holds


def compare(structures: Structures, work: Workload, seconds: float) -> dict[str, float]:
    """Return the seconds a hold of each structure that could be filled."""
    trials = {name: begin(work) for name, begin in structures.items()}
    for trial in trials.values():  # compile
        trial.fill(0)
        trial.hold(0)
    filled = {name: t for name, t in trials.items() if _fill(t, _FILL_BUDGETS * seconds)}
    checksums: dict[int, int] = {}
    rounds = [
        {name: _round(name, trial, seconds, checksums) for name, trial in filled.items()}
        for _ in range(_ROUNDS)
    ]
    return {name: statistics.median(costs[name] for costs in rounds) for name in filled}


def measure(workload: str, sizes: list[int], seconds: float) -> Costs:
    costs: Costs = {name: {} for name in STRUCTURES}
    running = dict(STRUCTURES)
    for size in sizes:
        found = compare(running, make_workload(workload, size), seconds)
        for name, cost in found.items():
            costs[name][size] = cost
        running = {name: running[name] for name in found if found[name] < _HOPELESS_SECONDS}
    return costs


def print_table(workload: str, costs: Costs, sizes: list[int]) -> None:
    print(f"\n| {workload}: ns a hold | " + " | ".join(f"{size:,}" for size in sizes) + " |")
    print("|---|" + "--:|" * len(sizes))
    for name, row in costs.items():
        cells = (f"{row[size] * 1e9:,.0f}" if size in row else "-" for size in sizes)
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


def print_worst_case(results: dict[str, Costs]) -> None:
    """Compare the kernel with the heap, the one classic structure that no workload upsets."""
    ratio, workload, size = max(
        (costs[KERNEL].get(size, math.inf) / costs["heap"][size], workload, size)
        for workload, costs in results.items()
        for size in costs["heap"]
    )
    print(f"\nThe kernel's worst case is {ratio:.2f} times the heap's cost: {workload}, {size:,}.")


def plot(results: dict[str, Costs], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 7), layout="constrained")
    *panels, key = figure.subplots(2, 3, sharex=True, sharey=True).flat
    for axes, (workload, costs) in zip(panels, results.items(), strict=True):
        for name, row in costs.items():
            style = {} if name in CLASSIC else {"color": "black", "linewidth": 2.5}
            axes.loglog(list(row), [cost * 1e9 for cost in row.values()], ".-", label=name, **style)
        axes.set_title(workload)
        axes.grid(alpha=0.3)
    key.axis("off")
    key.legend(*panels[0].get_legend_handles_labels(), loc="center")
    figure.supxlabel("pending events")
    figure.supylabel("ns a hold (pop and push)")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.event_lists", description=__doc__)
    parser.add_argument(
        "--decades", type=int, choices=range(1, 8), default=6, help="up to 10**this events"
    )
    parser.add_argument("--seconds", type=float, default=0.25, help="the most for one round")
    parser.add_argument("--plot", type=Path, default=Path("docs/figures/event-lists.png"))
    options = parser.parse_args()
    sizes = [10**power for power in range(1, options.decades + 1)]
    results = {}
    for workload in TAPES:
        results[workload] = measure(workload, sizes, options.seconds)
        print_table(workload, results[workload], sizes)
    print_worst_case(results)
    plot(results, options.plot)


if __name__ == "__main__":
    main()
