"""A signal is heard soon, even when a model's events turn slow."""

import signal

import pytest
from scripted import model_of

import pdes
from pdes.runtime.run import drive


class Planner(pdes.LP):
    total: float

    @pdes.event(every=1.0)
    def step(self, ctx):
        for _ in range(1 if ctx.now < 500_000 else 2_000_000):
            self.total += ctx.random.random()


class AlarmError(Exception):
    pass


@pytest.mark.parametrize("sync", ["sequential", "window", "time-warp"])
def test_few_slow_events_run_after_a_signal(sync):
    def ring(*_):
        raise AlarmError

    def slow_events_run(simulation):
        simulation.advance(499_999.5)
        signal.setitimer(
            signal.ITIMER_PROF, 0.02
        )  # Of CPU time, so a busy machine changes nothing.
        with pytest.raises(AlarmError):
            simulation.advance(600_000)
        return simulation.ranks[0].kernel.executed - 500_000

    before = signal.signal(signal.SIGPROF, ring)
    try:
        # A slice that the quick events had lengthened would hold 65,536 of them.
        assert drive(model_of(Planner), slow_events_run, sync=sync) < 2000
    finally:
        signal.signal(signal.SIGPROF, before)
