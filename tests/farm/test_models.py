"""Replications and batch means of a compiled model."""

import math
import re
import shlex
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from farm import single_server
from farm.single_server import build
from typer.testing import CliRunner

import pdes
from pdes.analysis.batches import AutomaticRule, ClassicRule, Counting
from pdes.analysis.intervals import Goal
from pdes.cli.main import app
from pdes.loading.sources import load
from pdes.runtime.run import drive

WAIT = "queue.wait"


@pytest.fixture(autouse=True)
def less_patience(monkeypatch):
    monkeypatch.setattr("pdes.farm.steady_state.long_run.PATIENCE", 2_000_000)


def test_any_replication_can_be_run_again_alone():
    study = pdes.replicate(build(), replications=12, seed=3, workers=0)
    for index in 0, 11:  # the first few are run in windows
        alone = pdes.run(build(), seed=3, replication=index)
        assert study.runs.loc[index, list(alone.metrics)].to_dict() == alone.metrics
    windows = study.profile("queue.present").query("replication == 0")
    assert windows["position"].iloc[-1] == 2000
    assert windows["mean"].mean() == pytest.approx(study.runs["queue.present"][0])


def test_a_failure_gives_the_command_that_traces_it():
    with pytest.raises(pdes.RunError, match=r"(?s)with seed 2 at limit=9.*too long") as failure:
        pdes.sweep(build, vary={"limit": [9]}, replications=50, seed=2, workers=0)
    command = re.search("pdes (run .*)", str(failure.value))[1]
    done = CliRunner().invoke(app, shlex.split(command.replace("MODEL", single_server.__file__)))
    assert done.exit_code == 1
    assert "the line is too long" in done.stderr


def test_a_changed_number_is_a_different_model(tmp_path):
    pdes.replicate(build(), replications=2, workers=0, out=tmp_path)
    assert pdes.replicate(build(), replications=3, workers=0, out=tmp_path).metrics[WAIT].n == 3
    with pytest.raises(pdes.InputError, match="different model"):
        pdes.replicate(build(load=0.6), replications=3, workers=0, out=tmp_path)


def test_a_changed_report_is_a_different_model(tmp_path):
    def study(price):
        model = build()
        model.report = lambda result: {"cost": price * result.metrics[WAIT]}
        return pdes.replicate(model, replications=2, workers=0, out=tmp_path)

    assert study(2).metrics == study(2).metrics
    with pytest.raises(pdes.InputError, match="different model"):
        study(3)


def test_a_models_own_warnings_are_counted():
    model = build()
    model.report = lambda result: result.warn(f"Off by {result.replication}%.") or {}
    study = pdes.replicate(model, replications=3, metric=WAIT, workers=0)
    assert study.warnings == ["In 3 of 3 replications: Off by 0%."]


def test_replications_at_overload_warn_of_no_steady_state():
    options = {"metric": WAIT, "precision": 0.2, "until": 20_000, "workers": 0}
    study = pdes.replicate(build(load=1.05), **options)
    assert not study.converged
    assert "no steady state" in study.warnings[0]
    assert pdes.replicate(build(load=0.9), **options).warnings == []


@pytest.mark.parametrize(
    ("metric", "by", "truth"),
    [(WAIT, None, 1), (WAIT, "time", 1), ("queue.present", None, 1), ("queue.served", None, 0.5)],
)
def test_batch_means_reaches_the_precision_around_the_truth(metric, by, truth):
    study = pdes.batch_means(build(), metric=metric, by=by, precision=0.02)
    mean, half_width, _ = study.metrics[metric]
    assert (study.converged, study.stopped_by, study.warnings) == (True, "precision", [])
    assert half_width <= 0.02 * mean
    assert abs(mean - truth) < 2 * half_width
    kept = study.profile(metric).query("not warmup")["mean"]
    assert kept.mean() == pytest.approx(mean, rel=0.05 if by else 1e-9)


def test_a_run_gives_what_the_rule_makes_of_its_observations():
    # The coverage study feeds the rules directly, and relies on this.
    def observe(simulation):
        simulation.watch(WAIT)
        simulation.advance(500_000)
        return simulation.observations(WAIT)

    values, goal = drive(build(), observe, until=math.inf, warmup=0), Goal(precision=0.05)
    rules = {"auto": (AutomaticRule(goal, 5), 0), "classic": (ClassicRule(goal, 2000, 10), 200)}
    for method, (rule, skip) in rules.items():
        Counting(rule, skip).feed(values)
        study = pdes.batch_means(build(), metric=WAIT, method=method, precision=0.05)
        assert study.metrics[WAIT] == pytest.approx(rule.estimate, rel=1e-12)


def test_the_classic_rule_by_time_averages_the_windows_that_it_says():
    study = pdes.batch_means(
        build(), metric="queue.present", method="classic", batch_size=500, discard=70, precision=0.9
    )
    whole = pdes.run(build(), warmup=70, until=70 + 10 * 500).metrics["queue.present"]
    assert study.metrics["queue.present"][::2] == (pytest.approx(whole), 10)


