"""What release 0.1.0 stored of a file that it misread goes on, and says so.

That it goes on to that release's answers is tested with the other samples.
"""

import shutil

import pytest
from queueing.jmt_writer import JmtModel, load
from released import samples

import pdes

WARNING = "is now read differently"
AS_STORED = samples.SEED | {"compile": False}


def stored(kind, name, folder):
    shutil.unpack_archive(samples.HERE / "0.1.0" / kind / f"{name}.zip", folder)
    return folder


def warned(outcome):
    return sum(WARNING in text for text in outcome.warnings)


def test_a_resumed_run_warns_and_a_fresh_one_is_corrected(tmp_path):
    model = samples.checkpointed_model("misread")
    resumed = pdes.run(model, resume=stored("checkpoints", "misread", tmp_path), **AS_STORED)
    fresh = pdes.run(model, **AS_STORED)
    assert (warned(resumed), warned(fresh)) == (1, 0)
    assert resumed.metrics["cpu.dropped"] > fresh.metrics["cpu.dropped"] == 0


def test_a_checkpoint_of_other_settings_is_still_refused(tmp_path):
    model = pdes.load(samples.MISREAD, **{"cpu.capacity": 3, "run.until": 60, "run.warmup": 6})
    model.sample("cpu.in_station", every=31.0)
    with pytest.raises(pdes.InputError, match="model"):
        pdes.run(model, resume=stored("checkpoints", "misread", tmp_path), **AS_STORED)


@pytest.mark.parametrize(("name", "settings"), [("misread", 2), ("misread-batch-means", 1)])
def test_a_resumed_study_warns_from_then_on(tmp_path, name, settings):
    options = {"seed": 1, "workers": 0, "out": stored("studies", name, tmp_path)}
    for _ in "half-finished", "finished":
        assert warned(samples.STUDIES[name](**options)) == settings
    assert warned(pdes.read_study(tmp_path)) == settings


def test_a_new_study_resumes_as_the_corrected_model(tmp_path):
    options = {"until": 10, "workers": 0, "compile": False, "out": tmp_path}
    for replications in 2, 3:
        study = pdes.replicate(samples.MISREAD, replications=replications, **options)
    assert not warned(study)
    assert list(study.runs["cpu.dropped"]) == [0, 0, 0]


def test_a_file_that_was_read_rightly_has_one_model(tmp_path):
    model = load(JmtModel(A="in").source("in", 0.5, "cpu").queue("cpu", 1, "out").sink(), tmp_path)
    assert model._as_first_released() is model
