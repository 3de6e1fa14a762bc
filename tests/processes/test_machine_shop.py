"""Machines break down, and their repairs preempt lesser repairs and the crew's other jobs."""

import pytest
import simpy
from processes.twins import MODES, Diary, Step, assert_same_steps, exponentials, in_mode, run

import pdes

MACHINES, CHORES, CREW, UNTIL = 6, 2, 2, 600.0
PART, LIFE, REPAIR, CHORE = 2.0, 12.0, 3.0, 4.0
MADE, BROKE, MENDED, PREEMPTED, CHORE_DONE, CHORE_PREEMPTED = range(6)


class Shop(pdes.LP):
    crew: pdes.Resource = pdes.Resource(CREW, preemptive=True)
    script: pdes.Table[float]  # A row for each process.
    used: pdes.Array[int] = pdes.Array(2 * MACHINES + CHORES)
    broken: pdes.Array[bool] = pdes.Array(MACHINES)

    def start(self, ctx):
        for number in range(MACHINES):
            ctx.spawn(Shop.wear, number, ctx.spawn(Shop.machine, number))
        for number in range(CHORES):
            ctx.spawn(Shop.chores, 2 * MACHINES + number)

    def draw(self, row, mean):
        self.used[row] += 1
        return mean * self.script[row, self.used[row]]

    def with_the_crew(self, ctx, who, work, priority, setback):
        while True:
            with self.crew.request(priority) as turn:
                yield turn
                began = ctx.now
                try:
                    yield ctx.timeout(work)
                    return
                except pdes.Interrupt as interrupt:
                    work -= ctx.now - began
                    if interrupt.cause == pdes.Interrupt.PREEMPTED:
                        ctx.record(Step(setback, who, work))

    @pdes.process
    def machine(self, ctx, number: int):
        while True:
            left = self.draw(number, PART)
            while left > 0:
                began = ctx.now
                try:
                    yield ctx.timeout(left)
                    left = 0.0
                except pdes.Interrupt as fault:
                    left -= ctx.now - began
                    self.broken[number] = True
                    ctx.record(Step(BROKE, number, left))
                    work = self.draw(number, REPAIR)
                    yield from self.with_the_crew(ctx, number, work, fault.cause, PREEMPTED)
                    self.broken[number] = False
                    ctx.record(Step(MENDED, number, 0.0))
            ctx.record(Step(MADE, number, 0.0))

    @pdes.process
    def wear(self, ctx, number: int, machine: pdes.Process):
        while True:
            yield ctx.timeout(self.draw(MACHINES + number, LIFE))
            if not self.broken[number]:
                ctx.interrupt(machine, 1 + number % 3)

    @pdes.process
    def chores(self, ctx, row: int):
        # Of two requests made together, SimPy would preempt the first and pdes the second.
        yield ctx.timeout(self.draw(row, 1.0))
        while True:
            yield from self.with_the_crew(ctx, row, self.draw(row, CHORE), 0, CHORE_PREEMPTED)
            ctx.record(Step(CHORE_DONE, row, 0.0))


def in_simpy(script):
    env = simpy.Environment()
    crew, diary, broken = simpy.PreemptiveResource(env, CREW), Diary(env), set()
    draws = [iter(row[1:]) for row in script]

    def with_the_crew(who, work, priority, setback):
        while True:
            with crew.request(priority=-priority) as turn:  # In SimPy the lower goes first.
                yield turn
                try:
                    yield env.timeout(work)
                    return
                except simpy.Interrupt as interrupt:
                    work -= env.now - interrupt.cause.usage_since
                    diary.record(0, setback, who, work)

    def machine(number):
        while True:
            left = PART * next(draws[number])
            while left > 0:
                began = env.now
                try:
                    yield env.timeout(left)
                    left = 0
                except simpy.Interrupt as fault:
                    left -= env.now - began
                    broken.add(number)
                    diary.record(0, BROKE, number, left)
                    work = REPAIR * next(draws[number])
                    yield from with_the_crew(number, work, fault.cause, PREEMPTED)
                    broken.remove(number)
                    diary.record(0, MENDED, number)
            diary.record(0, MADE, number)

    def wear(number, process):
        for life in draws[MACHINES + number]:
            yield env.timeout(LIFE * life)
            if number not in broken:
                process.interrupt(1 + number % 3)

    def chores(row):
        yield env.timeout(next(draws[row]))
        for work in draws[row]:
            yield from with_the_crew(row, CHORE * work, 0, CHORE_PREEMPTED)
            diary.record(0, CHORE_DONE, row)

    for number in range(MACHINES):
        env.process(wear(number, env.process(machine(number))))
    for number in range(CHORES):
        env.process(chores(2 * MACHINES + number))
    env.run(UNTIL)
    return diary


@pytest.mark.parametrize("mode", MODES)
def test_every_part_and_repair_goes_as_in_simpy(mode):
    for seed in range(3):
        script, model = exponentials(seed, 2 * MACHINES + CHORES, 600), pdes.Model(until=UNTIL)
        model.add("shop", in_mode(Shop, mode), init={"script": script})
        assert_same_steps(run(model, mode), in_simpy(script.tolist()), kinds=6)
