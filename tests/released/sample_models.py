"""The models behind the stored samples, written as a user of the first release would write them.

Do not edit them: the samples hold their fingerprints. Add new ones instead. Random times are
continuous, so that no result depends on the order of a tie.
"""

import math
from enum import Enum
from typing import NamedTuple

import pdes
from pdes.queueing import Network


def exponential(mean):
    return f"exponential(mean={mean})"


def general_stations():
    """Overloaded, so that at any time some job is in each state that a station knows."""
    network = Network(until=60, warmup=5, quantiles=[0.9], records=True)
    network.job_class("gold", priority=1).job_class("tin")
    mix = {"gold": 0.3, "tin": 0.7}
    network.source("door", rate=6, job_class=mix, to={"ticket": 0.5, "desk": 0.2, "slices": 0.3})
    network.resource("ticket", units=9, patience=exponential(6), to="triage")
    network.station(
        "triage",
        servers=3,
        service=exponential(1),
        discipline="priority",
        preemption="resume",
        patience="uniform(low=3, high=9)",
        classes={"gold": {"service": "erlang(k=2, mean=1.5)"}},
        to="machine",
    )
    network.station(
        "machine",
        servers=2,
        capacity=3,
        when_full="block",
        service="lognormal(mean=0.8, sd=0.5)",
        uptime=exponential(4),
        repair=exponential(3),
        release="ticket",
        to={"desk:tin": 0.3, "exit": 0.7},
    )
    network.station(
        "desk",
        servers={"ann": {"speed": 1.3}, "bo": {}, "cy": {"service": exponential(2)}},
        selection="longest-idle",
        service="gamma(shape=2, scale=0.9)",
        shifts=[[0, 3], [7.3, 1], [13.1, 2]],
        period=17.7,
        on_shift_end="restart",
        baulk=[0, 0, 0, 0.1, 0.2, 0.5],
    )
    network.station(
        "slices",
        service=exponential(0.6),
        discipline="round-robin",
        quantum=0.271,
        to=["short", "any"],
        routing="shortest-queue",
    )
    network.station("short", service=exponential(1.5), discipline="srpt")
    network.station("any", service=exponential(1.5), discipline="random")
    return network.build()


def fcfs():
    network = Network(until=60, warmup=5)
    network.source("door", interarrival=exponential(0.5), to="first")
    network.station("first", service=exponential(1), servers=2, to="second", transit=0.25)
    network.station("second", service="weibull(shape=2, scale=0.6)", capacity=4)
    return network.build()


def processor_sharing():
    network = Network(until=60, warmup=5)
    network.station(
        "cpu",
        arrival_rate=2,
        service="hyperexponential(p=0.2, mean1=3, mean2=0.4)",
        servers=2,
        discipline="ps",
        to={"cpu": 0.2, "exit": 0.8},
    )
    return network.build()


def fork_and_join():
    network = Network(until=60, warmup=5)
    network.source("door", rate=1, to="split")
    network.fork("split", to=["quick", "slow"], join="merge")
    network.station("quick", service=exponential(0.4), to="merge")
    network.station("slow", service=exponential(1.2), to="merge")
    network.join("merge", to="exit")
    return network.build()


def sources():
    network = Network(until=60, warmup=5)
    network.source("log", times=[n + math.sqrt(n) % 1 for n in range(2, 58)], to="desk")
    gaps = {"values": [0.731, 2.113, 1.377], "order": "repeat"}
    network.source("gaps", interarrival=gaps, limit=30, to="desk")
    network.source("tide", rate=[[0, 2], [4, 0], [7, 0.5]], period=11, to="desk")
    network.station("desk", service=exponential(0.8), servers=2)
    return network.build()


def closed_network():
    network = Network(until=60, warmup=5)
    network.station("think", servers=math.inf, service=exponential(3), jobs=8, to="cpu")
    network.station("cpu", service=exponential(0.3), to={"disk": 0.6, "think": 0.4})
    network.station("disk", service=exponential(0.7), count=2, to="cpu")
    return network.build()


class Parcel:
    def __init__(self, label, weight):
        self.label, self.weight = label, weight


