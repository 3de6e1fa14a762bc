"""The command saves before it prints, and prints even if it cannot save."""

import errno
import json
import resource
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from pdes.cli.main import app

PDES = [sys.executable, "-m", "pdes"]
SMALL = ["phold", "--set", "lps=2000", "--until", "1"]
DICE = "def roll(rng):\n    return {'x': rng.random()}\n"


def test_a_full_disk_gives_one_line_and_the_metrics(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))

    command = ["run", *SMALL, "--json", "--out", str(tmp_path)]
    expected = json.loads(CliRunner().invoke(app, command[:-2]).stdout)
    run = subprocess.run(
        [*PDES, *command], capture_output=True, text=True, timeout=200, preexec_fn=limit
    )
    assert (run.returncode, json.loads(run.stdout)["metrics"]) == (1, expected["metrics"])
    (line,) = run.stderr.splitlines()
    assert line.startswith(f"Error: {tmp_path}/tables/")
    assert CliRunner().invoke(app, command).exit_code == 0


@pytest.mark.parametrize(
    "command",
    [
        ["run", *SMALL, "--timeline"],
        ["replicate", "dice.py:roll", "--replications", "3", "--workers", "0", "--csv"],
    ],
)
def test_a_named_file_replaces_only_one_of_its_own_kind(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "dice.py").write_text(DICE)
    statuses = [
        CliRunner().invoke(app, [*command, name]).exit_code for name in ("a", "a", "dice.py", ".")
    ]
    assert statuses == [0, 0, 2, 2]
    assert (tmp_path / "dice.py").read_text() == DICE


def test_the_csv_is_written_though_no_one_reads_the_summary(tmp_path):
    (tmp_path / "dice.py").write_text(DICE)
    command = [*PDES, "replicate", "dice.py:roll", "--replications", "3", "--workers", "0"]
    with subprocess.Popen(
        [sys.executable, "-u", *command[1:], "--csv", "runs.csv"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
    ) as process:
        process.stdout.close()
        process.wait(200)
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 1 + 3


def test_a_study_on_a_full_disk_shows_its_metrics_and_names_the_file(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "")

    monkeypatch.chdir(tmp_path)
    (tmp_path / "dice.py").write_text(DICE)
    command = ["replicate", "dice.py:roll", "--replications", "3", "--workers", "0", "--json"]
    expected = CliRunner().invoke(app, command).stdout
    monkeypatch.setattr("pyarrow.parquet.write_table", full)
    done = CliRunner().invoke(app, [*command, "--out", "kept"])
    assert (done.exit_code, done.stdout) == (1, expected)
    (line,) = done.stderr.splitlines()
    assert line.endswith(".parquet cannot be written: No space left on device.")


def test_a_report_replaces_only_a_report(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    done = CliRunner().invoke(app, ["report", str(tmp_path)])
    assert (done.exit_code, "holds something else" in done.stderr) == (2, True)
