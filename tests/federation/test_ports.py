"""What a SimPy federate sees through its port, and what it is told when it goes wrong."""

import inspect
import itertools
import random
import re
import sys

import numpy as np
import pytest
import simpy

import pdes
from pdes.federation import Federation, adapters


def run(*members, until=10.0, **options):
    federation = Federation(until=until)
    for function, keywords in members:
        federation.join(function.__name__, function, **keywords)
    return pdes.run(federation.build(), **options)


def listening(seen, topic="a"):
    def listener(env, port):
        while True:
            value = yield port.receive(topic)
            seen.append((env.now, port.index, value))

    return listener, {"subscribes": [topic]}


def saying(*messages, lookahead=1.0, count=1):
    def speaker(env, port):
        for value, keywords in messages:
            port.publish("a", value(port) if callable(value) else value, **keywords)

    return speaker, {"publishes": ["a"], "lookahead": lookahead, "count": count}


def test_values_arrive_by_time_then_sender_then_publication():
    seen = []
    late, first, second = (lambda port, n=n: f"{n}{port.index}" for n in ("late", "x", "y"))
    run(saying((late, {"delay": 2}), (first, {}), (second, {}), count=2), listening(seen))
    expected = [(1, "x0"), (1, "y0"), (1, "x1"), (1, "y1"), (2, "late0"), (2, "late1")]
    assert [(time, value) for time, _, value in seen] == expected


def test_a_message_reaches_all_but_its_sender_or_the_one_named():
    seen = []

    def peer(env, port):
        if port.index == 0:
            port.publish("a", "all")
            port.publish("a", "two", to=np.int64(2), delay=2)
            port.publish("a", "self", to=("peer", 0), delay=3)
        while True:
            value = yield port.receive("a")
            seen.append((value, port.index))

    run((peer, {"count": 3, "lookahead": 1, "publishes": ["a"], "subscribes": ["a"]}))
    assert sorted(seen) == [("all", 1), ("all", 2), ("self", 0), ("two", 2)]


def test_an_attribute_has_the_latest_value_of_all_or_of_one_sender():
    seen = []

    def reader(env, port):
        for _ in range(3):
            seen.append((port.latest("a", "none"), port.latest("a", sender=0)))
            yield env.timeout(1)

    messages = (lambda port: port.index, {}), (lambda port: 10 + port.index, {"delay": 2})
    run(saying(*messages, count=2), (reader, {"reads": ["a"], "lookahead": 50}))
    assert seen == [("none", None), (1, 0), (11, 10)]


def test_a_receive_that_loses_takes_nothing_unless_it_is_waited_for_again():
    seen = []

    def impatient(env, port):
        yield port.receive("a") | env.timeout(0.5)
        kept = port.receive("a")
        yield kept | env.timeout(0.25)
        with port.receive("a"):
            pass
        yield env.timeout(2)
        seen.extend([(yield kept), (yield port.receive("a")), env.now])

    run(saying((1, {}), (2, {})), (impatient, {"subscribes": ["a"]}))
    assert seen == [1, 2, 2.75]


def test_with_zero_lookahead_a_rally_takes_no_time():
    seen = []

    def player(env, port):
        yield env.timeout(1.5)
        if port.index == 0:
            port.publish("a", 1)
        while (hits := (yield port.receive("a"))) < 4:
            seen.append((env.now, port.index, hits))
            port.publish("a", hits + 1)

    run((player, {"count": 2, "lookahead": 0, "publishes": ["a"], "subscribes": ["a"]}))
    assert seen == [(1.5, 1, 1), (1.5, 0, 2), (1.5, 1, 3)]


@pytest.mark.parametrize("lookahead", [1e-9, 0.1, 1e9])
def test_time_stamps_are_exact_at_any_lookahead(lookahead):
    seen, times = [], list(itertools.accumulate([1e5 / 7] * 6))

    def speaker(env, port):
        for _ in times:
            yield env.timeout(1e5 / 7)
            port.publish("a")

    run((speaker, {"publishes": ["a"], "lookahead": lookahead}), listening(seen), until=2e9)
    assert [time for time, *_ in seen] == [time + lookahead for time in times]


def clock(env, port):
    port.at_end(lambda: port.observe("end", env.now))
    for tick in range(1, 9):
        yield env.timeout(1)
        port.observe("tick", tick)
        port.observe("parity " + str(tick % 2), tick)


def clocks(until=6.0, observes=(), **settings):
    federation = Federation(until, **settings)
    federation.join("c", clock, 2, lookahead=7, observes=observes)
    return federation.build()


def test_the_warm_up_and_the_end_fall_at_the_federates_own_times():
    metrics = pdes.run(clocks(warmup=3)).metrics
    assert [metrics[f"c.tick.{n}"] for n in ("min", "max", "count")] == [3, 5, 6]
    assert metrics["c.end"] == 6
    assert pdes.run(clocks(until=None)).end == 8


