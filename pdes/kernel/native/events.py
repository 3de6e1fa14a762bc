"""Events, their order, and the pool that holds them.

An event is known by its slot in the pool. It has one owner at a time, which its status names.
"""

from pdes.kernel.native.vector import reallocate
from pdes.model.structs.memory import (
    WORD,
    Byte,
    Int16,
    Int32,
    Struct,
    address_of,
    cold,
    copy,
    external,
    inline,
    load,
    prefetch,
    size_of,
    store,
    view,
)

NO_EVENT = 0
"""The slot of a record that stays zero, so that following an empty list is harmless."""

FREE = 0
PENDING = 1  # In the calendar.
CANCELLED = 2  # In the calendar; a rollback could still revive it.
DEAD = 3  # In the calendar, until it reaches the front or is swept out.
PARKED = 4  # Cancelled, and out of the calendar; the cancelling event's frame owns it.
DONE = 5  # Running, or run and not yet committed.
ORPHANED = 6  # Run, but its cause has been undone.
ANTI = 7  # In a batch only: an anti-message, whose `count` is its victim's sequence number.
VOID = 8  # In a batch only: a send that lazy cancellation found to have been made already.

PICKLED = 255
"""As `words`: the payload is the arguments' hash, and the address of a size and their pickle."""


class Event(Struct):
    """An event's header. The payload of arguments follows it."""

    time: float
    count: int  # How many events its sender had sent, this one included.
    depth: Int32
    priority: Int16
    status: Byte
    words: Byte
    sender: Int32
    target: Int32  # The LP's row on this rank, or its id in a batch.
    kind: Int32
    next: Int32

    @inline
    def precedes(self, other: "Event") -> bool:
        """The order of events, which is the same on any number of ranks."""
        if self.time != other.time:
            return self.time < other.time
        if self.depth != other.depth:
            return self.depth < other.depth
        if self.priority != other.priority:
            return self.priority > other.priority
        if self.sender != other.sender:
            return self.sender < other.sender
        return self.count < other.count

    @inline
    def payload(self) -> int:
        return address_of(self) + size_of(Event)

    @inline
    def hashed_words(self) -> int:
        return 1 if self.words == PICKLED else self.words

    @inline
    def copy_header(self, other: "Event") -> None:
        copy(address_of(self), address_of(other), size_of(Event))

    def pickle(self) -> int:
        return load(self.payload() + WORD)

    def keep_pickle(self, address: int, size: int) -> None:
        block = reallocate(0, WORD + size)
        store(block, size)
        copy(block + WORD, address, size)
        store(self.payload() + WORD, block)
        self.words = PICKLED


class Pool(Struct):
    """Events of one size, that of the model's largest."""

    base: int
    stride: int
    capacity: int
    used: int  # Slots from here on have never held an event.
    free: int
    limit: int

    @inline
    def at(self, slot: int) -> Event:
        return view(Event, self.base + slot * self.stride)

    @inline
    def take(self) -> int:
        """Return an unused slot. The pool may move."""
        slot = self.free
        if slot != NO_EVENT:
            self.free = self.at(slot).next
            prefetch(address_of(self.at(self.free)) + size_of(Event) - 1)
            return slot
        if self.used >= self.capacity:
            self.grow()
        self.used += 1
        return self.used - 1

    @cold
    def grow(self) -> None:
        if self.used > self.limit:
            self.refuse()
        capacity = 2 * self.capacity + 64
        capacity = capacity if capacity <= self.limit else self.limit + 1
        self.base = reallocate(self.base, capacity * self.stride)
        self.capacity = capacity

    @cold
    def refuse(self) -> None:
        raise MemoryError(
            f"more than {self.limit} events are pending on one rank, so their number seems to "
            "grow without bound. If the model needs them, raise max_pending (--max-pending)"
        )

    @inline
    def release(self, slot: int) -> None:
        event = self.at(slot)
        if event.words == PICKLED:
            external("free", event.pickle())
        event.status = FREE
        event.next = self.free
        self.free = slot

    def close(self, has_pickles: bool) -> None:
        for slot in range(1, self.used if has_pickles else 0):
            if self.at(slot).status != FREE:
                self.release(slot)
        external("free", self.base)
