"""The generators of `random` and NumPy, which know nothing of a run's seed or replication."""

import copy
import random
from typing import Any

import numpy as np

LibraryGenerator = random.Random | np.random.RandomState | np.random.BitGenerator


def as_generator(value: object) -> LibraryGenerator | None:
    """Return what holds the state, if a value is a generator that has one."""
    if issubclass(type(value), np.random.Generator):
        return value.bit_generator  # type: ignore[attr-defined, no-any-return]
    if issubclass(type(value), LibraryGenerator) and not isinstance(value, random.SystemRandom):
        return value  # type: ignore[return-value]
    return None


def global_generators() -> tuple[LibraryGenerator, ...]:
    """Return those behind the functions of `random` and `numpy.random`."""
    numpy = np.random.mtrand._rand
    return random._inst, numpy._bit_generator, numpy


def get_state(generator: LibraryGenerator) -> Any:
    return (
        generator.getstate() if isinstance(generator, random.Random) else generator.__getstate__()
    )


def set_state(generator: LibraryGenerator, state: Any) -> None:
    if isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.__setstate__(state)  # type: ignore[union-attr]


def reseed(generator: LibraryGenerator, entropy: np.random.SeedSequence) -> None:
    """Start a generator afresh in place, so that all that refers to it draws the new numbers."""
    if isinstance(generator, random.Random):
        generator.seed(entropy.generate_state(4).tobytes())
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(
            np.random.RandomState(type(generator._bit_generator)(entropy)).get_state(False)
        )
    else:
        set_state(generator, get_state(type(generator)(entropy)))


def copy_for_replication(value: Any, seed: int, replication: int) -> Any:
    """Copy an initial value. After replication 0, the generators in it give other numbers."""
    copies: dict[int, Any] = {}
    value = copy.deepcopy(value, copies)
    for each in copies.values() if replication else ():
        if (generator := as_generator(each)) is not None:
            # Its own numbers join in, so generators that differed still do, and equal ones agree.
            if isinstance(generator, random.Random):
                own = generator.getrandbits(128)
            else:
                bits: Any = getattr(generator, "_bit_generator", generator)
                own = int.from_bytes(bits.random_raw(4).tobytes())
            reseed(generator, np.random.SeedSequence([own, seed], spawn_key=[replication]))
    return value
