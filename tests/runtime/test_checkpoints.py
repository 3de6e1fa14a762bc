import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from generated import build, outcome

import pdes
from pdes.models import phold
from pdes.runtime import simulation
from pdes.runtime.checkpoint import checkpointer
from pdes.runtime.checkpoint.description import read_description
from pdes.runtime.run import drive

SAMPLE = Path(__file__).parent / "samples" / "checkpoint-1"


def mixed():
    model = build(7, plain=True, size=6)
    model.sample("left.present", every=3.0, random=True)
    return model


def interrupted(model, folder, at, **options):
    """Checkpoint at a time, run on a little as if killed before the next, and stop."""

    def run(simulation):
        simulation.advance(at - 0.01)
        simulation.checkpointer.every = 0.0
        simulation.advance(at)
        simulation.checkpointer.every = 1e9
        simulation.advance(at + 2)

    drive(model, run, checkpoint=folder, transport="in-process", **options)


WAYS = [
    {"sync": "sequential"},
    {"sync": "time-warp", "ranks": 3},
    {"sync": "null-message", "ranks": 4},
]


@pytest.mark.parametrize("first", WAYS, ids=str)
@pytest.mark.parametrize("second", WAYS, ids=str)
def test_a_run_resumes_on_any_ranks_under_any_synchroniser(tmp_path, first, second):
    expected = pdes.run(mixed())
    interrupted(mixed(), tmp_path, 4.0, **first)
    result = pdes.run(mixed(), resume=tmp_path, transport="in-process", **second)
    assert outcome(result) == outcome(expected)
    assert result.series("left.present").equals(expected.series("left.present"))


@pytest.mark.parametrize("sync", ["null-message", "window", "time-warp"])
def test_checkpoints_at_every_pause_change_nothing(tmp_path, sync):
    model, options = phold.build(lps=100), {"until": 150.0, "ranks": 3, "transport": "in-process"}
    digest = pdes.run(model, until=150.0).digest
    assert (
        pdes.run(model, sync=sync, checkpoint=tmp_path, checkpoint_every=0, **options).digest
        == digest
    )
    manifest = read_description(tmp_path)
    assert manifest["generation"] > 2
    assert manifest["time"] == 150
    assert len(list(tmp_path.glob("state-*"))) == 1
    assert pdes.run(model, until=150.0, resume=tmp_path).digest == digest


def test_a_kill_during_a_write_leaves_the_last_checkpoint(tmp_path, monkeypatch):
    def killed(folder, description):
        with folder.write("checkpoint.json") as file:
            file.write(b"{")
            raise KeyboardInterrupt

    interrupted(mixed(), tmp_path, 4.0)
    with monkeypatch.context() as patch:
        patch.setattr(checkpointer, "publish", killed)
        with pytest.raises(KeyboardInterrupt):
            pdes.run(mixed(), resume=tmp_path, checkpoint_every=0)
    assert outcome(pdes.run(mixed(), resume=tmp_path)) == outcome(pdes.run(mixed()))


def test_another_model_or_a_damaged_checkpoint_is_refused(tmp_path):
    def refused(message, model=None, **options):
        with pytest.raises(pdes.InputError, match=message):
            pdes.run(model or mixed(), **({"resume": tmp_path} | options))

    refused("holds no checkpoint")
    interrupted(mixed(), tmp_path, 4.0)
    refused("already holds a checkpoint", resume=None, checkpoint=tmp_path)
    refused("different model", build(8))
    refused("with seed 0, not 1", seed=1)
    piece = next(tmp_path.glob("state-*/0-*.state"))
    piece.write_bytes(piece.read_bytes()[:-1])
    refused("the checksum of .* does not match")
    manifest = json.loads((tmp_path / "checkpoint.json").read_text())
    (tmp_path / "checkpoint.json").write_text(json.dumps(manifest | {"time": 5.0}))
    refused("its checksum does not match")
    (tmp_path / "checkpoint.json").write_text(json.dumps(manifest | {"format": 99}))
    refused("needs a newer pdes")


@pytest.mark.parametrize("ranks", [1, 2])
def test_sigterm_writes_a_checkpoint_and_ends_the_run(tmp_path, ranks):
    script = f"""
import pdes
from pdes.models import phold
show = lambda now, *_: now > 0 and print("running", flush=True)
pdes.run(phold.build(lps=64), until=1e9, ranks={ranks}, checkpoint={str(tmp_path)!r}, progress=show)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        try:
            assert process.stdout.readline() == "running\n"
            os.kill(process.pid, signal.SIGTERM)
            assert "Continue it with --resume" in process.communicate(timeout=100)[1]
        finally:
            process.kill()
    time = read_description(tmp_path)["time"] + 1

    def totals(simulation):
        simulation.advance(time)
        return simulation.totals(["phold.hops"]), simulation.events

    model = phold.build(lps=64)
    assert drive(model, totals, until=1e9, resume=tmp_path) == drive(model, totals, until=1e9)


def test_a_checkpoint_of_format_1_resumes(tmp_path, monkeypatch):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    if sys.version_info[:2] != (3, 11):  # Which wrote it: a fingerprint covers a user's bytecode.
        written = read_description(tmp_path)["fingerprint"]
        monkeypatch.setattr(simulation, "fingerprint", lambda model: written)
    assert outcome(pdes.run(mixed(), resume=tmp_path)) == outcome(pdes.run(mixed()))


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the sample holds bytecode of 3.11")
def test_a_checkpoint_of_format_1_that_has_lost_output_warns_or_is_refused(tmp_path):
    shutil.copytree(SAMPLE, tmp_path / "old")
    places = ({"resume": tmp_path / "old", "checkpoint": tmp_path / name} for name in "abc")
    assert pdes.run(mixed(), **next(places)).warnings == []
    (tmp_path / "old/output/records/Seen.000000.parquet").unlink()
    assert "no file of Seen" in pdes.run(mixed(), **next(places)).warnings[0]
    (tmp_path / "old/output/log.txt").write_text("1 left: cut")
    with pytest.raises(pdes.InputError, match="cut short"):
        pdes.run(mixed(), **next(places))


BUILT_IN = {
    "phold": {"lps": 4},
    "mm1": {},
    "jackson": {"stations": 3, "transit": 0.1},
    "backbone": {"nodes": 6, "rate": 5.0},
}
SHORT = {"until": 8.0, "warmup": 1.0}


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_models_checkpoint_of_format_1_resumes_on_any_python(tmp_path, name):
    shutil.copytree(SAMPLE.with_name(f"checkpoint-1-{name}"), tmp_path, dirs_exist_ok=True)
    model = pdes.load(name, **BUILT_IN[name])
    assert pdes.run(model, resume=tmp_path, **SHORT).digest == pdes.run(model, **SHORT).digest
