import io
import json
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest
from generated import Seen, build, outcome
from scripted import model_of, run_in_process

import pdes
from pdes.models import phold
from pdes.runtime import check, progress

SAMPLE = Path(__file__).parent / "samples" / "run-1"


def sampled():
    model = build(7, plain=True, size=4, until=6.0)
    model.sample("left.line", every=2.0)
    return model


def assert_same(stored, result):
    assert outcome(stored) == outcome(result)
    assert stored.series("left.line").equals(result.series("left.line"))
    pd.testing.assert_frame_equal(stored.table("left"), result.table("left"))
    assert stored.table("right")["history"].tolist() == [
        repr(x) for x in result.table("right")["history"]
    ]


def test_a_stored_result_opens_whole_and_is_never_replaced(tmp_path):
    result = run_in_process(sampled(), "time-warp", 3, out=tmp_path)
    assert_same(pdes.read_result(tmp_path), pdes.run(sampled()))
    assert pdes.read_result(tmp_path).to_json() == json.loads(json.dumps(result.to_json()))
    with pytest.raises(pdes.InputError, match="already holds results"):
        pdes.run(sampled(), out=tmp_path)
    (tmp_path / "lps.parquet").write_bytes(b"PAR1")
    with pytest.raises(pdes.InputError, match=r"lps\.parquet is missing or damaged"):
        pdes.read_result(tmp_path)


def test_a_result_of_format_1_opens_and_its_seed_still_gives_it():
    assert_same(pdes.read_result(SAMPLE), pdes.run(sampled()))


class Diarist(pdes.LP):
    @pdes.event(every=1.0)
    def write(self, ctx):
        ctx.record(Seen(1, 2, 3))


def test_records_too_large_for_memory_are_an_error_that_says_what_to_do():
    with pytest.raises(pdes.RunError, match="--out"):
        pdes.run(model_of(Diarist), max_memory=10**6)


class Door(pdes.LP):
    line: pdes.Queue[int]
    timer: pdes.Timer

    def start(self, ctx):
        self.timer = ctx.schedule(1.5, Door.knock, 1)

    @pdes.event
    def knock(self, ctx, times: int):
        self.line.append(times)
        self.timer = ctx.schedule(1.0, Door.knock, times + 1)


