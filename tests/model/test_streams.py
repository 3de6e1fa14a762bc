import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scripted import model_of

import pdes
from pdes.compiler.views import view_at
from pdes.model.structs.hashing import scramble

DRAWS = 40_000
LEVEL = 1e-4  # Per test, so that the whole file fails by chance for about 1 seed in 300.


class Drawer:
    def __init__(self, state=None):
        self.memory = np.array(state or [scramble(1), scramble(2), scramble(3), 1]).astype(np.int64)
        self.stream = view_at(pdes.Stream, self.memory.ctypes.data)

    def sample(self, name, *arguments, count=DRAWS):
        draw = getattr(self.stream, name)
        return np.array([draw(*arguments) for _ in range(count)])


def test_the_generator_gives_the_vectors_that_numpy_publishes():
    files = sorted((Path(np.random.__file__).parent / "tests" / "data").glob("sfc64-testset-*.csv"))
    if not files:
        pytest.skip("this NumPy was installed without its test data")
    for file in files:
        seed, *expected = (int(line.split(",")[1], 16) for line in file.read_text().splitlines())
        state = np.random.SFC64(seed).state["state"]["state"].view(np.int64).tolist()
        assert (
            Drawer(state).sample("_word", count=len(expected)).view(np.uint64).tolist() == expected
        )


def test_seeding_uses_splitmix64():
    first_outputs = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert [scramble(k * 0x9E3779B97F4A7C15) % 2**64 for k in range(3)] == first_outputs


SIGMA = math.sqrt(math.log(1 + (3 / 2) ** 2))
CONTINUOUS = [
    ("random", (), stats.uniform().cdf),
    ("uniform", (2, 5), stats.uniform(2, 3).cdf),
    ("exponential", (2.5,), stats.expon(scale=2.5).cdf),
    ("normal", (1, 3), stats.norm(1, 3).cdf),
    ("lognormal", (2, 3), stats.lognorm(SIGMA, scale=2 * math.exp(-(SIGMA**2) / 2)).cdf),
    ("gamma", (0.3, 2), stats.gamma(0.3, scale=2).cdf),
    ("gamma", (7.5, 2), stats.gamma(7.5, scale=2).cdf),
    ("erlang", (3, 6), stats.erlang(3, scale=2).cdf),
    ("weibull", (0.7, 2), stats.weibull_min(0.7, scale=2).cdf),
    ("triangular", (1, 2, 5), stats.triang(0.25, 1, 4).cdf),
    ("beta", (0.4, 0.7), stats.beta(0.4, 0.7).cdf),
    ("beta", (5, 2), stats.beta(5, 2).cdf),
    ("pareto", (2.5, 3), stats.pareto(2.5, scale=3).cdf),
    ("hyperexponential", (0.2, 9, 1), lambda x: 1 - 0.2 * np.exp(-x / 9) - 0.8 * np.exp(-x)),
    ("empirical", ([1, 2, 6],), lambda x: np.interp(x, [1, 2, 6], [0, 0.5, 1])),
]
DISCRETE = [
    ("integers", (-2, 5), stats.randint(-2, 5)),
    ("bernoulli", (0.3,), stats.bernoulli(0.3)),
    ("geometric", (0.2,), stats.geom(0.2)),
    ("poisson", (3.5,), stats.poisson(3.5)),
    ("poisson", (10.0,), stats.poisson(10)),
    ("poisson", (2500.0,), stats.poisson(2500)),
    ("choice", ([7, 20, 7, 9],), stats.rv_discrete(values=([7, 9, 20], [1 / 2, 1 / 4, 1 / 4]))),
    (
        "categorical",
        ([1, 0, 3, 4, 0],),
        stats.rv_discrete(values=([0, 2, 3], [1 / 8, 3 / 8, 4 / 8])),
    ),
]


@pytest.mark.parametrize(("name", "arguments", "cdf"), CONTINUOUS)
def test_continuous_variates_follow_scipys_distributions(name, arguments, cdf):
    assert stats.kstest(Drawer().sample(name, *arguments), cdf).pvalue > LEVEL


@pytest.mark.parametrize(("name", "arguments", "distribution"), DISCRETE)
def test_discrete_variates_follow_scipys_distributions(name, arguments, distribution):
    sample = Drawer().sample(name, *arguments).astype(int)
    edges = np.unique(distribution.ppf(np.linspace(0.002, 0.998, 60)))[:-1]
    observed = np.bincount(edges.searchsorted(sample), minlength=len(edges) + 1)
    expected = np.diff([0, *distribution.cdf(edges), 1]) * DRAWS
    assert distribution.pmf(sample).min() > 0
    assert stats.chisquare(observed, expected).pvalue > LEVEL


def test_the_ziggurats_tail_is_exponential():
    sample = Drawer().sample("exponential", 1.0, count=1_000_000)
    tail = sample[sample > 7.0] - 7.0
    assert stats.binomtest(len(tail), len(sample), math.exp(-7)).pvalue > LEVEL
    assert stats.kstest(tail, "expon").pvalue > LEVEL
    assert stats.kstest(sample, "expon").pvalue > LEVEL


@pytest.mark.parametrize(
    ("name", "arguments"), [case[:2] for case in CONTINUOUS[1:-1] + DISCRETE[1:-2]]
)
def test_nan_parameters_are_refused(name, arguments):
    with pytest.raises(ValueError, match="nan"):
        getattr(Drawer().stream, name)(*arguments[:-1], math.nan)


class TwoPurposes(pdes.LP):
    arrivals: pdes.Stream
    services: pdes.Stream
    by_class: pdes.Array[pdes.Stream] = pdes.Array(2)
    extra_draws: int
    seeded: bool = True
    arrival: float
    service: float
    default: float
    first_class: float

    def start(self, ctx):
        for _ in range(self.extra_draws):
            self.services.gamma(2.0, 1.0)
        if self.seeded:
            self.by_class[0].seed("class", 0)
        self.arrival, self.service = self.arrivals.random(), self.services.random()
        self.default, self.first_class = ctx.random.random(), self.by_class[0].random()


def test_each_purpose_and_lp_has_its_own_stream():
    columns = ["arrival", "service", "default", "first_class"]
    before = pdes.run(model_of(TwoPurposes, 3)).table("lp")[columns]
    after = pdes.run(model_of(TwoPurposes, 3, init={"extra_draws": 5})).table("lp")[columns]
    assert len(set(before.to_numpy().flat)) == 12
    assert (before == after).all().tolist() == [True, False, True, True]


def test_a_stream_in_an_array_must_be_seeded():
    with pytest.raises(pdes.RunError, match=r"needs stream\.seed"):
        pdes.run(model_of(TwoPurposes, init={"seeded": False}))


def test_portable_maths_is_within_an_ulp():
    rng = np.random.default_rng(0)
    for x in [*np.exp(rng.uniform(-700, 700, 5000)), *rng.uniform(0.5, 2, 5000), 5e-324, 1.0]:
        assert abs(pdes.portable.log(x) - math.log(x)) <= math.ulp(math.log(x))
    for x in [*rng.uniform(-745, 709, 5000), *rng.uniform(-1, 1, 5000), 0.0]:
        assert abs(pdes.portable.exp(x) - math.exp(x)) <= math.ulp(math.exp(x))
    assert pdes.portable.power(2.0, 10.0) == pytest.approx(1024, rel=1e-14)
    assert (pdes.portable.exp(1e4), pdes.portable.exp(-1e4)) == (math.inf, 0.0)
