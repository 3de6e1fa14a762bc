"""Metrics through the day, against the infinite-server queue, whose course is known."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from typer.testing import CliRunner

import pdes
from pdes.cli.main import app
from pdes.queueing import Network


def day(until=12, warmup=0, period=None, close=None):
    network = Network(until=until, warmup=warmup, quantiles=[0.9])
    network.source("door", rate=[[0, 5], [4, 20], [8, 10]], period=period, close=close, to="desk")
    return network.station("desk", service="exponential(mean=1)", servers=math.inf).build()


def present(time, steps=((0, 5), (4, 15), (8, -10))):
    return sum(rise * -math.expm1(since - time) for since, rise in steps if time > since)


def truth(frame, **steps):
    spans = zip(frame["start"], frame["end"], strict=True)
    return np.array([quad(lambda t: present(t, **steps), a, b)[0] / (b - a) for a, b in spans])


@pytest.mark.slow
def test_the_band_covers_the_true_course():
    covered = []
    for seed in range(12):
        options = {"metric": "desk.in_station", "replications": 30, "seed": seed, "workers": 0}
        frame = pdes.replicate(day, window=2, **options).by_window("desk.in_station")
        covered += list((frame["mean"] - truth(frame)).abs() <= frame["half_width"])
        assert frame["n"].tolist() == [30] * 6
        assert (frame["half_width"] < 2).all()
    assert np.mean(covered) > 0.87


def test_windows_add_up_to_the_run_and_change_nothing():
    options = {"replications": 12, "workers": 0, "set": {"warmup": 1}}
    study, usual = pdes.replicate(day, window=5, **options), pdes.replicate(day, **options)
    frame = study.by_window("system.throughput")
    assert frame[["start", "end"]].to_numpy().tolist() == [[1, 5], [5, 10], [10, 12]]
    whole = np.average(frame["mean"], weights=frame["end"] - frame["start"])
    assert whole == pytest.approx(study.metrics["system.throughput"].mean)
    assert study.runs.equals(usual.runs)
    assert len(usual.by_window("desk.response")) == 22


def test_cycles_are_laid_over_one_another_and_quantiles_are_pooled(tmp_path):
    metrics = ["desk.arrivals", "desk.response.p90"]
    cycles = {"until": 126, "warmup": 6, "period": 12}
    pdes.replicate(
        day, set=cycles, window=4, metric=metrics, replications=20, workers=0, out=tmp_path
    )
    study = pdes.read_study(tmp_path)
    assert study.by_window(metrics[0])["mean"].tolist() == pytest.approx([5, 20, 10], rel=0.05)
    quantiles = study.by_window(metrics[1])
    assert (
        quantiles["mean"][1] < math.log(10) < quantiles["mean"][2]
    )  # long stays end after the peak
    assert f"by window: {metrics[1]}" in pdes.report(study).figures
    with pytest.raises(pdes.InputError, match="different window"):
        pdes.replicate(day, set=cycles, window=2, replications=20, workers=0, out=tmp_path)


def test_a_run_that_has_emptied_counts_as_empty():
    study = pdes.replicate(
        day, set={"until": None, "close": 12}, window=1, replications=60, workers=0
    )
    frame = study.by_window("desk.in_station")
    assert (frame["n"] == 60).all()
    expected = truth(frame, steps=((0, 5), (4, 15), (8, -10), (12, -10)))
    assert (abs(frame["mean"] - expected) < 2 * frame["half_width"] + 0.02).all()


def test_the_command_prints_them_and_a_function_has_none():
    words = (
        "replicate mm1 --until 100 --replications 5 --window 50 --workers 0 --metric server.wait"
    )
    assert "server.wait by window" in CliRunner().invoke(app, words.split()).stdout
    with pytest.raises(pdes.InputError, match="`window` does not apply"):
        pdes.replicate(lambda rng: {"x": 1}, window=1, replications=2, workers=0)
    with pytest.raises(pdes.InputError, match="over 100,000"):
        pdes.replicate(day, window=1e-6, replications=2, workers=0)
