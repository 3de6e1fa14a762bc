"""The order of events, timers, stopping and the limits.

PYTEST_DONT_REWRITE, since some handlers here assert.
"""

import math
from typing import NamedTuple

import numpy as np
import pytest
from scripted import model_of, run_in_process

import pdes
from pdes.runtime.run import drive


class Mark(NamedTuple):
    number: int


class Ordered(pdes.LP):
    times: pdes.Table[float]
    priorities: pdes.Table[int]
    children: bool

    def start(self, ctx):
        for number in range(len(self.times)):
            priority = self.priorities[number] if len(self.priorities) else 0
            ctx.schedule(self.times[number], Ordered.mark, number, priority=priority)

    @pdes.event
    def mark(self, ctx, number: int):
        ctx.record(Mark(number))
        if self.children and number < 100:
            ctx.schedule(1e-30, Ordered.mark, number + 100, priority=9)


def order(**init):
    return pdes.run(model_of(Ordered, init=init)).records(Mark)["number"].tolist()


def test_eight_events_for_one_instant_run_in_the_order_scheduled():
    assert order(times=[1.0] * 8) == list(range(8))


def test_higher_priority_goes_first_but_never_before_a_cause_or_its_peers():
    assert order(times=[1.0] * 3, priorities=[0, 5, -1], children=True) == [1, 0, 2, 101, 100, 102]


@pytest.mark.parametrize("shape", ["even", "bimodal", "heavy", "tied", "vast"])
def test_the_event_list_sorts_any_distribution(shape):
    rng, size = np.random.default_rng(0), 50_000
    times = {
        "even": rng.random(size),
        "bimodal": rng.random(size) + 1e9 * (rng.random(size) < 0.5),
        "heavy": rng.pareto(0.3, size),
        "tied": rng.integers(0, 5, size) * 1.0,
        "vast": 10.0 ** rng.uniform(-300, 300, size),
    }[shape]
    assert order(times=times) == times.argsort(kind="stable").tolist()


def test_an_event_at_until_does_not_happen_and_one_at_infinity_never_does():
    model = model_of(Ordered, init={"times": [1.0, 2.0, math.inf]})
    assert pdes.run(model, until=2.0).engine["events"] == 1
    assert (pdes.run(model).engine["events"], pdes.run(model).end) == (2, 2.0)


class Watchdog(pdes.LP):
    rounds: int
    timer: pdes.Timer
    barks: pdes.Counter

    def start(self, ctx):
        assert not ctx.pending(self.timer)
        assert ctx.due(self.timer) == math.inf
        ctx.schedule(1.0, Watchdog.feed)

    @pdes.event
    def feed(self, ctx):
        ctx.cancel(self.timer)
        self.timer = ctx.schedule(1e9, Watchdog.bark)
        assert ctx.due(self.timer) == ctx.now + 1e9
        self.rounds -= 1
        if self.rounds > 0:
            ctx.schedule(1.0, Watchdog.feed)

    @pdes.event
    def bark(self, ctx):
        self.barks.add()
        assert not ctx.pending(self.timer)
        assert not ctx.cancel(self.timer)


@pytest.mark.parametrize("sync", ["sequential", "time-warp"])
def test_a_timeout_set_and_cancelled_a_million_times_needs_no_room(sync):
    model = model_of(Watchdog, init={"rounds": 1_000_000})
    result = pdes.run(model, sync=sync, max_pending=20_000)
    assert (result.metrics["lp.barks"], result.engine["events"]) == (1, 1_000_001)


class Ticker(pdes.LP):
    step: float = 0.1
    stop_at: int = -1
    ticks: int
    last: float

    def start(self, ctx):
        if self.stop_at == 0:
            ctx.stop()

    @pdes.event(every="step")
    def tick(self, ctx):
        self.ticks += 1
        self.last = ctx.now
        if self.ticks == self.stop_at:
            ctx.stop()


class EarlyTicker(Ticker):
    def start(self, ctx):
        ctx.schedule(0.0, Ticker.tick)


def test_scheduling_a_periodic_event_by_hand_adds_only_that_one():
    assert pdes.run(model_of(EarlyTicker, until=1.05)).column("lp.ticks").tolist() == [11]


