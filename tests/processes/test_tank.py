"""A filling station: cars draw on a tank or give up, and a tanker comes when it is low."""

import numpy as np
import pytest
import simpy
from processes.twins import MODES, Diary, Step, assert_same_steps, exponentials, in_mode, run

import pdes

SIZE, LOW, LOAD, PUMPS, FLOW, DRIVE = 200.0, 70.0, 160.0, 3, 20.0, 7.0
FILLED, GAVE_UP, CALLED, UNLOADED, WAITED_FOR_ROOM = range(5)


class Station(pdes.LP):
    tank: pdes.Container = pdes.Container(SIZE, level=SIZE)
    pumps: pdes.Resource = pdes.Resource(PUMPS)
    low: pdes.Signal
    script: pdes.Table[float]  # For each car: the gap before it, its litres and its patience.

    def start(self, ctx):
        ctx.spawn(Station.road)
        ctx.spawn(Station.tanker)

    @pdes.process
    def road(self, ctx):
        for car in range(len(self.script)):
            yield ctx.timeout(self.script[car, 0])
            ctx.spawn(Station.car, car, self.script[car, 1], self.script[car, 2])

    @pdes.process
    def car(self, ctx, car: int, litres: float, patience: float):
        with self.pumps.request() as pump:
            yield pump
            fuel = self.tank.get(litres)
            yield fuel | ctx.timeout(patience)
            if not fuel.triggered:
                ctx.record(Step(GAVE_UP, car, 0.0))
                return
            yield ctx.timeout(litres / FLOW + patience / 1000)
            ctx.record(Step(FILLED, car, self.tank.level))
            if self.tank.level < LOW:
                self.low.fire()

    @pdes.process
    def tanker(self, ctx):
        while True:
            yield self.low.wait()
            ctx.record(Step(CALLED, 0, 0.0))
            yield ctx.timeout(DRIVE)
            came = ctx.now
            yield self.tank.put(LOAD)
            ctx.record(Step(WAITED_FOR_ROOM if ctx.now > came else UNLOADED, 0, ctx.now - came))


def in_simpy(script):
    env = simpy.Environment()
    tank, pumps = simpy.Container(env, SIZE, init=SIZE), simpy.Resource(env, PUMPS)
    diary, low = Diary(env), [env.event()]

    def car(number, litres, patience):
        with pumps.request() as pump:
            yield pump
            fuel = tank.get(litres)
            if fuel not in (yield fuel | env.timeout(patience)):
                fuel.cancel()
                tank._trigger_get(None)  # SimPy would leave those behind until the next change.
                diary.record(0, GAVE_UP, number)
                return
            yield env.timeout(litres / FLOW + patience / 1000)
            diary.record(0, FILLED, number, tank.level)
            if tank.level < LOW:
                low.pop().succeed()
                low.append(env.event())

    def road():
        for number, (gap, litres, patience) in enumerate(script):
            yield env.timeout(gap)
            env.process(car(number, litres, patience))

    def tanker():
        while True:
            yield low[0]
            diary.record(0, CALLED, 0)
            yield env.timeout(DRIVE)
            came = env.now
            yield tank.put(LOAD)
            diary.record(0, WAITED_FOR_ROOM if env.now > came else UNLOADED, 0, env.now - came)

    env.process(road())
    env.process(tanker())
    env.run()
    return diary, tank.level


@pytest.mark.parametrize("mode", MODES)
def test_every_car_and_refill_goes_as_in_simpy(mode):
    script, model = exponentials(1, 2000, 3) * [2.5, 15.0, 3.0], pdes.Model()
    script[:, 1] = np.ceil(script[:, 1]).clip(1, 60)  # Whole litres, so that levels are exact.
    model.add("station", in_mode(Station, mode), init={"script": script})
    result, (diary, level) = run(model, mode), in_simpy(script.tolist())
    assert_same_steps(result, diary, kinds=5)
    sold = sum(script[car, 1] for _, _, what, car, _ in diary if what == FILLED)
    loads = sum(what in (UNLOADED, WAITED_FOR_ROOM) for _, _, what, _, _ in diary)
    assert SIZE + LOAD * loads - sold == level
    (warning,) = result.warnings
    assert "tanker, at" in warning
    assert "yield self.low.wait()" in warning
