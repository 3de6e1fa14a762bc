import json

import pytest
from typer.testing import CliRunner

import pdes
from pdes.cli.main import app

MODEL = """
def build(rng, mean: float = 5.0, servers: int = 1, law: str = "", risk: float = 0.0):
    print("chatter")
    if rng.random() < risk:
        raise KeyError("\\x1b[31m")
    return {"[bold]wait": rng.normal(mean / servers), "=n": len(law)}
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text(MODEL)
    return lambda line, *more: CliRunner().invoke(app, [*line.split(), *more, "--workers", "0"])


def test_json_is_the_functions_result_and_nothing_else(command):
    done = command("replicate m.py --precision 0.05 --metric [bold]wait --set mean=7 --json")
    study = pdes.replicate("m.py", precision=0.05, metric="[bold]wait", set={"mean": 7}, workers=0)
    printed = json.loads(done.stdout)
    assert printed == study.to_json()
    assert (printed["format"], printed["converged"], printed["warnings"]) == (1, True, [])
    assert list(printed["metrics"]["[bold]wait"]) == ["mean", "half_width", "n"]


def test_lists_are_split_outside_brackets_and_typed(command):
    line = "sweep m.py --replications 2 --json --hypercube servers=1:2 --points 2"
    done = command(line, "--vary", "law=uniform(low=1, high=2), exponential(mean=1)")
    settings = [each["parameters"] for each in json.loads(done.stdout)["settings"]]
    assert sorted((each["servers"], each["law"]) for each in settings) == [
        (servers, law)
        for servers in (1, 2)
        for law in ("exponential(mean=1)", "uniform(low=1, high=2)")
    ]


def test_a_selection_is_shown_and_exported(command, tmp_path):
    done = command(
        "sweep m.py --vary servers=1,2,3 --metric [bold]wait --best min --indifference 0.1 "
        "--out out --csv out/runs.csv"
    )
    assert "Best: servers=3." in done.stdout
    assert "[bold]wait  servers=2  servers=1" in done.stdout
    header = (tmp_path / "out/runs.csv").read_text("utf-8-sig").splitlines()[0]
    assert header == "setting,servers,replication,seed,[bold]wait,'=n"


@pytest.mark.parametrize("more", [[], ["--keep-going"]])
def test_a_failed_replication_is_status_1(command, more):
    done = command("replicate m.py --replications 3 --seed 8 --set risk=1", *more)
    assert done.exit_code == 1
    assert "eplication 0 with seed 8 failed: KeyError" in done.stderr
    assert "m.py, line 5" in done.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("replicate m.py", "Say when to stop"),
        ("replicate m.py --precision 5 --metric x", "0.02 for 2%"),
        ("replicate m.py --replications 2 --csv no/such.csv", "folder that exists"),
        ("replicate m.py --replications 2 --out m.py", "cannot store a study"),
        ("sweep m.py --replications 2 --vary servers=1,,2", "a value is missing"),
        ("sweep m.py --replications 2 --vary servers=1,x", "whole number"),
        ("sweep m.py --replications 2 --hypercube mean=1 --points 2", "low and a higher"),
        ("sweep m.py --vary mean=1,2 --metric =n --best min", "indifference"),
        ("batch-means m.py --metric =n", "needs a pdes model"),
        ("batch-means m.py --metric =n --batch-size 9", "classic"),
    ],
)
def test_bad_input_is_status_2(command, line, message):
    done = command(line)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr


def test_the_summary_keeps_finer_metrics_for_those_who_ask(command):
    line = "replicate mm1 --until 100 --replications 2"
    assert "server.wait " in command(line).stdout
    assert "server.wait.max" not in command(line).stdout
    assert "server.wait.max" in command(f"{line} --metric server.wait.max").stdout
