"""Rows that are spread over the ranks, brought to the leader in order and a piece at a time.

Floating-point sums and the digest depend on the order of their terms. Feeding them in the order of
LPs gives the same bits on any partition, and no process holds more than a piece of others' rows.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.runtime.collective import Collective

PIECE_ROWS = 2**17
ID_BITS = 31  # The low bits of a key, which hold an LP's id.
_NO_KEY = 2**63 - 1

Arrays = tuple[NDArray[Any], ...]


class Keyed(NamedTuple):
    """Rows in the order of their keys. No other `Keyed` has one of its keys."""

    keys: NDArray[np.int64]
    take: Callable[[slice], Arrays]


def in_key_order(collective: Collective, local: Sequence[Keyed]) -> Iterator[Arrays]:
    """Yield the pieces on the leader, and nothing elsewhere. All must iterate to the end."""
    starts, quota = [0] * len(local), PIECE_ROWS
    while True:
        left = [each.keys[start:] for each, start in zip(local, starts, strict=True)]
        own = min((int(keys[quota - 1]) for keys in left if len(keys) > quota), default=_NO_KEY)
        bound = collective.reduce(own, min)
        counts = [int(keys.searchsorted(bound, side="right")) for keys in left]
        total = collective.reduce(sum(counts), operator.add)
        if total > 2 * PIECE_ROWS and quota > 1:  # Many ranks have rows in this range.
            quota = max(1, quota * PIECE_ROWS // total)
            continue
        spans = [slice(start, start + count) for start, count in zip(starts, counts, strict=True)]
        taken = [
            (each.keys[span], *each.take(span))
            for each, span in zip(local, spans, strict=True)
            if span.start < span.stop
        ]
        yield from _merged([piece for some in collective.to_leader(taken) for piece in some])
        if bound == _NO_KEY:
            return
        starts = [span.stop for span in spans]
        if total < PIECE_ROWS // 2:
            quota = min(PIECE_ROWS, 2 * quota)


def _merged(pieces: list[Arrays]) -> list[Arrays]:
    """Put the rows of some pieces, each led by its keys, in order. Blocks need no sorting."""
    pieces.sort(key=lambda piece: piece[0][0])
    if all(earlier[0][-1] < later[0][0] for earlier, later in pairwise(pieces)):
        # An unpickled array has a copy of its dtype, with which `ufunc.at` is ten times slower.
        return [tuple(array.view(array.dtype.type) for array in piece[1:]) for piece in pieces]
    keys, *arrays = map(np.concatenate, zip(*pieces, strict=True))
    order = keys.argsort(kind="stable")
    return [tuple(array[order] for array in arrays)]
