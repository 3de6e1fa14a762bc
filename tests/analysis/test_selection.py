import numpy as np

from pdes.analysis.selection import KimNelson


def select(rng, means, shared=0.0):
    def draw(alive):
        return means[alive] + rng.normal(size=len(alive)) + shared * rng.normal()

    everyone = list(range(len(means)))
    procedure = KimNelson(np.array([draw(everyone) for _ in range(10)]).T, 0.5, 0.9)
    while len(procedure.alive) > 1:
        procedure.add(draw(procedure.alive))
    return procedure.leader, procedure.n


def test_the_best_is_found_as_often_as_promised_in_the_hardest_case():
    rng = np.random.default_rng(0)
    found = [select(rng, np.array([0, 0, 0.5, 0, 0]))[0] for _ in range(1000)]
    assert 0.9 <= found.count(2) / 1000 < 0.98  # far above would mean wasted replications


def test_noise_that_the_settings_share_costs_nothing():
    means = np.array([0, 0, 0.5])
    assert select(np.random.default_rng(0), means, 100) == select(np.random.default_rng(0), means)


def test_identical_settings_end_in_a_tie():
    procedure = KimNelson(np.tile(np.arange(10.0), (3, 1)), 0.1, 0.95)
    while not procedure.is_tie:
        procedure.add(np.full(3, 0.3))
    assert (procedure.alive, procedure.n) == ([0, 1, 2], 1000)


def test_a_lead_that_comes_from_a_rare_event_is_found():
    rng, right = np.random.default_rng(0), 0

    def draw():  # The first loses 1 in 2% of the runs and the second in 0.5%; mostly both are 0.
        return -1.0 * (rng.random(2) < [0.02, 0.005])

    for _ in range(40):
        procedure = KimNelson(np.array([draw() for _ in range(20)]).T, 0.015, 0.9)
        while len(procedure.alive) > 1:
            procedure.add(draw())
        right += procedure.leader
    assert right >= 36
