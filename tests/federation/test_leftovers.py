"""What a model keeps from the time when it ran alone: it is harmless, or the run says so."""

import functools
import random
from random import expovariate, seed

import numpy as np
import pytest
import scipy.stats
import simpy
from numpy.random import normal

import pdes
from pdes.federation import Federation

RNG, ENV, SERVICE = np.random.default_rng(1), simpy.Environment(), scipy.stats.expon()


def sites(function, count=2, **settings):
    federation = Federation(until=10)
    federation.join("site", function, count, lookahead=1, set=settings)
    return federation.build()


class Scenario:
    def __init__(self, number):
        self.rng = np.random.default_rng(number)


def seeds_from_the_port(env, port):
    def inner(env: simpy.Environment, rng: random.Random):
        return rng.random()

    random.seed(int(port.rng.integers(2**62)))


@pytest.mark.parametrize(
    ("function", "warning"),
    [
        (lambda env, port: random.seed(42), "seeds a generator itself, by random.seed ("),
        (lambda env, port: seed(42), "seeds a generator itself, by seed ("),
        (lambda env, port: np.random.seed(42), "seeds a generator itself, by np.random.seed ("),
        (lambda env, port: random.Random(), "seeds a generator itself, by random.Random ("),
        (lambda env, port: Scenario(1), "seeds a generator itself, by np.random.default_rng ("),
        (lambda env, port: RNG.random(), "draws from the generator RNG ("),
        (lambda env, port: simpy.Environment(), "uses a SimPy environment that is not its own"),
        (lambda env, port: ENV.timeout(1), "uses a SimPy environment that is not its own, ENV ("),
    ],
)
def test_a_run_warns_and_names_the_line(function, warning):
    (found,) = pdes.run(sites(function)).warnings
    assert found.startswith(f"The federate site {warning}")
    assert f"({__file__}, line " in found


def imported(env, port):
    while True:
        yield env.timeout(expovariate(1))
        port.observe("x", normal() + SERVICE.rvs())


@pytest.mark.parametrize("function", [seeds_from_the_port, imported])
def test_sound_code_gets_no_warning(function):
    assert not pdes.run(sites(function)).warnings


@pytest.mark.slow
@pytest.mark.timeout(240)
def test_imported_functions_draw_from_the_federates_generators_on_real_ranks():
    assert pdes.run(sites(imported), ranks=2).digest == pdes.run(sites(imported)).digest


def half_seeded() -> pdes.Model:
    return sites(lambda env, port: port.observe("x", random.random() + Scenario(1).rng.random()))


def test_a_study_warns_too():
    study = pdes.replicate(half_seeded, replications=3, workers=0)
    assert sum("seeds a generator itself" in each for each in study.warnings) == 1


def drawing(env, port, draw):
    port.observe("x", draw())
    port.observe("python", random.expovariate(1))
    port.observe("numpy", np.random.exponential())


@pytest.mark.parametrize(
    ("draw", "same"),
    [
        (functools.partial(expovariate, 1), lambda: random.expovariate(1)),
        (np.random.exponential, lambda: np.random.exponential()),
        (SERVICE.rvs, lambda: np.random.exponential()),
    ],
)
def test_a_setting_that_draws_from_a_global_generator_does_not_copy_it(draw, same):
    for replication in (0, 1):
        result = pdes.run(sites(drawing, draw=draw), replication=replication)
        assert (
            result.metrics == pdes.run(sites(drawing, draw=same), replication=replication).metrics
        )
        assert not result.warnings


@pytest.mark.parametrize(
    "rng", [random.Random(1), np.random.default_rng(1), np.random.RandomState(1)]
)
def test_a_generator_in_the_settings_follows_the_replication_but_not_the_member(rng):
    def own(env, port, rng):
        port.observe("x", rng.random())

    runs = [pdes.run(sites(own, 1, rng=rng), replication=r) for r in (0, 1, 2, 1)]
    assert len({each.metrics["site.x"] for each in runs}) == 3
    assert not runs[0].warnings
    assert "all draw the same numbers" in pdes.run(sites(own, rng=rng)).warnings[0]
