"""Federates beside compiled LPs, and federations in studies, reports and the command.

PYTEST_DONT_REWRITE
"""

import json
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

import pdes
from pdes.federation import Federation, topic_event

SITES = 4


class Packet(NamedTuple):
    to: int
    sent: float


DELIVER = topic_event("in", Packet)


class Switch(pdes.LP):
    """One of a ring. Its own traffic gives Time Warp something to run ahead with."""

    site: int
    next: int
    stop_at: float
    idle_at: float

    @pdes.event(every=0.05)
    def housekeeping(self, ctx: pdes.Context) -> None:
        self.idle_at = max(self.idle_at, ctx.now) + 0.01
        if 0 < self.stop_at <= ctx.now:
            ctx.stop()

    @pdes.event
    def carry(self, ctx: pdes.Context, packet: Packet) -> None:
        self.idle_at = max(self.idle_at, ctx.now) + ctx.random.exponential(0.05)
        if packet.to == self.site:
            ctx.send(self.site, self.idle_at - ctx.now, DELIVER, packet)
        else:
            ctx.send(self.next, self.idle_at - ctx.now, Switch.carry, packet)


def site(env, port, mean):
    def send():
        while True:
            yield env.timeout(port.rng.exponential(mean))
            port.publish("out", Packet(port.rng.integers(SITES), env.now), to=port.index)
            port.observe("sent", env.now)

    env.process(send())
    while True:
        packet = yield port.receive("in")
        port.observe("astray", packet.to != port.index)
        port.observe("latency", env.now - packet.sent)


def network(mean: float = 1.0, stop_at: float = 0.0) -> pdes.Model:
    federation = Federation(until=30.0, stoppable=stop_at > 0)
    topics = {"publishes": ["out"], "subscribes": ["in"]}
    sites = federation.join("site", site, SITES, lookahead=0.5, **topics, set={"mean": mean})
    topics = {"publishes": [DELIVER], "subscribes": {"out": Switch.carry}}
    switches = federation.add("switch", Switch, SITES, lookahead=0, **topics)
    switches.set(site=sites, next=np.roll(switches.ids, 1), stop_at=stop_at)
    model = federation.build()
    model.connect(switches, np.roll(switches.ids, 1), lookahead=0)
    return model


def answer(result):
    return result.digest, result.metrics, result.end


def test_a_compiled_network_carries_traffic_and_runs_ahead_of_the_federates():
    alone = pdes.run(network())
    metrics = alone.metrics
    assert metrics["site.astray.max"] == 0
    assert metrics["site.latency.min"] > 0.5
    assert (
        0 <= metrics["site.sent.count"] - metrics["site.latency.count"] < 10 < metrics["site.sent"]
    )
    options = {"transport": "in-process", "partition": "round-robin", "sync": "time-warp"}
    guessed = pdes.run(network(), ranks=3, **options)
    assert answer(guessed) == answer(alone)
    assert guessed.engine["rolled_back"] > 0


def ticker(env, port):
    while True:
        port.observe("time", env.now)
        yield env.timeout(0.125)


def test_a_stop_finds_a_lagging_federate_at_its_time():
    federation = Federation(until=30.0, stoppable=True)
    federation.join("ticker", ticker, 2, lookahead=8)
    federation.add("switch", Switch, init={"stop_at": 5.29})
    alone = pdes.run(federation.build())
    assert alone.metrics["ticker.time.max"] == 5.25
    assert answer(pdes.run(federation.build(), ranks=3, transport="in-process")) == answer(alone)


def test_a_value_must_fit_the_event_that_gets_it():
    federation = Federation(until=3.0)
    federation.join("a", lambda env, port: port.publish("out", 1), lookahead=1, publishes=["out"])
    federation.add("switch", Switch, subscribes={"out": Switch.carry})
    with pytest.raises(pdes.RunError, match=r"a failed at time 0.0.\n.*line.*must be Packet"):
        pdes.run(federation.build())
    with pytest.raises(pdes.ModelError, match="events from topic_event"):
        federation.add("b", Switch, lookahead=1, publishes=["in"])
    with pytest.raises(pdes.ModelError, match="must go to an event of its class"):
        federation.add("b", Switch, subscribes={"out": DELIVER})


@pytest.mark.slow
@pytest.mark.timeout(240)
@pytest.mark.parametrize("stop_at", [0.0, 11.0])
def test_the_network_on_real_ranks(stop_at):
    model = network(stop_at=stop_at)
    result = pdes.run(model, ranks=2, sync="time-warp", partition="round-robin")
    assert answer(result) == answer(pdes.run(model))


def queue(env, port, mean):
    while True:
        yield env.timeout(1)
        port.publish("a", np.random.exponential(mean))
        port.observe("value", (value := (yield port.receive("a"))))
        port.observe(f"above {mean * 6 < value}", value)


def pair(mean: float = 1.0) -> pdes.Model:
    federation, topics = Federation(until=100.0), {"publishes": ["a"], "subscribes": ["a"]}
    federation.join("q", queue, 2, lookahead=1, **topics, set={"mean": mean})
    return federation.build()


def test_a_federation_sweeps_and_reports(tmp_path):
    study = pdes.sweep(
        pair, vary={"mean": [1.0, 2.0]}, replications=3, workers=0, out=tmp_path / "s"
    )
    singles = [
        pdes.run(pair(m), replication=r).metrics["q.value"] for m in (1, 2) for r in range(3)
    ]
    assert list(study.runs["q.value"]) == singles
    assert len(set(singles)) == 6
    pdes.run(pair(), out=tmp_path / "run")
    stored = pdes.read_result(tmp_path / "run")
    assert list(stored.table("q")["federate"]) == ["q[0]", "q[1]"]


@pytest.mark.slow
@pytest.mark.timeout(280)
def test_studies_on_real_workers_and_their_report():
    study = pdes.replicate(network, replications=4, workers=2)
    expected = [pdes.run(network(), replication=r).metrics["site.latency"] for r in range(4)]
    assert list(study.runs["site.latency"]) == expected
    page = pdes.report(study).html
    assert "site.latency" in page
    batches = pdes.batch_means(pair, metric="q.value", precision=0.1, until=1e5, workers=0)
    assert abs(batches.summary["mean"].item() - 1) < 0.2


@pytest.mark.slow
@pytest.mark.timeout(280)
def test_the_overhead_command():
    command = [sys.executable, "-m", "pdes", "overhead", f"{__file__}:pair", "--ranks", "2"]
    command += ["--sync", "null-message", "--repeats", "1", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=270)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["cases"]
