"""Selection on a quantile goes by that of all the runs together."""

import pytest

import pdes


class Sampler(pdes.LP, compiled=False):
    """Ten values a run. Each is `usual`, or with some chance 10, and then spread a little."""

    usual: float
    chance: float
    spread: float
    value: pdes.Tally = pdes.Tally(quantiles=[0.99])

    def start(self, ctx):
        ctx.schedule(0.5, Sampler.draw)

    @pdes.event
    def draw(self, ctx):
        size = 10.0 if ctx.random.random() < self.chance else self.usual
        self.value.add(size + self.spread * ctx.random.random())
        ctx.schedule(1.0, Sampler.draw)


def sampler(usual: float = 1.0, chance: float = 0.0, spread: float = 1.0) -> pdes.Model:
    model = pdes.Model(until=10.0)
    model.add("s", Sampler, init={"usual": usual, "chance": chance, "spread": spread})
    return model


def select(design, **options):
    usual = {"metric": "s.value.p99", "best": "min", "workers": 0}
    return pdes.sweep(sampler, design=design, **usual | options)


@pytest.mark.slow
def test_the_best_has_the_least_pooled_quantile_though_its_runs_average_more(tmp_path):
    design = [{"usual": 1.0, "chance": 0.05}, {"usual": 6.0, "chance": 0.0}]
    study = select(design, indifference=0.5, out=tmp_path)
    averages = study.runs.groupby("setting")["s.value.p99"].mean()
    assert averages[0] < averages[1]
    assert (study.best, study.converged, study.feasible) == (1, True, None)
    assert pdes.read_study(tmp_path).to_json() == study.to_json()
    assert select(design, where="s.value <= 20").best == 1


def test_quantiles_that_round_alike_are_a_tie():
    study = select([{"usual": 10.0}, {"usual": 10.01}], indifference=0.5)
    assert (study.best, study.stopped_by) == (None, "tie")


def test_a_quantile_that_rounds_to_its_limit_is_not_simply_said_to_meet_it():
    options = {"metric": "usual", "best": "max", "where": "s.value.p99 <= 20", "set": {"spread": 0}}
    assert "either side" in select([{"usual": 15}, {"usual": 20.1}], **options).warnings[-1]
    whole = select([{"usual": 15}, {"usual": 20}], **options)
    assert whole.best == 1
    assert not any("either side" in text for text in whole.warnings)
