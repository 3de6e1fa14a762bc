"""Python's own meaning of a process's source holds, compiled and interpreted."""

import contextlib
import enum
from typing import NamedTuple

import pytest

import pdes

both_ways = pytest.mark.parametrize("compiled", [True, False])


def metrics_of(cls, compiled=True):
    model = pdes.Model(until=100)
    lps = model.add("a", cls, count=2)
    model.connect_all(lps, lps, lookahead=1.0)
    result = pdes.run(model, compile=compiled)
    assert not result.warnings
    return result.metrics


def logged(capsys):
    captured = capsys.readouterr()
    lines = (captured.out + captured.err).splitlines()
    return [line.partition("]: ")[2] for line in lines if "]: " in line]


class Color(enum.StrEnum):
    RED = "red"
    BLUE = "blue"


class Job(NamedTuple):
    size: float
    color: Color


class Base(pdes.LP):
    def work(self, ctx, delay):
        yield ctx.timeout(delay)
        return delay * 2

    @pdes.process
    def life(self, ctx):
        yield ctx.timeout(2.0)

    def begin_life(self, ctx):
        return ctx.spawn(Base.life)


class Derived(Base):
    calls: int

    def start(self, ctx):
        if ctx.id == 0:
            ctx.spawn(Derived.main)

    def work(self, ctx, delay):
        done = yield from super().work(ctx, delay)
        yield ctx.timeout(1.0)
        return done + 1

    @pdes.process
    def life(self, ctx):
        yield from super().life(ctx)
        yield ctx.timeout(1.0)

    def echo(self, ctx, value):
        yield ctx.timeout(1.0)
        self.calls += 1
        return value

    @pdes.process
    def main(self, ctx):
        done = yield from self.work(ctx, 2)
        ctx.log(f"{done} at {ctx.now}")
        yield self.begin_life(ctx)
        ctx.log(f"lived until {ctx.now}")
        total = self.calls + (yield from self.echo(ctx, 10)) + self.calls
        ctx.log(f"0 + 10 + 1 = {total}")
        self.calls += yield from self.echo(ctx, 5)
        ctx.log(f"1 + 5 = {self.calls}")
        while (seen := (yield from self.echo(ctx, self.calls))) < 8:
            pass
        chosen = 1 if (yield from self.echo(ctx, 0)) else (yield from self.echo(ctx, 7))
        ctx.log(f"{seen} and {chosen} at {ctx.now}")


@both_ways
def test_overrides_and_the_order_of_evaluation(capsys, compiled):
    metrics_of(Derived, compiled)
    assert logged(capsys) == [
        "5 at 3.0",
        "lived until 6.0",
        "0 + 10 + 1 = 11",
        "1 + 5 = 6",
        "8 and 7 at 13.0",
    ]


class Painter(pdes.LP):
    jobs: pdes.Store[Job]
    painted: pdes.Map[Color, int]

    def start(self, ctx):
        if ctx.id == 0:
            ctx.spawn(Painter.main)

    @pdes.process
    def paint(self, ctx, color: Color):
        yield ctx.timeout(1.0)
        self.painted[color] = self.painted.get(color, 0) + 1
        yield self.jobs.put(Job(ctx.now, color))
        return color

    @pdes.process
    def main(self, ctx):
        for color in Color:
            used = yield ctx.spawn(Painter.paint, color)
            ctx.log(f"{used} {self.painted[used]}")
        wanted = Color.BLUE
        job = yield self.jobs.get(where=lambda each: each.color == wanted)
        match job.color:
            case Color.RED:
                ctx.log("stayed")
            case Color.BLUE:
                yield ctx.move(1, 1.0)
                ctx.log(f"{job.color} of {job.size} at LP {ctx.id}")


@both_ways
def test_words_pass_through_arguments_stores_maps_and_moves(capsys, compiled):
    metrics_of(Painter, compiled)
    assert logged(capsys) == ["red 1", "blue 1", "blue of 2.0 at LP 1"]


class Plain(pdes.LP, compiled=False):
    desk: pdes.Resource = pdes.Resource(1)

    def start(self, ctx):
        if ctx.id == 0:
            ctx.spawn(Plain.main)

    def fail(self, ctx):
        yield ctx.timeout(1.0)
        raise ValueError("late")

    @pdes.process
    def child(self, ctx, delay: int):
        yield ctx.timeout(delay)
        return delay

    @pdes.process
    def main(self, ctx):
        values = []
        for child in [ctx.spawn(Plain.child, delay) for delay in (3, 1, 2)]:
            values.append((yield child))
        ctx.log(f"{values} at {ctx.now}")
        try:
            with contextlib.ExitStack() as stack:
                yield stack.enter_context(self.desk.request())
                ctx.log(f"held by {self.desk.count}")
                yield from self.fail(ctx)
        except ValueError as error:
            ctx.log(f"{error} at {ctx.now}, held by {self.desk.count}")


def test_a_plain_process_has_lists_exceptions_and_context_managers(capsys):
    metrics_of(Plain)
    assert logged(capsys) == ["[3, 1, 2] at 3.0", "held by 1", "late at 4.0, held by 0"]
