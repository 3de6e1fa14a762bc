"""LP state in bulk: a matrix of words, and another for the items of each container in it.

The digest, the statistics and checkpoints all read state in this form, with no loop over LPs.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.kernel.native.kernel import Kernel
from pdes.kernel.struct_arrays import address
from pdes.model.containers import Buffer, Queue, Table
from pdes.model.initial import Words
from pdes.model.processes.pools import Unhashed
from pdes.model.streams import Stream
from pdes.model.structs import hashing
from pdes.model.structs.codec import codec, zero_of
from pdes.model.structs.memory import WORD
from pdes.model.structs.shapes import Opaque, Record, Scalar, Shape, StructShape
from pdes.model.structs.stored_names import is_added, stored_field
from pdes.model.timer import Timer

HEADER_FIELDS = ("_id", "_group", "_last_frame", "_last_time")
_SIZE_BITS = 2**32 - 1


class Leaf(NamedTuple):
    path: str
    shape: Shape
    word: int
    stored_path: str = ""  # Its name in checkpoints and in the seed of a stream.
    added: bool = False  # Whether an earlier release's checkpoints lack it.


@cache
def leaves(shape: Shape) -> tuple[Leaf, ...]:
    """Flatten a shape as far as its scalars, streams, tables and buffers."""
    inside: list[tuple[str, Shape, int]]
    if isinstance(shape, Record):
        offsets = np.cumsum([0] + [member.size for _, member in shape.members]).tolist()
        inside = [(*member, offset) for member, offset in zip(shape.members, offsets, strict=False)]
    elif isinstance(shape, StructShape) and not issubclass(shape.cls, Buffer | Table | Stream):
        fields = shape.fields.items()
        inside = [(name, f.shape, f.offset) for name, f in fields if name not in HEADER_FIELDS]
    else:
        return () if isinstance(shape, Opaque) else (Leaf("", shape, 0),)
    if shape.cls is Timer:
        inside = inside[:1]  # Its place is only a hint, and differs from run to run.
    return tuple(
        Leaf(
            f"{name}.{leaf.path}".rstrip("."),
            leaf.shape,
            offset // WORD + leaf.word,
            f"{stored_field(shape.cls, name)}.{leaf.stored_path}".rstrip("."),
            leaf.added or is_added(shape.cls, name),
        )
        for name, member, offset in inside
        for leaf in leaves(member)
    )


@cache
def leaves_of(shape: Shape, cls: type) -> tuple[Leaf, ...]:
    return tuple(
        leaf
        for leaf in leaves(shape)
        if isinstance(leaf.shape, StructShape) and leaf.shape.is_a(cls)
    )


@cache
def _hashed_words(shape: Shape) -> list[int]:
    """Return the words that mean the same on any rank, but for a scheduler's own bookkeeping."""
    return [
        leaf.word + offset
        for leaf in leaves(shape)
        if isinstance(leaf.shape, Scalar) or leaf in leaves_of(shape, Stream)
        if not leaf.path.startswith("_processes.")
        for offset in range(leaf.shape.size // WORD)
    ]


class Matrix(NamedTuple):
    """Some LPs, or some items, a row for each."""

    kernel: Kernel
    shape: Shape
    words: Words

    def sizes(self, word: int) -> Words:
        return self.words[:, word + 1] & _SIZE_BITS

    def items(self, buffer: Shape, word: int) -> "Matrix":
        """Return a copy of all the items of one buffer field, row after row."""
        assert isinstance(buffer, StructShape)
        item = buffer.arguments[0]
        words = np.empty((int(self.sizes(word).sum()), item.size // WORD), np.int64)
        if len(words):
            self.kernel.gather(*self._headers(word), address(words), item.size, buffer.is_a(Queue))
        return Matrix(self.kernel, item, words)

    def set_items(self, buffer: Shape, word: int, sizes: Words, items: Words) -> None:
        assert isinstance(buffer, StructShape)
        self.words[:, word : word + buffer.size // WORD] = 0
        self.words[:, word + 1] = sizes
        items = np.ascontiguousarray(items)
        self.kernel.scatter(*self._headers(word), address(items), buffer.arguments[0].size)

    def _headers(self, word: int) -> tuple[int, int, int]:
        return address(self.words) + word * WORD, self.words.strides[0], len(self.words)

    def hashes(self) -> NDArray[np.uint64]:
        """Hash each row's contents. What a statistic was asked to keep besides is left out."""
        kept = _hashed_words(self.shape)
        total = np.zeros(len(self.words), np.uint64)
        salts = _salts(len(kept))
        for start in range(0, len(total), 2**14):  # In pieces, to bound the temporaries.
            piece = self.words[start : start + 2**14, kept].view(np.uint64)
            total[start : start + 2**14] = scramble(piece + salts).sum(axis=1)
        buffers = [
            leaf
            for leaf in leaves_of(self.shape, Buffer)
            if not leaf.path.endswith("_extras") and leaf not in leaves_of(self.shape, Unhashed)
        ]
        for leaf in buffers:
            total = scramble(total)
            if (sizes := self.sizes(leaf.word)).any():
                items = self.items(leaf.shape, leaf.word).hashes()
                salted = scramble(items + scramble(positions(sizes).view(np.uint64)))
                sums = np.concatenate([np.zeros(1, np.uint64), salted.cumsum()])
                ends = sizes.cumsum()
                total += sums[ends] - sums[ends - sizes]
        return total

    def export(self, prefix: str = "") -> Iterator[tuple[str, Words]]:
        """Yield the whole state by field, free of addresses and of the order of fields."""
        for leaf in leaves(self.shape):
            name = f"{prefix}/{leaf.stored_path}"
            if leaf in leaves_of(self.shape, Buffer):
                yield name, self.sizes(leaf.word)
                yield from self.items(leaf.shape, leaf.word).export(name)
            elif leaf not in leaves_of(self.shape, Table):
                yield name, self.words[:, leaf.word : leaf.word + leaf.shape.size // WORD]

    def restore(self, saved: dict[str, Words], chosen: NDArray[np.bool_], prefix: str = "") -> None:
        """Take the `chosen` rows of an export."""
        for leaf in leaves(self.shape):
            name = f"{prefix}/{leaf.stored_path}"
            if leaf.added and name not in saved:
                continue
            if leaf in leaves_of(self.shape, Buffer):
                assert isinstance(leaf.shape, StructShape)
                item, sizes = leaf.shape.arguments[0], saved[name][chosen]
                items = Matrix(self.kernel, item, np.tile(default_words(item), (sizes.sum(), 1)))
                items.restore(saved, chosen.repeat(saved[name]), name)
                self.set_items(leaf.shape, leaf.word, sizes, items.words)
            elif leaf not in leaves_of(self.shape, Table):
                self.words[:, leaf.word : leaf.word + leaf.shape.size // WORD] = saved[name][chosen]


def default_words(shape: Shape) -> Words:
    """Return the words of an item that nothing has set."""
    if not isinstance(shape, Record):
        return np.zeros(shape.size // WORD, np.int64)
    return np.frombuffer(codec(shape).pack([zero_of(shape)], [str(shape)]), np.int64)


def positions(sizes: Words) -> Words:
    """Number the items of each buffer from 0."""
    starts: Words = (sizes.cumsum() - sizes).repeat(sizes)
    return np.arange(len(starts)) - starts


_GOLDEN, _FIRST, _SECOND = (
    np.uint64(word % 2**64)
    for word in (hashing.GOLDEN, hashing.FIRST_MULTIPLIER, hashing.SECOND_MULTIPLIER)
)


def scramble(words: NDArray[Any]) -> NDArray[Any]:
    """Apply `hashing.scramble` to a whole array."""
    words = words + _GOLDEN
    words = (words ^ words >> 30) * _FIRST
    words = (words ^ words >> 27) * _SECOND
    return np.asarray(words ^ words >> 31)


@cache
def _salts(count: int) -> NDArray[np.uint64]:
    return scramble(np.arange(count, dtype=np.uint64))
