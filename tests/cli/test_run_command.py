import json
import os
import pty
import signal
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

import pdes
from pdes.cli.commands.check_command import _summarise
from pdes.cli.main import app
from pdes.cli.run_summary import MAX_ROWS, show_metrics
from pdes.models.catalogue import BUILT_IN
from pdes.runtime.mpi.spawn import mpiexec

PDES = [sys.executable, "-m", "pdes"]
SMALL = ["backbone", "--set", "nodes=40", "--until", "0.2"]
CLOCK = """\
import ctypes, os, pdes

class Clock(pdes.LP, compiled=False):
    fails: bool = False
    ticks: pdes.Counter

    @pdes.event(every=1.0)
    def tick(self, ctx: pdes.Context) -> None:
        print("noise from a handler")
        self.ticks.add(1)
        if self.fails:
            raise ValueError("stuck")

def build(fails: bool = False, absent_on: str = "no rank"):
    if os.environ.get("PMI_RANK") == absent_on:
        open("absent.dat")
    print("noise from Python")
    os.write(1, b"noise from the descriptor")
    ctypes.CDLL(None).puts(b"noise from C")
    model = pdes.Model(until=3.5, notes=["[bold]\\x1b[2J"])
    model.add("clock", Clock, count=2, init={"fails": fails})
    return model
"""


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def command(*arguments, launcher=()):
    line = [*launcher, *PDES, *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=200)


def run_json(*arguments):
    done = invoke("run", *arguments, "--json")
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


@pytest.fixture
def clock(tmp_path):
    (tmp_path / "clock.py").write_text(CLOCK)
    return tmp_path / "clock.py"


def test_the_command_gives_what_python_gives():
    printed = run_json(*SMALL, "--seed", 3, "--replication", 2, "--warmup", 0.1)
    model = pdes.load("backbone", nodes=40)
    result = pdes.run(model, until=0.2, seed=3, replication=2, warmup=0.1)
    assert (printed["format"], printed["seed"], printed["digest"]) == (1, 3, result.digest)
    assert printed["metrics"] == result.metrics


def test_every_option_reaches_the_run(monkeypatch):
    given = {}

    def spy(model, function, **options):
        given.update(options)
        raise pdes.RunError("enough")

    monkeypatch.setattr("pdes.runtime.run.drive", spy)
    options = """--ranks 3 --sync window --partition block --timeline t --out o --no-compile
        --trace-lp 1 --trace-lp 4 --trace-start 1 --trace-end 2 --no-leaps --nulls on-demand
        --cancellation lazy --optimism 5 --gvt-interval 6 --checkpoint c --checkpoint-every 7
        --resume r --max-depth 8 --max-pending 9 --max-memory 1.5K"""
    assert invoke("run", *SMALL, *options.split()).exit_code == 1
    assert given.pop("trace") == pdes.Trace(lps=[1, 4], start=1, end=2)
    assert {f"{name}={value}" for name, value in given.items()} >= set(
        """ranks=3 sync=window partition=block timeline=t out=o compile=False leaps=False
        nulls=on-demand cancellation=lazy optimism=5 gvt_interval=6 checkpoint=c resume=r
        checkpoint_every=7.0 max_depth=8 max_pending=9 max_memory=1536""".split()  # noqa: SIM905
    )


def test_json_stands_alone_on_standard_output(clock):
    done = command("run", clock, "--json", "--trace")
    assert json.loads(done.stdout)["metrics"] == {"clock.ticks": 6}
    for origin in ("a handler", "Python", "the descriptor", "C"):
        assert f"noise from {origin}" in done.stderr
    assert "tick" in done.stderr


def test_the_summary_keeps_a_models_text_as_text(clock):
    shown = invoke("run", clock).stdout
    assert "[bold]\\x1b[2J" in shown
    assert ["clock.ticks", "6"] in [line.split() for line in shown.splitlines()]
    assert "sequential: one rank" in shown


def test_details_and_theory_stand_beside_their_metric(capsys):
    metrics = {"a.x": 1.5, "a.x.max": 4.0, "a.x.p99.9": 3.0, "a.y": None, "b.max": 1234567}
    show_metrics(metrics, {"a.x": 1.25}, everything=False)
    header, _, *rows = (line.split() for line in capsys.readouterr().out.strip().splitlines())
    assert header == ["metric", "value", "exact", "max", "p99.9"]
    assert rows == [["a.x", "1.5", "1.25", "4", "3"], ["a.y", "-"], ["b.max", "1,234,567"]]


