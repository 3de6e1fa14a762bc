import io
import math

import pytest

from pdes import RunError, smpl


@pytest.fixture
def s():
    simulation = smpl.Simulation()
    simulation.smpl(0, "test")
    return simulation


def advance(s, delay, event=9):
    s.schedule(event, delay, 0)
    assert s.cause() == (event, 0)


def test_cancel_removes_the_earliest_entry_of_an_event(s):
    for event, delay, token in [(1, 5.0, 10), (1, 2.0, 11), (2, 2.0, 12), (1, 2.0, 13)]:
        s.schedule(event, delay, token)
    assert (s.cancel(1), s.cancel(3)) == (11, -1)
    assert [s.cause() for _ in range(3)] == [(2, 12), (1, 13), (1, 10)]


def test_two_wake_ups_from_one_handler_run_in_reverse(s):
    f = s.facility("f", 2)
    advance(s, 0.0, event=4)
    assert [s.request(f, token, 0) for token in range(4)] == [0, 0, 1, 1]
    s.schedule(5, 0.0, 7)
    s.release(f, 0)
    s.release(f, 1)
    assert [s.cause() for _ in range(3)] == [(4, 3), (4, 2), (5, 7)]


def test_a_woken_request_has_no_reservation(s):
    f = s.facility("f", 1)
    advance(s, 0.0)
    for token in (1, 2, 3):
        s.request(f, token, 0)
    s.release(f, 1)
    assert (s.status(f), s.request(f, 1, 0), s.status(f)) == (0, 0, 1)
    assert s.request(f, s.cause()[1], 0) == 1
    s.release(f, 1)
    assert s.cause() == (9, 3)


def test_preemption_takes_the_least_urgent_server_with_the_lowest_number(s):
    f = s.facility("f", 3)
    for token, priority in [(1, 2), (2, 1), (3, 1)]:
        s.request(f, token, priority)
        s.schedule(1, 10.0, token)
    assert s.preempt(f, 4, 2) == 0
    assert [s.cancel(1) for _ in range(3)] == [1, 3, -1]


def test_open_spells_are_left_out_and_leak_across_a_reset(s):
    f = s.facility("f", 1)
    assert (s.U(f), s.B(f), s.Lq(f)) == (0, 0, 0)
    advance(s, 0.0)
    s.request(f, 1, 0)
    s.request(f, 2, 0)
    advance(s, 6.0)
    assert (s.U(f), s.Lq(f)) == (0, 0)
    s.reset()
    advance(s, 2.0)
    s.release(f, 1)
    assert (s.U(f), s.B(f), s.Lq(f)) == (4, 8, 4)


def test_obs_stops_only_at_the_end_of_a_batch_from_the_tenth(s):
    s.init_bm(1, 2)
    stops = [n for n in range(1, 25) if s.obs(0.1)]
    assert stops == [21, 23]
    assert s.civals() == pytest.approx((0.1, 0, 11), abs=1e-8)


def test_obs_does_not_take_a_negative_mean_for_precision(s):
    s.init_bm(0, 1)
    assert not any(s.obs(value) for value in [-100.0, 99.0] * 10)


def test_the_trace_names_each_operation(s, capsys):
    f = s.facility("cpu", 1)
    s.trace(1)
    advance(s, 1.0)
    s.request(f, 1, 0)
    s.schedule(2, 3.0, 1)
    s.request(f, 2, 0)
    s.preempt(f, 3, 1)
    s.release(f, 3)
    s.cancel(2)
    s.release(f, 1)
    s.trace(0)
    s.cause()
    assert [line.strip() for line in capsys.readouterr().out.splitlines()] == [
        "0.000  token 0: schedule event 9 for 1.000",
        "1.000  token 0: cause event 9",
        "1.000  token 1: takes cpu (queue 0)",
        "1.000  token 1: schedule event 2 for 4.000",
        "1.000  token 2: queues for cpu (queue 1)",
        "1.000  token 1: is preempted from cpu (queue 2)",
        "1.000  token 3: takes cpu (queue 2)",
        "1.000  token 3: releases cpu",
        "1.000  token 1: resumes at cpu (queue 1)",
        "1.000  token 1: schedule event 2 for 4.000",
        "1.000  token 1: cancel event 2",
        "1.000  token 1: releases cpu",
        "1.000  token 2: may ask again for cpu (queue 0)",
    ]


@pytest.mark.parametrize(
    ("mode", "typed", "pauses", "messages"),
    [(1, "", 0, 9), (2, "\n" * 9, 2, 9), (3, "\n" * 9, 9, 9), (3, "\n0\n", 2, 2), (3, "", 1, 9)],
)
def test_the_trace_pauses(s, mode, typed, pauses, messages, capsys, monkeypatch):
    monkeypatch.setenv("LINES", "5")
    monkeypatch.setattr("sys.stdin", io.StringIO(typed))
    s.trace(mode)
    for _ in range(9):
        s.schedule(1, 1.0, 1)
    shown = capsys.readouterr().out
    assert (shown.count("Enter goes on"), shown.count("schedule")) == (pauses, messages)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda s, f: s.release(f, 0), "token 0 does not hold cpu, which is idle"),
        (lambda s, f: (s.request(f, 1, 0), s.release(f, 2)), "which is held by 1"),
        (lambda s, f: (s.request(f, 1, 0), s.preempt(f, 2, 1)), "no scheduled event to suspend"),
        (lambda s, f: (s.request(f, 1, 0), s.request(f, 2, 0)), "before the first cause"),
        (lambda s, f: s.cause(), "event list is empty"),
        (lambda s, f: s.schedule(1, -1.0, 1), "delay -1.0"),
        (lambda s, f: s.schedule(1, math.nan, 1), "delay nan"),
        (lambda s, f: (s.schedule(1, 0, 1), s.facility("late", 1)), "define 'late' before"),
        (lambda s, f: s.facility("none", 0), "1 or more whole servers"),
        (lambda s, f: (s.smpl(0, "next"), s.inq(f)), "cpu is not a facility of this model"),
        (lambda s, f: s.request([f], 1, 0), "not a facility"),
        (lambda s, f: s.smpl(1, "monitored"), "no run-time monitor"),
        (lambda s, f: s.trace(7), "the mode is 0"),
        (lambda s, f: s.obs(1.0), "init_bm first"),
        (lambda s, f: s.init_bm(0, 0), "whole batch size"),
        (lambda s, f: (s.init_bm(0, 1), s.obs(math.nan)), "finite"),
        (lambda s, f: (s.init_bm(0, 1), s.obs(1.0), s.civals()), "2 complete batches"),
        (lambda s, f: smpl.Z(0), "tail probability"),
        (lambda s, f: smpl.T(0.1, 0), "degree of freedom"),
    ],
)
def test_misuse_is_named(s, misuse, message):
    with pytest.raises(RunError, match=message):
        misuse(s, s.facility("cpu", 1))
