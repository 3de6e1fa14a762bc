"""Events between ranks: batches of raw records, and what Time Warp needs to call them back.

Channels keep their order, so both ends can number a channel's events without sending the numbers.
An anti-message is then just the *ticket* of the event that it annihilates.
"""

import math
from typing import NamedTuple

from pdes.kernel.events import ANTI, FREE, PICKLED, VOID, Event, Pool
from pdes.kernel.vector import Vector
from pdes.model.hashing import scramble
from pdes.model.memory import (
    WORD,
    Int16,
    Int32,
    Pointer,
    Struct,
    address_of,
    bits_of,
    copy,
    inline,
    load,
    size_of,
    store,
    view,
    zero,
)


class Header(Struct):
    """The start of a batch. The synchroniser gives meaning to `flags` and `promise`."""

    size: int  # In bytes, with the header.
    source: Int32
    flags: Int16
    colour: Int16
    promise: float
    latest_cause: float  # Once GVT passes it, none of the batch's events can be called back.


class Arrival(NamedTuple):
    ticket: int
    slot: int
    latest_cause: float


class Channel(Struct):
    outbox: Vector[int]
    listed: bool  # Among the addressees.
    latest_cause: float
    sent: int
    unsealed: int  # Events in the outbox.
    received: int
    arrivals: Vector[Arrival]
    forgotten_before: float

    @inline
    def reserve(self, size: int) -> int:
        if self.outbox.size == 0:
            self.outbox.extend(size_of(Header) >> 3)
        return self.outbox.extend(size >> 3)

    def append_pickle(self, position: int, address: int, size: int) -> None:
        """Finish the last record, which starts at `position`, with the pickle of its arguments."""
        padded = (size + WORD - 1) & -WORD
        block = self.reserve(WORD + padded)
        store(block + padded, 0)  # Lazy cancellation compares whole words.
        store(block, size)
        copy(block + WORD, address, size)
        view(Event, self.outbox.items.address + position).words = PICKLED

    def slot_of(self, ticket: int) -> int:
        low, high = 0, self.arrivals.size - 1
        while low < high:
            middle = (low + high) >> 1
            if self.arrivals.items[middle].ticket < ticket:
                low = middle + 1
            else:
                high = middle
        if high < 0 or self.arrivals.items[low].ticket != ticket:
            raise RuntimeError("an anti-message came for a committed event: please report this")
        return self.arrivals.items[low].slot

    def forget_before(self, time: float, pool: Pool) -> None:
        """Drop the arrivals that cannot be called back, just after a commit."""
        kept, stuck = 0, time == self.forgotten_before
        for index in range(self.arrivals.size):
            arrival = self.arrivals.items[kept] = self.arrivals.items[index]
            # While GVT moves among ties, only the event itself shows that it has committed.
            if not (stuck and pool.at(arrival.slot).status == FREE):
                kept += arrival.latest_cause >= time
        self.arrivals.size, self.forgotten_before = kept, time


def record_size(event: Event) -> int:
    if event.words == PICKLED:
        return size_of(Event) + 2 * WORD + ((event.pickle() + WORD - 1) & -WORD)
    return size_of(Event) + event.words * WORD


class Held(Struct):
    """An anti-message that lazy cancellation holds back, in case the send is made again."""

    cause: Event
    rank: int
    ticket: int
    fingerprint: int


class Mail(Struct):
    rank: int
    ranks: int
    channels: Pointer[Channel]
    addressees: Vector[int]  # The ranks whose outboxes may not be empty.
    # The earliest cause of anything sent in the present colour. Counting a message at its cause
    # keeps the floor a whole lookahead below it, and strictly below the victim of an anti-message.
    earliest: Event
    colour: int  # Mattern's: it changes when the rank joins a round of finding the floor.
    balance: int  # Batches sent less batches received, of this colour and of the other.
    old_balance: int
    held: Vector[Held]
    batches: int
    empty_batches: int
    bytes_sent: int
    events_sent: int
    events_recalled: int
    anti_messages: int

    @inline
    def reserve(self, rank: int, words: int, now: float) -> Event:
        channel = self.channels[rank]
        if not channel.listed:
            channel.listed = True
            self.addressees.append(rank)
        if now > channel.latest_cause:
            channel.latest_cause = now
        return view(Event, channel.reserve(size_of(Event) + words * WORD))

    @inline
    def note_sent(self, cause: Event) -> None:
        if cause.precedes(self.earliest):
            self.earliest.copy_header(cause)

    def seal(self, rank: int, flags: int, promise: float) -> Header:
        """Make the outbox for a rank into a batch, which lasts until the next send there."""
        channel = self.channels[rank]
        channel.reserve(0)
        header = view(Header, channel.outbox.items.address)
        header.size = channel.outbox.size * WORD
        header.source, header.colour = self.rank, self.colour
        header.flags, header.promise, header.latest_cause = flags, promise, channel.latest_cause
        channel.latest_cause, channel.outbox.size, channel.unsealed = 0.0, 0, 0
        self.balance += 1
        self.batches += 1
        self.empty_batches += header.size == size_of(Header)
        self.bytes_sent += header.size
        return header

    def note_received(self, header: Header) -> None:
        self.balance -= header.colour == self.colour
        self.old_balance -= header.colour != self.colour

    def change_colour(self) -> None:
        self.colour ^= 1
        self.balance, self.old_balance = self.old_balance, self.balance
        self.earliest.time = math.inf

    def recall(self, rank: int, ticket: int, cause: Event) -> None:
        anti = self.reserve(rank, 0, 0.0)
        zero(address_of(anti), size_of(Event))
        anti.status, anti.count = ANTI, ticket
        self.note_sent(cause)
        self.anti_messages += 1

    def hold(self, rank: int, ticket: int, fingerprint: int, cause: Event) -> None:
        held = view(Held, self.held.extend(1))
        held.cause.copy_header(cause)
        held.rank, held.ticket, held.fingerprint = rank, ticket, fingerprint

    def fingerprint(self, event: Event, now: float) -> int:
        """Hash a send. A match decides a result, so no word may be able to cancel another."""
        digest = scramble(bits_of(now))
        for index in range(record_size(event) >> 3):
            digest = scramble(digest ^ load(address_of(event) + index * WORD))
        return digest

    def reuse(self, event: Event, fingerprint: int, ticket: int) -> int:
        """Return the ticket of an identical send that is still out, or else `ticket`."""
        for index in range(self.held.size):
            if self.held.items[index].fingerprint == fingerprint:
                event.status, ticket = VOID, self.held.items[index].ticket
                self._drop_held(index)
                break
        return ticket

    def release_held(self, next_event: Event) -> None:
        """Call back the sends that are too early to be made again."""
        for index in range(self.held.size - 1, -1, -1):
            held = self.held.items[index]
            if held.cause.precedes(next_event):
                self.recall(held.rank, held.ticket, held.cause)
                self._drop_held(index)

    def _drop_held(self, index: int) -> None:
        copy(address_of(self.held.items[index]), address_of(self.held.pop()), size_of(Held))

    def close(self) -> None:
        for rank in range(self.ranks):
            self.channels[rank].outbox.free()
            self.channels[rank].arrivals.free()
        self.addressees.free()
        self.held.free()
