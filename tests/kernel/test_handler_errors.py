"""A handler's mistakes are told alike, compiled or not, under every synchroniser."""

import contextlib
import math
import time

import pytest
from scripted import model_of, run_in_process

import pdes
from pdes.kernel import watchdog


class Stranger(pdes.LP):
    @pdes.event
    def knock(self, ctx):
        pass


class OutOfStock(Exception):
    pass


class Clumsy(pdes.LP):
    how: int
    when: float = 2.5
    to: int = 1
    delay: float = 0.1
    zero: int
    line: pdes.Queue[float]
    row: pdes.Array[int] = pdes.Array(3)
    heard: pdes.Counter

    def start(self, ctx):
        if ctx.id == 0:
            ctx.schedule(self.when, Clumsy.act)

    @pdes.event
    def act(self, ctx):
        ctx.log("acting")
        if self.how == 1:
            self.line.popleft()
        elif self.how == 2:
            self.row[3] = 1
        elif self.how == 3:
            self.zero = 1 // self.zero
        elif self.how == 4:
            raise OutOfStock(f"{len(self.row)} left at {ctx.now:.2f}")
        elif self.how == 5:
            ctx.send(self.to, self.delay, Stranger.knock)
        ctx.send(self.to, self.delay, Clumsy.hear)

    @pdes.event
    def hear(self, ctx):
        self.heard.add()

    def finish(self, ctx):
        if self.how == 6:
            ctx.schedule(1.0, Clumsy.hear)


def clumsy(**init):
    model = model_of(Clumsy, 3, init=init)
    model.connect(0, 1, lookahead=0.1)
    return model


def message_of(run, *arguments, **options):
    with pytest.raises(pdes.RunError) as caught:
        run(*arguments, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("init", "cause", "source"),
    [
        ({"how": 1}, "IndexError: pop from an empty queue", "self.line.popleft()"),
        ({"how": 2}, "IndexError: index 3 is out of range for 3 items", "self.row[3] = 1"),
        ({"how": 4}, "OutOfStock: 3 left at 2.50", "raise OutOfStock"),
        ({"how": 5}, "LP 1 is not of the class that has this event", "Stranger.knock"),
        ({"delay": -1.0}, "a delay must be 0 or more, not -1.0", "Clumsy.hear"),
        ({"delay": math.nan}, "a delay must be 0 or more, not nan", "Clumsy.hear"),
        ({"delay": 0.05}, "the delay 0.05 is less than the lookahead 0.1", "Clumsy.hear"),
        ({"to": 2}, "no link leads to LP 2", "Clumsy.hear"),
        ({"to": 3}, "there is no LP 3", "Clumsy.hear"),
        ({"to": -1}, "there is no LP -1", "Clumsy.hear"),
    ],
)
def test_a_failure_names_the_lp_event_time_and_line(init, cause, source, capsys):
    message = message_of(pdes.run, clumsy(**init))
    heading, place, line = message.splitlines()
    assert heading == "LP 0 (lp[0]) failed in act at time 2.5."
    assert place.startswith(f"{__file__}, line ")
    assert cause in place
    assert source in line
    assert message_of(pdes.run, clumsy(**init), compile=False) == message
    for sync in ("null-message", "window", "time-warp"):
        assert message_of(run_in_process, clumsy(**init), sync) == message
    assert capsys.readouterr().err.count("2.5 lp[0]: acting") == 5


def test_division_by_zero_is_caught():
    assert "ZeroDivisionError" in message_of(pdes.run, clumsy(how=3))


@pytest.mark.parametrize("sync", ["null-message", "time-warp"])
def test_the_first_lp_to_fail_in_finish_or_start_is_the_one_named(sync):
    message = message_of(run_in_process, clumsy(how=[0, 6, 6]), sync)
    assert message.startswith("LP 1 (lp[1]) failed in finish at time 2.6")
    assert "finish cannot send" in message
    assert "LP 0 (lp[0]) failed in start" in message_of(run_in_process, clumsy(when=-1.0), sync)


@pytest.mark.parametrize("sync", ["null-message", "window", "time-warp"])
def test_at_time_1e9_a_delay_equal_to_the_lookahead_is_legal(sync):
    assert run_in_process(clumsy(when=1e9), sync).metrics["lp.heard"] == 1


def test_a_lookahead_lost_in_rounding_is_an_error_not_a_hang():
    model = clumsy(when=1e17)
    assert "lost in rounding" in message_of(run_in_process, model, "window")
    assert run_in_process(model, "time-warp").metrics["lp.heard"] == 1


class Hasty(pdes.LP):
    """LP 1 pops at time 2 what a slow LP 0 sends it at time 1."""

    line: pdes.Queue[float]
    taken: pdes.Counter

    def start(self, ctx):
        ctx.schedule(2.0 if ctx.id else 0.0, Hasty.step)

    @pdes.event
    def step(self, ctx):
        if ctx.id == 1:
            ctx.log("taking")
            self.taken.add(self.line.popleft())
        elif ctx.now < 1.0:
            ctx.schedule(0.001, Hasty.step)
        else:
            ctx.send(1, 0.0, Hasty.give)

    @pdes.event
    def give(self, ctx):
        self.line.append(7.0)


class PlainHasty(Hasty, compiled=False):
    pass


@pytest.mark.parametrize("cls", [Hasty, PlainHasty])
def test_a_failure_that_only_speculation_reaches_is_not_seen(cls):
    result = run_in_process(model_of(cls, 2, lookahead=0.0), "time-warp")
    assert result.engine["rolled_back"] > 0
    assert (result.metrics["lp.taken"], result.logs) == (7, ["2 lp[1]: taking"])


class Spinner(PlainHasty):
    """Until LP 0's item has come, LP 1 looks for it for ever."""

    seconds: float

    @pdes.event
    def step(self, ctx):
        began = time.process_time()
        while ctx.id == 1 and (not self.line or time.process_time() < began + self.seconds):
            with contextlib.suppress(Exception):
                sum(range(10_000))
        super().step(ctx)


@pytest.mark.parametrize("seconds", [0.0, 0.3], ids=["quick", "slower than the watchdog"])
def test_a_loop_that_only_speculation_makes_endless_does_not_hang(seconds, monkeypatch):
    monkeypatch.setattr(watchdog, "FIRST_TICK_LIMIT", 2)
    model = model_of(Spinner, 2, lookahead=0.0, init={"seconds": seconds})
    result = run_in_process(model, "time-warp")
    assert result.engine["rolled_back"] > 0
    assert (result.digest, result.logs) == (pdes.run(model).digest, ["2 lp[1]: taking"])
