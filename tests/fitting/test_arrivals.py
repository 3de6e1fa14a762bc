"""Rounding, shifts and rates that vary, on data whose truth is known."""

import tomllib

import numpy as np
import pytest
from typer.testing import CliRunner

import pdes
from pdes.cli.main import app
from pdes.fitting.rate_change import level_changes
from pdes.fitting.rounding import resolution
from pdes.queueing.spec.distributions import read_distribution

MONDAY = np.datetime64("2026-01-05T00:00:00")
SHOP = [0] * 9 + [20, 20, 60, 60, 60, 30, 30, 30] + [0] * 7


def arrivals(hourly, seed=0):
    rng = np.random.default_rng(seed)
    hours = np.repeat(np.arange(len(hourly)), rng.poisson(hourly))
    return MONDAY + np.sort(3600 * (hours + rng.random(len(hours)))).astype("timedelta64[s]")


def by_hour(rate, hours):
    times, levels = np.array(rate).T
    return levels[np.searchsorted(times, np.arange(hours) + 0.5) - 1]


def test_any_step_is_found_after_any_arithmetic():
    rng = np.random.default_rng(0)
    for _ in range(200):
        step = float(rng.choice([0.1, 5, 1 / 60, 1 / 86400, 1 / 7, rng.lognormal(0, 3)]))
        cells = rng.exponential(rng.uniform(3, 30), 300).round()
        clock = (1e5 + cells.cumsum()) * step
        for values in (cells * step, np.diff(clock), (cells + 0.5) * step):
            assert resolution(values) == pytest.approx(step, rel=1e-6)
        assert resolution((cells / 60).round(3)) == pytest.approx(1 / 60, rel=1e-3)
        assert resolution(rng.exponential(step, rng.integers(10, 300))) <= 1e-6


@pytest.mark.parametrize("kind", ["durations", "timestamps"])
def test_a_step_as_long_as_the_mean_biases_nothing(kind):
    exact = np.random.default_rng(0).exponential(1, 50_000)
    values = exact.round() if kind == "durations" else exact.cumsum() // 1
    best = pdes.fit(values * 7, kind=kind).to_json()["fits"][0]
    assert best["parameters"] == {"mean": pytest.approx(7 * exact.mean(), rel=0.01)}
    assert best["p_value"] > 0.001


@pytest.mark.parametrize(
    ("name", "draw"),
    [
        ("exponential", lambda rng: rng.exponential(3, 3000)),
        ("gamma", lambda rng: rng.gamma(0.6, 3, 3000)),
        ("weibull", lambda rng: 3 * rng.weibull(1.8, 3000)),
        ("lognormal", lambda rng: rng.lognormal(0, 1, 3000)),
    ],
)
def test_a_shift_is_found_and_a_network_takes_it(name, draw):
    values = 20 + draw(np.random.default_rng(0))
    best = read_distribution(pdes.fit(values).best)
    assert (best.family, best.shift) == (name, pytest.approx(20, abs=0.1))
    assert best.mean - 20 == pytest.approx(values.mean() - 20, rel=0.05)


def test_a_fit_with_another_mean_is_doubted():
    values = 1 + np.random.default_rng(0).pareto(0.8, 100)
    assert (
        sum("mean of inf" in w or "infinite variance" in w for w in pdes.fit(values).warnings) == 2
    )


def test_a_varying_rate_is_seen_and_irregular_gaps_are_not_mistaken_for_one():
    hourly = [10, 20, 30, 30, 20, 10, 20, 20] * 2
    gaps = [np.diff(arrivals(hourly, seed)).astype(float) for seed in range(60)]
    assert np.mean([level_changes(each) for each in gaps]) > 0.7
    steady = np.random.default_rng(0).lognormal(0, 1.5, (200, 320))
    assert np.mean([level_changes(each) for each in steady]) < 0.06


def test_the_printed_table_is_a_source_with_the_true_rates(tmp_path):
    times = arrivals((SHOP * 5 + [0] * 48) * 4)
    (tmp_path / "log.csv").write_text("\n".join(["door", *map(str, times)]))
    done = CliRunner().invoke(app, ["fit", str(tmp_path / "log.csv"), "--unit", "hours"])
    assert "column door, gaps between timestamps, in hours" in done.stdout
    assert "19 gaps span hours" in done.stderr
    keys = tomllib.loads(done.stdout.split("clock:")[1].split("\n\n")[0])
    assert keys["period"] == 24
    assert by_hour(keys["rate"], 24) == pytest.approx(SHOP, rel=0.1)
    pdes.queueing.Network(until=24).source("door", to="exit", **keys)


def test_a_week_that_differs_by_day_repeats_weekly():
    week = [5] * 120 + [15] * 48
    found = pdes.fit(arrivals(week * 6), unit="hours")
    assert found.period == 168
    assert by_hour(found.rate, 168) == pytest.approx(week, rel=0.1)


def test_a_daily_cycle_shows_even_with_few_arrivals_a_day():
    day = [0.1] * 12 + [0.3] * 12
    found = pdes.fit(arrivals(day * 300), unit="hours")
    assert found.period == 24
    assert np.abs(by_hour(found.rate, 24) - day).mean() < 0.03


def test_nights_are_no_gaps_and_a_steady_log_has_no_table():
    found = pdes.fit(arrivals(([0] * 8 + [30] * 8 + [0] * 8) * 2))
    assert read_distribution(found.best).mean == pytest.approx(120, rel=0.12)
    assert pdes.fit(arrivals([10] * 400)).rate is None


def warns(fit, words):
    return any(words in text for text in fit.warnings)


def test_a_cycle_of_unknown_length_is_seen():
    rng = np.random.default_rng(0)
    rates = 2 + np.sin(np.arange(160) * np.pi / 12)
    starts = (np.repeat(np.arange(160), rng.poisson(rates)) for _ in range(40))
    gaps = (np.diff(np.sort(each + rng.random(len(each)))) for each in starts)
    assert np.mean([level_changes(each) for each in gaps]) > 0.85


def test_one_arrival_each_morning_has_gaps_of_a_day():
    minutes = 1440 * np.arange(60) + np.random.default_rng(0).integers(540, 600, 60)
    fit = pdes.fit(np.datetime64("2026-01-05") + minutes.astype("timedelta64[m]"), unit="hours")
    assert fit.to_json()["mean"] == pytest.approx(24, abs=0.02)


def test_times_that_start_again_each_day_are_doubted_and_late_entries_are_not():
    days = np.random.default_rng(0).exponential(5, (3, 40)).cumsum(axis=1)
    assert warns(pdes.fit(days.ravel(), kind="timestamps"), "go back at value 41")
    late = np.insert(np.delete(days[0], 3), 30, days[0, 3])
    assert not warns(pdes.fit(late, kind="timestamps"), "go back")


def test_what_plain_numbers_may_stand_for_is_pointed_out():
    values = np.random.default_rng(0).exponential(5, 40)
    assert warns(pdes.fit(values, unit="minutes"), "not converted to minutes")
    assert warns(pdes.fit([*values, -1, -1]), "2 values are -1")
    assert warns(pdes.fit(46_027 + values.cumsum() / 100), "serial dates")
    assert not warns(pdes.fit(values - 2), "stands for none")
