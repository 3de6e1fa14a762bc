"""A rank's LPs in blocks of bounded size, for work that copies their state."""

from collections.abc import Iterator

import numpy as np

from pdes.kernel.lp_store import LpStore
from pdes.kernel.state_arrays import Matrix, leaves_of
from pdes.model.containers import Buffer
from pdes.model.structs.shapes import StructShape

BLOCK_BYTES = 2**21


def blocks_of(store: LpStore) -> Iterator[tuple[slice, Matrix]]:
    """Yield consecutive rows, and a view of their state. A block has at least one LP."""
    kernel, shape, words = store.matrix
    start = 0
    while start < len(words):
        most = Matrix(kernel, shape, words[start : start + max(1, BLOCK_BYTES // store.stride)])
        sizes = np.full(len(most.words), store.stride)
        for leaf in leaves_of(shape, Buffer):
            assert isinstance(leaf.shape, StructShape)
            sizes += most.sizes(leaf.word) * leaf.shape.arguments[0].size
        count = max(1, int(sizes.cumsum().searchsorted(BLOCK_BYTES, side="right")))
        yield slice(start, start + count), Matrix(kernel, shape, most.words[:count])
        start += count
