"""A ring in shared memory: a stream of batches from one rank to another on the same machine.

One rank writes and one reads, so there is no lock. The writer publishes how far it has written,
with a release, and the reader how far it has read. A null message is one word on the same cache
line as the first. What does not fit waits with the writer, so a full ring never blocks anyone.
"""

from pdes.kernel.native.channels import Header
from pdes.kernel.native.vector import Vector
from pdes.model.structs.memory import (
    WORD,
    Struct,
    bits_of,
    cold,
    copy,
    inline,
    load_acquire,
    store_release,
    view,
)

# Offsets in a ring. The two ends' words lie on separate pairs of cache lines.
_HEAD, _CLOCK, _TAIL = 0, WORD, 128
RING_HEADER_BYTES = 256


class RingEnd(Struct):
    address: int  # 0 if the two ranks share no memory.
    capacity: int  # In bytes: a power of two.
    position: int  # The bytes that have passed this end.
    held: Vector[int]  # What waits to be written, or has been read and waits to be used.
    used: int  # The bytes at the start of `held` that are done with.

    @inline
    def _place(self) -> int:
        return self.address + RING_HEADER_BYTES + (self.position & (self.capacity - 1))

    @inline
    def _before_wrap(self, size: int) -> int:
        return min(size, self.capacity - (self.position & (self.capacity - 1)))

    @inline
    def backlog(self) -> int:
        return self.held.size * WORD - self.used

    @inline
    def _use(self, size: int) -> None:
        self.used += size
        if self.backlog() == 0:
            self.held.size = self.used = 0

    @cold
    def _compact(self) -> None:
        size = self.backlog()
        copy(self.held.items.address, self.held.items.address + self.used, size)
        self.held.size, self.used = size // WORD, 0

    @inline
    def _hold(self, size: int) -> int:
        if self.used > self.backlog():
            self._compact()
        return self.held.extend(size // WORD)


class RingWriter(RingEnd):
    known_tail: int  # Read again only when the ring seems full.

    @inline
    def write(self, start: int, size: int) -> None:
        written = self._put(start, size) if self.held.size == 0 else 0
        if written < size:
            copy(self._hold(size - written), start + written, size - written)

    @inline
    def flush(self) -> None:
        if self.held.size > 0:
            self._use(self._put(self.held.items.address + self.used, self.backlog()))

    def _put(self, start: int, size: int) -> int:
        if self.position + size > self.known_tail + self.capacity:
            self.known_tail = load_acquire(self.address + _TAIL)
            size = min(size, self.known_tail + self.capacity - self.position)
        first = self._before_wrap(size)
        copy(self._place(), start, first)
        if first < size:
            copy(self.address + RING_HEADER_BYTES, start + first, size - first)
        self.position += size
        store_release(self.address + _HEAD, self.position)
        return size

    @inline
    def publish_clock(self, clock: float) -> bool:
        """Send a null message as one word, unless it would overtake a batch that waits."""
        if self.address == 0 or self.held.size > 0:
            return False
        store_release(self.address + _CLOCK, bits_of(clock))
        return True


class RingReader(RingEnd):
    @inline
    def clock_bits(self) -> int:
        """Read this before `fetch`, which then brings all that was sent before it."""
        return load_acquire(self.address + _CLOCK)

    @inline
    def fetch(self) -> bool:
        size = load_acquire(self.address + _HEAD) - self.position
        if size == 0:
            return False
        first, target = self._before_wrap(size), self._hold(size)
        copy(target, self._place(), first)
        if first < size:
            copy(target + first, self.address + RING_HEADER_BYTES, size - first)
        self.position += size
        store_release(self.address + _TAIL, self.position)
        return True

    @inline
    def next_batch(self) -> int:
        """Return the address of a batch that has come whole, or 0. It lasts until a fetch."""
        address = self.held.items.address + self.used
        if self.backlog() == 0 or view(Header, address).size > self.backlog():
            return 0
        self._use(view(Header, address).size)
        return address
