"""What the ranks' final state shows to be amiss: processes that are stuck, and delays that blur."""

import operator
from collections.abc import Iterator, Sequence

import numpy as np

from pdes.kernel.lp_store import LpStore
from pdes.kernel.native.services import BLUR
from pdes.kernel.rank import Rank
from pdes.kernel.state_arrays import positions
from pdes.kernel.struct_arrays import dtype_of
from pdes.model.initial import Words, field_at
from pdes.model.processes.entries import WAITING, ProcessEntry
from pdes.model.structs.memory import WORD
from pdes.runtime.collective import Collective

_ENTRIES_IN_A_PIECE, _PIECES_AT_ONCE = 64, 512
_MAX_PLACES_NAMED = 8
_MIN_SHARE_BLURRED = 0.001

Stuck = dict[str, tuple[int, int]]
"""For a process and the place where it waits, how many do, and the first LP that has one."""


def _joined(left: Stuck, right: Stuck) -> Stuck:
    both = left.keys() & right.keys()
    return (
        left | right | {k: (left[k][0] + right[k][0], min(left[k][1], right[k][1])) for k in both}
    )


def _pieces(store: LpStore, word: int, size: int) -> Iterator[tuple[Words, Words]]:
    """Yield the headers of pieces of the LPs' pools, a few at a time, and each entry's LP."""
    counts = store.matrix.sizes(word) * WORD // size
    each = -(-counts // _ENTRIES_IN_A_PIECE)
    rows, starts = np.arange(len(counts)).repeat(each), positions(each) * _ENTRIES_IN_A_PIECE
    for first in range(0, len(rows), _PIECES_AT_ONCE):
        some, start = (part[first : first + _PIECES_AT_ONCE] for part in (rows, starts))
        taken = np.minimum(counts[some] - start, _ENTRIES_IN_A_PIECE)
        words, addresses = taken * size // WORD, store.matrix.words[some, word] + start * size
        yield (
            store.ids[some].repeat(taken),
            np.column_stack([addresses, words << 32 | words, 0 * words]),
        )


def _stuck_in(store: LpStore) -> Stuck:
    handlers, found, layout = store.handlers, Stuck(), dtype_of(ProcessEntry)
    if handlers.processes is None:
        return found
    buffer, word = field_at(handlers.shape, "_processes.entries.words")
    for lps, pieces in _pieces(store, word, layout.itemsize):
        entries = (
            store.matrix._replace(words=pieces).items(buffer, 0).words.reshape(-1).view(layout)
        )
        waits = (entries["id"] > 0) & (entries["state"] == WAITING)
        places = np.column_stack([entries["kind"], entries["site"]])[waits]
        each = np.unique(places, axis=0, return_index=True, return_counts=True)
        for (kind, site), first, count in zip(*(part.tolist() for part in each), strict=True):
            name = f"{handlers.cls.__name__}.{handlers.name_of(kind)}"
            place = f"{name}, {handlers.processes.describe(site)}"
            found = _joined(found, {place: (count, int(lps[waits][first]))})
    return found


def stuck_processes(collective: Collective, ranks: Sequence[Rank]) -> list[str]:
    """Say which processes still wait, and on what, given that no event is left."""
    if not any(store.handlers.processes for store in ranks[0].stores):
        return []
    own = Stuck()
    for store in (store for rank in ranks for store in rank.stores):
        own = _joined(own, _stuck_in(store))
    stuck = sorted(collective.reduce(own, _joined).items(), key=lambda pair: (pair[1][1], pair[0]))
    lines = [
        f"  {count:,} of {place} ({'the first ' * (count > 1)}in {ranks[0].topology.describe(lp)})"
        for place, (count, lp) in stuck[:_MAX_PLACES_NAMED]
    ]
    lines += [f"  and others at {len(stuck) - len(lines)} more places"] * (len(stuck) > len(lines))
    return (
        ["\n".join(["No event is left, but these processes still wait:", *lines])] if lines else []
    )


def blurred_delays(collective: Collective, ranks: Sequence[Rank], end: float) -> list[str]:
    counts = [np.array([rank.kernel.blurred_delays, rank.kernel.executed]) for rank in ranks]
    blurred, events = collective.world.allreduce(counts, operator.add)
    if blurred <= _MIN_SHARE_BLURRED * events:
        return []
    return [
        f"Some delays are too short for the clock, which changed them by over {BLUR:.1%} or lost "
        f"them. At time {end:.6g} it moves in steps of {np.spacing(end):.2g}. Count time from the "
        "start of the run, and not from a distant origin, or use longer delays."
    ]
