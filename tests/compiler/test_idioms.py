"""Python as people write it gives the same compiled as interpreted."""

import math
from enum import IntEnum
from typing import ClassVar, NamedTuple

import numpy as np
import pytest
from scripted import model_of

import pdes
from pdes.compiler.backend.overloads import builtin_functions


class Kind(IntEnum):
    SALES = 0
    SUPPORT = 1


class Call(NamedTuple):
    number: int
    due: float


MEANS, COSTS, SETTINGS = [3.0, 6.0], {Kind.SUPPORT: 20, Kind.SALES: 10}, {"sign": 1, "name": "a"}
ROUTES = {(0, 1): 4, (1, 0): 5}


class Centre(pdes.LP):
    calls: pdes.Queue[Call] = (Call(1, 5.0), Call(2, 4.0), Call(3, 4.0), Call(0, 9.0))
    limit: float = 4.5
    kind: Kind = Kind.SUPPORT
    timer: pdes.Timer
    dues: pdes.Map[int, float]


class Closures(Centre):
    def start(self, ctx):
        calls = self.calls
        for least in range(2):
            ctx.log(f"{sum(c.due for c in calls if c.due > self.limit and c.number >= least)}")
        # The last call would divide by zero, if these went on past their answers.
        ctx.log(f"{any(6 // c.number == 3 for c in calls)} {all(6 // c.number > 2 for c in calls)}")
        ctx.log(f"{next(c.number for c in calls if 6 // c.number == 2)}")
        ctx.log(f"{next((c.number for c in calls if c.due > 10), -1)}")
        ctx.log(f"{min(calls, key=lambda c: abs(c.due - self.limit + 0.1)).number}")
        ctx.log(f"{max((c.number for c in calls if c.due > 10), default=-1)}")
        for call in sorted(calls, key=lambda c: c.due, reverse=True):
            ctx.log(f"{call.number}")


def due_of(call):
    return call.due


class Order(Centre):
    WEIGHTS: ClassVar = [2, 3]
    ticks: int

    def tick(self):
        self.ticks += 1
        return self.ticks

    def start(self, ctx):
        # A default comes before the generator's items, and each item before its own key.
        ctx.log(f"{next((self.tick() for _ in self.calls), self.tick() if self.kind else 0)}")
        ctx.log(f"{max((self.tick() for _ in range(3)), key=lambda n: n + self.tick())}")
        scale = 1
        ctx.log(f"{sum((scale * c.number for c in self.calls), scale := 10)}")
        ctx.log(f"{[sum(c.number * k for c in self.calls) for k in range(3)][2]}")
        ctx.log(f"{min(self.calls, key=due_of).number}")
        weights = [self.WEIGHTS[k] for k in range(2)]
        ctx.log(f"{sum(self.WEIGHTS[k] * weights[k] for k in range(2))}")
        carried = [1, 2, 3]
        for item in reversed(carried):
            carried[0] += item
        backwards = reversed(carried)
        ctx.log(f"{sum(backwards)} {sum(backwards)}")
        late = next((c.number for c in self.calls if c.due > 10), None)
        early = next((c.number for c in self.calls if c.due < 5), None)
        ctx.log(f"{late == 0} {late != 0} {early == 2} {early == 3} {early == late} {late == late}")
        self.dues[7] = 2.5
        keys = self.dues.keys()
        ctx.log(f"{7 in keys} {0 in keys} {max(keys)} {ROUTES[0, self.kind + 0]}")


