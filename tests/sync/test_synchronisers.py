"""What each synchroniser promises besides the right answer."""

import json

import numpy as np
import pytest
from scripted import model_of, run_in_process

import pdes
from pdes.models import phold
from pdes.runtime.run import drive
from pdes.runtime.simulation import Simulation
from pdes.sync.transports.in_process import Costs


class Pen(pdes.LP):
    gap: float
    letters: pdes.Counter

    def start(self, ctx):
        if ctx.id == 0:
            ctx.schedule(self.gap, Pen.reply, 10)

    @pdes.event
    def reply(self, ctx, left: int):
        self.letters.add()
        if left > 1:
            ctx.send(1 - ctx.id, self.gap, Pen.reply, left - 1)


@pytest.mark.parametrize("nulls", ["eager", "on-demand"])
def test_null_messages_leap_over_a_million_empty_time_units(nulls):
    model = model_of(Pen, 2, lookahead=0.001, init={"gap": 1e6}, until=2e7)
    result = run_in_process(model, "null-message", nulls=nulls)
    assert result.metrics["lp.letters"] == 10
    assert result.engine["leaps"] >= 10
    assert result.engine["null_messages"] < 2000


def test_without_leaps_the_nulls_creep_a_lookahead_at_a_time():
    model = model_of(Pen, 2, lookahead=0.01, init={"gap": 1.0}, until=11.0)
    engine = run_in_process(model, "null-message", leaps=False).engine
    assert engine["leaps"] == 0
    assert engine["null_messages"] >= 10 / 0.01 - 10


class Flood(pdes.LP):
    """LP 0 sends on every tick, and never hears back. LP 1 needs ten events for each."""

    def start(self, ctx):
        ctx.schedule(0.0, Flood.tick)

    @pdes.event
    def tick(self, ctx):
        ctx.schedule(1.0 if ctx.id == 0 else 0.1, Flood.tick)
        if ctx.id == 0:
            ctx.send(1, 1000.0, Flood.land)

    @pdes.event
    def land(self, ctx):
        pass


@pytest.mark.parametrize("sync", ["null-message", "window", "time-warp"])
def test_a_rank_that_could_run_far_ahead_does_not_flood_another(sync):
    model = model_of(Flood, 2, until=1e6)
    model.connect(0, 1, lookahead=1000.0)
    options = {"ranks": 2, "transport": "in-process", "costs": Costs(event=1e-8, erratic=False)}
    result = drive(model, Simulation.finish, sync=sync, max_pending=400_000, **options)
    assert result.engine["remote_events"] == model.until


@pytest.mark.parametrize("sync", ["null-message", "window", "time-warp"])
def test_phold_in_which_every_event_ties(sync):
    model = phold.build(lps=50, lookahead=1.0, mean=1.0)
    result = run_in_process(model, sync, 4, until=20.0)
    assert result.digest == pdes.run(model, until=20.0).digest
    assert result.engine["events"] == 50 * 16 * 19


def test_phold_has_the_rates_that_its_parameters_say():
    engine = run_in_process(phold.build(lps=200, mean=2.0), "null-message", until=100.0).engine
    assert engine["events"] == pytest.approx(200 * 16 * 100 / 2, rel=0.01)
    assert engine["remote_events"] / engine["events"] == pytest.approx(0.25 / 2, rel=0.03)


def test_optimism_limits_itself_in_a_storm():
    model = phold.build(lps=8, events=2, remote=1.0, lookahead=0.0)
    limited, unlimited = (
        run_in_process(model, "time-warp", 8, until=300.0, optimism=limit)
        for limit in (None, 10**5)
    )
    assert limited.digest == unlimited.digest
    assert limited.engine["efficiency"] > 1.5 * unlimited.engine["efficiency"]


