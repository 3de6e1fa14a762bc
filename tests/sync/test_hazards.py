"""States that only a parallel run reaches must not change its answer, hang it or fill memory."""

import contextlib
import math
import threading
import time

import pytest
from scripted import model_of, run_in_process

import pdes
from pdes.kernel import watchdog
from pdes.runtime.run import drive
from pdes.sync.transports.in_process import Costs

SYNCS = ["null-message", "window", "time-warp"]


class Forgiving(pdes.LP, compiled=False):
    solved: pdes.Counter

    def start(self, ctx):
        ctx.schedule(1.0 + ctx.id, Forgiving.solve)

    @pdes.event
    def solve(self, ctx):
        with contextlib.suppress(BaseException):
            end = time.process_time() + 0.3 * ctx.id
            while time.process_time() < end:
                sum(range(10_000))
            self.solved.add()


def test_a_handler_that_catches_the_watchdogs_exception_is_undone_all_the_same(monkeypatch):
    monkeypatch.setattr(watchdog, "FIRST_TICK_LIMIT", 2)
    result = run_in_process(model_of(Forgiving, 2, lookahead=0.1), "time-warp")
    assert result.metrics["lp.solved"] == 2
    assert result.engine["rolled_back"] > 0


class Dreamer(pdes.LP, compiled=False):
    def start(self, ctx):
        ctx.schedule(1.0, Dreamer.wake)
        ctx.schedule(1e20, Dreamer.wake)

    @pdes.event
    def wake(self, ctx):
        pass


@pytest.mark.parametrize("sync", SYNCS)
def test_an_event_beyond_the_end_needs_no_lookahead(sync):
    model = model_of(Dreamer, 2, lookahead=0.1, until=10.0)
    assert run_in_process(model, sync).engine["events"] == 2


RAN_ON = []


class Dependent(pdes.LP, compiled=False):
    def start(self, ctx):
        ctx.schedule(1.0 + 0.15 * ctx.id, Dependent.act)

    @pdes.event
    def act(self, ctx):
        if ctx.id == 0:
            raise ValueError("no message is sent")
        RAN_ON.append(ctx.now)


@pytest.mark.parametrize("sync", SYNCS[:2])
def test_a_conservative_rank_does_not_run_on_without_a_failed_ranks_messages(sync):
    with pytest.raises(pdes.RunError, match="no message is sent"):
        run_in_process(model_of(Dependent, 2, lookahead=0.1), sync)
    assert RAN_ON == []


class Careless(pdes.LP, compiled=False):
    received: pdes.Counter

    @pdes.event(every=1.0)
    def post(self, ctx):
        for to in 0, 1:
            for event, wrong in (Careless.parcel, threading.Lock()), (Careless.number, "one"):
                with contextlib.suppress(TypeError):
                    ctx.send(to, 0.1, event, wrong)
                ctx.send(to, 0.1, event, 1)

    @pdes.event
    def parcel(self, ctx, contents: object):
        self.received.add(contents)

    @pdes.event
    def number(self, ctx, value: int):
        self.received.add(value)


@pytest.mark.parametrize("sync", SYNCS)
def test_a_send_whose_arguments_are_refused_leaves_no_event(sync):
    result = run_in_process(model_of(Careless, 2, lookahead=0.1, until=3.5), sync)
    assert (result.metrics["lp.received"], result.engine["events"]) == (24, 6 + 24)


class Counting(pdes.LP):
    """LP 1 counts down by a step that is 0 until LP 0 has told it, and does something each turn."""

    step: int
    told: int = 1
    mails: bool
    cells: pdes.Array[int] = pdes.Array(1)

    def start(self, ctx):
        ctx.schedule(1.0 + ctx.id, Counting.act)

    @pdes.event
    def act(self, ctx):
        if ctx.id == 0:
            ctx.send(1, 0.1, Counting.hear, self.told)
            return
        left = 10
        while left > 0:
            left -= self.step
            if self.mails:
                ctx.send(0, 1.0, Counting.hear, self.step)
            else:
                self.cells[0] += 1

    @pdes.event
    def hear(self, ctx, step: int):
        self.step = step

    @pdes.event
    def bounce(self, ctx, left: int):
        if left > 0:
            ctx.send(1 - ctx.id, 0.0, Counting.bounce, left - 1)


def drive_two(model, function, **options):
    where = {"ranks": 2, "transport": "in-process", "partition": [0, 1], "sync": "time-warp"}
    late = Costs(latency=1.0, erratic=False)  # So that the second rank surely guesses first.
    return drive(model, function, costs=late, **where | options)


@pytest.mark.parametrize("mails", [False, True])
def test_a_loop_in_a_wrong_state_is_broken_off_before_it_fills_memory(mails):
    def logged(simulation):
        simulation.advance(math.inf)
        kernel = simulation.ranks[1].kernel
        return kernel.undo_log.words.capacity * 8, kernel.undone, simulation.finish().digest

    model = model_of(Counting, 2, lookahead=0.1, init={"mails": mails})
    room, undone, digest = drive_two(model, logged)
    assert (undone, digest) == (1, pdes.run(model).digest)
    assert room < 20e6


@pytest.mark.parametrize(
    ("sync", "mails", "limit"),
    [("time-warp", False, "max_memory"), *((sync, True, "max_pending") for sync in SYNCS)],
)
def test_a_loop_that_is_really_endless_meets_a_limit(sync, mails, limit):
    model = model_of(Counting, 2, lookahead=0.1, init={"mails": mails, "told": 0})
    with pytest.raises(pdes.RunError, match=limit):
        run_in_process(model, sync, max_memory=10**6, max_pending=10**4, state_saving="always")


class Bouncing(Counting):
    def start(self, ctx):
        for _ in range(50):
            ctx.schedule(1.0, Counting.bounce, 2000)


def test_events_that_all_tie_are_forgotten_as_they_commit():
    def remembered(simulation):
        simulation.advance(math.inf)
        return simulation.events, simulation.ranks[0].kernel.channels.by_rank[1].arrivals.capacity

    events, room = drive_two(model_of(Bouncing, 2, lookahead=0.0), remembered)
    assert events == 200_100
    assert room < 5000


class Bursting(Counting):
    @pdes.event
    def act(self, ctx):
        for _ in range(5000 * ctx.id + 1):
            ctx.send(1 - ctx.id, 0.1, Counting.hear, self.step + 1)


def test_lazy_cancellation_holds_back_only_so_many_sends():
    def held(simulation):
        simulation.advance(math.inf)
        channels = simulation.ranks[1].kernel.channels
        return channels.deferred_antis.capacity, channels.anti_messages, simulation.finish().digest

    model = model_of(Bursting, 2, lookahead=0.1)
    room, anti_messages, digest = drive_two(model, held, cancellation="lazy")
    assert (anti_messages, digest) == (5001, pdes.run(model).digest)
    assert room <= 2048
