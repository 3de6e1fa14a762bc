import math

import pandas as pd
import pytest
from scipy import stats

import pdes
from pdes.queueing import Network
from pdes.queueing.spec.distribution_families import FAMILIES, Family
from pdes.queueing.spec.distributions import read_distribution, with_parameter


def moments(law):
    return law.mean(), law.var()


SIGMA = math.sqrt(math.log(1 + 0.25))
EXPECTED = {
    "exponential(mean=2)": (2, 4),
    "exponential(rate=1/3)": (3, 9),
    "constant(value=2.5)": (2.5, 0),
    "uniform(low=1, high=4)": moments(stats.uniform(1, 3)),
    "triangular(low=1, mode=2, high=5)": moments(stats.triang(0.25, 1, 4)),
    "normal(mean=1, sd=2)": moments(stats.truncnorm(-0.5, math.inf, 1, 2)),
    "lognormal(mean=2, sd=1)": moments(stats.lognorm(SIGMA, scale=2 / math.sqrt(1.25))),
    "erlang(k=3, mean=6)": moments(stats.gamma(3, scale=2)),
    "gamma(shape=0.5, scale=3)": moments(stats.gamma(0.5, scale=3)),
    "weibull(shape=1.5, scale=2)": moments(stats.weibull_min(1.5, scale=2)),
    "pareto(shape=9, scale=2)": moments(stats.pareto(9, scale=2)),
    "beta(a=2, b=5)": moments(stats.beta(2, 5)),
    "hyperexponential(p=0.25, mean1=4, mean2=1)": (1.75, 9.5 - 1.75**2),
    "coxian(p=0.75, mean1=1, mean2=2)": (1.5, 1 + 2 - 0.25),
    "integers(low=1, high=7)": (3.5, 35 / 12),
    "bernoulli(p=0.25)": (0.25, 3 / 16),
    "geometric(p=0.25)": moments(stats.geom(0.25)),
    "poisson(mean=3)": (3, 3),
    "discrete(values=[1, 9, 5], weights=[3, 0, 1])": (2, 3),
    "discrete(values=[1, 3])": (2, 1),
    "exponential(rate=1/3, shift=2)": moments(stats.expon(2, 3)),
    "weibull(shape=1.5, scale=2, shift=0.5)": moments(stats.weibull_min(1.5, 0.5, 2)),
    "discrete(values=[1, 3], shift=10)": (12, 1),
    "empirical(values=[4, 0, 1])": (1.5, (1 / 3 + 7) / 2 - 2.25),
}


def test_every_family_is_tried():
    independent = {name for name, family in FAMILIES.items() if family.is_independent}
    assert independent == {read_distribution(text).family for text in EXPECTED}


@pytest.mark.parametrize("text", EXPECTED)
def test_moments(text):
    mean, variance = EXPECTED[text]
    assert read_distribution(text).moments == pytest.approx((mean, variance + mean**2))


def test_what_is_drawn_has_those_moments():
    network = Network(until=100_000)
    for index, text in enumerate(EXPECTED):
        network.station(f"s{index}", servers=math.inf, arrival_rate=1, service=text)
    metrics = pdes.run(network.build()).metrics
    for index, (text, (mean, variance)) in enumerate(EXPECTED.items()):
        error = 5 * math.sqrt(variance / 100_000) + 1e-9
        assert metrics[f"s{index}.response"] == pytest.approx(mean, abs=error), text
        assert metrics[f"s{index}.response.variance"] == pytest.approx(variance, 0.1, 1e-9), text


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("exponental(mean=1)", "Did you mean 'exponential'"),
        ("exponential(meen=1)", "Did you mean 'mean'"),
        ("exponential(mean=-1)", "needs mean > 0, and has mean=-1"),
        ("exponential(2)", r"as in exponential\(mean=\.\.\.\)"),
        ("exponential(mean=1, rate=1)", "not both"),
        ("exponential(mean=1/0)", "must be a number"),
        ("exponential(mean=1e999)", "needs mean > 0"),
        ("exponential(mean=True)", "must be a number"),
        ("exponential(mean=0,5)", "is not written like"),
        ("uniform(low=2, high=1)", "low <= high"),
        ("poisson(mean=1e13)", "needs 0 < mean <= 1e.12"),
        ("gamma(shape=1, scale=1, shift=-1)", "needs a finite shift >= 0"),
        ("gamma(shape=1, scale=1, shift=[1])", "needs a finite shift >= 0"),
        ("gamma(shape=1, scale=1, shft=1)", "Did you mean 'shift'"),
        ("recorded(values=[1])", "there is no distribution"),
        ("uniform(low=2)", "lacks high"),
        ("discrete(values=[1, 2], weights=[1])", "2 values but 1 weights"),
        ("__import__('os').system('true')", "is not written like"),
        ("exponential(mean=len('abc'))", "must be a number"),
        ("(" * 5000, "is not written like"),
        (-1, "0 or more"),
        (math.nan, "0 or more"),
        (True, "needs a number or a distribution"),
        ([], "at least one number"),
        ({"gold": 1}, "goes under `classes`"),
        ({"values": [1], "order": "repeet"}, "Did you mean 'repeat'"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_distribution_says_what_is_wrong(value, message):
    with pytest.raises(ValueError, match=message):
        read_distribution(value)


@pytest.mark.parametrize("values", [pd.DataFrame([[4.0, 1.0]]), {4, 1}, {"values": {4: 1}}])
def test_recorded_values_are_one_sequence(values):
    with pytest.raises(ValueError, match="needs a list or one column"):
        read_distribution(values)


def test_the_largest_poisson_mean_that_is_read_can_be_drawn():
    network = Network(until=10).station("a", arrival_rate=1, service="poisson(mean=1e12)")
    assert pdes.run(network.build()).metrics["a.utilization"] > 0


def test_a_shifted_exponential_is_not_solved_as_one_without_memory():
    def exact(gaps, service):
        network = Network().source("door", interarrival=gaps, to="desk")
        return network.station("desk", service=service).build().exact

    # Pollaczek and Khinchine: the rate is 1/4, the mean 2, and the mean square 5.
    assert exact("exponential(mean=4)", "exponential(mean=1, shift=1)")["desk.wait"] == 1.25
    assert "desk.wait" not in exact("exponential(mean=3, shift=1)", "exponential(mean=2)")


def test_setting_a_parameter_keeps_the_shift_and_the_reverse():
    text = with_parameter(with_parameter("exponential(rate=2)", "shift", 1), "mean", 3)
    assert read_distribution(text).mean == 4


def test_a_batch_takes_only_a_whole_shift():
    assert read_distribution("poisson(mean=2, shift=1)").is_whole
    assert not read_distribution("poisson(mean=2, shift=0.5)").is_whole


@pytest.mark.parametrize(("code", "message"), [(16, "is taken"), (99, "lacks its `parameters`")])
def test_a_family_that_is_not_complete_is_refused(code, message):
    with pytest.raises(TypeError, match=message):
        type("Novel", (Family,), {"code": code})
