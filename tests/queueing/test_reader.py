# ruff: noqa: E501
import json
import pickle
import shutil
import subprocess
import sys
import unicodedata
from pathlib import Path

import pytest
from typer.testing import CliRunner

import pdes
from pdes.cli.main import app
from pdes.loading.sources import load
from pdes.queueing import Network

HERE = Path(__file__).parent
SAMPLE, TRACE = HERE / "sample-format-1.toml", HERE / "sample-trace.csv"
# Jobs come at 1.5, 2 and 3.25, and leave the oven at 5.75, 7.75 and 11.75.
SAMPLE_RESPONSE = (4.25 + 5.75 + 8.5) / 3

COMPUTER = """\
[run]
until = 100

[source.door]
interarrival = "exponential(mean=2)"
to = "cpu"

[station.cpu]
service = "exponential(mean=0.5)"
to = { disk = 0.5, exit = 0.5 }

[station.disk]
service = "exponential(mean=0.6)"
to = "cpu"
"""


@pytest.fixture
def computer(tmp_path):
    (tmp_path / "computer.toml").write_text(COMPUTER)
    return tmp_path / "computer.toml"


def response(path):
    return pdes.run(pdes.load(path)).metrics["system.response[gold]"]


def test_the_format_1_sample():
    assert response(SAMPLE) == pytest.approx(SAMPLE_RESPONSE)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("café", unicodedata.normalize("NFD", "café"), 1).encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, save):
    (tmp_path / SAMPLE.name).write_bytes(save(SAMPLE.read_text("utf-8")))
    trace = "Monday's log\n\n" + TRACE.read_text().replace(",", ";").replace(".", ",") + ";\n"
    (tmp_path / TRACE.name).write_bytes(save(trace))
    assert response(tmp_path / SAMPLE.name) == pytest.approx(SAMPLE_RESPONSE)


def test_a_source_needs_its_files_no_more(tmp_path):
    source = load(shutil.copytree(HERE, tmp_path / "copy") / SAMPLE.name)
    shutil.rmtree(tmp_path / "copy")
    model = pickle.loads(pickle.dumps(source))()
    assert pdes.run(model).metrics["system.response"] == pytest.approx(SAMPLE_RESPONSE)


def test_a_bad_cell_names_both_files(tmp_path):
    shutil.copy(SAMPLE, tmp_path)
    (tmp_path / TRACE.name).write_text("arrival,service\n1,2\n2,-3\n")
    with pytest.raises(pdes.InputError, match=r"toml, line 22: .*csv, line 3: -3 is not"):
        pdes.load(tmp_path / SAMPLE.name)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("service =", "servce =", "line 9: station.cpu.servce: there is no such key. Did you mean 'service'?"),
        ('to = "cpu"', 'to = "cpus"', "line 6: source.door.to: there is no station 'cpus'. Did you mean 'cpu'?"),
        ("exit = 0.5", "exit = 0.4", "line 10: station.cpu.to: the probabilities sum to 0.9, not 1."),
        ("mean=0.6", "mean=-0.6", "line 13: station.disk.service: exponential needs mean > 0"),
        ("[station.disk]", "[staton.disk]", "line 12: staton: there is no such table. Did you mean 'station'?"),
        ("[station.disk]", "[station.door]", "there is already a source of this name"),
        ("[station.disk]", "[station.exit]", "is reserved"),
        ("[station.disk]", "[station.é]", "needs quotation marks"),
        ("[run]\n", "", "line 1: until: belongs under [run]"),
        ("[run]", "format = 2\n[run]", "this release reads format 1"),
        ("until = 100", "until = 100\nwarmup = 100", "line 3: run.warmup: must be below the end"),
        ("until = 100", "until = true", "needs a number above 0"),
        ("until = 100", "until =\u00a0100", "no-break space"),
        ("until = 100", "until = 0,5", "Decimals take a point"),
        ('"exponential(mean=2)"', "exponential(mean=2)", "goes in quotation marks"),
        ('"exponential(mean=2)"', "0", "needs a mean above 0"),
        ('service = "exponential(mean=0.6)"', "", "line 12: station.disk: needs a `service`."),
        ("[station.cpu]", '[station.cpu]\ndiscipline = "FCFS"', "Did you mean 'fcfs'?"),
        ("[station.cpu]", "[station.cpu]\nservers = 1.5", "needs a whole number from 1 to 1,000,000, or inf"),
        ("[station.cpu]", "[station.cpu]\nquantum = 1", 'needs discipline = "round-robin"'),
        ("[station.cpu]", "[station.cpu]\nspeed = [1, 2]", "Servers that differ go under `servers`"),
        ("[station.cpu]", "[station.cpu]\nclasses.gold.speed = 2", "Declare it as [class.gold]"),
        ("[station.cpu]", '[station.cpu]\nrelease = "table"', "there is no resource 'table'"),
        ("[station.cpu]", '[station.cpu]\nrouting = "cyclic"', "needs a list of names"),
        ("[station.cpu]", "[station.cpu]\nshifts = [[5, 1]]", "must begin at 0"),
        ("[station.cpu]", "[station.cpu]\njobs = 3\ncapacity = 2", "less than the `jobs`"),
        ("[source.door]", "[source.door]\nrate = 1", "exactly one of"),
        ("[source.door]", "[source.door]\nbatch = 1.5", "needs whole numbers"),
    ],
)  # fmt: skip
def test_a_mistake_gives_its_file_place_and_status_2(computer, old, new, message):
    computer.write_text(COMPUTER.replace(old, new, 1), "utf-8")
    outcome = CliRunner().invoke(app, ["solve", str(computer)])
    assert outcome.exit_code == 2
    assert str(computer) in outcome.stderr
    assert message in outcome.stderr


