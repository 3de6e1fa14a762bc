"""A network as arrays of one-way links, with their delays and bandwidths."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

KM_PER_SECOND = 200_000.0  # light in glass fibre


def pieces(stop: int, length: int = 2**18, *, start: int = 0) -> Iterator[slice]:
    """Cut a range into pieces, so that temporary arrays stay small."""
    return (slice(first, min(first + length, stop)) for first in range(start, stop, length))


@dataclass
class Topology:
    """Routers 0 to size - 1, and one-way links sorted by source and then target."""

    size: int
    source: NDArray[Any]
    target: NDArray[Any]
    delay: Floats
    bandwidth: Floats  # NaN where the graph gives none
    positions: Floats | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    node_names: Callable[[], Sequence[object]] | None = None

    def __post_init__(self) -> None:
        """Sort the links and leave out parallel ones, unless that has been done."""
        self.source = source = np.ascontiguousarray(self.source, np.int32)
        self.target = target = np.ascontiguousarray(self.target, np.int32)
        later = (source[1:] == source[:-1]) & (target[1:] > target[:-1])
        if not (later | (source[1:] > source[:-1])).all():
            pairs = source.astype(np.int64) * self.size + target
            kept = best_links(pairs, lambda links: (self.delay[links], self.bandwidth[links]))
            self.source, self.target = source[kept], target[kept]
            self.delay, self.bandwidth = self.delay[kept], self.bandwidth[kept]

    @cached_property
    def degree(self) -> Integers:
        """The number of links that leave each router."""
        return np.diff(self.first_link, append=len(self.source))

    @cached_property
    def first_link(self) -> Integers:
        """Where each router's links begin."""
        return np.searchsorted(self.source, np.arange(self.size, dtype=np.int32))


def best_links(keys: Integers, merits: Callable[[Integers], tuple[Floats, Floats]]) -> Integers:
    """Return a link for each key, in the keys' order: the shortest, and of those the fastest.

    Args:
        keys: A number for each link, which parallel links share.
        merits: Gives the delays and the bandwidths of some links.
    """
    order = np.argsort(keys)
    is_first = np.ones(len(keys) + 1, bool)
    for part in pieces(len(keys), start=1):
        in_order = keys[order[part.start - 1 : part.stop]]
        is_first[part] = in_order[1:] != in_order[:-1]
    shared = np.flatnonzero(~(is_first[:-1] & is_first[1:]))
    delay, bandwidth = merits(rivals := order[shared])
    order[shared] = rivals[np.lexsort((-bandwidth, delay, keys[rivals]))]
    return order[is_first[:-1]] if len(shared) else order
