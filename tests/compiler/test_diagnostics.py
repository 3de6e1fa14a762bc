"""Code that cannot compile is refused in two lines: the place, the cause and the way out."""

import runpy

import pytest
from scripted import model_of, write

import pdes

TEMPLATE = """
import collections, enum, math, random
from random import gauss
from typing import NamedTuple
import numpy as np
import pdes

RATES = [1.0, 2.0]
SIZES, SEEN = {{0: 1, 1: 2.5}}, collections.Counter([1])
BIG = np.zeros(200_000)

class Job(NamedTuple):
    size: int
    due: float = 0.0

class Ranked(NamedTuple):
    size: int
    def __lt__(self, other):
        return self.size > other.size

def helper(x):
    return x.missing  # helper

class Shop(pdes.LP):
    count: int
    job: Job
    line: pdes.Queue[int]
    served: pdes.Counter
    {field}

    def start(self, ctx):
        {statement}

    def not_an_event(self, ctx):
        pass

    @pdes.event
    def arrive(self, ctx, size: int):
        pass
"""


def refusal(tmp_path, *, statement="pass", field="", **options):
    path = write(tmp_path / "shop.py", TEMPLATE.format(statement=statement, field=field))
    with pytest.raises(pdes.ModelError) as caught:
        pdes.run(model_of(runpy.run_path(str(path))["Shop"]), **options)
    place, source = str(caught.value).splitlines()
    line = int(place.removeprefix(f"{path}, line ").partition(":")[0])
    assert path.read_text().splitlines()[line - 1].strip() == source.strip()
    return place, source.strip()


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("self.cuont = 1", "Shop has no field 'cuont'. Did you mean 'count'? Declare it"),
        ("self.count = self.cuont", "Shop has no field 'cuont'. Did you mean 'count'?"),
        ("self.line.apend(1)", "Did you mean 'append'?"),
        ("self.count = 0.5", "Shop.count must be int, not float. Use int(...)"),
        ("self.line.append(ctx.now)", "must be int, not float"),
        ("self.served += 1", "changed by its methods"),
        ("self.job.size = 1", "record._replace(size=...)"),
        ("self.job = Job(1.5)", "Job.size must be int, not float"),
        ("ctx.now = 3.0", "ctx.now cannot be assigned"),
        ("ctx.schedule(1.0, Shop.arrive)", "Shop.arrive takes size, but 0 were given"),
        ("ctx.schedule(1.0, Shop.arrive, 1, 2)", "Shop.arrive takes size, but 2 were given"),
        ("ctx.schedule(1.0, Shop.arrive, 2.5)", "argument 'size' of Shop.arrive must be int"),
        ("ctx.schedule(1.0, Shop.not_an_event)", "not an event. Mark it with @pdes.event"),
        ("ctx.schedule(1.0, Shop.arive, 1)", "Shop has no attribute 'arive'"),
        ("ctx.schedule(Shop.arrive, 1.0, 1)", "the argument delay of schedule must be float"),
        ("ctx.send(0.5, 1.0, Shop.arrive, 1)", "the argument to of send must be int"),
        ("ctx.random.exponential()", "missing a required argument: 'mean'"),
        ("self.count = nowhere", "the name nowhere is not defined"),
        ("print(self.count)", "Use ctx.log, or run with --no-compile"),
        ("open('file')", "compiled=False"),
        ("RATES.append(3.0)", "State belongs in a field"),
        ("self.count = len(SIZES)", "a constant dict as SIZES[key]"),
        ("self.count = SIZES[self.count]", "write 1.0, not 1"),
        ("self.count = SEEN[self.count]", "makes up missing keys"),
        ("self.count = list({self.count, 9})[0]", "not in Python's order"),
        ("self.count = next(k for k in {self.count, 9})", "not in Python's order"),
        ("self.count = int(self.line is self.line)", "cannot tell parts apart"),
        ("self.count = int(not (pdes.Timer() if self.count else None))", "`is None` first"),
        ("list(filter(None, [pdes.Timer()]))", "every record true"),
        ("self.count = len({k for k in self.line})", "a set comprehension"),
        ("return reversed(self.line)", "cannot return an iterator"),
        ("self.count = np.argmin(self.line)", "np.array(list(container))"),
        ("self.count = len(k for k in self.line)", "Write [a list comprehension] or a loop"),
        ("k = 0; any((k := n) > 1 for n in self.line)", "cannot be set"),
        ("self.count = int(~(self.count > 0))", "Write not"),
        ("self.count = int(self.served == 0)", "Read its .total"),
        ("self.count = min(Ranked(1), Ranked(2)).size", "Ranked.__lt__ would be ignored"),
        ("self.count = ctx.random.randint(1, 6)", "Use integers(low, high), which leaves out"),
        ("ctx.record(pdes.Timer())", "Record ctx.due(timer)"),
        ("totals = [0, 0]; totals[self.count] += ctx.now", "0.0, not 0"),
        ("self.count = len(range(ctx.now))", "takes an int, not a float"),
        ("totals = [0]; totals += [0.5]", "0.0, not 0"),
        ("totals = [0] * 2; totals.append(0.5)", "0.0, not 0"),
        ("self.job._asdict()", "cannot be compiled"),
        ("self.count = self.id", "Use ctx.id"),
        ("ctx.log('count', self.count)", "no {} for its last value"),
        ("ctx.schedule(1.0, Shop.arrive, size=1)", "It takes (delay, event, *arguments, prio"),
        ("self.count = int(BIG[0])", "Put it in a pdes.Table"),
        ("self.count = len(self.count)", "len(int) cannot be compiled"),
        ("import os", "an import belongs at the top"),
        ("random.random()", "escape the seed and rollback"),
        ("gauss(0, 1)", "escape the seed and rollback"),
        ("np.random.default_rng().random()", "escape the seed and rollback"),
    ],
)
def test_a_mistake_in_a_handler(tmp_path, statement, cause):
    place, source = refusal(tmp_path, statement=statement)
    assert cause in place
    assert source == statement


