"""What each stored sample is a sample of. It uses the public interface alone."""

import json
import math
from functools import partial
from pathlib import Path

from released import sample_models as models

import pdes

HERE = Path(__file__).parent
SEED = {"seed": 1, "replication": 2}
# The first release let its closed class leave, and its blocking drop the jobs of a source.
MISREAD = HERE / "0.1.0" / "misread.jsimg"

# name: (builder, the series whose sample pauses the run for its checkpoint, the time of that)
CHECKPOINTS = {
    "general-stations": (models.general_stations, "desk.in_station", 27.5),
    "fcfs": (models.fcfs, "first.in_station", 31.0),
    "processor-sharing": (models.processor_sharing, "cpu.in_station", 31.0),
    "fork-and-join": (models.fork_and_join, "slow.in_station", 31.0),
    "sources": (models.sources, "desk.in_station", 31.0),
    "closed-network": (models.closed_network, "cpu.in_station", 31.0),
    "plain-python": (models.plain_python, "depot.weight", 31.0),
    "every-container": (models.every_container, "shop.age", 31.0),
    "records-and-log": (models.records_and_log, "diarist.gaps", 31.0),
    "misread": (lambda: _short(pdes.load(MISREAD), 60), "cpu.in_station", 31.0),
    "msq": (partial(pdes.load, "msq", close=200.0), "node.in_node", 101.0),
    "backbone": (
        lambda: _short(pdes.load("backbone", nodes=6, rate=300.0), 0.4),
        "router.latency",
        0.21,
    ),
    "phold": (lambda: _short(pdes.load("phold", lps=8, events=3), 20), "phold.hops", 11.0),
}
USERS_CODE = {"plain-python", "every-container", "records-and-log", "report-function", "function"}
RECORDS = {"general-stations": "Visit", "records-and-log": "Beat"}

STUDIES = {
    "mm1": partial(pdes.replicate, "mm1", replications=6, until=200, warmup=20),
    "network-sweep": partial(
        pdes.sweep, models.two_stations, vary={"service": [0.4, 0.7]}, replications=4
    ),
    "classic-batch-means": partial(
        pdes.batch_means,
        "mm1",
        metric="server.wait",
        runs=4,
        method="classic",
        batch_size=50,
        precision=0.5,
    ),
    "batch-means": partial(pdes.batch_means, "mm1", metric="server.wait", runs=4, precision=0.5),
    "misread": partial(
        pdes.sweep, MISREAD, vary={"cpu.capacity": [2, 3]}, replications=4, until=30, compile=False
    ),
    "misread-batch-means": partial(
        pdes.batch_means,
        MISREAD,
        metric="cpu.wait",
        runs=2,
        method="classic",
        batch_size=10,
        precision=0.9,
        compile=False,
    ),
    "report-function": partial(pdes.replicate, models.records_and_log, replications=6),
    "function": partial(pdes.sweep, models.dice, vary={"sides": [4, 6]}, replications=4),
}

# Built-in models whose metrics are pinned: name: (parameters, until)
BUILT_IN_RUNS = {
    "mm1": ({}, 300),
    "jackson": ({}, 20),
    "tandem": ({}, 100),
    "tandem-blocking": ({}, 200),
    "closed-network": ({}, 200),
    "finite-population": ({}, 200),
    "grocery": ({}, None),
    "bank": ({}, None),
    "single-server-trace": ({}, None),
    "inventory": ({}, None),
    "timesharing": ({"users": 5}, 100),
    "ssq3": ({"close": 300.0}, None),
    "sis3": ({}, None),
    "sis4": ({}, None),
    "msq": ({"close": 300.0}, None),
    "ttr": ({}, None),
    "law-mm1": ({}, None),
    "law-inventory": ({"months": 12}, None),
}
_SMALL = {"backbone": {"nodes": 12}, "phold": {"lps": 8}}


def _short(model, until):
    model.until, model.warmup = until, until / 10
    return model


def checkpointed_model(name):
    build, series, time = CHECKPOINTS[name]
    model = build()
    model.sample(series, every=time)
    return model


def output_of(name, result):
    """Return what a run gives besides its metrics and digest."""
    output = {"series": result.series(CHECKPOINTS[name][1])["value"].tolist(), "log": result.logs}
    if name in RECORDS:
        numbers = result.records(RECORDS[name]).select_dtypes("number")
        output |= {f"sum of {key}": math.fsum(column.dropna()) for key, column in numbers.items()}
        output["rows"] = len(numbers)
    return output


def built_in_run(name):
    """Run as Python, which gives the same answer and spares compiling a dozen classes."""
    parameters, until = BUILT_IN_RUNS[name]
    period = {} if until is None else {"until": until, "warmup": until / 10}
    return pdes.run(pdes.load(name, **parameters), compile=False, **SEED, **period)


def fingerprints_of(name, folder):
    """Return the fingerprints that a run and a study of a built-in model store."""
    model = pdes.load(name, **_SMALL.get(name, {}))
    options = {"until": 1e-6, "warmup": 0, "compile": False}
    pdes.replicate(
        model, replications=2, workers=0, keep_going=True, out=folder / "study", **options
    )
    model.report = None  # Which a run this short may not suit, and its fingerprint leaves out.
    pdes.run(model, out=folder / "run", **options)
    manifests = {kind: folder / kind / "manifest.json" for kind in ("run", "study")}
    return {kind: json.loads(path.read_text())["fingerprint"] for kind, path in manifests.items()}


def runs_of(study):
    """Return each run's metrics, with None for those that it lacks."""
    runs = study.runs
    return runs.astype(object).where(runs.notna(), None).to_dict("records")
