"""Stations that are all alike cost the same to build, however many they are."""

import random
import tracemalloc

import pytest

import pdes
from pdes.queueing import Network


def test_a_large_network_is_built_in_little_memory_and_has_jacksons_answer():
    pdes.load("jackson", stations=2000, transit=0.5)
    tracemalloc.start()
    model = pdes.load("jackson", stations=10**7, load=0.8, transit=0.5)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10**6
    assert model.exact["system.in_station"] == pytest.approx(4 * 10**7)
    assert model.exact["system.response"] == pytest.approx(5 * 5 + 4 * 0.5)


def network(seed, one_by_one):
    rng, built = random.Random(seed), Network()
    built.source("door", rate=rng.uniform(10, 100), to={"a": 0.5, "b": 0.5})
    for name, onward in (
        ("a", {"b": 0.6, "exit": 0.4}),
        ("b", {"c": 0.3, "exit": 0.7}),
        ("c", "exit"),
    ):
        count, speed = rng.choice([300, 1000, 1500]), rng.uniform(1, 2)
        built.station(
            name,
            count=count,
            speed=[speed] * count if one_by_one else speed,
            servers=rng.choice([1, 3]),
            arrival_rate=rng.choice([0.0, 0.1]),
            service=rng.choice(["exponential(mean=0.5)"] * 3 + ["uniform(low=0, high=1)"]),
            transit=rng.choice([0.0, 0.3]),
            to=onward,
        )
    return built.build()


@pytest.mark.parametrize("seed", range(12))
def test_theory_is_as_for_stations_that_are_listed_one_by_one(seed):
    alike, listed = network(seed, False), network(seed, True)
    assert len(alike.exact) >= 6
    assert alike.exact == pytest.approx(listed.exact, rel=1e-8, abs=1e-9)
    assert alike.until == listed.until
