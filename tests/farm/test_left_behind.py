"""What one setting or replication leaves behind reaches no other, or the study says so."""

import sys
from types import ModuleType

import numpy as np
import pytest

import pdes

# Each defines `value(k)`. The answer is what it gives in a module that has just been loaded.
PUT_BACK = {
    "closure": """
def memoize(function):
    seen = {}
    return lambda n, k: seen.setdefault(n, function(k))
cost = memoize(float)
def value(k): return cost(3, k)
""",
    "nonlocal": """
def make(rate=1):
    def get(k):
        nonlocal rate
        if k == 2: rate = 5
        return rate
    return get
value = make()
""",
    "default": "def value(k, memo={}): return memo.setdefault(0, k)",
    "attribute": "def value(k): return vars(value).setdefault('first', k)",
    "singleton": """
class Config: pass
def value(k):
    if not hasattr(Config, "_one"): Config._one = k
    return Config._one
""",
    "memo and log": "M, L = {}, []\ndef value(k): return L.append(k) or M.setdefault(0, k)",
    "set": "S = set()\ndef value(k): return S.add(k) or len(S)",
    "list": "L = []\ndef value(k): return L.extend([k] * (not L)) or L[0]",
    **{
        name: f"{made}\ndef value(k):\n    if k == 2: {change}\n    return {read}"
        for name, made, change, read in [
            ("long list", "A = [1] * 2000", "A[0] = 0", "sum(A)"),
            ("array", "import numpy\nA = numpy.ones((50, 50))", "A[0] = 0", "A.sum()"),
            ("table", "import pandas\nA = pandas.DataFrame([1])", "A.loc[0] = 5", "A[0].sum()"),
            ("graph", "import networkx\nA = networkx.Graph()", "A.add_edge(0, 3)", "A.size()"),
            ("environment", "import os", "os.environ['FAST'] = '1'", "'FAST' in os.environ"),
        ]
    },
}
STUDIED = """
import pdes
def trial(rng, k): return {"one.x": value(k)}
class One(pdes.LP, compiled=False):
    given: float
    x: pdes.Tally
    def start(self, ctx): self.x.add(self.given)
def build(k=1):
    model = pdes.Model(until=1.0)
    model.add("one", One, init={"given": float(value(k))})
    return model
"""


@pytest.fixture
def load(monkeypatch):
    def load(text):
        monkeypatch.setenv("FAST", "")  # So that it is put back afterwards.
        monkeypatch.delenv("FAST")
        monkeypatch.setitem(sys.modules, "users_own", module := ModuleType("users_own"))
        module.__file__ = "users_own.py"
        exec(text, vars(module))
        return module

    return load


@pytest.mark.parametrize("studied", ["trial", "build"])
@pytest.mark.parametrize("style", PUT_BACK)
def test_a_setting_sees_nothing_of_another(load, style, studied):
    alone = [load(PUT_BACK[style]).value(k) for k in (2, 2, 1, 1)]
    function = getattr(load(PUT_BACK[style] + STUDIED), studied)
    study = pdes.sweep(function, vary={"k": [2, 1]}, replications=2, workers=0)
    assert study.runs["one.x"].tolist() == alone
    assert not any("run again" in warning for warning in study.warnings)


def test_nor_on_workers_where_classes_keep_their_subclasses_in_order(load, client):
    text = """
class Policy: pass
class A(Policy): cost = 100
class B(Policy): cost = 10
def trial(rng, k): return {"b": B.cost, "x": value(k) + Policy.__subclasses__()[0].cost}
"""
    trial = load(PUT_BACK["nonlocal"] + text).trial
    study = pdes.sweep(trial, vary={"k": [2, 1]}, replications=2, client=client)
    assert study.runs["x"].tolist() == [105, 105, 101, 101]


def test_handlers_see_only_what_their_own_build_added(load):
    text = "L = []\ndef value(k): return L.append(k) or 0" + STUDIED.replace("self.given", "sum(L)")
    study = pdes.sweep(load(text).build, vary={"k": [1, 10]}, replications=3, workers=0)
    assert study.runs["one.x"].tolist() == [1] * 3 + [10] * 3


@pytest.mark.parametrize(
    "text",
    [
        "import functools, random\ndraw = functools.cache(lambda: random.random())",
        "import random\nM = {}\ndef draw(): return M.setdefault(0, random.random())",
    ],
)
def test_a_draw_that_the_first_replication_keeps_for_the_rest_is_noticed(load, text):
    trial = load(text + "\ndef trial(rng): return {'x': draw() + rng.random()}").trial
    study = pdes.replicate(trial, replications=4, workers=0)
    assert not study.converged
    assert "run again and gave another value of x" in study.warnings[0]


def test_what_runs_write_to_a_mapped_file_is_never_undone(load, tmp_path):
    own = load("def trial(rng, k):\n    OUT[k] = 7\n    return {'x': rng.random()}")
    own.OUT = np.memmap(tmp_path / "mine", np.uint8, "w+", shape=3)
    pdes.sweep(own.trial, vary={"k": [0, 2]}, replications=2, workers=0)
    assert (tmp_path / "mine").read_bytes() == bytes([7, 0, 7])


def test_a_module_with_type_variables_reaches_workers(load, client):
    text = """
import typing
T, Minutes = typing.TypeVar("T", bound="Box"), typing.NewType("Minutes", float)
P, N = typing.ParamSpec("P"), typing.TypeVar("N", int, float)
class Box(typing.Generic[T, N]):
    def call(self, action: typing.Callable[P, T]) -> Minutes: return Minutes(2.0)
def trial(rng): return {"x": Box[Box, int]().call(None) + (Box.__parameters__ == (T, N))}
"""
    assert pdes.replicate(load(text).trial, replications=2, client=client).metrics["x"].mean == 3


def test_a_classes_hooks_run_only_once_and_an_enums_members_are_whole(load, client):
    text = """
import enum
POLICIES, COSTS = [], {}
class Policy:
    def __init_subclass__(cls, speed): POLICIES.append(cls); cls.speed = speed
class Fast(Policy, speed=2): pass
class Priced(type):
    def __init__(cls, name, bases, members): COSTS[name] = members["cost"]
class Van(metaclass=Priced): cost = 3
class Job(enum.Enum):
    RUSH = (4, "rush")
    def __init__(self, size, label): self.size = size
def trial(rng):
    class Late(Policy, speed=5): pass
    POLICIES.remove(Late)
    return dict(zip("abcd", [len(POLICIES), Fast.speed, COSTS[Van.__name__], Job.RUSH.size]))
"""
    study = pdes.replicate(load(text).trial, replications=2, client=client)
    assert [study.metrics[name].mean for name in "abcd"] == [1, 2, 3, 4]
