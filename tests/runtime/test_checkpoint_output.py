"""What a checkpoint keeps besides state, what it refuses, and how a finished run is extended."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from runtime import diary
from runtime.diary import everything
from scripted import model_of

import pdes
from pdes.models import phold
from pdes.runtime import lp_blocks, simulation
from pdes.runtime.checkpoint import state_file
from pdes.runtime.checkpoint.description import read_description
from pdes.runtime.run import drive

SAMPLES = Path(__file__).parent / "samples"


def on(ranks, partition="round-robin"):
    return {"ranks": ranks, "transport": "in-process", "partition": partition}


@pytest.fixture(scope="module")
def expected():
    return everything(pdes.run(diary.build()))


def test_a_checkpoint_needs_no_other_folder(tmp_path, expected):
    diary.interrupt(tmp_path / "kept", out=tmp_path / "out", **on(3))
    shutil.rmtree(tmp_path / "out")
    (tmp_path / "moved").mkdir()
    for path in (tmp_path / "kept").glob("[!.]*"):  # As `mv kept/* moved` would.
        path.rename(tmp_path / "moved" / path.name)
    pdes.run(diary.build(), resume=tmp_path / "moved", out=tmp_path / "out", **on(2))
    assert everything(pdes.read_result(tmp_path / "out")) == expected


@pytest.mark.parametrize("damage", ["removed", "cut", "changed"])
def test_a_resume_refuses_any_damaged_file_that_it_counts_on(tmp_path, damage):
    diary.interrupt(tmp_path / "kept", out=tmp_path / "out", **on(2))
    files = [path for path in (tmp_path / "kept").rglob("[!.]*") if path.is_file()]
    assert len(files) == 1 + 2 + 2 * 3
    for path in files:
        data = path.read_bytes()
        path.unlink()
        if damage != "removed":
            path.write_bytes(data[:-9] if damage == "cut" else data[:40] + b"?" + data[41:])
        with pytest.raises(pdes.InputError, match=path.name):
            pdes.run(diary.build(), resume=tmp_path / "kept", out=tmp_path / "out")
        path.write_bytes(data)


def test_a_later_run_never_changes_an_earlier_result(tmp_path):
    kept = {until: pdes.run(diary.build(until), checkpoint=tmp_path) for until in (8.5, 3.5)}
    kept[6.5] = pdes.run(diary.build(6.5), resume=tmp_path)
    shutil.rmtree(tmp_path)
    for until, result in kept.items():
        assert everything(result) == everything(pdes.run(diary.build(until)))
    first = pdes.run(diary.build(), out=tmp_path)
    shutil.rmtree(tmp_path)
    pdes.run(diary.build(), out=tmp_path, seed=1)
    with pytest.raises(pdes.InputError, match="missing"):
        first.records("Entry")


@pytest.mark.parametrize("by_option", [False, True])
def test_a_finished_run_is_extended_to_the_answer_of_one_long_run(tmp_path, by_option, expected):
    keeping = {"checkpoint": tmp_path / "kept"}
    for ranks, until in [(2, 2.0), (1, 4.0), (3, 8.5)]:
        model, period = (diary.build(), {"until": until}) if by_option else (diary.build(until), {})
        pdes.run(model, out=tmp_path / str(until), **period, **keeping, **on(ranks))
        keeping = {"resume": tmp_path / "kept"}
    assert everything(pdes.read_result(tmp_path / "8.5")) == expected
    assert everything(pdes.read_result(tmp_path / "2.0")) == everything(pdes.run(diary.build(2.0)))
    with pytest.raises(pdes.InputError, match="may end later, but not sooner"):
        pdes.run(diary.build(5.0), **keeping)


def time_left(context):
    return context.until - context.now


class Crammer(pdes.LP, compiled=False):
    effort: float

    @pdes.event(every=1.0)
    def study(self, ctx):
        self.effort += 1 / time_left(ctx)


class Tenant(pdes.LP, compiled=False):
    until: float

    @pdes.event(every=1.0)
    def renew(self, ctx):
        self.until += 1

    def finish(self, ctx):
        self.until -= ctx.until


def test_only_a_model_that_read_the_end_time_on_the_way_cannot_be_extended(tmp_path):
    pdes.run(model_of(Crammer), until=3, checkpoint=tmp_path)
    with pytest.raises(pdes.InputError, match=r"cannot be extended to 5\.0: time_left reads"):
        pdes.run(model_of(Crammer), until=5, resume=tmp_path)
    pdes.run(model_of(Tenant), until=3, checkpoint=tmp_path)
    longer = pdes.run(model_of(Tenant), until=5, resume=tmp_path)
    assert longer.digest == pdes.run(model_of(Tenant), until=5).digest


def test_a_queueing_network_is_extended(tmp_path):
    model = pdes.load("mm1")
    pdes.run(model, until=50, warmup=5, checkpoint=tmp_path)
    longer = pdes.run(model, until=120, warmup=5, resume=tmp_path)
    assert longer.metrics == pdes.run(model, until=120, warmup=5).metrics


def test_a_driver_gets_back_what_it_kept_with_a_checkpoint(tmp_path):
    def extra(simulation):
        return simulation.take_over_checkpoints(), simulation.now

    diary.interrupt(tmp_path, 3.5)
    assert drive(diary.build(), extra, resume=tmp_path) == ({"at": 3.5}, 3.5)
    assert drive(diary.build(), extra) == (None, 0.0)


@pytest.mark.parametrize(
    ("first", "second"),
    [(on(1), on(4, "block")), (on(3, "block"), on(4, "block")), (on(4), on(4))],
)
def test_a_rank_reads_little_more_than_it_will_own(tmp_path, monkeypatch, first, second):
    monkeypatch.setattr(lp_blocks, "BLOCK_BYTES", 2**13)
    model, read, real = phold.build(lps=2000, events=2), [], state_file.read_checked
    pdes.run(model, until=1, checkpoint=tmp_path, **first)
    size = sum(path.stat().st_size for path in tmp_path.glob("state-*/*"))
    monkeypatch.setattr(state_file, "read_checked", lambda *a: read.append(a[1].size) or real(*a))
    resumed = pdes.run(model, until=2, resume=tmp_path, **second)
    assert resumed.digest == pdes.run(model, until=2).digest
    assert size < sum(read) < 1.5 * size  # Four times, if every rank read it all.
    assert max(read) < 3 * 2**13


def test_a_checkpoint_of_format_2_resumes(tmp_path, monkeypatch, expected):
    shutil.copytree(SAMPLES / "checkpoint-2", tmp_path, dirs_exist_ok=True)
    if sys.version_info[:2] != (3, 11):  # Which wrote it: a fingerprint covers a user's bytecode.
        written = read_description(tmp_path)["fingerprint"]
        monkeypatch.setattr(simulation, "fingerprint", lambda model: written)
    assert everything(pdes.run(diary.build(), resume=tmp_path)) == expected
    assert json.loads((tmp_path / "checkpoint.json").read_text())["time"] == 8.5


@pytest.mark.parametrize(
    "other", [{"out": "output"}, {"out": "output/first"}, {"timeline": "checkpoint.json"}]
)
def test_nothing_else_may_go_where_a_later_checkpoint_would_clear_it(tmp_path, other):
    with pytest.raises(pdes.InputError, match="Choose another"):
        pdes.run(diary.build(), checkpoint=tmp_path, **{k: tmp_path / v for k, v in other.items()})
    assert not list(tmp_path.iterdir())


def test_a_users_copy_of_the_records_is_kept(tmp_path):
    pdes.run(diary.build(), checkpoint=tmp_path)
    copy = shutil.copytree(tmp_path / "output" / "records", tmp_path / "output" / "backup")
    files = sorted(copy.rglob("*.parquet"))
    pdes.run(diary.build(), checkpoint=tmp_path, seed=2)
    pdes.run(diary.build(), resume=tmp_path, seed=2, until=10)
    assert sorted(copy.rglob("*.parquet")) == files != []
