import inspect
import json

import numpy as np
import pytest
from typer.testing import CliRunner

import pdes
from pdes.cli.main import app
from pdes.fitting.families import FAMILIES
from pdes.queueing.spec.distributions import read_distribution, split_call

TIMES = np.random.default_rng(0).exponential(2, 300).round(2)


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("times.csv", TIMES, "%.2f", header="wait", comments="")
    return lambda *options: CliRunner().invoke(app, ["fit", "times.csv", *options])


def test_the_last_line_is_the_string_for_a_model(fit, tmp_path):
    done = fit("--plot", "fit.svg")
    name, parameters = split_call(done.stdout.splitlines()[-1])
    assert (name, parameters) == ("exponential", {"mean": pytest.approx(TIMES.mean(), rel=1e-3)})
    assert "<svg" in (tmp_path / "fit.svg").read_text()
    assert json.loads(fit("--json").stdout) == pdes.fit(TIMES).to_json()


def test_a_queueing_file_takes_every_string_as_the_distribution_that_was_fitted():
    rng, seen = np.random.default_rng(0), set()
    samples = (
        rng.beta(5, 2, 99),
        rng.pareto(2, 99) + 0.01,
        rng.geometric(0.3, 99),
        rng.random(99) < 0.4,
    )
    for values in samples:
        for each in pdes.fit(values).to_json()["fits"]:
            read_distribution(each["distribution"])
            assert split_call(each["distribution"]) == (each["name"], each["parameters"])
            names = inspect.signature(getattr(pdes.Stream, each["name"])).parameters
            assert list(names)[1:] == [key for key in each["parameters"] if key != "shift"]
            seen.add(each["name"])
    assert seen == FAMILIES.keys()


@pytest.mark.parametrize(("mean", "consistent"), [(2, True), (3, False)])
def test_a_stored_study_is_compared_with_history(fit, mean, consistent):
    pdes.replicate(lambda rng: {"wait": rng.normal(mean)}, replications=50, workers=0, out="out")
    printed = json.loads(fit("--against", "out", "--metric", "wait", "--json").stdout)
    assert printed["consistent"] is consistent
    assert printed["difference"]["mean"] == pytest.approx(mean - 2, abs=0.5)
    assert fit("--against", "out").exit_code == 2