def test_the_classic_rule_by_count_takes_its_m_d_and_k():
    options = {"method": "classic", "batch_size": 50, "discard": 7, "min_batches": 13}
    study = pdes.batch_means(build(), metric=WAIT, precision=0.9, **options)
    assert study.profile(WAIT)["position"].tolist() == [7 + 50 * k for k in range(1, 14)]


@pytest.mark.parametrize(
    "options", [{}, {"by": "time"}, {"method": "classic"}, {"until": 20_000}], ids=str
)
def test_batch_means_at_overload_warns_of_no_steady_state(options):
    study = pdes.batch_means(build(load=1.05), metric=WAIT, **options)
    assert not study.converged
    assert "no steady state" in study.warnings[0]


def test_a_metric_that_is_almost_always_zero_says_how_it_stopped():
    budget = pdes.batch_means(build(), metric="queue.overflow", max_events=200_000)
    assert (budget.converged, budget.stopped_by) == (False, "budget")
    assert re.search("budget.*tolerance", budget.warnings[0])
    absolute = pdes.batch_means(build(), metric="queue.overflow", precision=0.05, tolerance=1e-4)
    assert (absolute.converged, absolute.stopped_by) == (True, "tolerance")
    assert absolute.metrics["queue.overflow"].mean < 1e-4
    never = pdes.batch_means(build(load=0.01), metric="queue.overflow")
    assert (never.converged, never.stopped_by) == (False, "budget")


def test_memory_does_not_grow_with_the_run():
    def peak(events):
        tracemalloc.start()
        pdes.batch_means(build(), metric=WAIT, precision=1e-4, max_events=events)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1000)
    assert peak(6_000_000) < peak(2_000_000) + 2_000_000  # the extra waits alone would be 16 MB


def test_a_model_that_ends_is_not_converged():
    class Brief(pdes.LP, compiled=False):
        seen: pdes.Tally

        def start(self, ctx):
            self.seen.add(1.0)

    model = pdes.Model()
    model.add("brief", Brief)
    study = pdes.batch_means(model, metric="brief.seen")
    assert (study.converged, study.stopped_by) == (False, "model")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "queue.wiat"}, "Did you mean 'queue.wait'"),
        ({"metric": "queue.present", "by": "count"}, "Batch it by time"),
        ({"metric": WAIT, "method": "classic", "by": "time"}, "needs batch_size"),
        ({"metric": WAIT, "method": "classic", "batch_size": 2.5}, "whole numbers"),
    ],
)
def test_bad_batches_are_refused(options, message):
    with pytest.raises(pdes.InputError, match=message):
        pdes.batch_means(build(), **options)


def test_long_runs_are_farmed_out_pooled_and_stored(client, tmp_path):
    options = {"metric": [WAIT, "queue.present"], "vary": {"load": [0.3, 0.5]}, "runs": 2}
    study = pdes.batch_means(build, client=client, out=tmp_path, **options)
    assert study.to_json() == pdes.batch_means(build, workers=0, **options).to_json()
    assert study.to_json() == pdes.read_study(tmp_path).to_json()
    for setting in study.to_json()["settings"]:
        each = [run["metrics"][WAIT] for run in setting["runs"]]
        pooled, load = setting["metrics"][WAIT], setting["parameters"]["load"]
        assert pooled["half_width"] < min(run["half_width"] for run in each)
        assert abs(pooled["mean"] - load / (1 - load)) < 2 * pooled["half_width"]


@pytest.mark.slow
def test_each_replication_can_be_an_mpi_run_and_workers_never_start_mpi(client):
    model = build(count=4)
    study = pdes.replicate(model, replications=2, ranks=2, client=client)
    assert study.to_json() == pdes.replicate(model, replications=2, workers=0).to_json()
    long_run = pdes.batch_means(model, metric=WAIT, ranks=2, client=client)
    assert long_run.to_json() == pdes.batch_means(model, metric=WAIT).to_json()
    assert not any(client.run(lambda: "mpi4py.MPI" in sys.modules).values())


@pytest.mark.slow
def test_four_workers_start_on_an_empty_cache_and_compile_once(tmp_path, monkeypatch, capfd):
    text = Path(single_server.__file__).read_text()
    (tmp_path / "model.py").write_text("from __future__ import annotations\n" + text)
    source = load(tmp_path / "model.py")
    (tmp_path / "model.py").unlink()
    options = {"vary": {"load": np.linspace(0.1, 0.8, 8)}, "replications": 4}
    expected = pdes.sweep(build, workers=0, **options).estimates
    capfd.readouterr()
    monkeypatch.setenv("PDES_CACHE_DIR", str(tmp_path / "cache"))
    assert pdes.sweep(source, workers=4, **options).estimates == expected
    assert capfd.readouterr().err.count("compiling Server") == 1
