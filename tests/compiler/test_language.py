"""What compiled handlers may do, each checked against the interpreter."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, IntEnum
from typing import ClassVar, NamedTuple

import numba
import numpy as np
import pytest
from scripted import model_of

import pdes


class Mood(Enum):
    CALM = 3
    CROSS = 4


class Grade(IntEnum):
    LOW = 0
    HIGH = 1


class Point(NamedTuple):
    x: float
    y: float = 4.0

    def length(self):
        return math.sqrt(self.x * self.x + self.y * self.y)


class Visit(NamedTuple):
    where: Point
    mood: Mood
    urgent: bool


@dataclass(frozen=True)
class Constants:
    scale: float = 2.0


CONSTANTS, WEIGHTS, STEPS = Constants(), (0.0, 1.0, 0.0), np.array([1.0, 2.0, 4.0])


def factorial(n: int) -> int:
    return 1 if n < 2 else n * factorial(n - 1)


@numba.njit
def jitted(x):
    return x + 1


def scaled(x, *, by=CONSTANTS.scale):
    return x * by


class Tank(pdes.Part):
    level: float = 10.0
    drawn: pdes.Counter

    @property
    def is_low(self):
        return self.level < 5

    def draw(self, amount):
        self.level -= amount
        self.drawn.add(amount)


class Base(pdes.LP):
    LOUD: ClassVar[bool] = False
    tank: Tank
    spare: pdes.Array[Tank] = pdes.Array(labels=["a", "b"])
    mood: Mood
    last: Visit

    @pdes.event
    def visit(self, ctx: pdes.Context, visit: Visit, times: int = 2) -> None:
        self.last = visit
        self.tank.draw(visit.where.length() * times)
        if self.LOUD:
            print("never typed, so never refused")


class Everything(Base):
    def start(self, ctx: pdes.Context) -> None:
        ctx.schedule(1, Base.visit, Visit(Point(3), Mood.CROSS, urgent=True))

    @pdes.event
    def visit(self, ctx: pdes.Context, visit: Visit, times: int = 2) -> None:
        super().visit(ctx, visit, times)
        spare = self.spare[Grade.HIGH]
        spare.draw(1)
        x, _ = visit.where._replace(x=7)
        squares = [k * k for k in range(4)]
        scratch = np.zeros(3)
        scratch[1] = STEPS.sum()
        ctx.log(f"{self.tank.is_low} {self.mood} {visit.mood == Mood.CROSS} {x:.1f} {{}}")
        ctx.log(
            "{} {} {} {}", factorial(5), jitted(1), scaled(1.5) + scaled(1, by=0.5), sum(squares)
        )
        drawn = ctx.random.categorical(WEIGHTS)
        ctx.log(f"{drawn} {scratch[1]} {max(1.0, 2.5)} {-7 // 2} {self.last.where}")
        ctx.record(visit)


def test_compiled_and_interpreted_handlers_agree():
    compiled, interpreted = (pdes.run(model_of(Everything), compile=flag) for flag in (True, False))
    assert compiled.logs == [
        "1 lp: True Mood.CALM True 7.0 {}",
        "1 lp: 120 2 3.5 14",
        "1 lp: 1 7.0 2.5 -4 Point(x=3.0, y=4.0)",
    ]
    assert (compiled.logs, compiled.digest) == (interpreted.logs, interpreted.digest)
    drawn = [
        compiled.metrics[f"lp.{name}"]
        for name in ("tank.drawn", "spare.drawn[a]", "spare.drawn[b]")
    ]
    assert drawn == [10, 0, 1]
    assert compiled.records(Visit).to_dict("records") == [
        {"time": 1, "lp": 0, "where.x": 3, "where.y": 4, "mood": "CROSS", "urgent": True}
    ]


def test_a_class_defined_in_a_function_sees_its_closure():
    def counted(amount):
        class Note(NamedTuple):
            amount: int

        class Local(pdes.LP):
            total: pdes.Counter
            note: Note

            def start(self, ctx):
                self.note = Note(amount)
                self.total.add(self.note.amount)

        return pdes.run(model_of(Local)).metrics["lp.total"]

    assert [counted(3), counted(4)] == [3, 4]


class Builtins(pdes.LP):
    how: int
    line: pdes.Queue[float]
    never: pdes.Tally
    flag: bool
    x: float

    def find(self, wanted):
        for position, item in enumerate(self.line):
            if item == wanted:
                return position
        return None

    def start(self, ctx):
        if self.how == 0:
            found = self.find(3.0)
            if found is not None and self.find(9.0) is None:
                self.how = found
            line = self.line
            ctx.log(
                f"{min(line)} {max(line)} {sum(line)} {any(line)} {all(line)} {sorted(line)[1]}"
            )
            ctx.log(
                f"{self.how} {float(self.flag)} {ctx.random.categorical((0, 0.5))} {2.0**-self.how}"
            )
        elif self.how == 1:
            self.x = int(self.never.mean)
        elif self.how == 2:
            self.x = math.sqrt(self.x - 1)
        elif self.how == 3:
            self.x = math.log(self.x)
        elif self.how == 4:
            if self.flag:
                late = 2.5
            self.x += late
        elif self.how == 5:
            self.x = math.ceil(ctx.due(pdes.Timer()))
        else:
            self.x = 2**-self.how


def test_pythons_functions_take_containers_and_a_helper_may_return_none():
    model = model_of(Builtins, init={"line": [2.0, 3.0, 0.0]})
    expected = ["0 lp: 0.0 3.0 5.0 True False 2.0", "0 lp: 1 0.0 1 0.5"]
    assert pdes.run(model).logs == pdes.run(model, compile=False).logs == expected


@pytest.mark.parametrize("how", range(1, 7))
def test_compiled_code_raises_rather_than_carry_on_with_nonsense(how):
    with pytest.raises(pdes.RunError, match=r"(Value|UnboundLocal)Error.*\n +self\.x"):
        pdes.run(model_of(Builtins, init={"how": how}))
