"""Federates that are not SimPy: a class of one's own, a time-stepped object and a program."""

import heapq
import random
import re
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import pdes
from pdes.federation import Federation, Program, TimeStepped, child_process

PUMP = [sys.executable, "-I", "-S", Path(__file__).with_name("pump_program.py")]


class Workshop:
    """It has an event list of its own, and uses all that a checkpoint must keep."""

    def __init__(self, port):
        self.port, self.events = port, [port.rng.random()]
        port.publish("jobs", np.array([0.5]))
        port.observe("started", 1)

    def next_time(self):
        return self.events[0] if self.events else None

    def advance(self, time):
        heapq.heapreplace(self.events, time + random.expovariate(0.5) + abs(np.random.normal()))
        self.port.publish("jobs", np.array([self.port.rng.random() + random.gauss(0, 1)]))
        self.port.observe(f"seen{self.port.index}", self.port.latest("total", [0])[0])

    def receive(self, time, topic, value):
        if len(self.events) < 3:
            heapq.heappush(self.events, time + 0.25)
        self.port.observe("job", value[0] + time)

    def save(self):
        return self.events

    def restore(self, state):
        self.events = state


class Tank:
    def __init__(self, port, level=1.0):
        self.port, self.level = port, level

    def step(self, time, dt):
        other = self.port.latest("level", 0.0)
        self.level += dt * (other - self.level) + self.port.index * dt
        self.port.publish("level", self.level)
        self.port.observe("level", self.level)

    def save(self):
        return self.level

    def restore(self, state):
        self.level = state


def test_a_simulator_gets_one_call_for_each_time_with_messages_first():
    calls = []

    class Recorder:
        def __init__(self, port):
            self.port, self.times = port, [0.0, 1.0, 1.25, 9.0, 10.0]

        def next_time(self):
            return self.times[0]

        def advance(self, time):
            calls.append(("advance", time, self.port.now))
            self.port.publish("a", self.times.pop(0), to=0)

        def receive(self, time, topic, value):
            calls.append((topic, time, value))

    federation = Federation(until=10)
    federation.join("r", Recorder, lookahead=1, publishes=["a"], subscribes=["a"])
    pdes.run(federation.build())
    advances = [("advance", time, time) for time in (0, 1, 1.25, 9)]
    assert calls == [
        advances[0],
        ("a", 1, 0),
        *advances[1:3],
        ("a", 2, 1),
        ("a", 2.25, 1.25),
        advances[3],
    ]


@pytest.mark.parametrize("time", [-1.0, float("nan"), "soon"])
def test_a_next_time_in_the_past_is_an_error(time):
    class Backward(Workshop):
        def next_time(self):
            return time

    federation = Federation(until=10)
    federation.join("b", Backward, lookahead=1, publishes=["jobs"])
    with pytest.raises(pdes.RunError, match=r"(?s)b failed at time 0.0.*or later.*def next_time"):
        pdes.run(federation.build())


def test_stepped_federates_exchange_values_at_every_step():
    """In floating point, a step's time plus 0.1 is often just after the next step's."""
    federation = Federation(until=20)
    topics = {"publishes": ["level"], "reads": ["level"]}
    federation.join("tank", TimeStepped(Tank, 0.1), 2, lookahead=0.1, **topics)
    levels, seen, all_levels = np.ones(2), np.zeros(2), []
    for _ in range(200):
        levels = levels + (0.1 * (seen - levels) + np.arange(2) * 0.1)
        seen = levels[::-1]
        all_levels += list(levels)
    metrics = pdes.run(federation.build()).metrics
    assert metrics["tank.level.count"] == 400
    assert metrics["tank.level"] == pytest.approx(np.mean(all_levels), rel=1e-13)
    assert metrics["tank.level.max"] == max(all_levels)


def test_a_class_that_cannot_receive_cannot_subscribe():
    with pytest.raises(pdes.ModelError, match="Tank has no method receive"):
        Federation().join("tank", TimeStepped(Tank, 1), subscribes=["level"])
    with pytest.raises(pdes.ModelError, match="wrapped in TimeStepped"):
        Federation().join("tank", Tank, set={"level": 2})


def mixed(saves=True, until=12.0):
    federation = Federation(until=until)
    topics = {"publishes": ["jobs"], "subscribes": ["jobs"], "reads": ["total"]}
    federation.join("shop", Workshop, 2, lookahead=1.5, **topics)
    topics = {"publishes": ["level"], "reads": ["level"]}
    federation.join("tank", TimeStepped(Tank, 0.3), 2, lookahead=0.9, **topics)
    topics = {"publishes": ["total"], "subscribes": ["jobs"]}
    federation.join("pump", Program(PUMP, saves=saves), lookahead=2, **topics)
    return federation.build()


def answer(result):
    return result.digest, result.metrics


def test_a_run_resumes_from_a_checkpoint_on_other_ranks(tmp_path):
    whole = pdes.run(mixed())
    pdes.run(mixed(), until=5.2, checkpoint=tmp_path)
    random.random()  # The fingerprint must not cover the global generators.
    resumed = pdes.run(mixed(), resume=tmp_path, ranks=3, transport="in-process", sync="time-warp")
    assert answer(resumed) == answer(whole)
    assert whole.metrics["shop.started.count"] == 2
    assert whole.metrics["shop.seen1"] != 0


