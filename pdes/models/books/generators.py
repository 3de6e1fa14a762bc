"""The books' random numbers, as parts that any LP can hold.

Both are Lehmer generators: the state is multiplied by a constant, modulo 2**31 - 1. A field's
`state` is set from the class's `start`. Being state, it rolls back like anything else.

Such a stream gives the same numbers whatever the run's seed. One left at state 0, which no Lehmer
generator reaches, draws from an ordinary `pdes.Stream`, and then the model can be replicated.
"""

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.models import parameter_checks

MODULUS = 2**31 - 1

_PARK_MULTIPLIER = 48271
_PARK_STREAMS = 256
_PARK_DRAWS_PER_STREAM = 8_367_782

_LAW_MULTIPLIER = 630_360_016
_LAW_STREAMS = 100
_LAW_DRAWS_PER_STREAM = 100_000
_LAW_FIRST_SEED = 1_973_272_912


class LeemisParkStream(pdes.Part):
    """One of the 256 streams of Leemis and Park's `rngs`. Each variate takes one draw."""

    state: int
    ordinary: pdes.Stream

    @staticmethod
    def start(seed: int, *, stream: int = 0) -> int:
        """Return the `state` of a stream after the book's `PlantSeeds`.

        Args:
            seed: What `PlantSeeds` is given. With 0, the draws come from the run's own seed.
            stream: The stream's number, from 0 to 255.
        """
        parameter_checks.within(0, MODULUS - 1, book_seed=seed)
        parameter_checks.within(0, _PARK_STREAMS - 1, stream=stream)
        return seed * pow(_PARK_MULTIPLIER, stream * _PARK_DRAWS_PER_STREAM, MODULUS) % MODULUS

    def random(self) -> float:
        """Draw uniformly from between 0 and 1."""
        if self.state == 0:
            return self.ordinary.random()
        self.state = self.state * _PARK_MULTIPLIER % MODULUS
        return self.state / MODULUS

    def exponential(self, mean: float) -> float:
        """Draw an exponential variate.

        Args:
            mean: Its mean, not its rate.
        """
        return -mean * pdes.portable.log(1.0 - self.random())

    def uniform(self, low: float, high: float) -> float:
        """Draw a real number uniformly.

        Args:
            low: The lower end.
            high: The upper end.
        """
        return low + (high - low) * self.random()

    def equilikely(self, low: int, high: int) -> int:
        """Draw a whole number uniformly.

        Args:
            low: The least value.
            high: The greatest value, which is included.
        """
        return low + int((high - low + 1) * self.random())

    def geometric(self, p: float) -> int:
        """Draw 0, 1, 2, ... with mean p / (1 - p).

        Args:
            p: The probability of going on to the next value, between 0 and 1.
        """
        return int(pdes.portable.log(1.0 - self.random()) / pdes.portable.log(p))


class LawStream(pdes.Part):
    """One of the 100 streams of Law's `lcgrand`. Each variate takes one draw."""

    state: int
    ordinary: pdes.Stream

    @staticmethod
    def start(stream: int) -> int:
        """Return the `state` with which the book's table starts a stream.

        Args:
            stream: The stream's number, from 1 to 100. With 0, the draws come from the run's own
                seed.
        """
        parameter_checks.within(0, _LAW_STREAMS, stream=stream)
        if stream == 0:
            return 0
        jump = pow(_LAW_MULTIPLIER, (stream - 1) * _LAW_DRAWS_PER_STREAM, MODULUS)
        return _LAW_FIRST_SEED * jump % MODULUS

    def random(self) -> float:
        """Draw uniformly from between 0 and 1."""
        if self.state == 0:
            return self.ordinary.random()
        self.state = self.state * _LAW_MULTIPLIER % MODULUS
        return ((self.state >> 7) | 1) / 16_777_216  # the 24 bits that a C float holds

    def exponential(self, mean: float) -> float:
        """Draw an exponential variate.

        Args:
            mean: Its mean, not its rate.
        """
        return -mean * pdes.portable.log(self.random())

    def uniform(self, low: float, high: float) -> float:
        """Draw a real number uniformly.

        Args:
            low: The lower end.
            high: The upper end.
        """
        return low + self.random() * (high - low)


@stored_as("warn_if_reseeded")
def warn_if_reseeded(result: pdes.Result, **choice: int) -> dict[str, float | None]:
    """A report that adds no metric: it warns if the book's fixed numbers override a run's seed."""
    for name, value in choice.items():
        if value != 0 and (result.seed != 0 or result.replication != 0):
            result.warn(
                f"With {name}={value} the model draws from the book's generator, so every seed and "
                f"replication gives the same figures. Set {name}=0 for independent ones."
            )
    return {}
