import numpy as np
import pytest
from scipy import stats

from pdes.fitting.ranking import rank
from pdes.fitting.rounding import resolution

N = 4000
SAMPLES = {
    "exponential": (lambda r: r.exponential(2, N), {"mean": 2}),
    "erlang": (lambda r: r.gamma(3, 2, N), {"k": 3, "mean": 6}),
    "gamma": (lambda r: r.gamma(0.5, 4, N), {"shape": 0.5, "scale": 4}),
    "weibull": (lambda r: 3e-6 * r.weibull(2.5, N), {"shape": 2.5, "scale": 3e-6}),
    "lognormal": (lambda r: r.lognormal(1, 0.5, N), {"mean": 3.080, "sd": 1.642}),
    "hyperexponential": (
        lambda r: r.exponential(np.where(r.random(N) < 0.7, 1, 10)),
        {"p": 0.7, "mean1": 1, "mean2": 10},
    ),
    "pareto": (lambda r: 2 * (1 + r.pareto(3, N)), {"shape": 3, "scale": 2}),
    "beta": (lambda r: r.beta(5, 2, N), {"a": 5, "b": 2}),
    "normal": (lambda r: r.normal(-1e6, 2, N), {"mean": -1e6, "sd": 2}),
    "uniform": (lambda r: r.uniform(2, 5, N), {"low": 2, "high": 5}),
    "triangular": (lambda r: r.triangular(1, 2, 6, N), {"low": 1, "mode": 2, "high": 6}),
    "poisson": (lambda r: r.poisson(3.5, N), {"mean": 3.5}),
    "geometric": (lambda r: r.geometric(0.3, N), {"p": 0.3}),
    "integers": (lambda r: r.integers(1, 7, N), {"low": 1, "high": 7}),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_each_family_is_recognised_with_its_parameters(name):
    draw, parameters = SAMPLES[name]
    ranked = rank(draw(np.random.default_rng(0)).astype(float))
    found = next(each for each in ranked if each.name == name)
    assert found.bic - ranked[0].bic < 2  # an Erlang is also a gamma
    assert found.parameters == pytest.approx(parameters, rel=0.08)
    assert found.ks < 0.03


def test_the_figures_agree_with_scipy():
    values = np.random.default_rng(0).gamma(2, 1, 300)
    found = next(each for each in rank(values) if each.name == "normal")
    law = stats.norm(*found.parameters.values())
    known = {"loc": law.mean(), "scale": law.std()}
    darling = stats.goodness_of_fit(stats.norm, values, known_params=known, n_mc_samples=1)
    assert found.ks == pytest.approx(stats.kstest(values, law.cdf).statistic)
    assert found.anderson_darling == pytest.approx(darling.statistic)
    assert found.bic == pytest.approx(2 * np.log(300) - 2 * law.logpdf(values).sum())


@pytest.mark.parametrize("decimals", [1, 12])
def test_the_chi_square_test_rejects_a_true_family_as_rarely_as_it_says(decimals, monkeypatch):
    from pdes.fitting import ranking

    monkeypatch.setattr(ranking, "FAMILIES", {"exponential": ranking.FAMILIES["exponential"]})
    samples = np.random.default_rng(0).exponential(2, (400, 200)).round(decimals)
    rejected = np.mean([rank(values)[0].p_value < 0.05 for values in samples])
    assert 0.02 <= rejected <= 0.09
    assert rank(np.random.default_rng(0).gamma(2, 1, 200).round(decimals))[0].p_value < 0.01


def test_times_rounded_to_whole_minutes_with_zeros_still_fit():
    values = np.random.default_rng(0).gamma(1.6, 4, N).round()
    best = rank(values)[0]
    assert values.min() == 0
    assert (best.name, best.parameters["shape"]) == ("gamma", pytest.approx(1.6, rel=0.08))


def test_one_exact_zero_does_not_rule_out_the_positive_families():
    assert rank(np.r_[0, np.random.default_rng(0).gamma(2.5, 1, N)])[0].name == "gamma"


@pytest.mark.parametrize(
    ("values", "step"), [([5, 15, 40], 5), ([0.1, 0.3, 7], 0.1), ([np.pi, 1], 0), ([1e-9, 0], 0)]
)
def test_resolution(values, step):
    assert resolution(np.array(values, dtype=float)) == step
