"""Federations made from a seed, and the same models in one plain SimPy environment.

`site` is the user's model. `alone` runs it with a port of its own, and imports nothing of pdes.
"""

import copy
import random
import zlib
from collections import defaultdict, deque

import numpy as np
import simpy

UNTIL, WARMUP = 24.0, 4.0


def generate(seed, lookaheads=(0.25, 0.3, 0.5, 1.0, 3.0)):
    choose = random.Random(seed)
    on_a_grid = choose.random() < 0.6  # So that much ties.
    groups = [
        {"name": f"g{n}", "count": choose.randint(1, 3), "lookahead": choose.choice(lookaheads)}
        for n in range(choose.randint(2, 3))
    ]
    for group in groups:
        group |= {"publishes": [], "subscribes": [], "reads": [], "on_a_grid": on_a_grid}
    for topic in ("t0", "t1", "t2", "t3"):
        for group in choose.sample(groups, choose.randint(1, 2)):
            group["publishes"].append(topic)
        for group in choose.sample(groups, choose.randint(1, 2)):
            group["reads" if choose.random() < 0.3 else "subscribes"].append(topic)
    return groups


def site(env, port, groups, seed, python=random, numpy=np.random):
    own = next(group for group in groups if group["name"] == port.name)
    start = zlib.crc32(f"{seed} {port.name} {port.index}".encode())
    python.seed(start)
    numpy.seed(start)
    diary, desk = [], simpy.Resource(env)

    def pause():
        length = python.choice(
            [python.expovariate(1), abs(python.gauss(0, 1)), abs(numpy.normal()), numpy.random()]
        )
        return round(length * 4) / 4 + 0.25 if own["on_a_grid"] else length

    def publish(hops):
        topic = python.choice(own["publishes"])
        hearers = [g for g in groups if topic in g["subscribes"] + g["reads"]]
        group = python.choice(hearers)
        member = python.randrange(group["count"])
        to = python.choice([None, member if len(hearers) == 1 else (group["name"], member)])
        delay = python.choice([None, own["lookahead"] + pause()])
        value = {"hops": hops, "trail": [port.name, port.index, float(env.now)]}
        port.publish(topic, value, delay=delay, to=to)
        value["trail"].append("changed after it was sent")

    def source():
        while own["publishes"]:
            yield env.timeout(pause() + pause())
            publish(0)
            diary.append([(float(env.now), repr(port.latest(topic))) for topic in own["reads"]])

    def serve(value):
        arrived = env.now
        with desk.request() as turn:
            yield turn
            yield env.timeout(pause() / 2)
        port.observe("stay", env.now - arrived)
        if own["publishes"] and value["hops"] < 2 and python.random() < 0.4:
            publish(value["hops"] + 1)

    def listen(topic, patient):
        while True:
            get = port.receive(topic)
            try:
                yield get if patient else get | env.timeout(pause())
            except simpy.Interrupt:
                diary.append((float(env.now), "interrupted"))
                continue
            if get.triggered:
                diary.append((float(env.now), topic, patient, repr(get.value)))
                get.value["trail"].append("changed by a receiver")
                env.process(serve(get.value))
                yield env.timeout(python.choice([0, pause()])) if patient else env.timeout(0)

    def pester(listener):
        while True:
            yield env.timeout(pause() * 3)
            if not listener.target.triggered:  # Or the plain port would lose a value.
                listener.interrupt()

    env.process(source())
    for topic in own["subscribes"]:
        env.process(listen(topic, False))
        env.process(pester(env.process(listen(topic, True))))
    port.at_end(lambda: port.observe(f"diary{port.index}", zlib.crc32(repr(diary).encode())))


def federated(groups, seed):
    from pdes.federation import Federation

    federation = Federation(until=UNTIL, warmup=WARMUP)
    for group in groups:
        keywords = {k: v for k, v in group.items() if k not in ("name", "on_a_grid")}
        federation.join(group["name"], site, **keywords, set={"groups": groups, "seed": seed})
    return federation.build()


class PlainPort:
    def __init__(self, env, group, index, everyone, observed):
        self.env, self.group, self.name, self.index = env, group, group["name"], index
        self.everyone, self.observed, self.number = everyone, observed, len(everyone)
        self.values, self.getters, self.last = defaultdict(deque), defaultdict(list), {}
        everyone.append(self)

    def publish(self, topic, value, delay, to):
        for other in self.everyone:
            hears = topic in other.group["subscribes"] + other.group["reads"]
            wanted = other is not self if to is None else to in (other.index, other.address)
            if hears and wanted:
                arrival = self.env.event()
                arrival._ok, arrival._value = True, (topic, copy.deepcopy(value))
                arrival.callbacks.append(other.arrive)
                # Before all else at its time, and in the order of the senders.
                self.env.schedule(arrival, self.number - 1000, delay or self.group["lookahead"])

    @property
    def address(self):
        return self.name, self.index

    def arrive(self, arrival):
        topic, value = arrival.value
        self.last[topic] = value
        self.getters[topic] = waiting = [get for get in self.getters[topic] if get.callbacks]
        if waiting:
            waiting.pop(0).succeed(value)
        else:
            self.values[topic].append(value)

    def receive(self, topic):
        get = self.env.event()
        if self.values[topic]:
            return get.succeed(self.values[topic].popleft())
        self.getters[topic].append(get)
        return get

    def latest(self, topic):
        return self.last.get(topic)

    def observe(self, name, value):
        if self.env.now >= WARMUP:
            self.observed[f"{self.name}.{name}"].append(value)

    def at_end(self, function):
        self.finish = function


def alone(groups, seed):
    """Return the observations by name."""
    env, ports, observed = simpy.Environment(), [], defaultdict(list)
    for group in groups:
        for index in range(group["count"]):
            PlainPort(env, group, index, ports, observed)
    for port in ports:
        site(env, port, groups, seed, random.Random(), np.random.RandomState())
    while env.peek() < UNTIL:
        env.step()
    env._now = UNTIL
    for port in ports:
        port.finish()
    return observed