def test_a_name_made_during_the_run_gives_the_metrics_of_a_declared_one():
    found = pdes.run(clocks()).metrics
    assert found == pdes.run(clocks(observes=["parity 0", "parity 1"])).metrics
    assert (found["c.parity 1"], found["c.parity 1.count"]) == (3, 6)
    assert "c.parity " not in found


def test_a_tally_can_have_quantiles():
    model = clocks(observes={"tick": pdes.Tally(quantiles=[0.5])})
    assert pdes.run(model).metrics["c.tick.p50"] == 3


def test_samples_and_pauses_see_all_before_their_time():
    model = clocks()
    model.sample("c.tick", every=1.5)
    assert list(pdes.run(model).series("c.tick")["value"])[-3:] == [1.5, 2.5, 3]

    def counts(simulation):
        return [
            simulation.advance(time) and simulation.totals(["c.tick"])[0][1]
            for time in (1.5, 2, 2.1, 5.5)
        ]

    assert pdes.runtime.run.drive(clocks(), counts) == [2, 2, 4, 10]


def test_each_federate_gets_its_own_settings():
    def keeper(env, port, items):
        items.append(port.index)
        port.observe("length", len(items))

    assert run((keeper, {"count": 3, "set": {"items": []}})).metrics["keeper.length.max"] == 1


class Awkward(Exception):  # SimPy cannot copy it.
    def __init__(self, a, b):
        super().__init__(f"{a} and {b}")


def fail(error):
    raise error  # HERE


def chain():
    try:
        int("x")
    except ValueError as error:
        raise ValueError("outer") from error  # HERE


def nested(env):
    yield env.timeout(0)
    raise KeyError("deep")  # HERE


MISTAKES = {
    "a delay of 0.5 is sooner than the lookahead, 1.0": lambda e, p: p.publish("a", delay=0.5),
    "must be a finite number, not nan": lambda e, p: p.publish("a", delay=float("nan")),
    "'aa' is not declared in this federate's publishes. Did": lambda e, p: p.publish("aa"),
    "'b' is not declared in this federate's subscribes": lambda e, p: p.receive("b"),
    "'b' is not declared in this federate's reads or": lambda e, p: p.latest("b"),
    "shop has no member -1: it has 2": lambda e, p: p.publish("a", to=-1),
    "given by its index, not 1.0": lambda e, p: p.publish("a", to=1.0),
    "no group named 'x' subscribes": lambda e, p: p.publish("a", to=("x", 0)),
    "cannot pickle 'generator'": lambda e, p: p.publish("a", nested(e)),
    "a Tally cannot add inf": lambda e, p: p.observe("x", float("inf")),
    "a tally's name is text": lambda e, p: p.observe(3, 1.0),
    "cannot call env.run": lambda e, p: e.run(5),
    "cannot call env.step": lambda e, p: e.step(),
    "cannot hold the SimPy environment": lambda e, p: p.publish("a", [simpy.Resource(e)]),
    "cannot be made again from its pickle": lambda e, p: p.publish("a", Awkward(1, 2)),
    "AttributeError": lambda e, p: setattr(p, "lookahead", 0.5),
    "GeneratorExit": lambda e, p: fail(GeneratorExit()),
    "raised StopIteration": lambda e, p: next(iter([])),
    "ZeroDivisionError": lambda e, p: 1 / 0,
    "SystemExit: 3": lambda e, p: sys.exit(3),
    "Awkward: 1 and 2": lambda e, p: fail(Awkward(1, 2)),
    "ValueError: outer": lambda e, p: chain(),
    "KeyError: 'deep'": lambda e, p: e.process(nested(e)),
}


def failing(mistake):
    def shop(env, port):
        yield env.timeout(2.25 if port.index else 100)
        yield mistake(env, port)

    return shop, {"count": 2, "lookahead": 1, "publishes": ["a"], "subscribes": ["a"]}


@pytest.mark.parametrize("cause", MISTAKES)
def test_an_error_names_the_federate_its_time_and_the_line(cause):
    with pytest.raises(pdes.RunError) as caught:
        run(failing(MISTAKES[cause]))
    head, place, source = str(caught.value).splitlines()
    assert head == "The federate shop[1] failed at time 2.25."
    assert place.startswith(f"{__file__}, line ")
    assert cause in place
    assert source.endswith("# HERE") or source.strip() == inspect.getsource(MISTAKES[cause]).strip()


@pytest.mark.slow
@pytest.mark.parametrize("sync", ["null-message", "time-warp"])
@pytest.mark.timeout(240)
def test_an_error_on_a_real_rank_ends_the_run(sync):
    with pytest.raises(pdes.RunError, match=r"shop\[1\] failed at time 2.25.\n.*SystemExit"):
        run(failing(lambda e, p: sys.exit(3)), ranks=2, sync=sync)


