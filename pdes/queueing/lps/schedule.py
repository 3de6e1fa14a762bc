"""A value that changes at set times and may repeat: arrival rates, or servers on duty."""

import math
from typing import NamedTuple

import pdes


class Step(NamedTuple):
    begins: float
    level: float


class Timetable(pdes.Part):
    steps: pdes.Table[Step]
    period: float  # 0 if the last step lasts for ever
    area: float  # under one period
    index: int
    cycle: float

    def level(self) -> float:
        return self.steps[self.index].level

    def ends(self) -> float:
        if self.index + 1 < len(self.steps):
            return self.cycle * self.period + self.steps[self.index + 1].begins
        return (self.cycle + 1.0) * self.period if self.period > 0.0 else math.inf

    def advance(self) -> None:
        self.index += 1
        if self.index == len(self.steps):
            self.index = 0
            self.cycle += 1.0

    def seek(self, time: float) -> None:
        if self.period > 0.0:
            self.cycle = time // self.period
        while self.ends() <= time:
            self.advance()

    def time_to_gather(self, time: float, amount: float) -> float:
        """Return when the area under the level, from `time` on, reaches `amount`.

        For an exponential amount that is the next arrival of a Poisson process with this rate.
        Unlike drawing a gap at the present rate, it is exact across a change of rate.
        """
        if self.period > 0.0:
            if self.area == 0.0:
                return math.inf
            cycles = amount // self.area
            self.cycle += cycles
            time += cycles * self.period
            amount -= cycles * self.area
        while True:
            level, ends = self.level(), self.ends()
            if level > 0.0:
                reached = time + max(amount, 0.0) / level
                if reached < ends:
                    return reached
                amount -= level * (ends - time)
            if ends == math.inf:
                return math.inf
            time = max(time, ends)
            self.advance()
