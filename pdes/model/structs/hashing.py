"""Hashes that are the same on every machine, compiled or interpreted."""

from hashlib import blake2b

from pdes.model.structs.memory import inline, shift_right, wrap

GOLDEN = wrap(0x9E3779B97F4A7C15)
FIRST_MULTIPLIER = wrap(0xBF58476D1CE4E5B9)
SECOND_MULTIPLIER = wrap(0x94D049BB133111EB)


@inline
def scramble(word: int) -> int:
    """Return SplitMix64's output for a state: one to one, and every bit moves every other."""
    word = wrap(word + GOLDEN)
    word = wrap((word ^ shift_right(word, 30)) * FIRST_MULTIPLIER)
    word = wrap((word ^ shift_right(word, 27)) * SECOND_MULTIPLIER)
    return word ^ shift_right(word, 31)


@inline
def fold(digest: int, word: int) -> int:
    """Add a word to a running digest. It is one to one in each argument."""
    product = wrap((digest ^ word) * FIRST_MULTIPLIER)
    return wrap((product ^ shift_right(product, 29)) + GOLDEN)


def text_hash(text: str) -> int:
    """Hash a name. Compiled code does it while compiling, so the name must be a constant."""
    return int.from_bytes(blake2b(text.encode(), digest_size=8).digest(), "little", signed=True)
