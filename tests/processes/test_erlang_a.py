"""Erlang A: callers who hang up, against the birth-death chain and against SimPy."""

import numpy as np
import pytest
import simpy
from processes.twins import MODES, Diary, Step, assert_same_steps, exponentials, in_mode, run

import pdes

AGENTS, GAP, TALK, PATIENCE = 3, 0.3, 1.0, 0.8
HUNG_UP, ANSWERED, DONE = range(3)


class Centre(pdes.LP):
    agents: pdes.Resource = pdes.Resource(AGENTS)
    script: pdes.Table[float]  # A row for each caller. With none, the times are drawn.
    hung_up: pdes.Tally

    def start(self, ctx):
        ctx.spawn(Centre.door)

    def time(self, ctx, caller, column):
        return self.script[caller, column] if len(self.script) else ctx.random.exponential(1.0)

    def note(self, ctx, what, caller):
        if len(self.script):
            ctx.record(Step(what, caller, self.agents.waiting if what == HUNG_UP else 0.0))

    @pdes.process
    def door(self, ctx):
        for caller in range(len(self.script) or 2**62):
            yield ctx.timeout(GAP * self.time(ctx, caller, 0))
            ctx.spawn(Centre.call, caller)

    @pdes.process
    def call(self, ctx, caller: int):
        with self.agents.request() as turn:
            yield turn | ctx.timeout(PATIENCE * self.time(ctx, caller, 1))
            self.hung_up.add(not turn.triggered)
            if not turn.triggered:
                self.note(ctx, HUNG_UP, caller)
                return
            self.note(ctx, ANSWERED, caller)
            yield ctx.timeout(TALK * self.time(ctx, caller, 2))
        self.note(ctx, DONE, caller)


def in_simpy(script):
    env = simpy.Environment()
    agents, diary = simpy.Resource(env, AGENTS), Diary(env)

    def call(caller, patience, talk):
        with agents.request() as turn:
            if turn not in (yield turn | env.timeout(PATIENCE * patience)):
                diary.record(0, HUNG_UP, caller, len(agents.queue) - 1)  # Itself still in line.
                return
            diary.record(0, ANSWERED, caller)
            yield env.timeout(TALK * talk)
        diary.record(0, DONE, caller)

    def door():
        for caller, (gap, patience, talk) in enumerate(script):
            yield env.timeout(GAP * gap)
            env.process(call(caller, patience, talk))

    env.process(door())
    env.run()
    return diary


def in_theory():
    present = np.arange(200)
    busy, waiting = np.minimum(present, AGENTS), np.maximum(present - AGENTS, 0)
    leaving = busy / TALK + waiting / PATIENCE
    chances = np.append(1, np.cumprod(1 / GAP / leaving[1:]))
    chances /= chances.sum()
    # With k ahead in line, a caller moves up at the rate `leaving[AGENTS + k]`, or hangs up.
    stage = 1 / (leaving[AGENTS:] + 1 / PATIENCE)
    answered = chances[AGENTS:] * np.cumprod(leaving[AGENTS:] * stage)
    return {
        "hung_up": chances @ waiting / PATIENCE * GAP,
        "agents.in_queue": chances @ waiting,
        "agents.utilization": chances @ busy / AGENTS,
        "agents.wait": answered @ np.cumsum(stage) / (chances[:AGENTS].sum() + answered.sum()),
    }


@pytest.mark.parametrize("mode", MODES)
def test_every_call_goes_as_in_simpy(mode):
    script, model = exponentials(1, 1000, 3), pdes.Model()
    model.add("centre", in_mode(Centre, mode), init={"script": script})
    result = run(model, mode)
    assert_same_steps(result, in_simpy(script.tolist()), kinds=3)
    assert not result.warnings


@pytest.mark.parametrize(
    ("mode", "until", "resolution"),
    [("plain", 200, 0.25), pytest.param("compiled", 30_000, 0.02, marks=pytest.mark.slow)],
)
def test_the_metrics_are_those_of_the_chain(mode, until, resolution):
    model = pdes.Model(until=until, warmup=10)
    model.add("centre", in_mode(Centre, mode), init={"script": np.empty((0, 3))})
    runs = [run(model, mode, replication=number).metrics for number in range(30)]
    for name, exact in in_theory().items():
        values = np.array([metrics[f"centre.{name}"] for metrics in runs])
        four_errors = 4 * values.std(ddof=1) / len(values) ** 0.5
        assert abs(values.mean() - exact) < four_errors < resolution * exact, name
