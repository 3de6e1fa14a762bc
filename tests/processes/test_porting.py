"""What models ported from SimPy rely on, and their mistakes that could pass in silence."""

import pytest

import pdes


class Base(pdes.LP, compiled=False):
    desk: pdes.Resource
    shelf: pdes.Store[int]

    def start(self, ctx):
        if ctx.id == 0:
            ctx.spawn(Base.main)

    @pdes.process
    def main(self, ctx):
        yield ctx.timeout(0)

    @pdes.process
    def child(self, ctx, delay: int):
        yield ctx.timeout(delay)
        return delay


def run(cls):
    model = pdes.Model()
    group = model.add("lp", cls, count=2)
    model.connect_all(group, group, lookahead=1.0)
    return pdes.run(model)


class Joins(Base):
    @pdes.process
    def main(self, env):
        children = [env.spawn(Base.child, delay) for delay in range(1, 41)]
        for child in children:  # noqa: UP028
            yield child
        everything = env.timeout(0)
        for delay in range(2001):
            everything = everything & env.timeout(delay // 500)
        yield everything
        yield from self.leave(env)
        env.log(f"{env.id} {env.now}")

    def leave(self, env):
        yield env.move(1, 1.0)


class Values(Base):
    @pdes.process
    def main(self, ctx):
        children = [ctx.spawn(Base.child, delay) for delay in range(1, 41)]
        for child in children:  # noqa: UP028
            yield child
        ctx.log(f"{sum(child.value for child in children)}")


def test_long_conditions_moves_in_sub_processes_and_the_values_of_joined_processes():
    assert run(Joins).logs[0].endswith(": 1 45.0")
    assert run(Values).logs[0].endswith(": 820")


class UnusedGet(Base):
    @pdes.process
    def main(self, ctx):
        item = self.shelf.get()  # noqa: F841
        yield ctx.timeout(1)


class SecondRequest(Base):
    @pdes.process
    def main(self, ctx):
        with self.desk.request() as request:
            yield request
        with self.desk.request() as request:
            yield ctx.timeout(1)


class TimeoutInAHelper(Base):
    def pause(self, ctx):
        ctx.timeout(1)


class StoredClosure(Base):
    @pdes.process
    def main(self, ctx):
        count = 1
        readers = [lambda: count]
        yield ctx.timeout(1)
        count = 2
        ctx.log(f"{readers[0]()}")


class LooseResource(Base):
    @pdes.process
    def main(self, ctx):
        yield pdes.Resource().request()


@pytest.mark.parametrize(
    ("cls", "message"),
    [
        (UnusedGet, "(?s)Write yield before it.*self.shelf.get"),
        (SecondRequest, "Write yield before it"),
        (TimeoutInAHelper, "Write yield before it"),
        (StoredClosure, "would not see count change"),
        (LooseResource, "only as a field"),
    ],
)
def test_a_mistake_is_refused(cls, message):
    with pytest.raises((pdes.ModelError, pdes.RunError), match=message):
        run(cls)


class Crowd(Base):
    @pdes.process
    def main(self, ctx):
        self.desk.resize(0)
        for number in range(40_000):
            ctx.spawn(Crowd.visitor, number)
        yield ctx.timeout(1)
        self.desk.resize(1)

    @pdes.process
    def visitor(self, ctx, number):
        with self.desk.request(priority=number % 3) as turn:
            yield turn
            if number == 3 * 9000:
                yield self.shelf.get()


def test_a_crowd_outgrows_its_pools_and_those_left_waiting_are_counted():
    behind = len(range(3 * 9001, 40_000, 3))
    (warning,) = run(Crowd).warnings
    assert f"  {behind:,} of Crowd.visitor" in warning
    assert "  1 of Crowd.visitor" in warning


class Interrupted(pdes.LP, compiled=False):
    error: object

    def start(self, ctx):
        raise self.error


def test_ctrl_c_in_a_handler_is_not_blamed_for_a_later_runs_error():
    for error, raised in ((KeyboardInterrupt, KeyboardInterrupt), (LookupError, pdes.RunError)):
        model = pdes.Model()
        model.add("lp", Interrupted, init={"error": error})
        with pytest.raises(raised) as caught:
            pdes.run(model)
    assert "LookupError" in str(caught.value)


class Reuses(pdes.LP):
    def start(self, ctx):
        ctx.spawn(Reuses.main)

    @pdes.process
    def main(self, ctx):
        amount, wait = 2**53 + 1, ctx.timeout(1.0)
        yield wait
        ctx.log(f"{amount}")
        amount, wait = 0.5, ctx.timeout(1.0) | ctx.timeout(2.0)
        yield wait
        ctx.log(f"{amount}")


def test_a_name_that_is_used_again_for_another_type_keeps_each_value_exact():
    assert [line.split()[-1] for line in run(Reuses).logs[::2]] == [str(2**53 + 1), "0.5"]
