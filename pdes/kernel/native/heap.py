"""Two ways to keep events in order: a heap for any, and a sorted run for those of a short span."""

from typing import NamedTuple

from pdes.kernel.native.events import Pool
from pdes.kernel.native.vector import Vector
from pdes.model.structs.memory import Int32, Struct, cold, inline, zero

BINS = 128
MAX_IN_A_BIN = 12
"""Beyond this, sorting by insertion could cost more than a heap."""


class Entry(NamedTuple):
    time: float
    slot: int


class Heap(Struct):
    """A binary heap, which reads an event only to break a tie."""

    entries: Vector[Entry]

    @inline
    def push(self, pool: Pool, entry: Entry) -> None:
        self.entries.extend(1)
        self._lift(pool, self.entries.size - 1, entry)

    @inline
    def pop(self, pool: Pool) -> None:
        last = self.entries.pop()
        items, size, hole = self.entries.items, self.entries.size, 0
        # The last entry nearly always belongs near the bottom, so sink the hole first.
        while 2 * hole + 2 < size:
            child = 2 * hole + 1
            child += earlier(pool, items[child + 1], items[child])
            items[hole] = items[child]
            hole = child
        if 2 * hole + 1 < size:
            items[hole] = items[size - 1]
            hole = size - 1
        self._lift(pool, hole, last)

    @inline
    def _lift(self, pool: Pool, hole: int, entry: Entry) -> None:
        items = self.entries.items
        while hole > 0 and earlier(pool, entry, items[(hole - 1) >> 1]):
            items[hole] = items[(hole - 1) >> 1]
            hole = (hole - 1) >> 1
        items[hole] = entry


@inline
def earlier(pool: Pool, left: Entry, right: Entry) -> bool:
    if left.time == right.time:
        return _wins_tie(pool, left.slot, right.slot)
    return left.time < right.time


@cold
def _wins_tie(pool: Pool, left: int, right: int) -> bool:
    return pool.at(left).precedes(pool.at(right))


class Run(Struct):
    """Entries that are sorted together and then taken from the front.

    A heap mispredicts a branch or two for each event. Dealing the entries into bins by their times
    needs no branch, and leaves them so nearly in order that insertion has little to do.
    """

    entries: Vector[Entry]
    taken: int
    unsorted: Vector[Entry]
    starts: Vector[Int32]

    @inline
    def size(self) -> int:
        return self.entries.size - self.taken

    def sort(self, pool: Pool, begin: float, bins_per_time: float) -> bool:
        """Make `unsorted` the run, unless its times are too crowded. Say whether it was done."""
        count, unsorted = self.unsorted.size, self.unsorted.items
        self.entries.size = self.taken = self.starts.size = 0
        zero(self.starts.extend(BINS + 1), (BINS + 1) * self.starts.items.stride)
        starts, fullest = self.starts.items, 0
        for index in range(count):
            following = _bin(unsorted[index].time, begin, bins_per_time) + 1
            filled = starts[following] = starts[following] + 1
            fullest = filled if filled > fullest else fullest
        if fullest > MAX_IN_A_BIN:
            return False
        total = 0
        for index in range(1, BINS):
            total = starts[index] = total + starts[index]
        self.entries.extend(count)
        entries = self.entries.items
        for index in range(count):
            own = _bin(unsorted[index].time, begin, bins_per_time)
            entries[starts[own]] = unsorted[index]
            starts[own] += 1
        for index in range(1, count):
            entry, hole = entries[index], index
            while hole > 0 and earlier(pool, entry, entries[hole - 1]):
                entries[hole] = entries[hole - 1]
                hole -= 1
            entries[hole] = entry
        return True

    def free(self) -> None:
        self.entries.free()
        self.unsorted.free()
        self.starts.free()
        self.taken = 0


@inline
def _bin(time: float, begin: float, bins_per_time: float) -> int:
    place = (time - begin) * bins_per_time
    place = place if place > 0.0 else 0.0
    return int(place if place < BINS - 1.0 else BINS - 1.0)
