import json
import random
import shutil
from pathlib import Path

import ciw
import pandas as pd
import pytest
from filelock import FileLock

import pdes
from pdes import smpl

SAMPLES = Path(__file__).parent / "format_1"

MODEL = """
import helper

def build(rng, scale=1.0):
    return {"x": helper.draw(rng) * scale}
"""
HELPER = """
import functools

OFFSET = 5

@functools.cache
def double(x):
    return 2 * x

class Source:
    def draw(self, rng):
        return rng.random() + double(OFFSET)

def draw(rng):
    print("ran")
    return Source().draw(rng)
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "helper.py").write_text(HELPER)

    def run(out="out", **options):
        out = out and tmp_path / out
        return pdes.replicate(tmp_path / "model.py", workers=0, out=out, **options)

    return run


def test_asking_for_more_runs_only_the_new_replications(study, capsys):
    study(replications=5)
    extended = study(replications=12)
    assert study(replications=3).metrics["x"].n == 3
    assert study(replications=12).to_json() == extended.to_json()
    assert capsys.readouterr().out.count("ran") == 12 + 4  # Each sitting repeats two.
    assert extended.to_json() == study(out=None, replications=12).to_json()


def test_a_fixed_study_can_go_on_to_a_precision(study):
    study(replications=25)
    goal = {"metric": "x", "precision": 0.01}
    assert study(**goal).to_json() == study(out=None, **goal).to_json()


def test_the_folder_is_parquet_and_json_and_reopens(study, tmp_path):
    fresh = study(replications=30, seed=4, set={"scale": 2.0})
    out = tmp_path / "out"
    assert sorted(path.suffix for path in out.rglob("[!.]*.*")) == [".json", ".parquet"]
    manifest = json.loads((out / "manifest.json").read_text())
    assert (manifest["format"], manifest["kind"], manifest["seed"]) == (2, "replicate", 4)
    assert manifest["plan"]["fixed"] == {"scale": 2.0}
    assert manifest["versions"].keys() >= {"pdes", "numpy", "python"}
    assert pd.read_parquet(out / "results")["replication"].tolist() == list(range(30))
    assert pdes.read_study(out).to_json() == fresh.to_json()


def test_a_run_stored_twice_counts_once(study, tmp_path):
    fresh = study(replications=8)
    (part,) = (tmp_path / "out/results").iterdir()
    shutil.copy(part, part.with_name("part-000000099.parquet"))
    part.with_name(".draft").write_bytes(b"PAR1 cut short")
    assert study(replications=8).to_json() == fresh.to_json()


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("model.py", "* scale", "/ scale"),
        ("model.py", "scale=1.0", "scale=2.0"),
        ("helper.py", "return 2 * x", "return 33 * x"),
        ("helper.py", "OFFSET = 5", "OFFSET = 66"),
        ("helper.py", "rng.random()", "rng.normal(0)"),
    ],
)
def test_a_changed_model_is_refused_and_nothing_is_lost(study, tmp_path, file, old, new):
    before = study(replications=4).to_json()
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    with pytest.raises(pdes.InputError, match="different model"):
        study(replications=8)
    assert pdes.read_study(tmp_path / "out").to_json() == before


def test_the_state_of_libraries_is_not_a_change(tmp_path):
    def queue(rng):
        ciw.seed(int(rng.integers(2**32)))
        smpl.smpl(0, "queue")
        return {"x": ciw.dists.Poisson(3).sample() + random.expovariate(1) + smpl.ranf()}

    for replications in 2, 4:
        study = pdes.replicate(queue, replications=replications, workers=0, out=tmp_path)
        random.random()
    assert study.metrics["x"].n == 4


def test_a_comment_is_not_a_change(study, tmp_path):
    study(replications=4)
    (tmp_path / "helper.py").write_text("# What it is for.\n\n" + HELPER)
    assert study(replications=8).metrics["x"].n == 8


@pytest.mark.parametrize(
    ("change", "message"), [({"seed": 1}, "different seed"), ({"set": {"scale": 2}}, "parameters")]
)
def test_another_seed_or_parameter_is_refused(study, change, message):
    study(replications=4)
    with pytest.raises(pdes.InputError, match=message):
        study(replications=4, **change)


def test_a_sweep_takes_further_settings_after_its_own(study, tmp_path, capsys):
    def sweep(scales, out="out"):
        options = {"replications": 3, "independent": True, "out": out and tmp_path / out}
        return pdes.sweep(tmp_path / "model.py", vary={"scale": scales}, workers=0, **options)

    sweep([1, 2])
    extended = sweep([1, 2, 3]).to_json()
    assert capsys.readouterr().out.count("ran") == 9 + 4  # Each sitting repeats two.
    assert extended == sweep([1, 2, 3], None).to_json()
    assert extended == pdes.read_study(tmp_path / "out").to_json()
    for scales in [1, 2], [0, 1, 2, 3]:
        with pytest.raises(pdes.InputError, match="different design"):
            sweep(scales)
    (tmp_path / "model.py").write_text(MODEL.replace("* scale", "/ scale"))
    with pytest.raises(pdes.InputError, match="different model"):
        sweep([1, 2, 3, 4])


def test_a_folder_in_use_is_refused(study, tmp_path):
    study(replications=2)
    with FileLock(tmp_path / "out/.lock"), pytest.raises(pdes.InputError, match="is running"):
        study(replications=4)


def test_damage_is_named(study, tmp_path):
    study(replications=2)
    next((tmp_path / "out/results").iterdir()).write_bytes(b"PAR1")
    with pytest.raises(pdes.InputError, match=r"parquet cannot be read.*Delete it"):
        study(replications=2)
    for text, message in [
        ('{"kind": "run", "format": 1}', "'run' result"),
        ('{"kind": "sweep", "format": 3}', "newer pdes"),
        ("[1, 2", "not a study's manifest"),
    ]:
        (tmp_path / "out/manifest.json").write_text(text)
        with pytest.raises(pdes.InputError, match=message):
            pdes.read_study(tmp_path / "out")


def test_a_failed_study_opens_and_its_failure_is_tried_again(tmp_path, monkeypatch):
    def needs_luck(rng):
        import os

        return {"x": 1 / (int(os.environ["LUCK"]) or rng.random() > 0.3)}

    monkeypatch.setenv("LUCK", "0")
    with pytest.raises(pdes.RunError) as failure:
        pdes.replicate(needs_luck, replications=20, workers=0, out=tmp_path)
    opened = pdes.read_study(tmp_path)
    assert (opened.converged, opened.warnings[0]) == (False, str(failure.value))
    monkeypatch.setenv("LUCK", "1")
    assert pdes.replicate(needs_luck, replications=20, workers=0, out=tmp_path).converged
    assert pdes.read_study(tmp_path).metrics["x"].n == 20


def test_workers_that_disagree_on_their_maths_are_reported(study, monkeypatch):
    assert study(replications=2).warnings == []
    monkeypatch.setattr("pdes.farm.execution.job.maths_fingerprint", lambda: "another library")
    assert "disagree on their maths" in study(replications=4).warnings[0]


def test_folders_of_format_1_open():
    replicated = pdes.read_study(SAMPLES / "replicate")
    assert replicated.metrics["queue.wait"] == pytest.approx((0.929099878, 0.844102195, 3))
    assert len(replicated.profile("queue.wait")) == 3 * 16
    swept = pdes.read_study(SAMPLES / "sweep")
    assert swept.summary[["sides", "n"]].to_numpy().tolist() == [[4, 8], [8, 6]]
    assert [failure["replication"] for failure in swept.failures] == [0, 7]
    batched = pdes.read_study(SAMPLES / "batch-means")
    assert batched.metrics["queue.wait"] == pytest.approx((0.975649570, 0.065850609, 10))
    assert batched.profile("queue.wait")["position"].iloc[-1] == 20_200
