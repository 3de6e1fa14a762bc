import numpy as np
import pytest
from scipy import stats

from pdes.analysis.batches import QuantileRule
from pdes.analysis.intervals import Goal
from pdes.analysis.quantiles import Sketch, pool_quantile, quantile_of


def sketch(values):
    fraction, exponent = np.frexp(values)
    return Sketch.of(np.ldexp(np.round(fraction * 128) / 128, exponent), np.ones(len(values)))


def pooled(runs, share):
    return pool_quantile([sketch(run).encode() for run in runs], share, 0.95)


def test_names():
    assert quantile_of("a.b[x].p99.9") == ("a.b[x]", pytest.approx(0.999))
    assert [quantile_of(name) for name in ("a.p", "a.p100", "a.p0", "p95", "a.pa")] == [None] * 5


@pytest.mark.parametrize("seed", range(20))
def test_the_estimate_is_the_quantile_of_all_the_values_up_to_the_rounding(seed):
    rng = np.random.default_rng(seed)
    scale, share = 10.0 ** rng.integers(-30, 30), rng.uniform(0.01, 0.99)
    runs = [scale * rng.normal(rng.normal(), 1, rng.integers(0, 200)).round(1) for _ in range(9)]
    exact = np.quantile(np.concatenate(runs), share, method="inverted_cdf")
    found = pooled(runs, share)
    assert abs(found.estimate.mean - exact) <= found.rounding * (1 + 1e-12) <= abs(exact) / 126
    assert np.mean(found.values) == pytest.approx(found.estimate.mean, abs=1e-9 * scale)


def test_runs_too_short_to_have_a_tail_still_give_its_quantile():
    rng, truth = np.random.default_rng(0), stats.expon.ppf(0.995)
    studies = [pooled(rng.exponential(size=(40, 100)), 0.995) for _ in range(150)]
    assert np.mean([each.estimate.covers(truth) for each in studies]) >= 0.91
    assert np.median([each.estimate.half_width for each in studies]) < 0.3 * truth
    assert not pooled(rng.exponential(size=(5, 100)), 0.999).is_resolved


def test_batches_give_the_quantile_of_what_follows_the_warm_up():
    values = np.random.default_rng(1).exponential(size=(768, 40))
    values[:20] += 100
    rule = QuantileRule(Goal(precision=1e-9), 40, 0.9, sketch(np.empty(0)))
    fed = 0
    while fed < len(values):
        batch = values[fed : (fed := fed + int(rule.size) // 40)]
        rule.sketch = sketch(values[:fed].ravel())
        rule.add(batch.sum(), batch.size)
    exact = np.quantile(values.ravel()[int(rule.dropped) :], 0.9)
    assert rule.dropped >= 20 * 40
    assert rule.estimate.mean == pytest.approx(exact, rel=1 / 127)
    assert rule.rounding < rule.estimate.half_width < 0.05 * exact