def test_a_process_in_simpys_style_is_refused(tmp_path):
    assert "yield" in refusal(tmp_path, statement="yield 1")[0]


def test_a_mistake_in_a_helper_is_placed_in_the_helper(tmp_path):
    assert refusal(tmp_path, statement="helper(1)")[1].endswith("# helper")


@pytest.mark.parametrize("statement", ["self.extra = 1", "np.random.rand()", "import random"])
def test_interpreting_refuses_undeclared_fields_and_other_generators_too(tmp_path, statement):
    assert refusal(tmp_path, statement=statement, compile=False)[1] == statement


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("self.served == 0", "Counter is not a number"),
        ("bool(self.served)", "Counter is not a number"),
        ("ctx.log('count', self.count)", "for its last value"),
    ],
)
def test_interpreting_fails_where_python_would_give_a_wrong_answer(tmp_path, statement, cause):
    path = write(tmp_path / "shop.py", TEMPLATE.format(statement=statement, field=""))
    with pytest.raises(pdes.RunError, match=cause):
        pdes.run(model_of(runpy.run_path(str(path))["Shop"]), compile=False)


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        ("names: list[str]", "Use a pdes.Array.*compiled=False"),
        ("timer: pdes.Timer | None", "Use a plain Timer"),
        ("other: pdes.Queue", "compiled state cannot hold"),
        ("other: pdes.Queue[pdes.Tally]", "only an Array can hold parts"),
        ("other: pdes.Map[float, int]", "floats in its keys"),
        ("other: np.int16", "only a Table can hold"),
    ],
)
def test_a_field_that_cannot_be_state(tmp_path, field, cause):
    path = write(tmp_path / "shop.py", TEMPLATE.format(statement="pass", field=field))
    with pytest.raises(pdes.ModelError, match=cause) as caught:
        pdes.run(pdes.load(f"{write(path, path.read_text() + BUILD)}"))
    assert str(caught.value).startswith(f"{path}, line 28")


BUILD = """
def build():
    model = pdes.Model()
    model.add("shop", Shop)
    return model
"""


class Unannotated(pdes.LP):
    @pdes.event
    def arrive(self, ctx, job):
        pass


class Asserting(pdes.LP):
    def start(self, ctx):
        assert ctx.now == 0


def test_event_arguments_need_annotations():
    with pytest.raises(pdes.ModelError, match=r"argument 'job' of Unannotated\.arrive"):
        pdes.run(model_of(Unannotated))


def test_an_assert_that_pytest_has_rewritten_is_explained():
    with pytest.raises(pdes.ModelError, match="PYTEST_DONT_REWRITE"):
        pdes.run(model_of(Asserting))
