"""What release 0.1.0 stored opens under today's code, and goes on to the answers that it gave.

The samples and answers in `0.1.0/` never change. Metrics may be added. The digest of a queueing
network covers private fields, so it is held in `digests.json`, where it may be replaced.
"""

import json
import shutil
import sys

import pyarrow.parquet as pq
import pytest
from released import samples

import pdes
from pdes.queueing.build.assemble import NetworkModel

HOME = samples.HERE / "0.1.0"
CHECKPOINTS, STUDIES, RUNS, FINGERPRINTS = (
    json.loads((HOME / f"{kind}.json").read_text())
    for kind in ("checkpoints", "studies", "runs", "fingerprints")
)


def unpacked(kind, name, folder):
    if name in samples.USERS_CODE and sys.version_info[:2] != (3, 11):
        pytest.skip("the fingerprint of a user's code holds its bytecode, here of Python 3.11")
    shutil.unpack_archive(HOME / kind / f"{name}.zip", folder)
    return folder


def assert_as_released(model, result, released):
    assert {name: result.metrics[name] for name in released["metrics"]} == released["metrics"]
    assert isinstance(model, NetworkModel) or result.digest == released["digest"]


def assert_resumes(name, folder, **options):
    model, released = samples.checkpointed_model(name), CHECKPOINTS[name]
    result = pdes.run(
        model, resume=unpacked("checkpoints", name, folder), **samples.SEED, **options
    )
    assert_as_released(model, result, released)
    output = samples.output_of(name, result)
    assert {key: output[key] for key in released["output"]} == released["output"]


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_goes_on_to_the_released_answer(tmp_path, name):
    assert_resumes(name, tmp_path, compile=name != "misread")  # whose classes no other needs


@pytest.mark.parametrize("name", ["general-stations", "plain-python", "every-container"])
def test_a_checkpoint_goes_on_under_time_warp_on_two_ranks(tmp_path, name):
    assert_resumes(name, tmp_path, ranks=2, sync="time-warp", transport="in-process")


@pytest.mark.parametrize("name", [name for name in CHECKPOINTS if name != "misread"])
def test_an_uninterrupted_run_gives_the_released_answer(name):
    model = samples.checkpointed_model(name)
    assert_as_released(model, pdes.run(model, **samples.SEED), CHECKPOINTS[name])


def durations(folder):
    """Return how long each stored run took, which tells it from the same run done again."""
    rows = (
        row for part in folder.glob("results/*.parquet") for row in pq.read_table(part).to_pylist()
    )
    return {(row["setting"], row["replication"]): row["seconds"] for row in rows}


@pytest.mark.parametrize("name", STUDIES)
def test_a_half_finished_study_opens_and_does_only_the_rest(tmp_path, name):
    released, stored = STUDIES[name], durations(unpacked("studies", name, tmp_path))
    half = pdes.read_study(tmp_path)
    assert (len(half.runs), half.converged) == (released["stored"], False)
    runs = samples.runs_of(samples.STUDIES[name](seed=1, workers=0, out=tmp_path))
    assert stored.items() < durations(tmp_path).items()
    for run, expected in zip(runs, released["runs"], strict=True):
        # Where an automatic batch-means run ends is up to a stopping rule, which may improve.
        if name != "batch-means" or (0, run["replication"]) in stored:
            assert {key: run[key] for key in expected} == expected


@pytest.mark.parametrize("name", RUNS)
def test_a_built_in_model_gives_the_released_answer(name):
    assert_as_released(pdes.load(name), samples.built_in_run(name), RUNS[name])


@pytest.mark.parametrize("name", FINGERPRINTS)
def test_a_built_in_model_keeps_its_fingerprints(tmp_path, name):
    assert samples.fingerprints_of(name, tmp_path) == FINGERPRINTS[name]
