"""A JMT file's what-if analysis, as a sweep."""

import json

import pytest
from queueing.jmt_writer import JmtModel, time
from typer.testing import CliRunner

import pdes
from pdes.cli.main import app
from pdes.loading.sources import load


def two_classes():
    model = JmtModel(A="in", B="in").source("in", {"A": 0.1, "B": 0.2}, "cpu").sink()
    return model.queue("cpu", {"A": time("Erlang", alpha=2, r=2), "B": 1}, "out")


def closed():
    return JmtModel(A=("think", 2), B=("think", 4)).delay("think", 1, "think")


def curve(path, metric):
    source = load(path)
    return {step["what_if"]: source(**step).exact.get(metric, 0) for step in source.design}


def waits(rate, square_of_a, load):
    """Pollaczek and Khinchine, where B brings 0.2 of a mean square of 2."""
    return (rate * square_of_a + 0.4) / (2 * (1 - load))


@pytest.mark.parametrize(
    ("model", "metric", "expected"),
    [
        (
            two_classes().what_if("ArrivalRate", Class="A", To=0.5, Steps=3),
            "cpu.utilization",
            {0.1: 0.3, 0.3: 0.5, 0.5: 0.7},
        ),
        (
            two_classes().what_if("ArrivalRate", To=200, Steps=3),
            "system.throughput",
            {100: 0.3, 150: 0.45, 200: 0.6},
        ),
        (
            two_classes().what_if("ServiceTimes", Station="cpu", Class="A", To=3, Steps=2),
            "cpu.wait",
            {1: waits(0.1, 1.5, 0.3), 3: waits(0.1, 13.5, 0.5)},
        ),
        (
            two_classes().what_if("ServiceTimes", Station="cpu", To=300, Steps=2),
            "cpu.utilization",
            {100: 0.3, 300: 0.9},
        ),
        (
            closed().what_if("NumberOfCustomer", Class="A", To=6, Steps=3),
            "think.in_station",
            {2: 6, 4: 8, 6: 10},
        ),
        (
            closed().what_if("NumberOfCustomer", To=13, Steps=3),
            "think.in_station[B]",
            {6: 4, 9: 6, 12: 8},
        ),
        (
            closed().what_if("PopulationMix", Class="A", From=0, To=1, Steps=3),
            "think.in_station[B]",
            {0: 6, 0.5: 3, 1: 0},
        ),
    ],
)
def test_each_kind_of_analysis(tmp_path, model, metric, expected):
    assert curve(model.save(tmp_path), metric) == pytest.approx(expected)


def test_the_command_sweeps_it(tmp_path):
    path = two_classes().what_if("ArrivalRate", Class="A", To=0.5, Steps=3).save(tmp_path)
    assert any("`pdes sweep` runs" in note for note in pdes.load(path).notes)
    flags = ["--until", "5000", "--json", "--replications", "4", "--workers", "0"]
    done = CliRunner().invoke(app, ["sweep", str(path), *flags])  # Here, to share the classes.
    assert done.exit_code == 0, done.output
    settings = json.loads(done.stdout)["settings"]
    assert [each["parameters"]["what_if"] for each in settings] == [0.1, 0.3, 0.5]
    found = [each["metrics"]["cpu.utilization"]["mean"] for each in settings]
    assert found == pytest.approx([0.3, 0.5, 0.7], abs=0.03)


@pytest.mark.parametrize(
    ("value", "message"), [(7, "would give the class A 2.33333 jobs"), (-3, "0 or more")]
)
def test_a_value_that_cannot_be_is_refused(tmp_path, value, message):
    path = closed().what_if("NumberOfCustomer", To=12, Steps=3).save(tmp_path)
    with pytest.raises(pdes.InputError, match=message):
        pdes.load(path, what_if=value)


@pytest.mark.parametrize(
    ("kind", "words"), [("Seed", "pdes replicate"), ("Novel", "NovelParametricAnalysis is not")]
)
def test_an_analysis_that_is_not_read_leaves_the_model_usable(tmp_path, kind, words):
    path = closed().what_if(kind, Steps=3).save(tmp_path)
    assert any("left out" in note and words in note for note in pdes.load(path).notes)
    with pytest.raises(pdes.InputError, match="A sweep needs settings"):
        pdes.sweep(path, replications=2)


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        ("ServiceTimes", {"cpu.service": 2}),
        ("ServiceTimes", {"cpu.service.rate": 2}),
        ("ArrivalRate", {"in.rate": 0.1}),
        ("NumberOfCustomer", {"cpu.jobs": 2}),
    ],
)
def test_a_setting_that_would_undo_every_step_is_refused(tmp_path, kind, setting):
    if kind == "NumberOfCustomer":
        model = JmtModel(A=("cpu", 3)).queue("cpu", 1, "cpu")
    else:
        model = JmtModel(A="in").source("in", 0.5, "cpu").queue("cpu", 1, "out").sink()
    path = model.what_if(kind, Class="A", Station="cpu", To=5, Steps=2).save(tmp_path)
    with pytest.raises(pdes.InputError, match=f"{next(iter(setting))} is set, and `what_if`"):
        pdes.sweep(path, set=setting, replications=2, workers=0)
    pdes.load(path, **setting)
    pdes.load(path, what_if=5, **{"cpu.servers": 9})
