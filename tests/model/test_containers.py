"""Random operations on the containers, against Python's own."""

from collections import deque
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pytest
from reference import SortedList
from scripted import model_of

import pdes
from pdes.runtime.run import drive
from pdes.runtime.simulation import Simulation


class Size(IntEnum):
    SMALL = 1
    LARGE = 2


class Cell(NamedTuple):
    row: int
    size: Size


class Answer(NamedTuple):
    value: int


class Juggler(pdes.LP):
    script: pdes.Table[int]
    line: pdes.Queue[int]
    row: pdes.Array[int]
    ranked: pdes.PriorityQueue[int]
    cells: pdes.Map[Cell, int]

    def start(self, ctx):
        for step in range(len(self.script)):
            ctx.schedule(1.0 * step, Juggler.act, self.script[step, 0], self.script[step, 1])

    @pdes.event
    def act(self, ctx, operation: int, n: int):
        ctx.record(Answer(self.on_line(operation, n) + self.on_others(operation, n)))

    def on_line(self, operation, n):
        if operation < 3 or not self.line:
            self.line.append(n)
        elif operation < 5:
            self.line.appendleft(n)
        elif operation == 5:
            self.line.insert(n % 40 - 20, n)
        elif operation == 6:
            del self.line[n % len(self.line)]
        elif operation == 7:
            self.line[-1] = self.line.popleft() if len(self.line) > 1 else 0
        elif operation == 8:
            self.line.remove(self.line[n % len(self.line)])
        elif n % 50 == 0:
            self.line.clear()
        else:
            return self.line.pop()
        total = int(n in self.line)
        for position, item in enumerate(self.line):
            total += position * item
        return total

    def on_others(self, operation, n):
        cell, total = Cell(n % 30, Size(1 + n % 2)), 0
        if operation < 6:
            self.ranked.push(n % 7 * 1.0, n)
            self.cells[cell] = self.cells.get(cell, 0) + n
            self.row.append(n)
            self.row[n % len(self.row)] += self.row[-1]
        elif self.ranked:
            total += self.ranked.pop()
        if operation >= 6 and cell in self.cells:
            del self.cells[cell]
        if n % 200 == 0:
            self.cells.clear()
        for key, value in self.cells.items():
            total += key.row * value + key.size
        for value in self.row:
            total += value % 11
        return total


@pytest.mark.parametrize(
    "options", [{}, {"compile": False}, {"sync": "time-warp", "rollback_check": True}]
)
def test_containers_behave_as_pythons_do(options):
    script = np.random.default_rng(1).integers(0, [10, 1000], (600, 2))
    twin = Juggler()
    twin.line, twin.row, twin.ranked, twin.cells = deque(), [], SortedList(), {}
    expected = [twin.on_line(*step) + twin.on_others(*step) for step in script.tolist()]
    result = drive(model_of(Juggler, init={"script": script}), Simulation.finish, **options)
    assert result.records(Answer)["value"].tolist() == expected


class Thinner(pdes.LP):
    ranked: pdes.PriorityQueue[int]

    def start(self, ctx):
        for item in range(200):
            self.ranked.push(item * 37 % 101, item)
        for index in range(199, -1, -1):
            while index < len(self.ranked) and self.ranked[index] % 3 == 0:
                del self.ranked[index]
        while self.ranked:
            ctx.record(Answer(int(self.ranked.peek_key()) * 1000 + self.ranked.pop()))


def test_removal_from_the_middle_keeps_a_priority_queue_in_order():
    expected = sorted(item * 37 % 101 * 1000 + item for item in range(200) if item % 3)
    assert pdes.run(model_of(Thinner)).records(Answer)["value"].tolist() == expected


class Holder(pdes.LP):
    number: int
    size: Size
    cell: Cell = Cell(3, Size.LARGE)
    weights: pdes.Array[float]
    line: pdes.Queue[Cell]
    narrow: pdes.Table[np.uint8]
    level: pdes.Level
    total: float

    def start(self, ctx):
        for weight in self.weights:
            self.total += weight
        for cell in self.line:
            self.total += 100 * cell.row
        for small in self.narrow:
            self.total += 1000 * small


def test_initial_values_are_for_all_or_for_each():
    init = {"number": [4, 5], "weights": [[1, 2], [0.5]], "line": [Cell(2, Size.SMALL)]}
    model = model_of(Holder, 2, until=1.0, init=init | {"narrow": [255, 1], "level": [3, 5]})
    table = pdes.run(model).table("lp")
    assert table["total"].tolist() == [256_203.0, 256_200.5]
    assert table[
        ["number", "size", "cell.row", "cell.size", "line", "level"]
    ].to_numpy().tolist() == [
        [4, "SMALL", 3, "LARGE", 1, 3.0],
        [5, "SMALL", 3, "LARGE", 1, 5.0],
    ]


def test_a_model_keeps_its_own_copy_of_initial_values():
    numbers = np.array([1, 2])
    model = model_of(Holder, 2, init={"number": numbers})
    numbers += 10
    assert pdes.run(model).column("lp.number").tolist() == [1, 2]


@pytest.mark.parametrize(
    ("init", "message"),
    [
        ({"numbr": 1}, "Did you mean 'number'"),
        ({"number": 1.5}, "must be int, not float"),
        ({"number": [0.5, 1.5]}, "must be int, not float64"),
        ({"number": "7"}, "must be int, not str"),
        ({"number": {0: 5, 1: 6}}, "not a dict"),
        ({"number": 2**70}, "holds 64 bits"),
        ({"number": [1, 2, 3]}, "one for each of 2 LPs, not 3"),
        ({"size": np.array([1, 9])}, "not members of Size"),
        ({"narrow": [256]}, "do not fit uint8"),
        ({"weights": 3.0}, "takes a sequence"),
        ({"level": pdes.Tally()}, "it is a Level, not a Tally"),
    ],
)
def test_a_wrong_initial_value_is_refused(init, message):
    with pytest.raises(pdes.ModelError, match=message):
        model_of(Holder, 2, init=init)
