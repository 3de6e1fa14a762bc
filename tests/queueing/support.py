import numpy as np
import pytest

import pdes
from pdes.queueing import Network
from pdes.queueing.build.features import features_of

REPLICATIONS = 10


def single(*, until=None, warmup=0, source=None, records=False, **keys):
    """Return a network of the source "door" and the station "desk"."""
    network = Network(until=until, warmup=warmup, records=records)
    return network.source("door", to="desk", **(source or {"rate": 1})).station("desk", **keys)


def replicated(model):
    runs = [pdes.run(model, replication=index).metrics for index in range(REPLICATIONS)]
    return {name: np.array([run[name] for run in runs], dtype=float) for name in runs[0]}


def assert_agrees(samples, expected, *, precision=0.05):
    """Each mean is within 5 standard errors, and those are small enough for that to tell."""
    assert expected
    for name, value in expected.items():
        error = samples[name].std(ddof=1) / np.sqrt(REPLICATIONS)
        assert samples[name].mean() == pytest.approx(value, abs=5 * error + 1e-9), name
        assert error <= precision * value + 1e-9, name


def visits(result, lp=0):
    """Return one station's visits in order of arrival."""
    rows = result.records("Visit")
    return rows[rows["lp"] == lp].sort_values(["arrived", "job"])


def with_every_feature(graph, nodes, can_tie):
    """Stands in for `features_of`. Parts that a network does not use must change nothing."""
    own = features_of(graph, nodes, can_tie)
    unused = {"coupling", "polling", "interruptions", "detours", "aging", "speeds", "history"}
    unused |= {"held", "uneven", "weights", "regions", "unfinished", "yields"} | (
        {"batches", "units"} if can_tie else set()
    )
    return own - {"basic"} | unused