def test_the_trace_is_limited_by_lp_and_time_and_the_same_on_ranks():
    texts = [io.StringIO(), io.StringIO()]
    first, second = (pdes.Trace(lps=[1], start=1.0, end=3.0, file=text) for text in texts)
    model = model_of(Door, 2, until=9.0)
    assert pdes.run(model, trace=first).digest == pdes.run(model).digest
    run_in_process(model, "time-warp", trace=second)
    assert texts[0].getvalue() == texts[1].getvalue()
    assert [line.strip() for line in texts[0].getvalue().splitlines()] == [
        "1.5  lp[1]  knock(1)  line=[1] timer=timer(2.5)",
        "2.5  lp[1]  knock(2)  line=[1, 2] timer=timer(3.5)",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sync": "timewarp"}, "Did you mean 'time-warp'"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"ranks": 0}, "ranks must be a whole number"),
        ({"until": float("nan")}, "until must be a number"),
        ({"warmup": 200.0}, "must end before the run does"),
        ({"sync": "sequential", "ranks": 2, "transport": "in-process"}, "one rank, not 2"),
        ({"trace": pdes.Trace(lps=[5000])}, "A traced LP"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(pdes.InputError, match=message):
        pdes.run(phold.build(), **options)


def test_bad_links():
    model = model_of(Door, 3)
    for arguments, lookahead, message in [
        ((0, 3), 1.0, "Cannot link LP 3"),
        ((0.5, 1), 1.0, "whole numbers"),
        ((0, 1), -1.0, "at least 0; -1.0 is not"),
        (([0, 1], [0, 1, 2]), 1.0, "one to one"),
    ]:
        with pytest.raises(pdes.ModelError, match=message):
            model.connect(*arguments, lookahead=lookahead)


SEEN = []


class Forgetful(pdes.LP, compiled=False):
    count: int

    @pdes.event(every=1.0)
    def tick(self, ctx):
        SEEN.append(ctx.now)
        self.count = len(SEEN)


class Overflowing(pdes.LP):
    power: int = 1
    large: bool

    @pdes.event(every=1.0)
    def tick(self, ctx):
        self.power = min(self.power * 1000, 10**18)
        self.large = self.power * 1000 > 2**62


def test_check_passes_a_sound_model_and_gives_its_event_graph():
    found = pdes.check(build(1, plain=True), events=300)
    assert found
    assert set(found.runs.values()) == {"same"}
    assert found.lookahead == found.shortest_delay == 0.25
    edges = {(edge["cause"], edge["effect"], edge["between_lps"]) for edge in found.graph}
    assert {
        ("Mixer.arrive", "PlainMixer.arrive", True),
        ("Mixer.arrive", "Mixer.expire", False),
    } <= edges


def test_check_catches_state_in_a_global():
    found = pdes.check(model_of(Forgetful, until=5.0))
    assert not found
    assert "changed the global SEEN (used in Forgetful.tick)" in found.problems[0]
    assert found.runs["every event undone and redone"] == "differs"


def test_check_names_the_first_event_that_differs():
    found = pdes.check(model_of(Overflowing, until=7.0))
    assert [name for name, outcome in found.runs.items() if outcome != "same"] == ["interpreted"]
    assert "sequential: 6.0  lp  tick()" in found.problems[0]


class Alarms(pdes.LP, compiled=False):
    by_number: pdes.Map[int, pdes.Timer]
    listed: list[pdes.Timer]

    @pdes.event(every=1.0)
    def wind(self, ctx):
        timer = self.by_number[int(ctx.now) % 3] = ctx.schedule(2.5, Alarms.ring)
        self.listed = [timer]

    @pdes.event
    def ring(self, ctx):
        pass


def test_check_raises_no_false_alarm_over_timers_in_containers():
    assert pdes.check(model_of(Alarms, 4, until=8.0)).problems == []
    assert pdes.check(pdes.load("call-centre"), events=100).problems == []


def test_check_shows_a_long_state_only_around_the_difference():
    expected, found = ([f"6.0  lp  tick()  {'a=1 ' * 300}b={b} {'c=1 ' * 300}"] for b in "12")
    _, one, other = check._first_difference(expected, found).splitlines()
    assert one.replace("b=1", "b=2").replace("sequential:", "this run:  ") == other != one
    assert "6.0  lp  tick()" in one
    assert "b=1" in one
    assert len(one) < 300


class Place(NamedTuple):
    x: float
    y: float


class Sighting(NamedTuple):
    time: float
    place: Place


class Remark(NamedTuple):
    text: str


class Lookout(pdes.LP, compiled=False):
    @pdes.event(every=1.0)
    def look(self, ctx):
        ctx.record(Sighting(0.5, Place(1.0, 2.0)))
        ctx.record(Remark("ahoy"))


@pytest.mark.parametrize("record", [Sighting, Remark])
def test_a_record_class_with_no_rows_gives_an_empty_table_with_its_columns(record):
    none, some = (pdes.run(model_of(Lookout), until=t).records(record) for t in (0.5, 1.5))
    assert (len(none), len(some)) == (0, 1)
    assert list(none.columns) == list(some.columns)


def test_a_table_is_asked_for_by_a_group_or_its_name():
    model = pdes.Model(until=0.5)
    group = model.add("lookouts", Lookout, count=3)
    assert len(pdes.run(model).table(group)) == 3


def test_progress_is_one_line_that_is_cleared_at_the_end(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    pdes.run(phold.build(lps=4), until=10.0, progress=True)
    *_, last, blank, rest = capsys.readouterr().err.split("\r")
    assert last.startswith("100%  time 10, ")
    assert (blank.strip(), rest) == ("", "")