@pytest.mark.parametrize(
    ("setting", "metric", "expected"),
    [
        ("cpu.servers=2", "cpu.utilization", 0.25),
        ("station.cpu.speed=4", "cpu.utilization", 0.125),
        ("cpu.service=uniform(low=0, high=0.4)", "cpu.utilization", 0.2),
        ("cpu.service.mean=0.8", "cpu.utilization", 0.8),
        ("door.interarrival.rate=0.1", "cpu.utilization", 0.1),
        ("door.rate=0.2", "cpu.utilization", 0.2),
        ("cpu.to={ disk = 0.2, exit = 0.8 }", "disk.throughput", 0.125),
        ("disk.servers=inf", "disk.wait", 0),
    ],
)
def test_settings(computer, setting, metric, expected):
    outcome = CliRunner().invoke(app, ["solve", str(computer), "--json", "--set", setting])
    assert json.loads(outcome.stdout)["metrics"][metric] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("cpu.server=2", "Did you mean 'cpu.servers'?"),
        ("cpus.servers=2", "Did you mean 'cpu.servers'?"),
        ("until=5", "Did you mean 'run.until'?"),
        ("cpu.servers=two", "with cpu.servers set: station.cpu.servers: needs a whole number"),
        ("cpu.service.sd=1", "exponential has no parameter 'sd'"),
        ("cpu.to.disk=0.7", "sum to 1.2"),
        ("run.until.x=1", "has no part 'x'"),
    ],
)
def test_bad_settings(computer, setting, message):
    outcome = CliRunner().invoke(app, ["solve", str(computer), "--set", setting])
    assert (outcome.exit_code, message in outcome.stderr) == (2, True), outcome.stderr


def test_a_setting_that_every_class_overrides_is_refused(computer):
    computer.write_text(COMPUTER + "classes.only.service = 0.1\n[class.only]\n")
    with pytest.raises(pdes.InputError, match=r"Set disk\.classes\.NAME\.service"):
        pdes.load(computer, **{"disk.service": 0.2})


def test_a_setting_does_not_outlast_its_model(computer):
    source = load(computer)
    source(**{"cpu.servers": 2})
    assert source().exact["cpu.utilization"] == pytest.approx(0.5)


def test_solve_prints_a_table_and_what_it_lacks(computer):
    outcome = CliRunner().invoke(app, ["solve", str(computer), "--set", "disk.service=0.6"])
    assert ["disk.utilization", "0.3"] in map(str.split, outcome.stdout.splitlines())
    assert "disk has no product form" in outcome.stdout


def test_a_network_with_no_end_is_given_one_and_says_so(computer):
    model = pdes.load(computer, **{"run.until": None})
    assert model.until == 670_000
    assert "sets no end" in model.notes[0]


def forked(**keys):
    network = Network().source("door", rate=1, to="split")
    network.fork("split", to=["a", "a"], join="merge").join("merge")
    return network.station("a", **{"service": 0.1, "to": "merge", **keys})


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (forked(capacity=3), "a task can be lost at 'a'"),
        (forked(to={"merge": 0.9, "exit": 0.1}), "a task can leave the network"),
        (forked(to={"merge": 0.9, "split": 0.1}), "nested in itself"),
        (forked(jobs=1), "without passing its fork"),
        (forked(release="r").resource("r", to="exit"), "no job holds 'r' here"),
        (Network().station("a", jobs=1, service=1, to="r").resource("r", to="a"), "come back"),
        (Network().station("a", service=1), "no job ever comes"),
        (Network().station("a", jobs=1, service=1, uptime=1, repair=1), "needs an `until`"),
    ],
)
def test_networks_that_could_not_run_are_refused(network, message):
    with pytest.raises(pdes.InputError, match=message):
        network.build()


def test_a_small_run_loads_no_heavy_library():
    code = (
        "import sys, pdes; pdes.run(pdes.load('mm1'), until=10, warmup=0);"
        "print(sorted({'pandas', 'scipy.sparse', 'scipy.stats', 'networkx'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


@pytest.mark.parametrize(
    ("settings", "more", "note"),
    [
        ({}, "", None),
        ({"cpu.to": "exit"}, "", "No job can reach disk"),
        ({"cpu.when_full": "block", "disk.capacity": 2}, "", "`when_full` has no effect at cpu"),
        ({"disk.when_full": "block", "disk.capacity": 2}, "", None),
        ({"cpu.discipline": "priority"}, "", "none goes first at cpu"),
        ({"door.job_class": "a"}, "[class.a]\npriority = 1\n[class.b]", "no station has"),
        ({"door.job_class": "a", "cpu.discipline": "priority"}, "[class.a]\npriority = 1\n[class.b]", None),
        ({"door.interarrival": "poisson(mean=2)"}, "", "For Poisson arrivals, give its `rate`"),
    ],
)  # fmt: skip
def test_a_likely_slip_is_noted(computer, settings, more, note):
    computer.write_text(COMPUTER + more)
    notes = pdes.load(computer, **settings).notes
    assert [note in each for each in notes] == ([True] if note else [])


def test_a_key_without_its_owner_suggests_one(computer):
    with pytest.raises(pdes.InputError, match=r"Did you mean 'cpu\.servers'"):
        pdes.load(computer, servers=2)


def test_a_truth_value_may_be_spelt_as_in_python(computer):
    assert load(computer).parse("run.records", "True") is True


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("who,time\nAl,1\nBo,2\nTotal,3\n", "line 4 looks like a total"),
        ("time\n1\n\n2\n", "line 3: column 'time' is empty"),
    ],
)
def test_recorded_values_take_no_total_and_skip_no_gap(tmp_path, text, message):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(pdes.InputError, match=message):
        Network().station("desk", service={"file": tmp_path / "log.csv", "column": "time"})
