"""However a wait for a message ends, each value is seen once, and in the order of arrival."""

import random

import pytest
import simpy

import pdes
from pdes.federation import Federation

SENT = 60


def run(receiver, times):
    def sender(env, port):
        for number, time in enumerate(times):
            port.publish("ab"[number % 2], number, delay=time)

    federation = Federation(until=1000)
    federation.join("sender", sender, lookahead=1, publishes=["a", "b"])
    federation.join("receiver", receiver, subscribes=["a", "b"], lookahead=3)
    pdes.run(federation.build())


WAITS = {
    "alone": lambda a, b, pause: a(),
    "or a timeout": lambda a, b, pause: a() | pause(),
    "a timeout or": lambda a, b, pause: pause() | a(),
    "either": lambda a, b, pause: a() | b(),
    "either or a timeout": lambda a, b, pause: a() | b() | pause(),
    "both": lambda a, b, pause: a() & b(),
    "twice": lambda a, b, pause: a() & a(),
    "and a timeout": lambda a, b, pause: a() & pause(),
    "both or a timeout": lambda a, b, pause: (a() & b()) | pause(),
    "either and a timeout": lambda a, b, pause: (a() | b()) & pause(),
    "nested": lambda a, b, pause: (a() | pause()) & (pause() | b()),
}


@pytest.mark.parametrize("waits_again", [False, True])
@pytest.mark.parametrize("wait", WAITS)
def test_no_value_is_lost_or_repeated(wait, waits_again):
    for seed in range(6):
        seen = seen_by_a_pestered_process(WAITS[wait], waits_again, random.Random(seed))
        for topic in (0, 1):
            assert [each for each in seen if each % 2 == topic] == list(range(topic, SENT, 2))


def seen_by_a_pestered_process(wait, waits_again, choose):
    seen = []

    def receiver(env, port):
        def pause():
            return env.timeout(choose.choice([0, 1, 1, 2]))

        def listen():
            event = None
            while env.now < 50:
                event = event or wait(lambda: port.receive("a"), lambda: port.receive("b"), pause)
                try:
                    got = yield event
                except simpy.Interrupt:
                    event = event if waits_again else None
                    continue
                values = [got] if isinstance(got, int) else got.values()
                seen.extend(sorted(each for each in values if each is not None))
                event = None

        def pester(listener):
            while listener.is_alive:
                yield env.timeout(choose.choice([1, 1, 2]))
                for _ in range(choose.randrange(5)):  # At any stage of what happens at one time.
                    yield env.timeout(0)
                if listener.is_alive:
                    listener.interrupt()

        def drain(topic):
            while True:
                seen.append((yield port.receive(topic)))

        listener = env.process(listen())
        env.process(pester(listener))
        yield listener
        for topic in "ab":
            env.process(drain(topic))

    run(receiver, sorted(choose.randint(1, 55) for _ in range(SENT)))
    return seen


def test_a_message_at_the_deadline_is_in_time():
    seen = []

    def receiver(env, port):
        for _ in range(2):
            get = port.receive("a")
            seen.append((get in (yield env.timeout(2) | get), env.now))

    run(receiver, [2, 2, 4.5])
    assert seen == [(True, 2), (False, 4)]


def test_a_value_that_one_process_has_seen_stays_taken_when_another_is_interrupted():
    seen = []

    def receiver(env, port):
        def other():
            with pytest.raises(simpy.Interrupt):
                yield get & env.timeout(9)

        get, waiting = port.receive("a"), env.process(other())
        seen.append((yield get))
        waiting.interrupt()
        yield env.timeout(0.5)
        seen.extend([get.value, (yield port.receive("a"))])

    run(receiver, [1, 1, 3])
    assert seen == [0, 0, 2]