class Forms(Centre):
    def start(self, ctx):
        ctx.log(f"{len([c for c in self.calls if c.due < self.limit])}")
        if (twice := self.limit * 2) > 8:
            ctx.log(f"{twice if self.kind else 0.0}")
        ctx.log(f"{MEANS[self.kind]} {COSTS[self.kind]} {SETTINGS['sign']} {self.kind * 1.5}")
        for kind in Kind:
            ctx.log(f"{COSTS[kind]} {int(kind)} {len(Kind)}")
        for call in reversed(self.calls):
            ctx.log(f"{self.calls.index(call)}")
        far = 70 + ctx.id
        ctx.log(f"{not self.calls} {5 >> far} {-5 >> far} {1 << far - 68} {math.log(4.0, 2)}")
        unset = not self.timer
        self.timer = ctx.schedule(1.0, Forms.ring)
        ctx.log(f"{unset} {1 if self.timer else 0} {self.timer} {pdes.Timer()}")
        self.dues[7] = 2.5
        dues = self.dues.values()
        ctx.log(f"{len(dues)} {2.5 in dues} {7.0 in dues} {ctx.random.choice([8, 8])}")

    @pdes.event
    def ring(self, ctx):
        pass


@pytest.mark.parametrize(
    ("cls", "expected"),
    [
        (Closures, "14.0, 5.0, True False, 3, -1, 2, -1, 0, 1, 2, 3"),
        (Order, "2, 7, 70, 12, 2, 13, 17 0, False True True False False True, True False 7 4"),
        (
            Forms,
            "2, 9.0, 6.0 20 1 1.5, 10 0 2, 20 1 2, 3, 2, 1, 0, "
            "False 0 -1 4 2.0, True 1 Timer(1) Timer(), 1 True False 8",
        ),
    ],
)
@pytest.mark.parametrize("compile", [True, False])
def test_idioms(cls, expected, compile):
    logs = pdes.run(model_of(cls), compile=compile).logs
    assert ", ".join(line.removeprefix("0 lp: ") for line in logs) == expected


def signed(number):
    return SETTINGS["sign"] * number


class Keyed(pdes.LP):
    def start(self, ctx):
        ctx.log(f"{min(range(3), key=signed)}")


def test_a_change_to_a_constant_dict_reaches_a_key_function(monkeypatch):
    assert pdes.run(model_of(Keyed)).logs == ["0 lp: 0"]
    monkeypatch.setitem(SETTINGS, "sign", -1)
    assert pdes.run(model_of(Keyed)).logs == ["0 lp: 2"]


class Chosen(pdes.LP):
    x: float = -1.0

    def start(self, ctx):
        self.x = math.sqrt(self.x if ctx.id == 0 else 1.0) + 1.0


class ChosenInComprehension(pdes.LP):
    x: float = -1.0

    def start(self, ctx):
        self.x = sum([math.sqrt(self.x if k == 0 else 1.0) for k in range(2)])


@pytest.mark.parametrize("cls", [Chosen, ChosenInComprehension])
def test_a_function_keeps_its_checks_when_its_argument_is_chosen(cls):
    with pytest.raises(pdes.RunError, match="math domain error"):
        pdes.run(model_of(cls))


class Picking(Centre):
    def start(self, ctx):
        self.dues[0] = 2.5
        ctx.random.choice(self.dues.keys())


def test_a_choice_among_keys_does_not_give_a_value():
    with pytest.raises(pdes.RunError, match="not subscriptable"):
        pdes.run(model_of(Picking), compile=False)


class Finding(pdes.LP, compiled=False):
    lines: pdes.Array[pdes.Queue[int]] = pdes.Array(3)

    def start(self, ctx):
        ctx.log(f"{self.lines.index(self.lines[1])} {self.lines[0] == self.lines[2]}")


def test_python_finds_a_part_in_its_array():
    assert pdes.run(model_of(Finding)).logs == ["0 lp: 1 False"]


def test_the_compilers_sort_refuses_nan():
    with pytest.raises(ValueError, match="NaN"):
        builtin_functions.own_version(sorted, 1, [])([2.0, math.nan, 1.0])


@pytest.mark.parametrize("reverse", [False, True])
def test_the_compilers_sort_is_pythons(reverse):
    own = builtin_functions.own_version(sorted, 1, ["key", "reverse"])
    for size in range(40):
        items = np.random.default_rng(size).integers(0, 50, size).tolist()
        options = {"key": lambda item: item % 7, "reverse": reverse}
        assert own(items, **options) == sorted(items, **options)
