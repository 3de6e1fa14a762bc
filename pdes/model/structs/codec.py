"""Values between Python and words, with the same conversions that compiled code makes."""

import operator
import struct
from collections.abc import Iterator, Sequence
from enum import Enum
from functools import cache
from numbers import Real
from typing import Any

import numpy as np

from pdes.model.structs.hashing import fold, scramble
from pdes.model.structs.memory import MEMORY
from pdes.model.structs.shapes import Record, Scalar, Value, is_worded, number_of, scalars


def flatten(shape: Value, value: Any, what: str) -> list[int | float]:
    """Return a value's numbers, or raise a TypeError that says what `what` must be."""
    cls = shape.cls
    if isinstance(shape, Record):
        if isinstance(value, cls):
            return [
                number
                for name, member in shape.members
                for number in flatten(member, getattr(value, name), f"{shape}.{name}")
            ]
    elif issubclass(cls, Enum):
        if isinstance(value, cls):
            return [number_of(value)]
    elif isinstance(value, bool | np.bool_):
        return [int(value)]
    elif cls is float and isinstance(value, Real):
        return [float(value)]
    elif cls is int and hasattr(value, "__index__"):
        if -(2**63) <= (number := operator.index(value)) < 2**63:
            return [number]
        raise OverflowError(f"{what} holds 64 bits, too few for {number}")
    raise TypeError(f"{what} must be {shape}, not {type(value).__name__}")


def rebuild(shape: Value, numbers: Iterator[Any]) -> Any:
    if isinstance(shape, Scalar):
        number = next(numbers)
        return list(shape.cls)[number] if is_worded(shape.cls) else shape.cls(number)
    return shape.cls(*(rebuild(member, numbers) for _, member in shape.members))


def zero_of(shape: Value) -> Any:
    """Return what a field holds if nothing sets it: zero, or an enum's first member."""
    if isinstance(shape, Record):
        defaults = shape.cls._field_defaults
        return shape.cls(*(defaults.get(name, zero_of(member)) for name, member in shape.members))
    return next(iter(shape.cls)) if issubclass(shape.cls, Enum) else shape.cls(0)


class Codec:
    """Reads and writes a run of values at an address."""

    def __init__(self, shapes: Sequence[Value]) -> None:
        self.shapes = shapes
        leaves = [leaf for shape in shapes for _, leaf in scalars(shape)]
        self.format = struct.Struct("=" + "".join(leaf.code for leaf in leaves))
        self.numbers_only = all(shape.cls in (int, float) for shape in shapes)

    def read(self, address: int) -> tuple[Any, ...]:
        numbers = self.format.unpack_from(MEMORY, address)
        if self.numbers_only:
            return numbers
        remaining = iter(numbers)
        return tuple(rebuild(shape, remaining) for shape in self.shapes)

    def pack(self, values: Sequence[Any], names: Sequence[str]) -> bytes:
        if self.numbers_only:
            try:
                return self.format.pack(*values)
            except struct.error:
                pass  # The careful way below names the culprit.
        parts = zip(self.shapes, values, names, strict=True)
        return self.format.pack(*(number for part in parts for number in flatten(*part)))

    def convert(self, values: Sequence[Any], names: Sequence[str]) -> tuple[Any, ...]:
        """Return the values as they would be read back."""
        numbers = iter(self.format.unpack(self.pack(values, names)))
        return tuple(rebuild(shape, numbers) for shape in self.shapes)

    def write(self, address: int, values: Sequence[Any], names: Sequence[str]) -> None:
        write_bytes(address, self.pack(values, names))


@cache
def codec(*shapes: Value) -> Codec:
    return Codec(shapes)


def write_bytes(address: int, data: bytes) -> None:
    struct.pack_into(f"{len(data)}s", MEMORY, address, data)


def key_hash(key: Any) -> int:
    """Hash a map's key: whole numbers, enums and records of them."""
    return scramble(_fold_key(0, key))


def _fold_key(digest: int, key: Any) -> int:
    if isinstance(key, tuple):
        for member in key:
            digest = _fold_key(digest, member)
        return digest
    return fold(digest, number_of(key) if isinstance(key, Enum) else operator.index(key))
