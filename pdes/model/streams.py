"""Random streams and variates.

The generator is Doty-Humphrey's SFC64, which passes PractRand and BigCrush and is also in NumPy.
Its state holds a counter, so streams from different seeds cannot meet within 2**64 draws. A stream
is LP state: it rolls back with the rest. No variate uses the C library, so a seed gives the same
numbers on every machine.
"""

import math
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from pdes.model.maths import exp, log, power
from pdes.model.structs.hashing import fold, scramble, text_hash
from pdes.model.structs.memory import Part, cold, high_product, inline, linked, native, shift_right

MAX_POISSON_MEAN = 1e12
_SEEDING_ROUNDS = 18
_SIGN = -(2**63)
_WIDEST_RANGE = 2**61
_LARGEST_COUNT = 1e18

# Marsaglia and Tsang, "The ziggurat method for generating random variables", 2000.
_LAYERS = 256
_TAIL = 7.69711747013104972
_LAYER_AREA = 0.0039496598225815571993


def _ziggurat() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    edges = [_LAYER_AREA / exp(-_TAIL), _TAIL]
    while len(edges) < _LAYERS:
        edges.append(-log(exp(-edges[-1]) + _LAYER_AREA / edges[-1]))
    edges.append(0.0)
    return np.array(edges), np.array([exp(-edge) for edge in edges])


_EDGES, _HEIGHTS = _ziggurat()


T = TypeVar("T", covariant=True)


class Items(Protocol[T]):
    """A tuple, list, Array, Queue, Table or, in plain Python, any sequence."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> T: ...


class Numbers(Items[float], Protocol):
    """Items that the compiler makes floats of."""


@inline
def _unit(word: int) -> float:
    """Map a word's upper 52 bits into (0, 1)."""
    return (shift_right(word, 12) + 0.5) * 2.220446049250313e-16


def _log_factorial(n: float) -> float:
    shifted, product = n, 1.0
    while shifted < 16.0:
        shifted += 1.0
        product *= shifted
    square = shifted * shifted
    stirling = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / 1680 / square) / square) / square) / shifted
    return (shifted + 0.5) * log(shifted) - shifted + 0.9189385332046728 + stirling - log(product)


