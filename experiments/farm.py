"""What the farm costs: speed-up on two workers, and overhead and memory on very short runs.

Every timing starts with the workers up and the model compiled. Run it on a quiet machine.
"""

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import psutil

import pdes
from pdes.farm.execution.local_cluster import local_cluster

_SMALL: dict[str, dict[str, Any]] = {"mm1": {"load": 0.8}, "phold": {"lps": 16}}


def timed(function: Callable[[], object]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def model_that_takes(seconds: float, name: str = "mm1") -> pdes.Model:
    """Return a built-in model whose events take about this long."""
    model = pdes.load(name, **_SMALL[name])
    model.warmup, until = 0.0, 1.0
    while pdes.run(model, until=until).engine["seconds"] < seconds / 2:
        until *= 2
    taken = statistics.median(pdes.run(model, until=until).engine["seconds"] for _ in range(3))
    model.until = until * seconds / taken
    return model


def lindley(rng: np.random.Generator, customers: int) -> dict[str, float]:
    wait = total = 0.0
    for step in (rng.exponential(0.8, customers) - rng.exponential(1.0, customers)).tolist():
        wait = max(wait + step, 0.0)
        total += wait
    return {"wait": total / customers}


def short_run(name: str, seconds: float) -> tuple[Any, Callable[[], float]]:
    """Return something to replicate, and a function that runs it and gives its simulation time."""
    if name != "function":
        model = model_that_takes(seconds, name)
        return model, lambda: pdes.run(model).engine["seconds"]
    rng = np.random.default_rng(0)
    taken = min(timed(partial(lindley, rng, 10_000)) for _ in range(20))
    function = partial(lindley, customers=round(10_000 * seconds / taken))
    return function, partial(timed, partial(function, rng))


def speed_up(arguments: argparse.Namespace) -> None:
    study = partial(pdes.replicate, model_that_takes(arguments.seconds))
    with local_cluster(1) as one, local_cluster(2) as two:
        times: dict[Any, list[float]] = {one: [], two: []}
        for client in times:
            study(replications=2, client=client)
        for _ in range(arguments.repeats):
            for client, samples in times.items():
                samples.append(timed(partial(study, replications=arguments.count, client=client)))
    alone, together = map(statistics.median, times.values())
    print(f"{arguments.count} replications of {alone / arguments.count:.2f} s")
    print(f"1 worker {alone:.2f} s, 2 workers {together:.2f} s: {alone / together:.2f} times")


def overhead(arguments: argparse.Namespace) -> None:
    (model, run), count = short_run(arguments.model, arguments.seconds), arguments.count
    with local_cluster(1) as client:
        (pid,) = client.run(os.getpid).values()
        worker = psutil.Process(pid)
        pdes.replicate(model, replications=count // 20, client=client)
        memory = [worker.memory_info().rss]
        events, loops, farms = [], [], []
        for _ in range(arguments.repeats):
            # A tenth of the runs is enough to time a plain loop.
            began = time.perf_counter()
            seconds = [run() for _ in range(count // 10)]
            loops.append(10 * (time.perf_counter() - began))
            events.append(10 * sum(seconds))
            with tempfile.TemporaryDirectory() as out:
                study = partial(pdes.replicate, model, replications=count, client=client, out=out)
                farms.append(timed(study))
            memory.append(worker.memory_info().rss)
    pure, loop, farm = (statistics.median(each) for each in (events, loops, farms))
    print(f"{count:,} replications: simulation {pure:.2f} s, a plain loop {loop:.2f} s")
    print(f"1 worker, stored: {farm:.2f} s, {farm / pure:.2f} and {farm / loop:.2f} times those")
    print("worker's MB, before and after each:", ", ".join(f"{m / 1e6:.1f}" for m in memory))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = parser.add_subparsers(required=True)
    for function, count, seconds in (speed_up, 8, 1.1), (overhead, 10_000, 0.001):
        part = parts.add_parser(function.__name__.replace("_", "-"))
        part.add_argument("--count", type=int, default=count, help="replications")
        part.add_argument("--seconds", type=float, default=seconds, help="of each")
        part.add_argument("--repeats", type=int, default=3)
        part.set_defaults(function=function)
    part.add_argument("--model", choices=["function", *_SMALL], default="function")
    arguments = parser.parse_args()
    arguments.function(arguments)


if __name__ == "__main__":
    main()