@pytest.mark.slow
@pytest.mark.timeout(240)
def test_every_kind_of_federate_runs_and_resumes_on_real_ranks(tmp_path):
    pdes.run(mixed(), until=5.2, checkpoint=tmp_path, checkpoint_every=0, ranks=2)
    assert answer(pdes.run(mixed(), resume=tmp_path, ranks=2)) == answer(pdes.run(mixed()))


def test_a_checkpoint_is_refused_before_anything_starts(tmp_path):
    started, federation = [], Federation(until=1)
    federation.join("clinic", lambda env, port: started.append(1))
    for model, cause in (
        (federation.build(), "clinic .* SimPy"),
        (mixed(False), "pump .*saves=True"),
    ):
        with pytest.raises(pdes.InputError, match=cause):
            pdes.run(model, checkpoint=tmp_path / "saved")
    assert started == []
    assert list(tmp_path.iterdir()) == []


def pumped(folder, fault="", timeout=60.0, size=1):
    def feeder(env, port):
        while True:
            port.publish("jobs", [env.now] * (size if env.now >= 2 else 1))
            total, time = yield port.receive("total")
            port.observe("total", total)
            port.observe("delay", env.now - time)

    federation, settings = Federation(until=5), {"pid_file": str(folder / "pids")}
    federation.join("feeder", feeder, lookahead=0.25, publishes=["jobs"], subscribes=["total"])
    program = Program([*PUMP, fault], timeout=timeout)
    topics = {"publishes": ["total"], "subscribes": ["jobs"]}
    federation.join("pump", program, lookahead=0.5, **topics, set=settings)
    federation.join(
        "idle", Program(PUMP), set=settings | {"step": 9}, lookahead=9, publishes=["total"]
    )
    return federation.build()


def survivors(folder):
    return [pid for pid in (folder / "pids").read_text().split() if psutil.pid_exists(int(pid))]


def test_a_program_exchanges_messages(tmp_path):
    metrics = pdes.run(pumped(tmp_path, size=100_000)).metrics
    assert (metrics["feeder.delay"], metrics["feeder.delay.count"]) == (0.5, 4)
    assert metrics["feeder.total.max"] == 1.5 + 2.5 + 3.5
    assert metrics["pump.total"] == 1.5 + 2.5 + 3.5 + 4.5
    assert metrics["pump.seed"] != metrics["idle.seed"]
    assert survivors(tmp_path) == []


FAULTS = {
    "exit": "exited with status 3 instead of answering advance",
    "crash": "was killed by signal 9",
    "endless line": "a line of more than",
    "print Hello": "printed 'Hello', but that is not JSON",
    "print \xff\xfe": "not JSON in UTF-8",
    "print [1]": "a line is an object with one of the keys",
    'print {"next": 1}': "its next time must be null, or 2.0 or later",
    'print {"next": NaN}': "its next time must be null",
    'print {"next": "3"}': "its next time must be null",
    'print {"next": 2}': "must run all the events that are due",
    'print {"next": 3}\n{"next": 3}': "had already ended its answer",
    'print {"publish": "total", "delay": 0.1}': "sooner than the lookahead",
    'print {"publish": "total", "dealy": 1}': "has no key 'dealy'",
    'print {"publish": "other"}': "'other' is not declared",
    'print {"observe": "x", "value": "1"}': "value is a number",
    'print {"error": "no water"}': "reported an error: no water",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_program_that_dies_or_prints_rubbish_ends_the_run(fault, tmp_path, monkeypatch):
    monkeypatch.setattr(child_process, "MAX_LINE_BYTES", 100_000)
    with pytest.raises(pdes.RunError, match=re.escape(FAULTS[fault])) as caught:
        pdes.run(pumped(tmp_path, fault))
    assert str(caught.value).startswith("The federate pump failed at time 2.0.\nThe program `")
    assert str(caught.value).endswith("the pump is stuck")
    assert survivors(tmp_path) == []


@pytest.mark.parametrize(
    "fault",
    ["hang", *(pytest.param(f, marks=pytest.mark.slow) for f in ("close", "chatter", "deaf"))],
)
def test_a_program_that_hangs_ends_the_run(fault, tmp_path):
    with pytest.raises(pdes.RunError, match=r"pump failed at time 2.*\n.*within 2 s"):
        pdes.run(pumped(tmp_path, fault, timeout=2, size=100_000))
    assert survivors(tmp_path) == []


@pytest.mark.slow
@pytest.mark.timeout(240)
def test_a_program_that_hangs_on_a_real_rank_ends_the_run(tmp_path):
    with pytest.raises(pdes.RunError, match="within 2 s"):
        pdes.run(pumped(tmp_path, "hang", timeout=2), ranks=2)
    assert survivors(tmp_path) == []


def test_a_program_must_start_and_end_well(tmp_path):
    with pytest.raises(pdes.RunError, match="exited with status 4 at the end of the run"):
        pdes.run(pumped(tmp_path, "exit at the end"))
    federation = Federation(until=1)
    federation.join("pump", Program([tmp_path / "absent"]))
    with pytest.raises(pdes.RunError, match="absent` could not be started: No such file"):
        pdes.run(federation.build())
    with pytest.raises(pdes.InputError, match="a list of words"):
        Program("./pump -q")
