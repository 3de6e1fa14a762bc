from dataclasses import replace

import numpy as np
import pytest

import pdes
from pdes.scaling import prediction
from pdes.scaling.calibration import MachineSample, fit_turn, typical, was_disturbed
from pdes.scaling.diagnosis import diagnose
from pdes.scaling.ping_pong import Measured
from pdes.scaling.reference import Pace, predicted_pace
from pdes.scaling.stopwatch import OutOfTimeError, fit_costs
from pdes.sync.transports.in_process import Costs, Link

ONLY_EVENTS = Costs(event=1e-3, undo=0, step=1e-9, send=0, receive=0, latency=1e-9, erratic=False)


def predict(costs, sync, ranks, seconds=200, **settings):
    model = pdes.load("phold", **settings)
    events = pdes.run(model, until=4).engine["events"]
    keywords = {"sync": sync, "until": 4}
    run = {"ranks": ranks, "events": events, "end": 4, "seconds": seconds}
    return prediction.predict(model, keywords, costs, **run), events


def test_when_every_event_ties_ranks_share_the_work_exactly():
    # Each LP has 16 events at each of the times 1, 2 and 3.
    engine, _ = predict(ONLY_EVENTS, "window", 1024, lps=1024, lookahead=1.0, remote=0.0)
    assert engine["events"] == 1024 * 48
    assert engine["seconds"] == pytest.approx(48e-3, rel=0.05)


def test_null_messages_pay_a_latency_for_each_lookahead_and_call_it_waiting():
    costs = replace(ONLY_EVENTS, event=1e-9, latency=1e-3)
    engine, _ = predict(costs, "null-message", 2, lps=64, lookahead=0.01)
    assert 0.3 < engine["seconds"] < 0.5  # 400 lookaheads, less what idle ranks skip.
    assert engine["time"]["waiting"] > 0.95 * engine["seconds"]


@pytest.mark.parametrize(("per_machine", "latency"), [(4, 1e-4), (2, 1e-3), (1, 1e-3)])
def test_the_slowest_link_in_use_sets_the_pace(per_machine, latency):
    ring = Link(0, 0, 0, latency=1e-4, bandwidth=1e15, clock=0)
    costs = replace(ONLY_EVENTS, event=1e-9, latency=1e-3, near=ring, ranks_per_machine=per_machine)
    engine, _ = predict(costs, "null-message", 4, lps=64, lookahead=0.01)
    assert engine["seconds"] == pytest.approx(400 * latency, rel=0.25)


def test_only_a_rank_with_no_peer_elsewhere_is_spared_python():
    costs = replace(ONLY_EVENTS, event=1e-9, step=1e-3, turn=1e-6)
    near, mixed = (
        predict(replace(costs, ranks_per_machine=count), "window", 4, lps=64)[0] for count in (4, 3)
    )
    assert near["seconds"] < 40 * 20e-6  # A few turns in each of 40 windows.
    assert mixed["seconds"] > 40 * 2e-3


def test_the_cost_of_a_turn_is_recovered_from_the_pace_that_it_gives():
    ring = Link(80e-9, 200e-9, 3e-10, latency=1e-7, bandwidth=1e15, clock=1e-7)
    costs = replace(ONLY_EVENTS, event=70e-9, step=2e-6, ranks_per_machine=2)
    pace = predicted_pace("window", replace(costs, near=ring, turn=80e-9))
    assert fit_turn("window", costs, ring, pace) == pytest.approx(80e-9, rel=0.15)


def test_time_warp_pays_for_the_states_that_it_saves():
    def seconds(state_saving, saved):
        costs, keywords = replace(ONLY_EVENTS, saved=saved), {"state_saving": state_saving}
        model = pdes.load("phold", lps=8, lookahead=1.0, remote=0.0)
        run = {"ranks": 2, "events": 8 * 48, "end": 4, "seconds": 200}
        keywords |= {"sync": "time-warp", "until": 4}
        return prediction.predict(model, keywords, costs, **run)["seconds"]

    assert seconds("always", 1e-3) == pytest.approx(2 * 4 * 48e-3, rel=0.05)
    assert seconds("always", 0.0) == pytest.approx(4 * 48e-3, rel=0.05)


