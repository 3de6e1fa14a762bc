"""What a large model costs: nothing for each LP when it is built, and one copy when it has run."""

import sys
import tracemalloc

import numpy as np
import pytest
from scripted import python

import pdes
from pdes.models.phold import Phold
from pdes.runtime import lp_blocks


@pytest.mark.parametrize(
    ("name", "size", "others"),
    [("phold", "lps", {}), ("jackson", "stations", {}), ("jackson", "stations", {"transit": 0.1})],
)
def test_the_built_in_models_have_nothing_for_by_id_to_replace(name, size, others):
    pdes.load(name, **others)
    tracemalloc.start()
    try:
        pdes.load(name, **{size: 10_000_000}, **others)
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


GROWTH = """
import pdes
small, large = (
    pdes.run(pdes.load("phold", lps=lps, events=0), until=1).engine["peak_memory"]
    for lps in (2, 2_000_000)
)
print((large - small) / 2_000_000)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems take pages back only later.")
def test_the_final_state_is_not_held_twice():
    pdes.run(pdes.load("phold", lps=2), until=1)  # Compiling would raise the first peak.
    run = python("-c", GROWTH)
    assert 100 < float(run.stdout) < 189, run.stderr  # Release 0.1.0 took 189 bytes an LP.


class Idle(pdes.LP, compiled=False):
    mark: int


@pytest.mark.parametrize("block_bytes", [1, 5000, 2**16])
def test_rows_are_given_up_only_once_they_are_copied(monkeypatch, block_bytes):
    monkeypatch.setattr(lp_blocks, "BLOCK_BYTES", block_bytes)
    model, values = pdes.Model(until=1.0), np.random.default_rng(1).random(1500)
    model.add("first", Phold, count=1000, init={"residue": values[:1000]})
    model.add("between", Idle, count=700, init={"mark": np.arange(700) + 1})
    model.add("last", Phold, count=500, init={"residue": values[1000:]})
    result = pdes.run(model)
    assert [*result.column("first.residue"), *result.column("last.residue")] == list(values)
    assert result.column("between.mark").tolist() == list(range(1, 701))
