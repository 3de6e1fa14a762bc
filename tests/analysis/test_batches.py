import numpy as np
import pytest
from scipy import signal, stats

from pdes.analysis.batches import CAPACITY, AutomaticRule, Batches, ClassicRule, Counting
from pdes.analysis.intervals import Goal
from pdes.analysis.warmup import drift, mser


def feed(rule, values, skip=0, pieces=1):
    counting = Counting(rule, skip)
    for piece in np.array_split(values, pieces):
        counting.feed(piece)
    return rule


def correlated(seed, n, memory=0.9):
    return signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=n))


def test_mser_is_the_minimum_of_its_definition():
    means = correlated(0, 300) + 40 * 0.9 ** np.arange(300) + 1e6
    statistic = [means[d:].var() / (300 - d) for d in range(151)]
    assert mser(5 * means, np.full(300, 5.0)) == np.argmin(statistic) > 10


def test_the_buffer_stays_bounded_and_loses_nothing():
    batches = Batches(1)
    for value in range(8 * CAPACITY):
        batches.add(value, 1, 1)
    assert (len(batches), batches.size) == (CAPACITY // 2, 16)
    assert batches.sums.tolist() == np.arange(8 * CAPACITY).reshape(-1, 16).sum(axis=1).tolist()


def test_the_classic_rule_stops_at_the_first_batch_that_meets_the_goal():
    values = 1.0 + correlated(1, 500_000)
    rule = feed(ClassicRule(Goal(precision=0.05), 2000, 10), values, skip=200, pieces=37)
    means = values[200:400_200].reshape(-1, 2000).mean(axis=1)
    widths = {k: stats.t.ppf(0.975, k - 1) * stats.sem(means[:k]) for k in range(10, 200)}
    k = next(k for k, width in widths.items() if width <= 0.05 * means[:k].mean())
    assert k > 10
    assert rule.estimate == pytest.approx((means[:k].mean(), widths[k], k))


def test_the_automatic_rule_drops_a_transient():
    values = 10 + correlated(2, 400_000)
    values[:3000] += np.linspace(200, 0, 3000)
    rule = feed(AutomaticRule(Goal(precision=0.02), 5), values)
    assert rule.met == "precision"
    assert 2500 <= rule.dropped <= rule.weight / 7
    assert rule.estimate.mean == pytest.approx(10, abs=0.3)


def test_the_automatic_rule_waits_for_uncorrelated_batches_though_the_goal_is_easy():
    values = 1e4 + correlated(3, 3_000_000, memory=0.999)
    rule = feed(AutomaticRule(Goal(precision=0.05), 5), values)
    assert rule.met == "precision"
    assert rule.weight / rule.estimate.n > 5 * 1000  # several times the series' memory


def test_a_trend_is_never_accepted():
    rule = feed(AutomaticRule(Goal(precision=0.5), 5), 1e6 + np.arange(200_000.0))
    assert (rule.met, rule.batches.drift()) == (None, "rising")


def test_a_constant_is_believed_only_when_the_caller_says_so():
    rule = feed(AutomaticRule(Goal(precision=0.05), 5), np.full(20_000, 0.1))
    assert (rule.met, rule.doubt, rule.batches.drift()) == (None, "it has hardly varied", None)
    rule.trust_agreement = True
    assert feed(rule, np.full(100_000, 0.1)).estimate == (pytest.approx(0.1), 0, 64)
    assert rule.met == "precision"


def test_drift_is_told_from_noise():
    noise = np.random.default_rng(0).normal(size=(500, 10, 8))
    assert not any(drift(profiles) for profiles in noise)
    assert drift(noise[0] - 3 * np.arange(8)) == "falling"