def test_one_disturbed_sample_in_three_moves_no_cost():
    samples = [{"a": Pace(1.0, 900.0)}, {"a": Pace(500.0, 4.0)}, {"a": Pace(2.0, 3.0)}]
    assert typical(samples) == {"a": Pace(2.0, 4.0)}


@pytest.mark.parametrize(("paces", "disturbed"), [((1, 2, 90), False), ((1, 9, 90), True)])
def test_samples_that_were_mostly_disturbed_are_noticed(paces, disturbed):
    far = Measured(0, ONLY_EVENTS.far)
    samples = [MachineSample(far, None, {"window": Pace(pace, 1)}, 1, 1) for pace in paces]
    assert was_disturbed(samples) == disturbed


def test_bytes_take_time_on_a_narrow_network():
    costs = replace(ONLY_EVENTS, event=1e-9, bandwidth=1e6)
    engine, _ = predict(costs, "null-message", 2, lps=256, lookahead=1.0, remote=1.0)
    assert engine["seconds"] == pytest.approx(engine["bytes"] / 2 / 1e6, rel=0.1)


def test_the_last_stretch_stands_for_a_run_that_is_cut_short(monkeypatch):
    whole, events = predict(ONLY_EVENTS, "window", 4, lps=512)

    def stretch(world):
        if world.ends[0].now > 4.1:
            raise OutOfTimeError
        return 1.0

    monkeypatch.setattr(prediction._WithDeadline, "stretch", stretch)
    part, _ = predict(ONLY_EVENTS, "window", 4, lps=512)
    assert part["events"] == pytest.approx(events * 1.4 / 4, rel=0.1)  # From time 0.2 to 1.6.
    assert part["events_per_second"] == pytest.approx(whole["events_per_second"], rel=0.05)


def test_no_figure_is_given_from_too_little():
    with pytest.raises(pdes.InputError, match="Too little of the run"):
        predict(ONLY_EVENTS, "window", 4, seconds=1e-9)


def test_costs_are_recovered_from_noisy_and_interrupted_steps():
    random, costs = np.random.default_rng(0), np.array([2e-6, 1e-7, 0.0, 3e-6])
    busy = random.random(5000) < 0.5
    counts = np.column_stack(
        [np.ones(5000), busy * random.poisson(300, 5000), np.zeros(5000), random.poisson(1, 5000)]
    )
    seconds = counts @ costs * random.gamma(25, 1 / 25, 5000) + 4e-3 * (random.random(5000) < 0.02)
    assert fit_costs(seconds, counts) == pytest.approx(costs, rel=0.04)


@pytest.mark.parametrize(
    ("speedup", "time", "engine", "bound", "limit"),
    [
        (3.6, {"work": 0.9, "waiting": 0.1}, {}, 100, "Little"),
        (1.0, {"work": 0.25, "waiting": 0.75}, {}, 1.5, "The model"),
        (2.0, {"work": 0.5, "waiting": 0.5}, {"imbalance": 1.9}, 100, "Imbalance"),
        (2.0, {"work": 0.5, "waiting": 0.5}, {}, 100, "Waiting, with reductions, takes 50%"),
        (2.0, {"work": 0.5, "waiting": 0.5}, {"events_per_lookahead": 2}, 100, "Lookahead"),
        (2.0, {"work": 0.5, "undone": 0.5}, {"sync": "time-warp"}, 100, "Rollback"),
        (2.0, {"work": 0.9, "gvt": 0.1}, {"sync": "time-warp"}, 100, "Slower events"),
        (2.0, {"work": 0.5, "communication": 0.5}, {}, 100, "Communication"),
        (2.0, {"work": 0.5, "communication": 0.5}, {"null_messages": 9}, 100, "Null messages"),
    ],
)
def test_the_largest_loss_is_named(speedup, time, engine, bound, limit):
    time = dict.fromkeys(["undone", "rollback", "communication", "waiting", "gvt"], 0.0) | time
    usual = {"ranks": 4, "sync": "null-message", "imbalance": 1.0, "efficiency": 0.5}
    usual |= {"events_per_lookahead": 1e4, "lookahead": 0.1, "events": 100, "remote_events": 9}
    usual |= {"messages": 10, "null_messages": 0, "null_messages_per_event": 0.0}
    assert diagnose(speedup, time, usual | engine, bound)[0].startswith(limit)
