"""A sample is what a run that ended at its time would show, on any ranks, and stops no rank."""

import math

import pytest
from generated import build, on_ranks

import pdes
from pdes.models import phold
from pdes.runtime.stats import series


class Walker(pdes.LP):
    place: float
    height: pdes.Level
    steps: pdes.Tally
    gone: pdes.Counter

    def start(self, ctx):
        ctx.schedule(ctx.random.integers(1, 4) / 2, Walker.step, 30)

    @pdes.event
    def step(self, ctx, left: int):
        size = ctx.random.lognormal(1e6, 1e9) * (ctx.random.random() - 0.5)
        self.place += size
        self.height.set(size)
        self.steps.add(size)
        self.gone.add(abs(size))
        if left > 0:
            ctx.send(
                ctx.random.integers(0, 13), ctx.random.integers(1, 4) / 2, Walker.step, left - 1
            )


NAMES = ["lp.place", "lp.height", "lp.steps", "lp.gone"]


def walkers(until):
    model = pdes.Model(until=until)
    group = model.add("lp", Walker, count=13)
    model.connect_all(group, group, lookahead=0.5)
    for name in NAMES:
        model.sample(name, every=1.5)
    return model


@pytest.mark.parametrize("held", [40, 2**20])
@pytest.mark.parametrize("sync", ["sequential", "null-message", "window", "time-warp"])
def test_samples_are_the_results_of_shorter_runs(monkeypatch, sync, held):
    monkeypatch.setattr(series, "_MAX_ROWS_HELD", held)
    for seed, until in enumerate([9.0, None]):
        result = on_ranks(walkers(until), seed, 1 if sync == "sequential" else 4, sync=sync)
        times = [1.5 * step for step in range(1, int(result.end / 1.5) + 1)]
        found = {name: result.series(name).to_numpy().tolist() for name in NAMES}
        assert [row[0] for row in found["lp.height"]] == times
        for index in 0, 3, len(times) - 1:
            short = pdes.run(walkers(times[index]), seed=seed)
            assert found["lp.place"][index][1] == math.fsum(short.table("lp")["place"]) / 13
            assert found["lp.gone"][index][1] == short.metrics["lp.gone"]
            assert found["lp.steps"][index][1] == short.metrics["lp.steps"]


@pytest.mark.parametrize("options", [{"zero_lookahead": True}, {"stop": True}], ids=str)
def test_random_samples_of_a_model_that_rolls_back(options):
    for seed in range(4):
        model = build(seed, plain=seed == 1, **options)
        for name in "left.present", "right.check", "right.timeouts":
            model.sample(name, every=0.9, random=name != "right.check")
        alone, result = pdes.run(model, seed=seed), on_ranks(model, seed, 3, sync="time-warp")
        for name in "left.present", "right.check", "right.timeouts":
            assert result.series(name).equals(alone.series(name))


def test_sampling_adds_no_rounds_of_gvt():
    model = phold.build(lps=32)
    plain = on_ranks(model, 0, 4, sync="null-message", until=20.0).engine
    model.sample("phold.hops", every=0.02)
    sampled = on_ranks(model, 0, 4, sync="null-message", until=20.0)
    assert len(sampled.series("phold.hops")) == 1000
    assert sampled.engine["gvt_rounds"] < plain["gvt_rounds"] + 100
