"""A built-in class can be renamed, and gain or lose fields, and what it stored still resumes.

Each case edits the source of a stand-in for a built-in model, as a later release would.
"""

import json
import sys
from contextlib import suppress
from types import ModuleType

import pytest

import pdes

FIRST_RELEASE = """
from typing import NamedTuple
import pdes
from pdes.model.structs.stored_names import stored_as

@stored_as("Job")
class Job(NamedTuple):
    born: float
    size: int

@stored_as("Lane")
class Lane(pdes.Part):
    line: pdes.Queue[Job]
    spare: int
    work: float

@stored_as("Desk")
class Desk(pdes.LP):
    unused: int
    mean: float
    gaps: pdes.Stream
    kinds: pdes.Table[Job]
    lanes: pdes.Array[Lane]
    age: pdes.Tally

    def start(self, ctx: pdes.Context) -> None:
        for size in range(3):
            ctx.schedule(1.0 + size, Desk.arrive, Job(born=0.0, size=size), 0.5)

    @pdes.event
    def arrive(self, ctx: pdes.Context, job: Job, weight: float) -> None:
        lane = self.lanes[job.size % 2]
        lane.line.append(job)
        lane.work += weight * self.kinds[job.size].born
        following = Job(born=ctx.now, size=self.gaps.integers(0, 3))
        ctx.schedule(self.gaps.exponential(self.mean), Desk.arrive, following, ctx.random.random())

    @pdes.event(every=0.7)
    def serve(self, ctx: pdes.Context) -> None:
        lane = self.lanes[ctx.random.integers(0, 2)]
        if lane.line:
            oldest = lane.line.popleft()
            self.age.add(ctx.now - oldest.born + oldest.size + lane.work)

@stored_as("report")
def summary(result):
    return {"double": 2 * result.metrics["desk.age"]}

def build():
    model = pdes.Model(until=20, report=summary)
    kinds = [Job(born=1.5 + size, size=size) for size in range(3)]
    desks = model.add("desk", Desk, count=2, init={"kinds": kinds, "lanes": pdes.Array(2)})
    desks.set(mean=[1.0, 1.5], unused=7)
    model.sample("desk.age", every=11)
    return model
"""


def declared(name, text):
    """Return the edit that adds arguments to a class's `stored_as`."""
    return f'stored_as("{name}"', f'stored_as("{name}", {text}'


RENAMES = {
    "class": [("Desk.", "Counter."), ("class Desk", "class Counter"), (", Desk,", ", Counter,")],
    "part and record": [
        *[("class Lane", "class Aisle"), ("[Lane]", "[Aisle]")],
        *[(" Job(", " Task("), ("[Job", "[Task"), (": Job", ": Task")],
    ],
    "report function": [("summary", "totals")],
    "field with an initial value": [
        ("mean", "zenith"),
        declared("Desk", "renamed={'zenith': 'mean'}"),
    ],
    "stream": [("gaps", "draws"), declared("Desk", "renamed={'draws': 'gaps'}")],
    "array": [("lanes", "aisles"), declared("Desk", "renamed={'aisles': 'lanes'}")],
    "field of a part": [("line", "queue"), declared("Lane", "renamed={'queue': 'line'}")],
    "member of a record": [("born", "made"), declared("Job", "renamed={'made': 'born'}")],
}
CHANGES = {
    "added fields": [
        ("    mean: float\n", "    bonus: float\n    scale: float = 1.0\n    mean: float\n"),
        ("    age: pdes", "    held: pdes.Queue[int]\n    more: pdes.Stream\n    age: pdes"),
        ("self.age.add(", "self.age.add(self.bonus + len(self.held) + self.scale - 1 + "),
        ("desks.set(", "desks.set(bonus=0.0, held=[], "),
        declared("Desk", "added=['bonus', 'scale', 'held', 'more']"),
    ],
    "added field of a part": [
        ("    spare: int\n", "    spare: int\n    parked: pdes.Queue[Job]\n    fee: float\n"),
        ("+ lane.work)", "+ lane.work + lane.fee + len(lane.parked))"),
        declared("Lane", "added=['parked', 'fee']"),
    ],
    "added member of a record": [
        ("    size: int\n", "    tag: int = 0\n    size: int = 0\n"),
        ("+ oldest.size", "+ oldest.size + oldest.tag"),
        declared("Job", "added=['tag']"),
    ],
    "added member with a default": [
        ("    size: int\n", "    size: int\n    owner: int = -1\n"),
        ("+ oldest.size", "+ oldest.size * -oldest.owner"),
        declared("Job", "added=['owner']"),
    ],
    "removed field": [("    unused: int\n", ""), declared("Desk", "removed={'unused': int}")],
    "removed field of a part": [("    spare: int\n", "")],
}
EDITS = {f"renamed {name}": edits for name, edits in RENAMES.items()} | CHANGES


