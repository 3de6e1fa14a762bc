"""Drawing from a law that is data: each law that an LP uses is a row in a shared table."""

from enum import IntEnum
from typing import NamedTuple

import pdes

NO_LAW = -1


class Shape(IntEnum):
    """One for each family of `spec.laws`, by name."""

    EXPONENTIAL = 0
    CONSTANT = 1
    UNIFORM = 2
    TRIANGULAR = 3
    NORMAL = 4
    LOGNORMAL = 5
    ERLANG = 6
    GAMMA = 7
    WEIBULL = 8
    PARETO = 9
    BETA = 10
    HYPEREXPONENTIAL = 11
    COXIAN = 12
    INTEGERS = 13
    BERNOULLI = 14
    GEOMETRIC = 15
    POISSON = 16
    DISCRETE = 17
    EMPIRICAL = 18
    RECORDED = 19
    REPEATED = 20


class Recipe(NamedTuple):
    """A law's parameters in order, or where its values lie. Cumulative weights follow those."""

    shape: Shape
    a: float
    b: float
    c: float
    first: int
    length: int


class Laws(pdes.Part):
    recipes: pdes.Table[Recipe]
    values: pdes.Table[float]
    used: pdes.Array[int]  # how far each recording has been played

    def draw(self, law: int, stream: pdes.Stream) -> float:
        recipe = self.recipes[law]
        if recipe.shape == Shape.EXPONENTIAL:
            return stream.exponential(recipe.a)
        if recipe.length > 0:
            return self.draw_listed(law, recipe, stream)
        return draw_parametric(recipe, stream)

    def draw_listed(self, law: int, recipe: Recipe, stream: pdes.Stream) -> float:
        first, length = recipe.first, recipe.length
        if recipe.shape == Shape.DISCRETE:
            chance, low, high = stream.random(), first, first + length - 1
            while low < high:
                middle = (low + high) // 2
                if chance < self.values[middle + length]:
                    high = middle
                else:
                    low = middle + 1
            return self.values[low]
        if recipe.shape == Shape.EMPIRICAL:
            position = stream.random() * (length - 1)
            index = int(position)
            below, above = (
                self.values[first + index],
                self.values[first + min(index + 1, length - 1)],
            )
            return below + (position - index) * (above - below)
        used = self.used[law]
        if used == length and recipe.shape == Shape.RECORDED:
            raise ValueError(
                f"all {length} recorded values are used up. Give more, or write them as "
                'a table with order = "repeat".'
            )
        self.used[law] = used + 1
        return self.values[first + used % length]


def draw_parametric(recipe: Recipe, stream: pdes.Stream) -> float:
    shape, a, b, c = recipe.shape, recipe.a, recipe.b, recipe.c
    if shape == Shape.CONSTANT:
        return a
    if shape == Shape.UNIFORM:
        return stream.uniform(a, b)
    if shape == Shape.TRIANGULAR:
        return stream.triangular(a, b, c)
    if shape == Shape.NORMAL:
        value = -1.0
        while value < 0.0:
            value = stream.normal(a, b)
        return value
    if shape == Shape.LOGNORMAL:
        return stream.lognormal(a, b)
    if shape == Shape.ERLANG:
        return stream.erlang(int(a), b)
    if shape == Shape.GAMMA:
        return stream.gamma(a, b)
    if shape == Shape.WEIBULL:
        return stream.weibull(a, b)
    if shape == Shape.PARETO:
        return stream.pareto(a, b)
    if shape == Shape.BETA:
        return stream.beta(a, b)
    if shape == Shape.HYPEREXPONENTIAL:
        return stream.hyperexponential(a, b, c)
    if shape == Shape.COXIAN:
        value = stream.exponential(b)
        return value if stream.random() < a else value + stream.exponential(c)
    if shape == Shape.INTEGERS:
        return float(stream.integers(int(a), int(b)))
    if shape == Shape.BERNOULLI:
        return 1.0 if stream.bernoulli(a) else 0.0
    if shape == Shape.GEOMETRIC:
        return float(stream.geometric(a))
    return float(stream.poisson(a))
