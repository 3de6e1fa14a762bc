"""A tree of sites. A shipment moves to the supplier, waits for goods and a dock, and moves back."""

import numpy as np
import pytest
import simpy
from generated import on_ranks
from processes.twins import MODES, Diary, Step, assert_same_steps, in_mode, run

import pdes

FACTORIES, FAN_OUT, BATCH, LEAST_TRIP, UNTIL = 5, 4, 4.0, 0.5, 12.0
SOLD, SOLD_LATE, LOADED, LOADED_LATE, RECEIVED = range(5)


class Site(pdes.LP):
    supplier: int
    trip: float
    gap: float
    loading: float
    owed: float  # Taken from the stock, and not yet ordered again.
    stock: pdes.Container
    dock: pdes.Resource

    def start(self, ctx):
        ctx.schedule(self.gap, Site.customer)

    def take(self, ctx, amount):
        self.owed += amount
        if self.owed >= BATCH and ctx.id >= FACTORIES:
            ctx.spawn(Site.shipment, self.owed)
            self.owed = 0.0
        yield self.stock.get(amount)

    @pdes.process
    def customer(self, ctx):
        ctx.schedule(self.gap, Site.customer)
        came = ctx.now
        yield from self.take(ctx, 2.0)
        ctx.record(Step(SOLD_LATE if ctx.now > came else SOLD, 0, came))

    @pdes.process
    def shipment(self, ctx, amount: float):
        home, trip, loading = ctx.id, self.trip, self.loading
        yield ctx.move(self.supplier, trip)
        came = ctx.now
        yield from self.take(ctx, amount)
        with self.dock.request() as turn:
            yield turn
            late = ctx.now > came
            yield ctx.timeout(loading)
        ctx.record(Step(LOADED_LATE if late else LOADED, home, amount))
        yield ctx.move(home, trip)
        yield self.stock.put(amount)
        ctx.record(Step(RECEIVED, 0, amount))


def sites_of(count):
    ids, rng = np.arange(count), np.random.default_rng(1)
    has_clients = FACTORIES + FAN_OUT * ids < count
    return {
        "supplier": np.maximum(ids - FACTORIES, 0) // FAN_OUT,
        "trip": rng.uniform(LEAST_TRIP, 1.5, count),
        "gap": rng.uniform(1.5, 6.0, count),
        "loading": rng.uniform(0.1, 0.4, count),
        "stock.level": np.where(ids < FACTORIES, 1e9, np.where(has_clients, 16.0, 4.0)),
    }


def build(cls, sites):
    model = pdes.Model(until=UNTIL)
    clients = model.add("site", cls, count=len(sites["gap"]), init=sites).ids[FACTORIES:]
    model.connect(clients, sites["supplier"][clients], lookahead=LEAST_TRIP)
    model.connect(sites["supplier"][clients], clients, lookahead=LEAST_TRIP)
    return model


def in_simpy(sites):
    env = simpy.Environment()
    supplier, trip, gap, loading, levels = (column.tolist() for column in sites.values())
    stocks = [simpy.Container(env, init=level) for level in levels]
    diary, docks, owed = Diary(env), [simpy.Resource(env) for _ in levels], [0.0] * len(levels)

    def take(site, amount):
        owed[site] += amount
        if owed[site] >= BATCH and site >= FACTORIES:
            env.process(shipment(site, owed[site]))
            owed[site] = 0.0
        return stocks[site].get(amount)

    def customer(site):
        yield env.timeout(gap[site])
        env.process(customer(site))
        came = env.now
        yield take(site, 2.0)
        diary.record(site, SOLD_LATE if env.now > came else SOLD, 0, came)

    def shipment(home, amount):
        yield env.timeout(trip[home])
        came = env.now
        yield take(supplier[home], amount)
        with docks[supplier[home]].request() as turn:
            yield turn
            late = env.now > came
            yield env.timeout(loading[home])
        diary.record(supplier[home], LOADED_LATE if late else LOADED, home, amount)
        yield env.timeout(trip[home])
        yield stocks[home].put(amount)
        diary.record(home, RECEIVED, 0, amount)

    for site in range(len(levels)):
        env.process(customer(site))
    env.run(UNTIL)
    return diary


def outcome(result):
    return result.digest, result.metrics, result.records(Step).to_numpy().tolist()


@pytest.mark.parametrize("mode", MODES)
def test_every_shipment_goes_as_in_simpy_and_rolls_back(mode):
    sites = sites_of(150)
    model = build(in_mode(Site, mode), sites)
    result = run(model, mode)
    assert_same_steps(result, in_simpy(sites), kinds=5)
    options = {"sync": "time-warp", "partition": "round-robin", "compile": mode != "interpreted"}
    parallel = on_ranks(model, 0, 3, **options)
    assert outcome(parallel) == outcome(result)
    assert parallel.engine["rollbacks"] > 0


@pytest.mark.slow
@pytest.mark.timeout(280)
def test_twenty_thousand_sites_on_real_ranks_go_as_in_simpy():
    sites = sites_of(20_000)
    model = build(Site, sites)
    result = pdes.run(model, ranks=2, sync="time-warp", partition="round-robin")
    assert_same_steps(result, in_simpy(sites), kinds=5)
    assert outcome(result) == outcome(pdes.run(model))