class Stream(Part):
    """A stream of random numbers. `ctx.random` is one, and each field of this type is another.

    A stream depends on the seed, the replication, the LP's id and the field's name, and on nothing
    else, so drawing more from one leaves the others as they were.
    """

    _a: int
    _b: int
    _c: int
    _counter: int

    def seed(self, purpose: str, index: int = 0) -> None:
        """Start a stream that lies in an Array. Streams in fields start by themselves.

        Args:
            purpose: Any text that tells this stream from the LP's others, as a field's name would.
            index: A number that tells apart the streams of one purpose.
        """
        self._seed(fold(text_hash(purpose), index))

    @native
    def _seed(self, purpose: int) -> None:
        ctx = self._context
        self._start(ctx._seed, ctx._replication, ctx.id, purpose)

    def _start(self, seed: int, replication: int, lp: int, purpose: int) -> None:
        self._a = scramble(seed)
        self._b = scramble(replication << 32 | lp)
        self._c = scramble(purpose)
        self._counter = 1
        for _ in range(_SEEDING_ROUNDS):
            self._word()

    @native
    @inline
    def _word(self) -> int:
        a, b, c, counter = self._a, self._b, self._c, self._counter
        if counter == 0:
            raise ValueError('a Stream in an Array needs stream.seed("purpose", index) first')
        word = a + b + counter
        self._counter = counter + 1
        self._a = b ^ shift_right(b, 11)
        self._b = c + (c << 3)
        self._c = (c << 24 | shift_right(c, 40)) + word
        return word

    @native
    @inline
    def random(self) -> float:
        """Draw uniformly from between 0 and 1, both excluded."""
        return _unit(self._word())

    @native
    def uniform(self, low: float, high: float) -> float:
        """Draw a real number uniformly.

        Args:
            low: The lower end.
            high: The upper end.
        """
        if not low <= high:
            raise ValueError(f"uniform needs low <= high, not {low} and {high}")
        return low + (high - low) * self.random()

    @native
    def integers(self, low: int, high: int) -> int:
        """Draw a whole number uniformly, with no bias.

        Args:
            low: The least value.
            high: One more than the greatest value.
        """
        count = high - low
        if low >= high or not 0 < count <= _WIDEST_RANGE:
            raise ValueError(f"integers needs low < high within 2**61, not {low} and {high}")
        # Lemire, "Fast random integer generation in an interval", 2019.
        word = self._word()
        if (word * count) ^ _SIGN < count ^ _SIGN:
            surplus = (2**62 % count) * 4 % count
            while (word * count) ^ _SIGN < surplus ^ _SIGN:
                word = self._word()
        return low + high_product(word, count)

    @inline
    def _standard_exponential(self) -> float:
        word = self._word()
        layer = word & (_LAYERS - 1)
        x = _unit(word) * _EDGES[layer]
        return x if x < _EDGES[layer + 1] else self._beyond_layer(layer, x)

    @cold
    def _beyond_layer(self, layer: int, x: float) -> float:
        while x >= _EDGES[layer + 1]:
            if layer == 0:
                return _TAIL - log(self.random())
            low, high = _HEIGHTS[layer], _HEIGHTS[layer + 1]
            if low + (high - low) * self.random() < exp(-x):
                break
            word = self._word()
            layer = word & (_LAYERS - 1)
            x = _unit(word) * _EDGES[layer]
        return x

    @native
    @inline
    def exponential(self, mean: float) -> float:
        """Draw an exponential variate.

        Args:
            mean: Its mean, not its rate.
        """
        if not mean >= 0.0:
            raise ValueError(f"exponential needs a mean of 0 or more, not {mean}")
        return mean * self._standard_exponential()

    def _standard_normal(self) -> float:
        while True:
            x, y = 2.0 * self.random() - 1.0, 2.0 * self.random() - 1.0
            square = x * x + y * y
            if square < 1.0:
                return x * math.sqrt(-2.0 * log(square) / square)

    @linked
    def normal(self, mean: float, sd: float) -> float:
        """Draw a normal variate, which may be negative.

        Args:
            mean: Its mean.
            sd: Its standard deviation.
        """
        if not sd >= 0.0:
            raise ValueError(f"normal needs an sd of 0 or more, not {sd}")
        return mean + sd * self._standard_normal()

    @linked
    def lognormal(self, mean: float, sd: float) -> float:
        """Draw a lognormal variate.

        Args:
            mean: The mean of the variate itself, not of its logarithm.
            sd: The standard deviation of the variate itself.
        """
        if not (mean > 0.0 and sd >= 0.0):
            raise ValueError(f"lognormal needs mean > 0 and sd >= 0, not {mean} and {sd}")
        variance = log(1.0 + sd * sd / (mean * mean))
        return mean * exp(math.sqrt(variance) * self._standard_normal() - 0.5 * variance)

    def _gamma_from_one(self, shape: float) -> float:
        """Marsaglia and Tsang, "A simple method for generating gamma variables", 2000."""
        d = shape - 1 / 3
        c = 1.0 / math.sqrt(9.0 * d)
        while True:
            x = self._standard_normal()
            root = 1.0 + c * x
            if root > 0.0:
                v, u = root * root * root, self.random()
                if u < 1.0 - 0.0331 * x * x * x * x or log(u) < 0.5 * x * x + d * (1 - v + log(v)):
                    return d * v

    def _log_gamma(self, shape: float) -> float:
        return log(self._gamma_from_one(shape + 1.0)) - self._standard_exponential() / shape

    @linked
    def gamma(self, shape: float, scale: float) -> float:
        """Draw a gamma variate of mean `shape * scale`.

        Args:
            shape: Above 0. At 1 the variate is exponential, and larger shapes vary less.
            scale: What the variate is multiplied by.
        """
        if not (0.0 < shape < math.inf and scale >= 0.0):
            raise ValueError(f"gamma needs shape > 0 and scale >= 0, not {shape} and {scale}")
        return scale * (self._gamma_from_one(shape) if shape >= 1 else exp(self._log_gamma(shape)))

    @linked
    def erlang(self, k: int, mean: float) -> float:
        """Draw the sum of some exponential stages.

        Args:
            k: The number of stages.
            mean: The mean of the whole sum.
        """
        if not (k >= 1 and mean >= 0.0):
            raise ValueError(f"erlang needs k >= 1 and mean >= 0, not {k} and {mean}")
        return mean / k * self._gamma_from_one(k)

    @linked
    def weibull(self, shape: float, scale: float) -> float:
        """Draw a Weibull variate.

        Args:
            shape: Above 0. The failure rate falls with age below 1, and rises above 1.
            scale: The value below which 63.2% of the draws lie.
        """
        if not (shape > 0.0 and scale >= 0.0):
            raise ValueError(f"weibull needs shape > 0 and scale >= 0, not {shape} and {scale}")
        return scale * power(self._standard_exponential(), 1.0 / shape)

    @linked
    def triangular(self, low: float, mode: float, high: float) -> float:
        """Draw a triangular variate.

        Args:
            low: The least value.
            mode: The likeliest value.
            high: The greatest value.
        """
        if not low <= mode <= high:
            raise ValueError(f"triangular needs low <= mode <= high, not {low}, {mode}, {high}")
        u, width = self.random(), high - low
        if u * width < mode - low:
            return low + math.sqrt(u * width * (mode - low))
        return high - math.sqrt((1.0 - u) * width * (high - mode))

    @linked
    def beta(self, a: float, b: float) -> float:
        """Draw a beta variate, between 0 and 1, of mean `a / (a + b)`.

        Args:
            a: The first shape, above 0.
            b: The second shape, above 0.
        """
        if not (0.0 < a < math.inf and 0.0 < b < math.inf):
            raise ValueError(f"beta needs a > 0 and b > 0, not {a} and {b}")
        # In logarithms, since both gamma variates underflow when the shapes are small.
        return 1.0 / (1.0 + exp(self._log_gamma(b) - self._log_gamma(a)))

    @linked
    def pareto(self, shape: float, scale: float) -> float:
        """Draw a Pareto variate.

        Args:
            shape: The tail's exponent. The mean is finite above 1, and the variance above 2.
            scale: The least value.
        """
        if not (shape > 0.0 and scale > 0.0):
            raise ValueError(f"pareto needs shape > 0 and scale > 0, not {shape} and {scale}")
        return scale * exp(self._standard_exponential() / shape)

    @native
    def hyperexponential(self, p: float, mean1: float, mean2: float) -> float:
        """Draw an exponential variate of one of two means.

        Args:
            p: The probability of the first.
            mean1: The first mean.
            mean2: The second mean.
        """
        if not (mean1 >= 0.0 and mean2 >= 0.0):
            raise ValueError(f"hyperexponential needs means of 0 or more, not {mean1} and {mean2}")
        return self.exponential(mean1 if self.bernoulli(p) else mean2)

    @native
    def bernoulli(self, p: float) -> bool:
        """Draw True or False.

        Args:
            p: The probability of True.
        """
        if not 0.0 <= p <= 1.0:
            raise ValueError(f"a probability lies between 0 and 1, and {p} does not")
        return self.random() < p

    @linked
    def geometric(self, p: float) -> int:
        """Count the trials up to and including the first success.

        Args:
            p: The probability of success in each trial.
        """
        if not 0.0 < p <= 1.0:
            raise ValueError(f"geometric needs 0 < p <= 1, not {p}")
        time = self._standard_exponential()
        if p == 1.0:
            return 1
        rate = -log(1.0 - p) if p > 1e-6 else p * (1.0 + 0.5 * p)
        return 1 + int(min(time / rate, _LARGEST_COUNT))

    @linked
    def poisson(self, mean: float) -> int:
        """Draw a Poisson count.

        Args:
            mean: Its mean, from 0 to 1e12.
        """
        if not 0.0 <= mean <= MAX_POISSON_MEAN:
            raise ValueError(f"poisson needs a mean from 0 to 1e12, not {mean}")
        if mean >= 10.0:
            return self._large_poisson(mean)
        count, time = 0, self._standard_exponential()
        while time < mean:
            count += 1
            time += self._standard_exponential()
        return count

    def _large_poisson(self, mean: float) -> int:
        """Hörmann, "The transformed rejection method for generating Poisson variables", 1993."""
        b = 0.931 + 2.53 * math.sqrt(mean)
        a = -0.059 + 0.02483 * b
        while True:
            u, v = self.random() - 0.5, self.random()
            edge = 0.5 - abs(u)
            position = (2.0 * a / edge + b) * u + mean + 0.43
            if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0):
                return int(position)
            if position >= 0.0 and (edge >= 0.013 or v <= edge):
                count = int(min(position, _LARGEST_COUNT))
                height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
                if log(height) <= count * log(mean) - mean - _log_factorial(count):
                    return count

    def choice(self, items: Items[T]) -> T:
        """Draw one of the items, each as likely as the others.

        Args:
            items: A tuple, list, `Array`, `Queue` or `Table` that is not empty.
        """
        if len(items) == 0:
            raise ValueError("choice needs at least one item")
        return items[self.integers(0, len(items))]

    def categorical(self, weights: Numbers) -> int:
        """Draw an index, with probability in proportion to its weight.

        Args:
            weights: A number for each index, 0 or more. They need not add up to 1.
        """
        total, last = 0.0, 0
        for index in range(len(weights)):
            weight = float(weights[index])
            if not 0.0 <= weight < math.inf:
                raise ValueError(f"categorical needs weights of 0 or more, not {weight}")
            total += weight
            last = index if weight > 0.0 else last
        if total == 0.0:
            raise ValueError("categorical needs at least one weight above 0")
        remaining = total * self.random()
        for index in range(last):
            remaining -= float(weights[index])
            if remaining < 0.0:
                return index
        return last

    def empirical(self, values: Numbers) -> float:
        """Draw from the distribution that joins sorted observations by straight lines.

        Args:
            values: The observations, from least to greatest.
        """
        if len(values) == 0:
            raise ValueError("empirical needs at least one value")
        position = self.random() * (len(values) - 1)
        index = int(position)
        low, high = float(values[index]), float(values[min(index + 1, len(values) - 1)])
        if not low <= high:
            raise ValueError(f"empirical needs sorted values, but {low} comes before {high}")
        return low + (position - index) * (high - low)
