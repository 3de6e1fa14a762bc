import numpy as np
import pytest
from scipy import stats

from pdes.analysis.batches import AutomaticRule, Counting
from pdes.analysis.intervals import Goal, Moments
from pdes.analysis.skew import is_heavy_tailed, mean_skewness, tail_weight, window_skewness
from pdes.analysis.warmup import start_up_bias


def test_both_skewnesses_are_scipys_over_the_root_of_n():
    values = 1e6 + np.random.default_rng(0).lognormal(size=50)
    expected = stats.skew(values) / 50**0.5
    assert Moments(values).skewness == pytest.approx(expected)
    assert mean_skewness(values - values.mean()) == pytest.approx(expected)


def test_widening_helps_skewed_values_and_leaves_normal_ones_alone():
    rng = np.random.default_rng(0)
    skewed = [Moments(row) for row in rng.lognormal(size=(1000, 100)).tolist()]
    assert np.mean([each.estimate(0.95).covers(np.exp(0.5)) for each in skewed]) < 0.93
    assert np.mean([each.adjusted(0.95).covers(np.exp(0.5)) for each in skewed]) > 0.95
    normal = [Moments(row) for row in rng.normal(size=(1000, 30)).tolist()]
    assert np.mean([each.adjusted(0.95) == each.estimate(0.95) for each in normal]) > 0.98


def test_an_infinite_variance_is_told_from_a_long_tail():
    rng = np.random.default_rng(0)
    assert np.mean([is_heavy_tailed(1 + row) for row in rng.pareto(1.2, (200, 1000))]) > 0.9
    assert np.mean([is_heavy_tailed(row) for row in rng.exponential(size=(500, 100))]) < 0.02


@pytest.mark.slow
def test_batch_means_covers_the_mean_wait_behind_lognormal_services():
    rng, covered, sigma = np.random.default_rng(0), [], np.log(7.25) ** 0.5  # A cv of 2.5.
    for _ in range(60):
        rule, waits = AutomaticRule(Goal(precision=0.3), 80), np.zeros(1)
        counting = Counting(rule)
        while not rule.met:
            services = 0.5 * rng.lognormal(-(sigma**2) / 2, sigma, 50_000)
            walk = (services - rng.exponential(size=50_000)).cumsum()
            counting.feed(waits := walk - np.minimum(np.minimum.accumulate(walk), -waits[-1]))
        covered.append(rule.estimate.covers(0.25 * 7.25))
    assert np.mean(covered) >= 0.87  # Two standard errors below 93%.


def test_a_start_up_bias_is_measured_and_noise_is_not_taken_for_one():
    def totals(means):
        sums = means.cumsum(axis=1)[:, [0, 1, 3, 7, 15]]
        return np.stack([sums, np.broadcast_to([1.0, 2, 4, 8, 16], sums.shape)], axis=2)

    noise = np.random.default_rng(0).exponential(size=(400, 20, 16))
    assert np.mean([start_up_bias(totals(each), 0.01) is not None for each in noise]) < 0.04
    edges, bias = start_up_bias(totals(noise[0] + 8 * (np.arange(16) < 4)), 0.01)
    assert (edges, bias) == (3, pytest.approx(2, abs=0.1))


def test_a_tails_weight_is_the_inverse_of_its_index_on_either_side():
    values = np.random.default_rng(0).pareto(1.25, (200, 400))
    weights = [tail_weight(row - row.mean()) for row in values]
    assert np.mean(weights) == pytest.approx(1 / 1.25, abs=0.15)
    assert tail_weight(values[0].mean() - values[0]) == weights[0]


def test_batch_means_is_seldom_both_wrong_and_silent_about_a_pareto_tail():
    rng, silent_misses = np.random.default_rng(0), 0
    for _ in range(60):
        rule = AutomaticRule(Goal(precision=0.2), 1)
        counting = Counting(rule)
        for _ in range(10):
            counting.feed(np.exp(rng.exponential(0.8, 0 if rule.met else 20_000)))
        silent_misses += bool(rule.met) and not (rule.is_heavy_tailed or rule.estimate.covers(5))
    assert silent_misses <= 6


def test_windows_show_a_skewness_that_few_runs_hide_and_a_rush_hour_is_none():
    rng = np.random.default_rng(0)
    plain, helped = [], []
    for windows in rng.lognormal(0, 1.5, (1000, 10, 16)):
        runs, truth = Moments(windows.mean(axis=1).tolist()), np.exp(1.5**2 / 2)
        plain.append(runs.adjusted(0.95).covers(truth))
        helped.append(runs.adjusted(0.95, window_skewness(windows)).covers(truth))
    assert np.mean(plain) < 0.92
    assert np.mean(helped) > 0.94
    assert window_skewness(rng.normal(size=(10, 16)) + 100 * (np.arange(16) == 5)) == 0