def test_a_process_that_never_lets_time_pass_is_an_error(monkeypatch):
    monkeypatch.setattr(adapters, "MAX_STEPS_AT_ONE_TIME", 100)

    def busy(env, port, step):
        for _ in range(1000):
            yield env.timeout(step)

    run((busy, {"set": {"step": 0.001}, "lookahead": 10}))
    with pytest.raises(pdes.RunError, match=r"busy failed at time 0.0.\n.*seem endless"):
        run((busy, {"set": {"step": 0}}))


def test_a_timeout_of_nan_is_an_error():
    with pytest.raises(pdes.RunError, match="NaN"):
        run(failing(lambda env, port: env.timeout(float("nan"))))


def test_a_port_cannot_be_shared():
    ports = []

    def borrower(env, port):
        ports.append(port)
        ports[0].observe("x", 1)

    with pytest.raises(pdes.RunError, match=r"port of borrower\[0\] was used while"):
        run((borrower, {"count": 2}))


def test_an_index_is_refused_where_two_groups_would_do():
    other = lambda env, port: None  # noqa: E731
    with pytest.raises(pdes.RunError, match=r"name one, as in \('listener', 0\)"):
        run(saying((1, {"to": 0})), listening([]), (other, {"reads": ["a"]}))


def test_the_global_bit_generator_cannot_be_replaced():
    before = np.random.get_bit_generator()
    with pytest.raises(pdes.RunError, match="set_bit_generator"):
        run(failing(lambda e, p: np.random.set_bit_generator(np.random.PCG64()) or e.timeout(1)))
    assert np.random.get_bit_generator() is before


@pytest.mark.parametrize(
    ("simulator", "keywords", "cause"),
    [
        (
            clock,
            {"subscribes": ["order"]},
            "'order', which has no publisher. Did you mean 'orders'",
        ),
        (clock, {"reads": ["x"]}, "'x', which has no publisher"),
        (clock, {"publishes": ["x"]}, "needs a lookahead"),
        (clock, {"publishes": "x", "lookahead": 1}, "publishes is a list, not 'x'"),
        (clock, {"lookahead": -1}, "its lookahead must be a finite number of 0 or more"),
        (clock, {"count": 1.5}, "its count must be a whole number"),
        (clock, {"set": {"rate": 1}}, "clock(env, port, rate=...), but: got an unexpected"),
        (clock, {"observes": {"x": pdes.Level()}}, "must be a pdes.Tally"),
        (clock, {"observes": ["tick.max"]}, "would give the same metric"),
        (lambda env, port, x: 0, {"set": {"x": nested(None)}}, "gets a copy of set['x'], but: "),
        (simpy.Environment(), {}, "a federate is a function of (env, port)"),
    ],
)
def test_a_mistake_in_joining_names_the_federate_and_the_line(simulator, keywords, cause):
    federation = Federation()
    federation.join("first", clock, lookahead=1, publishes=["orders"])

    def join_and_build():
        federation.join("shop", simulator, **keywords)
        federation.build()

    with pytest.raises(pdes.ModelError, match=re.escape(cause)) as caught:
        join_and_build()
    assert re.match(rf"{re.escape(__file__)}, line \d+: '?shop", str(caught.value))
    assert str(caught.value).endswith('federation.join("shop", simulator, **keywords)')


def test_the_digest_covers_the_values_that_are_published():
    def digest(value):
        return run(saying((value, {})), listening([])).digest

    values = [1.0, 2.0, 1, None, "a", [1], {"a": np.ones(3)}, {"a": np.zeros(3)}]
    assert len(set(map(digest, values))) == len(values)
    assert digest({1, 9}) == digest({9, 1})


def test_a_topic_that_no_one_hears_is_noted():
    assert "No one subscribes to 'a'" in run(saying((1, {}))).notes[0]


SHARED_RNG, WAITS = np.random.default_rng(1), []


class Patient:
    made = 0


def shares_a_generator(env, port):
    yield env.timeout(SHARED_RNG.random())


def shares_a_list(env, port):
    WAITS.append((yield env.timeout(1)))


def shares_a_class(env, port):
    Patient.made += 1


def shares_nothing(env: simpy.Environment, port: pdes.federation.Port):
    with simpy.Resource(env).request() as turn:
        yield turn & env.timeout(random.expovariate(1) + np.random.random() + port.rng.random())
    port.publish("a", Patient())


@pytest.mark.parametrize(
    ("function", "problem"),
    [
        (shares_a_generator, "the global SHARED_RNG (used in shares_a_generator"),
        (shares_a_list, "the global WAITS"),
        (shares_a_class, "the class Patient"),
        (shares_nothing, None),
    ],
)
def test_check_finds_what_federates_share(function, problem):
    federation = Federation(until=10)
    federation.join("site", function, 3, lookahead=1, publishes=["a"], reads=["a"])
    check = pdes.check(federation.build())
    if problem is None:
        assert check.problems == []
        assert set(check.runs.values()) == {"same"}
    else:
        assert check.problems[0].startswith(f"The federate site changed {problem}")