class Depot(pdes.LP, compiled=False):
    parcels: pdes.PriorityQueue[Parcel]
    labels: pdes.Queue[str]
    seen: pdes.Map[str, int]
    van: pdes.Timer
    alarms: list
    weight: pdes.Tally
    late: pdes.Counter

    def start(self, ctx):
        self.van = ctx.schedule(2.0, Depot.leave)
        ctx.schedule(0.1, Depot.receive, Parcel("first", 1.0))

    @pdes.event
    def receive(self, ctx, parcel):
        self.parcels.push(ctx.random.integers(0, 3), parcel)
        self.labels.append(parcel.label)
        self.seen[parcel.label] = self.seen.get(parcel.label, 0) + 1
        self.alarms.append(ctx.schedule(ctx.random.uniform(2, 9), Depot.complain))
        self.van = ctx.reschedule(self.van, 0.9 * (ctx.due(self.van) - ctx.now))
        following = Parcel(f"to {ctx.random.integers(0, 5)}", ctx.random.exponential(2.0))
        ctx.send(1 - ctx.id, 0.1 + ctx.random.exponential(0.5), Depot.receive, following)

    @pdes.event
    def leave(self, ctx):
        if self.parcels:
            self.weight.add(self.parcels.pop().weight + self.seen[self.labels.popleft()])
            ctx.cancel(self.alarms.pop())
        self.van = ctx.schedule(ctx.random.exponential(1.0), Depot.leave)

    @pdes.event
    def complain(self, ctx):
        self.late.add()


def plain_python():
    model = pdes.Model(until=60, warmup=5)
    model.add("depot", Depot, count=2)
    model.connect([0, 1], [1, 0], lookahead=0.1)
    return model


class Colour(Enum):
    RED = 0
    GREEN = 1


class Order(NamedTuple):
    placed: float
    size: int = 1
    colour: Colour = Colour.RED


class Bay(pdes.Part):
    line: pdes.Queue[Order]
    load: pdes.Level


class Shop(pdes.LP):
    next: int
    open: bool = True
    last: Order
    alarm: pdes.Timer
    prices: pdes.Table[float]
    stock: pdes.Array[int]
    bays: pdes.Array[Bay] = pdes.Array(2, labels=["north", "south"])
    urgent: pdes.PriorityQueue[Order]
    sold: pdes.Map[int, float]
    demand: pdes.Stream
    age: pdes.Tally = pdes.Tally(quantiles=[0.5])
    alarms: pdes.Counter

    def start(self, ctx: pdes.Context) -> None:
        ctx.schedule(self.demand.exponential(1.0), Shop.order, Order(0.0))

    @pdes.event
    def order(self, ctx: pdes.Context, order: Order) -> None:
        bay = self.bays[order.colour.value]
        bay.line.append(order)
        bay.load.add(order.size)
        self.urgent.push(ctx.random.random(), order)
        self.stock[order.size] += 1
        self.sold[order.size] = self.sold.get(order.size, 0.0) + self.prices[order.size]
        ctx.cancel(self.alarm)
        self.alarm = ctx.schedule(1.5, Shop.ring)
        colour = Colour.GREEN if self.demand.bernoulli(0.5) else Colour.RED
        self.last = Order(ctx.now, self.demand.integers(0, 3), colour)
        ctx.send(self.next, 0.1 + self.demand.exponential(0.7), Shop.order, self.last)

    @pdes.event(every=1.3)
    def ship(self, ctx: pdes.Context) -> None:
        bay = self.bays[ctx.random.integers(0, 2)]
        if bay.line:
            bay.load.add(-bay.line.popleft().size)
            order = self.urgent.pop()
            self.age.add(ctx.now - order.placed + self.sold[order.size] / self.stock[order.size])

    @pdes.event
    def ring(self, ctx: pdes.Context) -> None:
        self.alarms.add()


def every_container():
    model = pdes.Model(until=60, warmup=5)
    init = {"next": [1, 2, 0], "prices": [1.5, 2.5, 4.0], "stock": [[1, 2, 3]] * 3}
    shops = model.add("shop", Shop, count=3, init=init)
    model.connect(shops, [1, 2, 0], lookahead=0.1)
    return model


class Beat(NamedTuple):
    number: int
    gap: float


class Diarist(pdes.LP):
    mean: float
    gaps: pdes.Tally

    def start(self, ctx: pdes.Context) -> None:
        ctx.schedule(0.5, Diarist.beat, 0)

    @pdes.event
    def beat(self, ctx: pdes.Context, number: int) -> None:
        gap = ctx.random.exponential(self.mean)
        self.gaps.add(gap)
        ctx.record(Beat(number, gap))
        ctx.log(f"beat {number}")
        ctx.schedule(gap, Diarist.beat, number + 1)


def beats_per_hour(result):
    return {"per_hour": 60 / result.metrics["diarist.gaps"]}


def records_and_log(mean: float = 6.0) -> pdes.Model:
    model = pdes.Model(until=60, report=beats_per_hour)
    model.add("diarist", Diarist, count=2, init={"mean": mean})
    return model


def two_stations(service: float = 0.5) -> pdes.Model:
    network = Network(until=40, warmup=5)
    network.source("door", rate=1, to="first")
    network.station("first", service=exponential(service), to="second")
    network.station("second", service=exponential(0.6), patience=exponential(2))
    return network.build()


def dice(rng, sides=6):
    return {"total": float(rng.integers(1, sides + 1, 10).sum())}