def test_time_warp_polls_more_often_where_stragglers_are_common():
    def poll_interval(simulation):
        simulation.advance(50.0)
        return simulation.sync.steppers[0]._core.poll_interval

    costs = Costs(event=1e-7, undo=1e-7, latency=1e-6, erratic=False)
    options = {"ranks": 2, "transport": "in-process", "sync": "time-warp", "costs": costs}
    common, rare = (
        drive(phold.build(lps=lps, remote=remote, lookahead=0.001), poll_interval, **options)
        for lps, remote in ((64, 1.0), (1024, 0.01))
    )
    assert common < rare / 4


class Lighthouse(pdes.LP):
    """LP 0 has one event, far off. LP 1, on its rank, is sent a stream of earlier ones by LP 2."""

    def start(self, ctx):
        if ctx.id != 1:
            ctx.schedule(1e6 if ctx.id == 0 else 0.0, Lighthouse.flash)

    @pdes.event
    def flash(self, ctx):
        if ctx.id == 2 and ctx.now < 200_000:
            ctx.schedule(1.0, Lighthouse.flash)
            ctx.send(1, 0.0, Lighthouse.flash)


def test_an_event_that_ran_far_ahead_does_not_make_the_log_grow():
    def room(simulation):
        simulation.advance(2e6)
        return simulation.ranks[0].kernel.undo_log.frames.capacity, simulation.events

    options = {"ranks": 2, "transport": "in-process", "sync": "time-warp", "partition": [0, 0, 1]}
    frames, events = drive(model_of(Lighthouse, 3, lookahead=0.0), room, **options)
    assert events == 400_002
    assert frames < 50_000


def test_lazy_cancellation_keeps_sends_that_a_rollback_does_not_change():
    model = model_of(Chatter, 4, lookahead=0.0, until=200.0)
    eager, lazy = (
        run_in_process(model, "time-warp", 4, cancellation=c) for c in ("aggressive", "lazy")
    )
    assert eager.digest == lazy.digest
    assert lazy.engine["anti_messages"] == 0 < eager.engine["anti_messages"]
    assert lazy.engine["rolled_back"] > 0


class Postponer(pdes.LP, compiled=False):
    """LP 0 tells LP 1 at once when its alarm rings: at 2, unless a slow LP 2 puts it off to 3."""

    rings_at: float = 2.0
    heard_at: pdes.Tally

    def start(self, ctx):
        if ctx.id == 0:
            ctx.schedule(2.0, Postponer.ring)
            ctx.schedule(3.0, Postponer.ring)
        if ctx.id == 2:
            ctx.schedule(0.0, Postponer.dawdle)

    @pdes.event
    def dawdle(self, ctx):
        if ctx.now < 1.0:
            ctx.schedule(0.001, Postponer.dawdle)
        else:
            ctx.send(0, 0.0, Postponer.put_off)

    @pdes.event
    def put_off(self, ctx):
        self.rings_at = 3.0

    @pdes.event
    def ring(self, ctx):
        if ctx.now == self.rings_at:
            ctx.send(1, 0.0, Postponer.hear)

    @pdes.event
    def hear(self, ctx):
        self.heard_at.add(ctx.now)


def test_lazy_cancellation_tells_apart_sends_that_differ_only_in_their_time():
    model = model_of(Postponer, 3, lookahead=0.0)
    result = run_in_process(model, "time-warp", 3, cancellation="lazy")
    assert result.engine["anti_messages"] == 1
    assert (result.metrics["lp.heard_at"], result.metrics["lp.heard_at.count"]) == (3.0, 1)


class Chatter(pdes.LP):
    @pdes.event(every=1.0)
    def speak(self, ctx):
        ctx.send((ctx.id + 1) % 4, 0.5, Chatter.hear)

    @pdes.event
    def hear(self, ctx):
        pass


