"""A study is of one model and one set of data, wherever and whenever its runs happen."""

import os
import subprocess

import numpy as np
import pytest

import pdes

MODEL = """
from __future__ import annotations
import numpy as np
import pdes

OFFSET = 0.0

class Day(pdes.LP, compiled=False):
    mean: float
    x: pdes.Tally

    def start(self, ctx):
        self.x.add(self.mean + OFFSET)

def of(mean):
    model = pdes.Model(until=1.0, report=lambda result: {"x": result.metrics["day.x"]})
    model.add("day", Day, init={"mean": mean})
    return model

def build(scale: float = 1.0):
    return of(scale * float(np.loadtxt("mean.txt")))

def unseeded():
    return of(np.random.default_rng().random())

def through_a_global(offset: float = 0.0):
    global OFFSET
    OFFSET = offset
    return of(1.0)

def plain(rng):
    return {"x": float(np.loadtxt("mean.txt"))}
"""


@pytest.fixture(autouse=True)
def folder(client, tmp_path, monkeypatch):
    """A working folder that the workers, already started, do not share."""
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "mean.txt").write_text("3")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def no_room(monkeypatch):
    monkeypatch.setattr("pdes.farm.model_cache.MAX_BYTES", 100)


def test_what_build_reads_reaches_workers_that_lack_the_file(client):
    study = pdes.sweep("model.py", vary={"scale": [1, 2]}, replications=4, client=client)
    assert study.runs["x"].tolist() == [3] * 4 + [6] * 4


def test_every_worker_runs_the_same_random_model(client):
    study = pdes.replicate("model.py:unseeded", replications=40, client=client)
    assert study.runs["x"].nunique() == 1


def test_a_parameter_kept_in_a_global_variable_still_varies(client):
    for place in {"workers": 0}, {"client": client}:
        options = {"vary": {"offset": [10, 20]}, "replications": 2, **place}
        study = pdes.sweep("model.py:through_a_global", **options)
        assert study.runs["x"].tolist() == [11, 11, 21, 21]


@pytest.mark.parametrize(
    ("function", "message"), [("build", r"that failed.*mean\.txt"), ("unseeded", "different")]
)
def test_a_model_too_large_to_travel_must_come_out_the_same(client, no_room, function, message):
    with pytest.raises(pdes.InputError, match=message):
        pdes.replicate(f"model.py:{function}", replications=2, client=client)


@pytest.mark.parametrize("function", ["build", "plain"])
def test_a_changed_data_file_is_refused_on_resuming(folder, function):
    def study(replications):
        return pdes.replicate(f"model.py:{function}", replications=replications, workers=0, out="o")

    study(2)
    os.utime("mean.txt")
    assert study(3).metrics["x"] == (3, 0, 3)
    (folder / "mean.txt").write_text("9")
    with pytest.raises(pdes.InputError, match="different model"):
        study(4)
    assert pdes.read_study("o").metrics["x"] == (3, 0, 3)


def test_runs_on_two_versions_of_a_file_do_not_converge(folder):
    def day(rng):
        mean = float((folder / "mean.txt").read_text())
        (folder / "next.txt").write_text("4.5")
        os.replace("next.txt", "mean.txt")
        return {"x": mean}

    study = pdes.replicate(day, replications=3, workers=0)
    assert not study.converged
    assert "did not all read the same" in study.warnings[0]


def test_what_a_run_writes_or_has_written_is_not_its_input():
    def day(rng):
        np.savetxt("own.txt", [rng.random()])
        own = float(np.loadtxt("own.txt"))
        subprocess.run(["cp", "own.txt", "others.txt"], check=True)
        return {"x": own + float(np.loadtxt("others.txt"))}

    for replications in 3, 5:
        study = pdes.replicate(day, replications=replications, workers=0, out="o")
        assert (study.converged, study.warnings) == (True, [])
