"""A rank's LPs and pending events as blocks of named arrays, and back."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.errors import InputError
from pdes.kernel.lp_store import LpStore
from pdes.kernel.native.events import PENDING, Event
from pdes.kernel.rank import Rank
from pdes.kernel.state_arrays import Matrix
from pdes.kernel.struct_arrays import address, copied, dtype_of
from pdes.model.initial import Words
from pdes.runtime import lp_blocks
from pdes.runtime.checkpoint.stored_events import export_events, import_events


class Block(NamedTuple):
    ids: Words  # Of the LPs that it is about, in order.
    arrays: dict[str, Any]


def _is_pickled(rank: Rank, store: LpStore) -> bool:
    in_python = rank.python_lps_of.get(store)
    return not store.handlers.cls._compiled or (in_python is not None and in_python.has_objects)


def export_blocks(rank: Rank) -> Iterator[Block]:
    for number, store in enumerate(rank.stores):
        is_plain = _is_pickled(rank, store)
        pickles = rank.python_lps_of[store].pickles() if is_plain else []
        for rows, matrix in lp_blocks.blocks_of(store):
            arrays = {f"{number}:ids": store.ids[rows], **dict(matrix.export(str(number)))}
            if is_plain:
                arrays[f"{number}:pickles"] = np.frombuffer(b"".join(pickles[rows]), np.uint8)
                arrays[f"{number}:sizes"] = np.array(list(map(len, pickles[rows])), np.int64)
            yield Block(store.ids[rows], arrays)
    pool = rank.kernel.calendar.pool
    targets = np.empty(pool.used, np.int64)
    rank.kernel.pending_targets(address(targets))
    slots = targets.argsort(kind="stable")[np.count_nonzero(targets < 0) :]
    for start in range(0, len(slots), count := _events_in_a_block(rank)):
        some = slots[start : start + count]
        yield Block(np.unique(targets[some]), export_events(rank, some))


def _events_in_a_block(rank: Rank) -> int:
    return max(1, lp_blocks.BLOCK_BYTES // rank.kernel.calendar.pool.stride)


def _rows_of(store: LpStore, ids: Words) -> tuple[NDArray[np.bool_], Words]:
    """Return which of some LPs are in a store, and the rows of those."""
    rows = store.ids.searchsorted(ids)
    chosen = rows < len(store.ids)
    chosen[chosen] = store.ids[rows[chosen]] == ids[chosen]
    return chosen, rows[chosen]


def holds_any(rank: Rank, ids: Words) -> bool:
    return any(_rows_of(store, ids)[0].any() for store in rank.stores)


def restore_block(rank: Rank, arrays: dict[str, Any]) -> int:
    """Take what is a rank's own from a block, and return the number of LPs in that."""
    if "events" in arrays:
        rank.kernel.restore_events(import_events(rank, arrays))
    count = 0
    for number, store in enumerate(rank.stores):
        if f"{number}:ids" not in arrays:
            continue
        chosen, rows = _rows_of(store, arrays[f"{number}:ids"])
        matrix = Matrix(rank.kernel, store.matrix.shape, store.matrix.words[rows])
        matrix.restore(arrays, chosen, str(number))
        store.matrix.words[rows] = matrix.words
        if _is_pickled(rank, store) != (f"{number}:pickles" in arrays):
            raise InputError(
                "Compiled processes and interpreted ones keep their variables differently. Resume "
                "with the same compile (--no-compile) as the run that wrote the checkpoint."
            )
        if _is_pickled(rank, store):
            pickles = np.split(arrays[f"{number}:pickles"], arrays[f"{number}:sizes"].cumsum())
            for row, position in zip(rows.tolist(), np.flatnonzero(chosen), strict=True):
                rank.python_lps_of[store].unpickle(row, pickles[position].tobytes())
        count += len(rows)
    return count


def index_timers(rank: Rank) -> None:
    """Let timers find their events, which are no longer in the slots that the timers remember."""
    pool, header = rank.kernel.calendar.pool, dtype_of(Event)
    fields: Any = {name: header.fields[name] for name in ("sender", "count", "status")}  # type: ignore[index]
    formats, offsets = zip(*fields.values(), strict=True)
    layout = np.dtype(
        {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": pool.stride}
    )
    index, size = np.empty((pool.used, 3), np.int64), 0
    for start in range(0, pool.used, count := _events_in_a_block(rank)):
        events = copied(pool.base + start * pool.stride, min(count, pool.used - start), layout)
        slots = np.flatnonzero(events["status"] == PENDING)
        columns = events["sender"][slots], events["count"][slots], start + slots
        index[size : size + len(slots)], size = np.column_stack(columns), size + len(slots)
    order = np.lexsort((index[:size, 1], index[:size, 0]))
    for column in index[:size].T:
        column[:] = column[order]
    rank.kernel.restored.address, rank.kernel.restored_count = rank.keep(index), size
