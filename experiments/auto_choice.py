"""Compare `auto` with each synchroniser, and with one rank, on the cases of `synchronisers`.

Run it as `mpiexec -n 2 python -m experiments.auto_choice`.
"""

import argparse
import statistics
from functools import partial

from mpi4py import MPI

import pdes
from pdes.scaling.rank_pool import RankPool

from .benchmark.contest import show_table
from .synchronisers import FAMILIES, SYNCS, sized

WAYS = ("sequential", *SYNCS, "auto")


def _seconds(model: pdes.Model, sync: str, comm: MPI.Intracomm) -> float:
    return float(pdes.run(model, sync=sync, comm=comm, gather=False).engine["seconds"])


def _speed_ups(pool: RankPool, model: pdes.Model, repeats: int) -> dict[str, float]:
    rounds = [
        {way: pool.on_first(1 + (way != WAYS[0]), partial(_seconds, model, way)) for way in WAYS}
        for _ in range(repeats)
    ]
    return {way: statistics.median(r[WAYS[0]] / r[way] for r in rounds) for way in WAYS[1:]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1.0, help="of each sequential run (1)")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    pool, rows, shares, gains = RankPool(MPI.COMM_WORLD, None), [], [], []
    for family in FAMILIES:
        for value in family.values:
            settings = family.fixed | {family.parameter: value}
            model = pool.on_leader(partial(sized, family.model, given.seconds, **settings))
            found = _speed_ups(pool, model, given.repeats)
            gains.append(found["auto"])
            shares.append(found["auto"] / max(found[sync] for sync in SYNCS))
            figures = (f"{figure:.2f}" for figure in found.values())
            rows.append([family.title, f"{family.parameter} {value:g}", *figures])
    if pool.leader:
        show_table("Speed-up of 2 ranks over one.", ["model", "setting", *WAYS[1:]], rows)
        print(
            f"`auto` has {statistics.median(shares):.0%} of the best speed at the median and "
            f"{min(shares):.0%} at worst, and never less than {min(gains):.2f} of one rank's."
        )


if __name__ == "__main__":
    main()
