"""smpl's random numbers: fifteen streams of one Lehmer generator, and the variates drawn from them.

One stream is current and every variate uses it. The formulas are the book's, oddities included,
since a better formula would give other digits.
"""

import math
from typing import TYPE_CHECKING

from pdes.errors import RunError

if TYPE_CHECKING:
    from numpy.random import Generator

STREAMS = 15
_MODULUS = 2**31 - 1
_MULTIPLIER = 16807
_SCALE = 4.656612875e-10  # the book's literal, slightly below 1 / modulus
_FIRST_SEED = 1973272912
_DRAWS_BETWEEN_STREAMS = 100_000
_MAX_ERLANG_STAGES = 1_000_000
_NEAR_UNDERFLOW = 1e-280


class Variates:
    """The streams and variates of a simulation."""

    def __init__(self, rng: "Generator | None") -> None:
        # A period of 2**31 is too short to share among replications, so `rng` replaces the
        # book's generator instead of seeding it.
        self._generators = None if rng is None else rng.spawn(STREAMS)
        self._states = [
            _FIRST_SEED * pow(_MULTIPLIER, n * _DRAWS_BETWEEN_STREAMS, _MODULUS) % _MODULUS
            for n in range(STREAMS)
        ]
        self._stream = 1
        self._spare_normal = 0.0

    def stream(self, n: int) -> int:
        """Select a stream without rewinding it, and return the current stream.

        Args:
            n: The stream, from 1 to 15, or 0 only to ask.
        """
        if n != 0:
            self._stream = _checked_stream("stream", n)
        return self._stream

    def seed(self, z: int, n: int) -> int:
        """Set the state of a stream, and return it.

        Args:
            z: The new state, below 2**31 - 1, or 0 only to ask.
            n: The stream, from 1 to 15.
        """
        index = _checked_stream("seed", n) - 1
        if self._generators is not None:
            raise RunError(
                "seed: this simulation draws from rng, which gives each replication its own "
                "numbers. Remove the call of seed, or leave out rng."
            )
        if z > 0:
            if z >= _MODULUS or z != int(z):
                raise RunError(f"seed: a seed is a whole number below {_MODULUS}, not {z!r}.")
            self._states[index] = int(z)
        return self._states[index]

    def ranf(self) -> float:
        """Draw a number strictly between 0 and 1."""
        index = self._stream - 1
        if self._generators is not None:
            return self._generators[index].random() or self.ranf()
        state = self._states[index] = self._states[index] * _MULTIPLIER % _MODULUS
        return state * _SCALE

    def uniform(self, a: float, b: float) -> float:
        """Draw a real number uniformly.

        Args:
            a: The lower end.
            b: The upper end.
        """
        if not a <= b:
            raise RunError(f"uniform: the low end {a} is above the high end {b}.")
        return a + (b - a) * self.ranf()

    def random(self, i: int, n: int) -> int:
        """Draw a whole number uniformly.

        Args:
            i: The least value.
            n: The greatest value, which is included.
        """
        if not i <= n:
            raise RunError(f"random: the low end {i} is above the high end {n}.")
        return i + int((n - i + 1) * self.ranf())

    def expntl(self, x: float) -> float:
        """Draw from the exponential distribution.

        Args:
            x: The mean.
        """
        if not x >= 0:
            raise RunError(f"expntl: the mean must be 0 or more, not {x}.")
        return -x * math.log(self.ranf())

    def erlang(self, x: float, s: float) -> float:
        """Draw from an Erlang distribution.

        Args:
            x: The mean.
            s: The standard deviation, at most the mean.
        """
        if not 0 < s <= x:
            raise RunError(f"erlang: the deviation must be above 0 and at most {x}, not {s}.")
        ratio = x / s
        if ratio * ratio > _MAX_ERLANG_STAGES:
            raise RunError(
                f"erlang: a deviation of {s} takes more than {_MAX_ERLANG_STAGES:,} stages. "
                "Use normal, or a constant."
            )
        stages = int(int(ratio) * ratio)  # the book truncates the first factor too
        logarithm, product = 0.0, 1.0
        for _ in range(stages):
            product *= self.ranf()
            if product < _NEAR_UNDERFLOW:
                logarithm, product = logarithm + math.log(product), 1.0
        return -(x / stages) * (logarithm + math.log(product))

    def hyperx(self, x: float, s: float) -> float:
        """Draw from Morse's two-stage hyperexponential distribution.

        Args:
            x: The mean.
            s: The standard deviation, above the mean.
        """
        if not 0 < x < s:
            raise RunError(f"hyperx: the mean must be above 0 and below the deviation, not {x}.")
        variation = (s / x) ** 2
        p = (1 - math.sqrt((variation - 1) / (variation + 1))) / 2
        mean = x / (1 - p) if self.ranf() > p else x / p
        return -(mean / 2) * math.log(self.ranf())

    def normal(self, x: float, s: float) -> float:
        """Draw from the normal distribution, by the polar method: two values per draw.

        Args:
            x: The mean.
            s: The standard deviation.
        """
        if not s >= 0:
            raise RunError(f"normal: the deviation must be 0 or more, not {s}.")
        deviate, self._spare_normal = self._spare_normal, 0.0
        while deviate == 0.0:
            first, second = 2 * self.ranf() - 1, 2 * self.ranf() - 1
            square = first * first + second * second
            if square < 1:
                factor = math.sqrt(-2 * math.log(square) / square)
                deviate, self._spare_normal = first * factor, second * factor
        return x + s * deviate


def _checked_stream(call: str, n: int) -> int:
    if n not in range(1, STREAMS + 1):
        raise RunError(f"{call}: streams are numbered 1 to {STREAMS}, not {n!r}.")
    return int(n)
