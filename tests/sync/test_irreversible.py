"""LPs that cannot be rolled back run only certain events, while Time Warp runs the others ahead."""

import pytest
from generated import PlainMixer, build, on_ranks, outcome

import pdes
from pdes.runtime.run import drive
from pdes.runtime.simulation import Simulation


class Irreversible(PlainMixer):
    """Its Python fields are never restored, so undoing one of its events changes the digest."""

    _irreversible = True


def half_irreversible(seed, **options):
    model = build(seed, plain=True, until=12.0, **options)
    model._groups["right"]._cls = Irreversible
    return model


@pytest.mark.parametrize("options", [{}, {"zero_lookahead": True}, {"stop": True}], ids=str)
def test_time_warp_gives_the_sequential_answer(options):
    rolled_back = 0
    for seed in range(6):
        model = half_irreversible(seed, size=12, **options)
        variant = [{}, {"cancellation": "lazy"}, {"state_saving": "always"}][seed % 3]
        result = on_ranks(model, seed, 2 + seed % 4, sync="time-warp", **variant)
        assert outcome(result) == outcome(pdes.run(model, seed=seed))
        rolled_back += result.engine["rolled_back"]
    assert rolled_back > 0


def test_a_test_of_rollback_leaves_them_alone():
    model = half_irreversible(1, size=6)
    result = drive(model, Simulation.finish, sync="time-warp", rollback_check=True)
    assert outcome(result) == outcome(pdes.run(model))
