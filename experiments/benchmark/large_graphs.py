"""Loading ten million edges, and how a routing table divides among ranks.

Each figure is of a whole process, from its start, as the operating system counts it.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from . import contest, engines
from .contest import Plan

_EDGES_PER_NODE = 10
_TARGET_SECONDS, _TARGET_MEGABYTES = 30, 2000
# A small process in between, since a child's peak starts from that of its parent.
_MEASURE = """
import json, resource, subprocess, sys
printed = subprocess.run(sys.argv[1:], stdout=subprocess.PIPE, text=True, check=True).stdout
used = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps([used.ru_utime + used.ru_stime, peak / 1e6, printed]))
"""
_LOAD = "import pdes, sys; print(pdes.load(sys.argv[1]).notes[0])"


def measure(*arguments: object) -> tuple[float, float, str]:
    """Return the CPU seconds, the peak megabytes and the output of a Python command."""
    done, _ = engines.execute(sys.executable, "-S", "-c", _MEASURE, sys.executable, *arguments)
    seconds, megabytes, printed = json.loads(done.stdout)
    return seconds, megabytes, printed


def write_files(folder: Path, edges: int) -> tuple[dict[str, Path], str]:
    """Write one random graph in three forms. Also return how a model of it must be described."""
    random = np.random.default_rng(0)
    source, target = random.integers(0, edges // _EDGES_PER_NODE, (2, edges))
    pairs = np.sort(np.minimum(source, target) << 32 | np.maximum(source, target))
    pairs = pairs[(np.diff(pairs, prepend=-1) != 0) & (pairs >> 32 != pairs & 2**32 - 1)]
    routers = np.count_nonzero(np.bincount(np.concatenate([source, target])))
    ends = {"source": source, "target": target}
    attributes = {
        "delay": random.integers(1, 20_000, edges) / 1e6,
        "bandwidth": random.choice([10**9, 10**10, 10**11], edges),
    }
    files = {
        "SNAP's layout, gzipped": folder / "edges.txt.gz",
        "CSV with names, delays and bandwidths": folder / "edges.csv",
        "Parquet with delays and bandwidths": folder / "edges.parquet",
    }
    snap, csv, parquet = files.values()
    with pa.output_stream(snap) as stream:
        stream.write(b"# Undirected graph\n# FromNodeId\tToNodeId\n")
        options = pa.csv.WriteOptions(include_header=False, delimiter="\t")
        pa.csv.write_csv(pa.table(ends), stream, options)
    names = {
        end: pc.binary_join_element_wise("r", pa.array(ids).cast(pa.string()), "")
        for end, ids in ends.items()
    }
    pa.csv.write_csv(pa.table(names | attributes), csv, pa.csv.WriteOptions(quoting_style="none"))
    pa.parquet.write_table(pa.table(ends | attributes), parquet)
    return files, f"{routers:,} routers and {2 * len(pairs):,} one-way links"


def ten_million_edges(plan: Plan) -> None:
    edges = max(1000, round(1e7 * min(1, plan.scale)))
    files, expected = write_files(plan.folder, edges)
    rows = []
    for kind, path in files.items():
        seconds, megabytes, printed = measure("-c", _LOAD, path)
        if expected not in printed:
            raise SystemExit(f"Not the same work: {path.name} gave {printed!r}, not {expected}.")
        rows.append(
            [
                f"`pdes.load`: {kind}",
                contest.spread([seconds]),
                contest.at_most([seconds], _TARGET_SECONDS),
                contest.spread([megabytes]),
                contest.at_most([megabytes], _TARGET_MEGABYTES),
            ]
        )
    kind, path = next(iter(files.items()))
    for options in [], ["--set", "records=false"]:
        # A run of a small graph first, so that compiling is not counted.
        engines.execute(
            sys.executable, "-m", "pdes", "run", "backbone", *options, "--until", "0.01"
        )
        seconds, megabytes, _ = measure("-m", "pdes", "run", path, *options, "--until", "0.01")
        figures = contest.spread([seconds]), "", contest.spread([megabytes]), ""
        rows.append([f"`{' '.join(['pdes run --until 0.01', *options])}`: {kind}", *figures])
    contest.show_table(
        f"A random graph of {edges:,} two-way edges, which has {expected}; one run of each.",
        ["command and file", "CPU seconds", "target", "peak MB", "target"],
        rows,
    )


def rows_by_rank(plan: Plan) -> None:
    nodes = max(4200, round(12_000 * min(1, plan.scale)))
    engines.execute(sys.executable, "-m", "pdes", "compile", "backbone")
    settings = {"nodes": nodes, "destinations": "all"}
    runs = {n: engines.pdes_run("backbone", settings, until=0.05, ranks=n) for n in (1, 2, 4)}
    contest.require_one_digest([list(runs.values())])
    contest.show_table(
        f"`backbone` with {nodes:,} routers, all of them destinations: a table of "
        f"{2 * nodes**2 / 1e6:,.0f} MB. One run of each.",
        ["ranks", "largest process, MB"],
        [
            [str(n), contest.spread([run.output["largest_process"] / 1e6])]
            for n, run in runs.items()
        ],
    )
