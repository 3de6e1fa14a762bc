"""Models that read rightly, and that rounding or copying could make wrong in silence."""

import pytest

import pdes


class Patient:
    pass


class Clinic(pdes.LP, compiled=False):
    line: list
    reneged: pdes.Counter

    def start(self, ctx):
        self.line = [Patient()]
        ctx.schedule(5.0, Clinic.give_up, self.line[0])

    @pdes.event
    def give_up(self, ctx, patient):
        self.reneged.add(patient in self.line)


def test_an_object_scheduled_to_its_own_lp_is_the_same_object():
    model = pdes.Model(until=10)
    model.add("clinic", Clinic)
    assert pdes.run(model).metrics["clinic.reneged"] == 1


class Clock(pdes.LP, compiled=False):
    ticks: pdes.Counter

    @pdes.event(every=0.3)
    def tick(self, ctx):
        self.ticks.add()


@pytest.mark.parametrize(("until", "ticks"), [(0.9, 2), (0.91, 3), (1.8, 5), (3.0, 9)])
def test_a_tick_at_until_is_left_out(until, ticks):
    model = pdes.Model(until=until)
    model.add("clock", Clock)
    assert pdes.run(model).metrics["clock.ticks"] == ticks


class Port(pdes.LP, compiled=False):
    hops: pdes.Counter

    def start(self, ctx):
        ctx.schedule(0.0, Port.arrive)

    @pdes.event
    def arrive(self, ctx):
        self.hops.add()
        ctx.send_at(1 - ctx.id, ctx.now + 0.1, Port.arrive)


def test_an_arrival_one_lookahead_ahead_is_never_early():
    model = pdes.Model(until=20.05)
    ports = model.add("port", Port, count=2)
    model.connect_all(ports, ports, lookahead=0.1)
    assert pdes.run(model).metrics["port.hops"] == 2 * 201


class Link(pdes.LP, compiled=False):
    epoch: float

    def start(self, ctx):
        ctx.schedule_at(self.epoch, Link.hop, 0)

    @pdes.event
    def hop(self, ctx, done: int):
        if done < 2000:
            ctx.schedule(1e-7, Link.hop, done + 1)


@pytest.mark.parametrize(("epoch", "warnings"), [(0.0, 0), (1.7e9, 1)])
def test_delays_that_the_clock_cannot_resolve_get_a_warning(epoch, warnings):
    model = pdes.Model()
    model.add("link", Link, init={"epoch": epoch})
    assert len(pdes.run(model).warnings) == warnings
