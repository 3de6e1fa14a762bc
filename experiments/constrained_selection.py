"""How often `where` selects the right setting, in hard cases and through the engine.

python -m experiments.constrained_selection CASE STUDIES [FIRST]
"""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import pdes
from pdes.queueing import Network

_SEED = 900_000
_GAP = 0.3  # in deviations of one replication


def slippage(rng: np.random.Generator, size: int = 0, skewed: bool = False) -> dict[str, float]:
    """Size 2 is right. The cheaper just miss the target, and the dearer just meet it."""
    wait, cost = rng.exponential(size=2) - 1 if skewed else rng.normal(size=2)
    return {"wait": wait + (_GAP if size < 2 else -_GAP), "cost": cost + _GAP * size}


def desk(servers: int = 5) -> pdes.Model:
    """M/M/c with a load of 4."""
    network = Network(until=330, warmup=30, quantiles=[0.95])
    network.source("door", rate=4, to="desk")
    return network.station("desk", service="exponential(mean=1)", servers=servers).build()


def erlang_p95(servers: int, load: float = 4.0) -> float:
    """The 95th percentile of the wait, from Erlang's C formula."""
    queued = load**servers / math.factorial(servers) / (1 - load / servers)
    delayed = queued / (queued + sum(load**k / math.factorial(k) for k in range(servers)))
    return math.log(delayed / 0.05) / (servers - load)


_SIZES: dict[str, Any] = {"vary": {"size": range(5)}, "where": "wait <= 0", "independent": True}
_SERVERS: dict[str, Any] = {"vary": {"servers": [5, 6, 7, 8]}, "metric": "servers"}
# The model, the options, and the index of the right setting.
CASES: dict[str, tuple[Callable[..., Any], dict[str, Any], int]] = {
    "parameter": (slippage, _SIZES | {"metric": "size"}, 2),
    "metric": (slippage, _SIZES | {"metric": "cost"}, 2),
    "tolerance": (
        slippage,
        _SIZES | {"metric": "cost", "indifference": _GAP, "where": f"wait <= 0 +- {_GAP}"},
        2,
    ),
    "skewed": (slippage, _SIZES | {"metric": "cost", "set": {"skewed": True}}, 2),
    "just-met": (desk, _SERVERS | {"where": f"desk.wait.p95 <= {1.1 * erlang_p95(6):.3f}"}, 1),
    "just-missed": (desk, _SERVERS | {"where": f"desk.wait.p95 <= {0.9 * erlang_p95(6):.3f}"}, 2),
}


def measure(case: str, studies: int, first: int = 0) -> tuple[int, float]:
    """Return the number of right choices, and the mean number of runs in a study."""
    model, options, right = CASES[case]
    found = [
        pdes.sweep(model, best="min", seed=_SEED + 10 * study, workers=0, **options)
        for study in range(first, first + studies)
    ]
    return sum(s.best == right for s in found), float(np.mean([len(s._runs) for s in found]))


if __name__ == "__main__":
    right, runs = measure(sys.argv[1], *map(int, sys.argv[2:]))
    print(f"{sys.argv[1]}: right in {right} of {sys.argv[2]}, with {runs:.0f} runs on average")