def test_of_thousands_of_metrics_the_systems_own_are_shown(capsys):
    metrics = {f"s{i}.wait": 1.0 for i in range(3000)} | {"system.response": 2.0}
    show_metrics(metrics, {}, everything=False)
    shown = capsys.readouterr().out
    assert "system.response" in shown
    assert f"and {3001 - MAX_ROWS:,} more" in shown
    show_metrics(metrics, {}, everything=True)
    assert "s2999.wait" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("phodl", "Did you mean 'phold'"),
        ("phold --set lsp=3", "Did you mean 'lps'"),
        ("phold --set lps", "NAME=VALUE"),
        ("phold --set lps=many", "lps must be a whole number, not 'many'"),
        ("backbone --set routing=hop", "'delay' or 'hops'"),
        ("backbone --set nodes=1", "nodes must be"),
        ("phold --sync timewarp", "Did you mean 'time-warp'"),
        ("phold --ranks 0", "ranks must be"),
        ("phold --until nan", "until must be"),
        ("phold --until 1 --warmup 2", "warm-up"),
        ("phold --seed -1", "seed must be"),
        ("phold --trace-start 2 --trace-end 1", "--trace-start"),
        ("phold --max-memory lots", "--max-memory"),
        ("absent.gml", "absent.gml: no such file"),
    ],
)
def test_bad_input_is_one_line_and_status_2(arguments, message):
    done = invoke("run", *arguments.split(), "--json")
    assert (done.exit_code, done.stdout) == (2, "")
    (line,) = done.stderr.splitlines()
    assert message in line


def test_a_failed_run_has_status_1(clock):
    done = invoke("run", clock, "--set", "fails=true", "--json")
    assert (done.exit_code, done.stdout) == (1, "")
    assert "stuck" in done.stderr


def test_models_lists_every_built_in_and_describes_one():
    assert set(json.loads(invoke("models", "--json").stdout)["models"]) == set(BUILT_IN)
    assert json.loads(invoke("models", "backbone", "--json").stdout)["parameters"]["nodes"] == 2000
    assert all(invoke("models", name).exit_code == 0 for name in BUILT_IN)


def test_a_built_in_network_goes_by_its_name_and_shows_its_settings():
    described = json.loads(invoke("models", "call-centre", "--json").stdout)
    assert described["parameters"]["agents.servers.bob.service"] == "exponential(mean=4)"
    assert "first idle one" in described["description"]
    refused = invoke("run", "call-centre", "--set", "agents.servrs=2")
    assert refused.stderr.startswith("Error: call-centre has no setting")


@pytest.mark.parametrize(
    ("arguments", "heavy"),
    [
        (["--help"], {"numpy", "numba"}),
        (["run", "phold", "--until", "1"], {"mpi4py", "dask", "pandas", "networkx", "matplotlib"}),
    ],
)
def test_only_what_is_needed_is_imported(arguments, heavy):
    line = [sys.executable, "-X", "importtime", *PDES[1:], *arguments]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & heavy


def test_a_terminal_gets_a_progress_line_and_ctrl_c_ends_the_run():
    screen, terminal = pty.openpty()
    line, shown = [*PDES, "run", "phold", "--until", "1e9"], b""
    environment = os.environ | {"TERM": "xterm"}
    # A test run in the background would pass on to its children that Ctrl-C is ignored.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(line, stderr=terminal, env=environment, preexec_fn=heed) as process:
        os.close(terminal)
        try:
            while b" events" not in shown:
                shown += os.read(screen, 1000)
            process.send_signal(signal.SIGINT)
            while b"Interrupted." not in shown:
                shown += os.read(screen, 1000)
            assert process.wait() == 130
        finally:
            process.kill()
            os.close(screen)
    assert b"Traceback" not in shown


@pytest.mark.parametrize(
    ("sync", "cost"), [("null-message", "null_messages"), ("time-warp", "gvt_rounds")]
)
def test_kdl_on_two_ranks_is_the_sequential_run(shared_data, sync, cost):
    model = [shared_data / "zoo" / "Kdl.graphml", "--until", 0.1]
    alone, split = run_json(*model), run_json(*model, "--ranks", 2, "--sync", sync)
    assert (split["digest"], split["metrics"]) == (alone["digest"], alone["metrics"])
    assert (split["engine"]["sync"], split["engine"]["ranks"]) == (sync, 2)
    assert split["engine"]["remote_events"] > 0
    assert split["engine"][cost] > 0


def test_under_mpiexec_the_ranks_join_and_one_prints():
    digest = run_json(*SMALL)["digest"]
    done = command("run", *SMALL, "--sync", "time-warp", launcher=[*mpiexec(), "-n", "2"])
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(digest) == 1
    for phrase in ("time-warp on 2 ranks", "rolled back", "anti-messages", "wall time"):
        assert phrase in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--ranks 3", "3 ranks were asked for"),
        ("--set typo=1", "no parameter 'typo'"),
        ("--set absent_on=0", "absent.dat'"),  # One rank of a machine builds for all.
    ],
)
def test_under_mpiexec_bad_input_is_told_once(clock, arguments, message):
    done = command("run", clock, *arguments.split(), launcher=[*mpiexec(), "-n", "2"])
    assert done.returncode == 2
    assert done.stderr.count(message) == 1


def test_check_gives_the_reason_for_a_skipped_run_below_its_table(capsys):
    runs = {"interpreted": "same", "window on 3 ranks": "skipped: No lookahead: none."}
    _summarise(SimpleNamespace(events=1, runs=runs, lookahead=None, graph=[], ties=[]))
    lines = capsys.readouterr().out.splitlines()
    assert lines[4:6] == ["window on 3 ranks  skipped", "Skipped: No lookahead: none."]