@pytest.fixture
def release(monkeypatch):
    """Return a function that loads the edited source, each time from another place in pdes."""
    modules = []

    def load(*edits):
        source = FIRST_RELEASE
        for old, new in edits:
            assert old in source
            source = source.replace(old, new)
        modules.append(module := ModuleType(f"pdes.models.release_{len(modules)}"))
        module.__file__ = pdes.__file__
        monkeypatch.setitem(sys.modules, module.__name__, module)
        exec(source, vars(module))
        return module.build()

    return load


def checkpoint(model, folder):
    def end_once_written(now, until, events):
        manifest = folder / "checkpoint.json"
        if manifest.exists() and json.loads(manifest.read_text())["time"] >= 11:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        options = {"checkpoint_every": 0, "progress": end_once_written, "compile": False}
        pdes.run(model, checkpoint=folder, **options)
    assert json.loads((folder / "checkpoint.json").read_text())["time"] < 20
    return pdes.run(model, compile=False)


def study(model, folder, replications):
    return pdes.replicate(model, replications=replications, workers=0, compile=False, out=folder)


@pytest.mark.parametrize("name", EDITS)
def test_an_older_checkpoint_resumes(tmp_path, release, name):
    expected = checkpoint(release(), tmp_path)
    result = pdes.run(release(*EDITS[name]), resume=tmp_path, compile=False)
    assert result.metrics == expected.metrics
    assert name in CHANGES or result.digest == expected.digest


@pytest.mark.parametrize("name", EDITS)
def test_an_older_study_resumes(tmp_path, release, name):
    study(release(), tmp_path, 2)
    assert study(release(*EDITS[name]), tmp_path, 3).runs.equals(study(release(), None, 3).runs)


def test_an_older_checkpoint_resumes_compiled_on_two_ranks_after_many_changes(tmp_path, release):
    expected = checkpoint(release(), tmp_path)
    names = "renamed class", "added fields", "added field of a part", "added member of a record"
    model = release(*(edit for name in names for edit in EDITS[name]))
    options = {"ranks": 2, "sync": "time-warp", "transport": "in-process"}
    assert pdes.run(model, resume=tmp_path, **options).metrics == expected.metrics


def test_a_member_in_use_survives_the_next_one_being_added(tmp_path, release):
    second = [*CHANGES["added member of a record"], ("born=ctx.now,", "born=ctx.now, tag=4,")]
    second += [("born=1.5 + size,", "born=1.5 + size, tag=2,")]
    third = [("    tag: int", "    rush: int = 0\n    tag: int"), ("['tag']", "['tag', 'rush']")]
    expected = checkpoint(release(*second), tmp_path)
    result = pdes.run(release(*second, *third), resume=tmp_path, compile=False)
    assert result.metrics == expected.metrics


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("added fields", ("bonus=0.0", "bonus=0.5")),
        ("added fields", ("held=[]", "held=[0]")),
        ("added member of a record", ("born=1.5 + size,", "born=1.5 + size, tag=1,")),
        ("added member with a default", ("born=1.5 + size,", "born=1.5 + size, owner=0,")),
        ("removed field", ("unused=7", "unused=8")),
    ],
)
def test_a_changed_class_given_other_values_is_another_model(tmp_path, release, name, use):
    checkpoint(release(), tmp_path / "run")
    study(release(), tmp_path / "study", 2)
    model = release(*EDITS[name], use)
    with pytest.raises(pdes.InputError, match="different model"):
        pdes.run(model, resume=tmp_path / "run", compile=False)
    with pytest.raises(pdes.InputError, match="different model"):
        study(model, tmp_path / "study", 3)
