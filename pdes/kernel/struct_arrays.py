"""The kernel's structs as Python reads them: as NumPy arrays, or through the `struct` module."""

import ctypes
import struct
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdes.model.structs.memory import Pointer
from pdes.model.structs.shapes import Record, Scalar, struct_shape


@cache
def dtype_of(cls: type) -> np.dtype[Any]:
    """Return a struct's layout. A pointer is its address."""
    shape = struct_shape(cls)

    def format_of(field: Any) -> Any:
        if isinstance(field, Scalar):
            return field.code
        if isinstance(field, Record):
            return np.dtype([(name, format_of(member)) for name, member in field.members])
        return "q" if field.cls is Pointer else dtype_of(field.cls)

    held = {name: each for name, each in shape.fields.items() if each.shape.size}
    fields = held.values()
    return np.dtype(
        {
            "names": list(held),
            "formats": [format_of(field.shape) for field in fields],
            "offsets": [field.offset for field in fields],
            "itemsize": shape.size,
        }
    )


def packer(cls: type, *paths: str) -> struct.Struct:
    """Return the format of a whole struct, or of some of its fields with padding for the rest.

    The fields are given in their order in memory, and may lie inside others, as in "ctx.now".
    """
    text = "="
    for path in paths or struct_shape(cls).fields:
        dtype, offset = dtype_of(cls), 0
        for name in path.split("."):
            dtype, inner = dtype.fields[name][:2]  # type: ignore[index]
            offset += inner
        text += f"{offset - struct.calcsize(text)}x{dtype.char.replace('l', 'q')}"
    return struct.Struct(f"{text}{dtype_of(cls).itemsize - struct.calcsize(text)}x")


def address(array: NDArray[Any]) -> int:
    return int(array.__array_interface__["data"][0])


def copied(start: int, count: int, dtype: Any) -> NDArray[Any]:
    """Return a copy of `count` items of native memory."""
    array = np.empty(count, dtype)
    ctypes.memmove(address(array), start, array.nbytes)
    return array
