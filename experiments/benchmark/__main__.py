"""Time pdes against its targets and its peers, and print the tables as Markdown.

Every pdes figure comes from the ordinary `pdes run --json`. A run fails unless the contestants did
the same work. It needs a C compiler for the C baseline, and the `bench` extra for the Python peers.
"""

import argparse
import math
import os
import platform
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

from . import (
    engines,
    federated,
    footprint,
    interconnects,
    large_graphs,
    phold,
    processes,
    rivals,
    speedup,
)
from .contest import Plan

SECTIONS = {
    "phold": phold.against_the_baseline,
    "speedup": speedup.two_ranks,
    "command": speedup.whole_command,
    "queues": rivals.queues,
    "plain": rivals.plain_python,
    "processes": processes.every_figure,
    "federation": federated.clinics,
    "million": footprint.million,
    "more-ranks": footprint.more_ranks,
    "fifty-million": footprint.fifty_million,
    "dragonfly": interconnects.million_endpoints,
    "ns.py": interconnects.beside_ns_py,
    "edges": large_graphs.ten_million_edges,
    "rows": large_graphs.rows_by_rank,
    "long-run": footprint.long_run,
    "start-up": footprint.start_up,
}
_BY_DEFAULT = [name for name in SECTIONS if name != "fifty-million"]  # It fills a machine.


def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return (
        f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}; "
        f"Python {platform.python_version()}, Numba {version('numba')}, pdes {version('pdes')}."
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=_BY_DEFAULT)
    parser.add_argument("--repeats", type=int, default=5, help="rounds of each contest (5)")
    parser.add_argument("--scale", type=float, default=1.0, help="lengthen the runs by this factor")
    parser.add_argument("--ross", type=Path, metavar="PATH", help="ROSS's phold binary")
    parser.add_argument(
        "--rootsim", type=Path, metavar="PATH", help="where ROOT-Sim 3 was built or installed"
    )
    given = parser.parse_args(arguments)
    if given.repeats < 1 or not 0 < given.scale < math.inf:
        parser.error("--repeats and --scale must be above 0")
    if given.ross and not given.ross.is_file():
        parser.error(f"--ross: there is no file {given.ross}")
    if given.rootsim:
        try:
            engines.rootsim_files(given.rootsim)
        except FileNotFoundError as error:
            parser.error(f"--rootsim: {error}")
    print(f"{_machine()} Medians of {given.repeats} rounds, with their range.\n")
    ross = given.ross and given.ross.resolve()
    with tempfile.TemporaryDirectory(prefix="pdes-benchmark-") as folder:
        plan = Plan(given.repeats, given.scale, ross, Path(folder), given.rootsim)
        for name in given.only:
            began = time.monotonic()
            SECTIONS[name](plan)
            print(f"[{name} took {time.monotonic() - began:.0f} s]", file=sys.stderr)


if __name__ == "__main__":
    main()
