"""Typed calls, and the way back into the pipeline from Numba's types and overloads.

Numba reaches those through its global registries, which pass nothing on. So the pipeline leaves its
resolver here for as long as a build lasts.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

Emitter = Callable[[Any, Any, list[Any]], Any]


@dataclass
class Call:
    """A typed call. `emit` takes Numba's context, an LLVM builder and the arguments' values."""

    result: Any
    emit: Emitter


Resolver = Callable[[Any, tuple[Any, ...], dict[str, Any]], Call]
_resolvers: list[Resolver] = []


@contextmanager
def resolving_with(resolver: Resolver) -> Iterator[None]:
    _resolvers.append(resolver)
    try:
        yield
    finally:
        _resolvers.pop()


def translating() -> bool:
    """Say whether it is pdes that Numba is compiling for, and not the user's own `njit`."""
    return bool(_resolvers)


def resolve(callee: Any, given: tuple[Any, ...], keywords: dict[str, Any] | None = None) -> Call:
    """Type a call. Its emitter takes the positional values and then the keywords' values."""
    return _resolvers[-1](callee, given, keywords or {})


def replace_members(record: Any, **changes: Any) -> None:
    """Stands for a named tuple's `_replace`."""