@pytest.mark.parametrize(
    ("lookahead", "reason"),
    [(0.5, "lookahead of at least 0.5"), (0.001, "trials gave"), (0.0, "links of no lookahead")],
)
def test_auto_comes_close_to_the_best_and_says_why(lookahead, reason):
    model = phold.build(lps=64, lookahead=lookahead)
    options = {"ranks": 2, "transport": "in-process", "costs": Costs(erratic=False), "until": 400.0}
    syncs = ["time-warp", *["null-message", "window"] * (lookahead > 0.001)]
    best = min(drive(model, Simulation.finish, sync=s, **options).engine["seconds"] for s in syncs)
    result = drive(model, Simulation.finish, **options)
    assert result.digest == pdes.run(model, until=400.0).digest
    assert result.engine["seconds"] < best / 0.9
    assert reason in result.engine["reason"]


def test_the_phases_add_up_and_the_timeline_covers_them(tmp_path):
    path = tmp_path / "timeline.json"
    engine = run_in_process(phold.build(lps=32), "time-warp", 3, until=10.0, timeline=path).engine
    spans = [event for event in json.loads(path.read_text())["traceEvents"] if event["ph"] == "X"]
    for number, rank in enumerate(engine["by_rank"]):
        assert sum(rank["time"].values()) == pytest.approx(rank["seconds"])
        own = sum(span["dur"] for span in spans if span["tid"] == number)
        assert own * 1e-6 == pytest.approx(rank["seconds"])
    assert engine["efficiency"] == engine["events"] / (engine["events"] + engine["rolled_back"]) < 1
    assert engine["cut"] == pytest.approx(2 / 3, abs=0.01)


def test_the_critical_path_by_hand():
    def path(model):
        return drive(model, Simulation.finish, profile=True).engine["critical_path"]

    assert path(model_of(Pen, 2, lookahead=1.0, init={"gap": 1.0})) == 10
    assert path(model_of(Chatter, 4, lookahead=0.5, until=3.0)) == 4


def ring(size, lookaheads):
    model = model_of(Chatter, size, until=0.5)
    model.connect(np.arange(size), (np.arange(size) + 1) % size, lookahead=lookaheads)
    return model


def test_metis_cuts_only_the_long_links():
    lookaheads = np.where(np.arange(400) % 10 == 3, 5.0, 0.001)
    engine = pdes.run(ring(400, lookaheads), ranks=4, transport="in-process").engine
    assert engine["lookahead"] == 5.0
    assert [rank["lps"] for rank in engine["by_rank"]] == [100] * 4


@pytest.mark.parametrize("partition", ["metis", "pilot", "block", "round-robin"])
def test_a_conservative_partition_never_cuts_a_link_of_zero_lookahead(partition):
    model = ring(30, np.where(np.arange(30) % 3 == 0, 1.0, 0.0))
    assert run_in_process(model, "null-message", 4, partition=partition).engine["lookahead"] == 1.0


def test_zero_lookahead_that_leaves_nothing_to_split_is_explained():
    advice = r"the link from LP 0 \(lp\[0\]\) to LP 1.*time-warp"
    with pytest.raises(pdes.InputError, match=f"{advice}"):
        run_in_process(ring(5, 0.0), "null-message", partition="metis")
    with pytest.raises(pdes.InputError, match=f"cuts {advice}"):
        run_in_process(ring(4, [0.0, 1.0, 1.0, 1.0]), "window", partition=[0, 1, 1, 1])
    with pytest.raises(pdes.InputError, match="puts LP 3 on rank 2, but there are 2"):
        run_in_process(ring(4, 1.0), "window", partition=[0, 1, 1, 2])


class Uneven(pdes.LP):
    period: float

    @pdes.event(every="period")
    def tick(self, ctx):
        pass


def test_a_pilot_run_balances_events_not_lps():
    model = model_of(Uneven, 100, until=50.0, init={"period": [0.05] * 20 + [1.0] * 80})
    model.connect(np.arange(99), np.arange(1, 100), lookahead=1.0)
    metis, pilot = (run_in_process(model, "window", partition=p).engine for p in ("metis", "pilot"))
    assert pilot["imbalance"] < 1.1 < 1.5 < metis["imbalance"]
