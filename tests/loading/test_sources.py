import shutil
import subprocess
import sys

import cloudpickle
import pytest

import pdes
from pdes.loading.sources import load

MODEL = """\
from __future__ import annotations
from pathlib import Path
import pdes
import settings_beside

DATA = Path(__file__).with_name("data.txt").read_text()

class Clock(pdes.LP):
    ticks: pdes.Counter

    @pdes.event(every=1.0)
    def tick(self, ctx: pdes.Context) -> None:
        self.ticks.add(settings_beside.step())

def build(count: int = 1, scale=1, label: OnlyForTyping = "x"):
    import imported_late
    model = pdes.Model(until=3.5, notes=[DATA, imported_late.WORD])
    model.add("clock", Clock, count=count)
    return model

def needy(size):
    return None

if __name__ == "__main__":
    raise SystemExit("loading a file must not run it as a script")
"""


def write_model(folder, step=2):
    folder.mkdir()
    (folder / "queue.py").write_text(MODEL)
    (folder / "settings_beside.py").write_text(f"def step():\n    return {step}\n")
    (folder / "imported_late.py").write_text("WORD = 'late'\n")
    (folder / "data.txt").write_text("data")
    return folder / "queue.py"


def ticks(model):
    return pdes.run(model, compile=False).metrics["clock.ticks"]


def test_a_file_builds_with_its_settings(tmp_path):
    path = write_model(tmp_path / "a")
    assert ticks(pdes.load(path, count=5)) == 30
    source = load(path)
    parsed = [source.parse(*pair) for pair in [("count", "2"), ("scale", "0.5"), ("label", "1")]]
    assert parsed == [2, 0.5, "1"]


def test_a_file_and_its_siblings_reach_other_ranks(tmp_path):
    model = pdes.load(write_model(tmp_path / "a"), count=4)
    shutil.rmtree(tmp_path / "a")
    assert pdes.run(model, ranks=2).metrics["clock.ticks"] == 24


def test_two_folders_do_not_share_modules_of_one_name(tmp_path):
    first, second = load(write_model(tmp_path / "a", 2)), load(write_model(tmp_path / "b", 10))
    assert (ticks(first()), ticks(second())) == (6, 30)


def test_a_source_works_where_its_files_are_not(tmp_path):
    source = load(write_model(tmp_path / "a"))
    source()
    pickled = cloudpickle.dumps(source)
    shutil.rmtree(tmp_path / "a")
    program = (
        "import pickle, sys, pdes; model = pickle.load(sys.stdin.buffer)(count=2);"
        "print(*model.notes, int(pdes.run(model).metrics['clock.ticks']))"
    )
    done = subprocess.run([sys.executable, "-c", program], input=pickled, capture_output=True)
    assert done.stdout.split() == [b"data", b"late", b"12"], done.stderr.decode()


@pytest.mark.parametrize(
    ("function", "settings", "message"),
    [
        ("biuld", {}, "no function 'biuld'. Did you mean 'build'"),
        ("build", {"cuont": 1}, "no parameter 'cuont'. Did you mean 'count'"),
        ("build", {"until": 1}, "Use --until"),
        ("needy", {}, "needs a value for 'size'"),
        ("needy", {"size": 1}, "must return a pdes.Model, not None"),
    ],
)
def test_a_wrong_function_or_setting_is_named(tmp_path, function, settings, message):
    with pytest.raises(pdes.InputError, match=message):
        pdes.load(f"{write_model(tmp_path / 'a')}:{function}", **settings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1\ndef build(:\n", "line 2: SyntaxError"),
        ("\nimport no_such_module\n", "line 2: ModuleNotFoundError"),
        ("def build():\n    return 1 / 0\n", "line 2: ZeroDivisionError"),
        ("import sys\nsys.exit(0)\n", "line 2: SystemExit"),
    ],
)
def test_an_error_in_the_file_gives_its_line(tmp_path, text, message):
    (tmp_path / "m.py").write_text(text, encoding="utf-16")
    with pytest.raises(pdes.ModelError, match=rf"m\.py, {message}"):
        pdes.load(tmp_path / "m.py")


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("backbon", "Did you mean 'backbone'"),
        ("absent.py", "absent.py: no such file"),
        ("absent.graphml", "absent.graphml: no such file"),
        ("net.xlsx", "must end in one of .py, .toml"),
    ],
)
def test_an_unknown_model(spec, message):
    with pytest.raises(pdes.InputError, match=message):
        load(spec)
