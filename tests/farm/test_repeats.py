"""What a study cannot prevent, it notices; and what is too large, it refuses."""

import math
import random
import time

import pytest

import pdes
from pdes.farm.repeats import run_to_repeat
from pdes.farm.study_spec import Outcome


def warnings_of(function, **options):
    return " ".join(
        pdes.replicate(function, **{"replications": 40, "workers": 0} | options).warnings
    )


def leaky():
    waits = []

    def trial(rng):
        waits.append(rng.random())
        return {"own": waits[-1], "wait": sum(waits) / len(waits)}

    return trial


def test_a_metric_that_depends_on_earlier_runs_is_named(client):
    assert "another value of wait." in warnings_of(leaky())
    assert "another value of wait." in warnings_of(leaky(), workers=None, client=client)


def test_the_finding_is_stored_and_takes_away_convergence(tmp_path):
    def study():
        return pdes.replicate(leaky(), metric="wait", precision=0.5, workers=0, out=tmp_path)

    first = study()
    assert not first.converged
    assert first.to_json() == pdes.read_study(tmp_path).to_json() == study().to_json()


def test_a_resumed_study_notices_what_the_fingerprint_cannot(tmp_path, monkeypatch):
    def trial(rng):
        import os

        return {"x": rng.random() * len(os.environ["SCALE"])}

    monkeypatch.setenv("SCALE", "a")
    assert "again" not in warnings_of(trial, replications=3, out=tmp_path)
    assert "again" not in warnings_of(trial, replications=4, out=tmp_path)
    monkeypatch.setenv("SCALE", "ab")
    assert "another value of x" in warnings_of(trial, replications=5, out=tmp_path)


def test_a_long_run_is_repeated_only_in_a_much_longer_study():
    runs = [Outcome(0, index, 0, {}, seconds=3600.0) for index in range(20)]
    assert run_to_repeat(runs, 7200.0, is_resumed=False) is None
    assert run_to_repeat(runs, 72_000.0, is_resumed=False) is runs[0]


def test_a_timing_does_not_hide_a_fixed_seed():
    def trial(rng):
        random.seed(42)
        return {"wait": random.expovariate(1.0), "seconds": time.perf_counter()}

    assert "same values of wait. Unless" in warnings_of(trial)


def test_copies_among_the_replications_are_counted():
    def trial(rng):
        random.seed(int(rng.integers(8)))
        return {"wait": random.expovariate(1.0), "seconds": time.perf_counter()}

    assert "Only 8 of the 60 replications are distinct" in warnings_of(trial, replications=60)


@pytest.mark.parametrize(
    "outcome",
    [float, math.sqrt, math.log1p, lambda k: 1 / (k + 1), lambda k: math.e + k * math.pi],
)  # fmt: skip
def test_a_model_with_few_outcomes_is_not_accused(outcome):
    assert "copies" not in warnings_of(lambda rng: {"x": outcome(int(rng.integers(6)))})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": 10**400}, "at most 100,000,000 runs"),
        ({"replications": 60_000_000}, "of each of 2 settings"),
        ({"metric": "x", "precision": 0.1, "min_replications": 10**9}, "at most 100,000,000"),
        ({"replications": 2, "vary": {"a": range(1001)}, "compare": "all"}, "500,500 pairs"),
    ],
)
def test_a_study_beyond_the_limits_is_refused(options, message):
    with pytest.raises(pdes.InputError, match=message):
        pdes.sweep(lambda rng, a: {"x": a}, **{"vary": {"a": [1, 2]}, "workers": 0} | options)


class Greedy(pdes.LP, compiled=False):
    items: pdes.Queue[float]

    def start(self, ctx):
        ctx.schedule(1.0, Greedy.step)

    @pdes.event
    def step(self, ctx):
        self.items.append(0.0)
        ctx.schedule(5.0, Greedy.step)
        if len(self.items) < 2000:
            ctx.schedule(0.0, Greedy.step)


@pytest.mark.parametrize("limit", ["max_depth", "max_pending", "max_memory"])
def test_a_limit_that_an_error_names_can_be_raised_in_a_study(client, limit):
    model = pdes.Model(until=2.0)
    model.add("greedy", Greedy)
    with pytest.raises(pdes.RunError, match=f"raise {limit}"):
        pdes.replicate(model, replications=2, client=client, **{limit: 100})
    assert not pdes.replicate(model, replications=2, client=client, **{limit: 10**7}).failures
