"""A network as arrays of one-way links, with their delays and bandwidths."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array

from pdes.models.network.router import BANDWIDTH

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Ids = NDArray[np.int32]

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
            self.source, self.target, kept = best_links(
                self.size, source, target, lambda links: (self.delay[links], self.bandwidth[links])
            )
            self.delay, self.bandwidth = self.delay[kept], self.bandwidth[kept]

    @cached_property
    def degree(self) -> Integers:
        """The number of links that leave each router."""
        return np.diff(self.first_link, append=len(self.source))

    @cached_property
    def first_link(self) -> Integers:
        """Where each router's links begin."""
        return np.searchsorted(self.source, np.arange(self.size, dtype=np.int32))

    def bandwidth_notes(self, default: float) -> list[str]:
        """Say which links take the parameter `bandwidth`, unless all do."""
        if not (unknown := np.isnan(self.bandwidth).sum()):
            is_given = bool(default != BANDWIDTH)
            return ["`bandwidth` has no effect, since every link has its own."] * is_given
        note = (
            f"{unknown:,} one-way links have no bandwidth, and take {default:,.0f} bits a second."
        )
        return [note] if unknown < len(self.source) else []


def best_links(
    size: int, source: Ids, key: Ids, merits: Callable[[Ids], tuple[Floats, Floats]]
) -> tuple[Ids, Ids, Ids]:
    """Sort links, and of parallel ones keep the shortest, and of those the fastest.

    Return the source, the key and the former position of each that is kept.

    Args:
        size: The number of routers.
        source: The router that each link leaves.
        key: Orders a router's links. Parallel ones share it.
        merits: Gives the delays and the bandwidths of the links at some positions.
    """
    # Transposing a sparse matrix is a counting sort, which takes half the time of `argsort`.
    columns = np.arange(len(key) + 1, dtype=np.int32)
    rows = csc_array((key, source, columns), shape=(size, len(key))).tocsr()
    rows = csr_array((rows.indices, rows.data, rows.indptr), shape=(size, int(key.max()) + 1))
    rows.sort_indices()
    source = np.arange(size, dtype=np.int32).repeat(np.diff(rows.indptr))
    key, position = rows.indices.astype(np.int32, copy=False), rows.data
    is_first = np.ones(len(key) + 1, bool)
    is_first[1:-1] = (key[1:] != key[:-1]) | (source[1:] != source[:-1])
    shared = np.flatnonzero(~(is_first[:-1] & is_first[1:]))
    delay, bandwidth = merits(rivals := position[shared])
    position[shared] = rivals[np.lexsort((-bandwidth, delay, is_first[shared].cumsum()))]
    return source[is_first[:-1]], key[is_first[:-1]], position[is_first[:-1]]
