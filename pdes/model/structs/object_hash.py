"""A hash of a Python object's value, which its pickle is not.

A pickle also reflects which objects are shared and the order of sets, and both of those change
when an object crosses ranks or is restored by a rollback.
"""

from enum import Enum
from hashlib import blake2b
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np

from pdes.model.structs.stored_names import stored_name
from pdes.model.timer import Timer

_ATOMS = (int, float, str, bytes, bool, complex, type(None))


def object_hash(value: Any) -> int:
    digest = blake2b(canonical_text(value).encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def canonical_text(value: Any) -> str:
    return _Writer().text(value)


class _Writer:
    def __init__(self) -> None:
        # Mutable instances have identity, so each is written once. Holding one keeps its id unique.
        self.numbers: dict[int, tuple[int, Any]] = {}
        self.open: set[int] = set()

    def text(self, value: Any) -> str:
        """Write a value out, without recursion, since a linked list may be of any length."""
        pieces, stack = [], [value]
        while stack:
            item = stack.pop()
            if type(item) is _Close:
                self.open.discard(item.identity)
                pieces.append(")")
            else:
                pieces.append(self._head(item, stack))
        return ",".join(pieces)

    def _head(self, value: Any, stack: list[Any]) -> str:
        cls: Any = type(value)
        if cls in _ATOMS:
            return hex(value) if cls is int else repr(value)
        if isinstance(value, Enum):
            return f"{cls.__name__}.{value.name}"
        if isinstance(value, type | FunctionType | BuiltinFunctionType):
            return value.__name__
        if isinstance(value, set | frozenset):
            return "{" + ",".join(sorted(map(canonical_text, value))) + "}"
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            return f"{value.dtype}{value.shape}{blake2b(value.tobytes()).hexdigest()}"
        if cls is Timer:
            return f"Timer {value.ticket}"
        if id(value) in self.numbers:
            return f"@{self.numbers[id(value)][0]}"
        if id(value) in self.open:
            return "..."
        is_a_value = cls in (list, dict) or cls.__hash__ not in (None, object.__hash__)
        if not is_a_value:
            self.numbers[id(value)] = len(self.numbers), value
        self.open.add(id(value))
        stack.append(_Close(value))
        stack.extend(reversed(_contents(value)))
        return f"{stored_name(cls)}("


class _Close:
    def __init__(self, value: Any) -> None:
        self.value, self.identity = value, id(value)


def _contents(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return [part for pair in value.items() for part in pair]
    if isinstance(value, list | tuple):
        return list(value)
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [reduced]
    arguments, state, items, pairs = (*reduced[1:], None, None, None)[:4]
    if isinstance(state, dict):
        state = sorted(state.items(), key=lambda pair: str(pair[0]))
    return [arguments, state, list(items or ()), list(pairs or ())]
