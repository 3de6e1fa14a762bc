"""A federation gives the answer of one plain environment, however it is run or looked at."""

import random

import numpy as np
import pytest
from federation.generated_federations import UNTIL, alone, federated, generate

import pdes
from pdes.federation import Federation, global_random
from pdes.runtime.run import drive

SIMULATED = {"transport": "in-process", "partition": "round-robin"}
VARIANTS = [
    {"ranks": 2, "sync": "null-message", **SIMULATED},
    {"ranks": 3, "sync": "window", **SIMULATED},
    {"ranks": 3, "sync": "time-warp", **SIMULATED},
    {"ranks": 2, "sync": "time-warp", "cancellation": "lazy", **SIMULATED},
    {"ranks": 4, "sync": "time-warp", "state_saving": "always", **SIMULATED},
]


def answer(result):
    return result.digest, result.metrics, result.end


@pytest.mark.parametrize("seed", range(20))
def test_it_agrees_with_one_plain_environment(seed):
    groups = generate(seed)
    model = federated(groups, seed)
    result, expected = pdes.run(model), alone(groups, seed)
    assert sum(name.endswith(".stay") for name in expected) > 0
    counts = {n[:-6]: v for n, v in result.metrics.items() if n.endswith(".count") and v}
    assert counts == {name: len(values) for name, values in expected.items()}
    for name, values in expected.items():
        assert result.metrics[name] == pytest.approx(np.mean(values), rel=1e-12)
        assert result.metrics[f"{name}.max"] == max(values)
    assert answer(pdes.run(model, **VARIANTS[seed % len(VARIANTS)])) == answer(result)


@pytest.mark.parametrize("seed", range(6))
def test_zero_lookahead_gives_one_answer(seed):
    model = federated(generate(seed, lookaheads=(0.0, 0.0, 0.5)), seed)
    assert answer(pdes.run(model, **VARIANTS[2 + seed % 3])) == answer(pdes.run(model))


@pytest.mark.parametrize("seed", range(4))
def test_the_stretches_change_nothing(seed):
    def in_small_steps(simulation):
        for time in np.arange(0, UNTIL, 0.37):
            simulation.advance(time)
        return simulation.finish()

    model = federated(generate(seed, lookaheads=(1.0, 3.0)), seed)
    whole, cut = pdes.run(model), drive(model, in_small_steps)
    assert cut.engine["events"] > whole.engine["events"]
    assert answer(cut) == answer(whole)


@pytest.mark.parametrize(
    "sync",
    ["auto", *(pytest.param(s, marks=pytest.mark.slow) for s in ("window", "time-warp"))],
)
@pytest.mark.timeout(240)
def test_real_ranks(sync):
    model = federated(generate(3), 3)
    result = pdes.run(model, ranks=2, sync=sync)
    assert answer(result) == answer(pdes.run(model))
    assert list(result.table("g0")["federate"]) == list(pdes.run(model).table("g0")["federate"])


def drawer(env, port):
    while True:
        yield env.timeout(random.expovariate(1))
        port.observe("python", random.gauss(0, 1))
        port.observe("numpy", np.random.normal() + np.random.binomial(40, 0.3))
        port.observe("own", port.rng.random())


def drawers(*names, count=2):
    federation = Federation(until=10)
    for name in names:
        federation.join(name, drawer, count, lookahead=2)
    return federation.build()


def test_draws_depend_on_the_federate_the_seed_and_the_replication_alone():
    def draws(*names, **options):
        table = pdes.run(drawers(*names), **options).table("a")
        return table[["python", "numpy", "own"]].to_numpy().ravel().tolist()

    first = draws("a")
    random.seed(5)
    np.random.seed(5)
    assert draws("b", "a", "c") == first
    assert len({*first, *draws("a", seed=1), *draws("a", replication=1)}) == 18


def test_the_callers_generators_are_left_as_they_were():
    def draws(between):
        random.seed(1)
        np.random.seed(1)
        random.gauss(0, 1), np.random.normal()  # Each now has a spare.
        between()
        return random.gauss(0, 1), random.random(), np.random.normal(), np.random.random()

    assert draws(lambda: pdes.run(drawers("a"))) == draws(lambda: None)


def test_copying_the_generators_memory_does_what_their_own_methods_do(monkeypatch):
    assert global_random._regions(np.random.get_bit_generator()) is not None
    quick = pdes.run(drawers("a", "b"))
    monkeypatch.setattr(global_random, "_regions", lambda _: None)
    assert answer(pdes.run(drawers("a", "b"))) == answer(quick)