def test_periodic_events_do_not_drift():
    table = pdes.run(model_of(Ticker, until=1000.05)).table("lp")
    assert table.loc[0, ["ticks", "last"]].tolist() == [10_000, 10_000 * 0.1]


@pytest.mark.parametrize("stop_at", [0, 7])
def test_a_stop_takes_every_rank_back_to_its_event(stop_at):
    model = model_of(Ticker, 3, stoppable=True, init={"stop_at": [-1, stop_at, -1]})
    result = run_in_process(model, "auto", 3)
    assert result.engine["sync"] == "time-warp"
    assert result.table("lp")["ticks"].tolist() == [stop_at, stop_at, max(0, stop_at - 1)]
    assert (result.end, result.digest) == (stop_at * 0.1, pdes.run(model).digest)


def test_stopping_must_be_declared_and_cannot_be_conservative():
    with pytest.raises(pdes.RunError, match=r"stoppable=True"):
        pdes.run(model_of(Ticker, init={"stop_at": 1}))
    with pytest.raises(pdes.InputError, match="stoppable model is refused"):
        run_in_process(model_of(Ticker, 2, stoppable=True), "null-message")


class Runaway(pdes.LP):
    how: int
    line: pdes.Queue[int]

    def start(self, ctx):
        ctx.schedule(1.0, Runaway.go)

    @pdes.event
    def go(self, ctx):
        ctx.schedule(0.0 if self.how == 0 else 1.0, Runaway.go)
        if self.how == 1:
            ctx.schedule(1.0, Runaway.go)
        if self.how == 2:
            self.line.append(1)
        while self.how == 4:
            pass
        if self.how == 5:
            self.how = self.deeper(0)

    def deeper(self, depth: int) -> int:
        return depth if depth < 0 else 1 + self.deeper(depth + 1)

    @pdes.event(when=lambda self: self.how == 3)
    def spin(self, ctx):
        pass


@pytest.mark.parametrize("sync", ["sequential", "time-warp"])
@pytest.mark.parametrize(
    ("how", "message"),
    [
        (0, "5000 events in a row.*--max-depth"),
        (1, "more than 10000 events are pending.*--max-pending"),
        (2, "more than 1000000 bytes.*--max-memory"),
        (3, "5000 events in a row"),
        (5, "RecursionError"),
    ],
)
def test_runaway_models_end_with_a_message(sync, how, message):
    limits = {"max_depth": 5000, "max_pending": 10_000, "max_memory": 10**6}
    with pytest.raises(pdes.RunError, match=message):
        pdes.run(model_of(Runaway, init={"how": how}), sync=sync, **limits)


def test_an_endless_loop_in_a_handler_ends():
    with pytest.raises(pdes.RunError, match=r"loop seems endless.*\n.*while self\.how"):
        pdes.run(model_of(Runaway, init={"how": 4}))


class Shuffler(pdes.LP):
    length: int
    line: pdes.Queue[int]

    def start(self, ctx):
        for item in range(self.length):
            self.line.append(item)

    @pdes.event(every=1.0)
    def turn(self, ctx):
        self.line.append(self.line.popleft())


def test_time_warp_saves_no_more_for_a_queue_of_a_million_than_for_one_of_ten():
    def saved_words(simulation):
        simulation.advance(0.5)
        kernel = simulation.ranks[0].kernel
        assert kernel.run(math.inf, 100) == 100
        return kernel.undo_log.words.size

    models = [model_of(Shuffler, init={"length": length}) for length in (10, 1_000_000)]
    short, long = (
        drive(model, saved_words, sync="time-warp", state_saving="always") for model in models
    )
    assert 0 < short == long


class Slowing(pdes.LP, compiled=False):
    period: float = 1.0
    changing: bool

    @pdes.event(every="period")
    def tick(self, ctx):
        ctx.record(Mark(int(ctx.now)))
        self.changing = ctx.now == 3

    @pdes.event(when="changing")
    def change(self, ctx):
        self.period, self.changing = 2.5, False


def test_a_new_period_takes_effect_from_the_next_tick_and_skips_none():
    ticks = pdes.run(model_of(Slowing, until=9.0)).records(Mark)["time"]
    assert ticks.tolist() == [1, 2, 3, 4, 5, 7.5]
