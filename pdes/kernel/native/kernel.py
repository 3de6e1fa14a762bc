"""The kernel as Python sees it: mail in and out, GVT, and state in and out in bulk."""

import math

from pdes.kernel.native.channels import Arrival, Channel, Header, record_size
from pdes.kernel.native.event_loop import RUNNING, EventLoop
from pdes.kernel.native.events import ANTI, NO_EVENT, PENDING, PICKLED, Event
from pdes.model.lp import LP
from pdes.model.streams import Stream
from pdes.model.structs.memory import (
    WORD,
    Int32,
    Struct,
    address_of,
    bytes_at,
    copy,
    load,
    native,
    size_of,
    span,
    store,
    view,
)


class Block(Struct):
    """The header of any `Buffer`. Only a `Queue` has the head."""

    address: int
    size: Int32
    capacity: Int32
    head: int


class GvtReport(Struct):
    """The key of the earliest event that is pending here or lately sent mail, in sorting order."""

    time: float
    depth: Int32
    minus_priority: Int32  # Minus the priority.
    sender: int
    number: int
    minus_halt: int  # If that event ended the run.
    in_flight: int  # Batches of the old colour: those sent less those received.
    wants_pause: bool


class Kernel(EventLoop):
    own_report: GvtReport
    export: Channel
    delivery_nanoseconds: int  # The part of the time in rollbacks that anti-messages began.

    @native
    def open(self, payload_bytes: int, most_pending: int, most_memory: int) -> None:
        self.calendar.open(payload_bytes, most_pending)
        self.arena.open(most_memory)
        self.undo_log.base = 1
        self.never.time = self.channels.earliest.time = math.inf
        self.gvt.time = -math.inf

    @native
    def close(self, has_pickles: bool) -> None:
        self.calendar.close(has_pickles)
        self.arena.close()
        self.channels.close()
        self.output.close()
        self.undo_log.close()
        self.orphans.free()
        self.profile.chain_by_slot.free()
        self.export.send_buffer.free()

    @native
    def next_time(self) -> float:
        """Return the next event's time: infinity if there is none, or that of a halt."""
        return self.next_event().time if self.halt == RUNNING else self.halted_at.time

    @native
    def latest_time(self) -> float:
        """Return the furthest time to which an event that still stands has run."""
        latest = self.last_committed_time if self.optimistic else self.ctx.now
        for index in range(self.undo_log.oldest, self.undo_log.frames.size):
            frame = self.undo_log.frames.items[index]
            latest = frame.time if frame.slot != NO_EVENT and frame.time > latest else latest
        return latest

    @native
    def next_destination(self) -> int:
        """Return a rank for which there is mail, or -1. The caller must `take` it."""
        while self.channels.destinations.size > 0:
            rank = self.channels.destinations.pop()
            self.channels.by_rank[rank].listed = False
            if self.channels.by_rank[rank].send_buffer.size > 0:
                return rank
        return -1

    @native
    def has_sends(self, rank: int) -> bool:
        return self.channels.by_rank[rank].send_buffer.size > 0

    @native
    def take(self, rank: int, flags: int, channel_clock: float) -> bytes:
        """Empty the send buffer for a rank into a batch, which may hold no events."""
        header = self.channels.seal(rank, flags, channel_clock)
        return bytes_at(address_of(header), header.size)

    @native
    def deliver(self, batch: bytes) -> bool:
        """Take in a batch. Say whether its anti-messages gave rise to more."""
        address, anti_messages = span(batch)[0], self.channels.anti_messages
        header, position = view(Header, address), size_of(Header)
        self.channels.track_receipt(header)
        if self.gvt.time == math.inf:
            return False  # The run has halted, and each rank has gone back to that event by itself.
        channel = self.channels.by_rank[header.source]
        while position < header.size:
            record = view(Event, address + position)
            position += record_size(record)
            if record.status == ANTI:
                self.annihilate(channel.slot_of(record.count))
                continue
            channel.received += 1
            if record.status == PENDING:
                slot = self._admit(record)
                if self.optimistic:
                    channel.arrivals.append(Arrival(channel.received, slot, header.latest_cause))
        if self.orphans.size > 0:
            before = self.rollback_nanoseconds
            self.finish_rollback(self._nanoseconds(), self.undone)
            self.delivery_nanoseconds += self.rollback_nanoseconds - before
        if self.channels.deferred_antis.size > 0:
            self.channels.send_overdue_antis(self.next_event())
        return self.channels.anti_messages > anti_messages

    def _admit(self, record: Event) -> int:
        slot = self.calendar.pool.take()
        event = self.calendar.pool.at(slot)
        event.copy_header(record)
        for index in range(record.hashed_words()):
            store(event.payload() + index * WORD, load(record.payload() + index * WORD))
        if record.words == PICKLED:
            event.keep_pickle(record.payload() + 2 * WORD, record.pickle())
        event.target = self.directory.places[record.target].where
        self.calendar.push(slot)
        return slot

    @native
    def change_colour(self) -> None:
        self.channels.change_colour()

    @native
    def report(self, wants_pause: bool) -> bytes:
        """Return this rank's part in a round of finding GVT."""
        report, lowest, halt = self.own_report, self.next_event(), RUNNING
        if self.channels.earliest.precedes(lowest):
            lowest = self.channels.earliest
        if self.halt != RUNNING and not lowest.precedes(self.halted_at):
            lowest, halt = self.halted_at, self.halt
        report.time, report.depth, report.minus_priority = (
            lowest.time,
            lowest.depth,
            -lowest.priority,
        )
        report.sender, report.number, report.minus_halt = lowest.sender, lowest.count, -halt
        report.in_flight, report.wants_pause = self.channels.old_balance, wants_pause
        return bytes_at(address_of(report), size_of(GvtReport))

    @native
    def commit(self, time: float, depth: int, priority: int, sender: int, count: int) -> int:
        """Take a new GVT, and return the number of events by which this rank is ahead of it."""
        gvt = self.gvt
        gvt.time, gvt.depth, gvt.priority, gvt.sender = time, depth, priority, sender
        gvt.count = count
        return self.collect_fossils(self.next_event())

    @native
    def unwind(self) -> None:
        """End the run at GVT: undo all that is beyond it, and commit the event at it."""
        self.undo_beyond_gvt()
        self.gvt.time = math.inf
        self.collect_fossils(self.never)

    @native
    def pending_targets(self, targets: int) -> None:
        """Fill an array of words with the LP of each slot's pending event, or -1."""
        for slot in range(self.calendar.pool.used):
            event = self.calendar.pool.at(slot)
            target = self.lp_at(event.target)._id if event.status == PENDING else -1
            store(targets + slot * WORD, target)

    @native
    def pending_events(self, slots: int, count: int) -> bytes:
        """Return the events in an array of slots as records of a batch, for a checkpoint."""
        self.export.send_buffer.size = 0
        self.export.reserve(0)
        for index in range(count):
            event = self.calendar.pool.at(load(slots + index * WORD))
            size = size_of(Event) + event.hashed_words() * WORD
            record = view(Event, self.export.reserve(size))
            copy(address_of(record), address_of(event), size)
            record.target, record.next = self.lp_at(event.target)._id, NO_EVENT
            if event.words == PICKLED:
                position = address_of(record) - self.export.send_buffer.items.address
                self.export.append_pickle(position, event.pickle() + WORD, load(event.pickle()))
        start = self.export.send_buffer.items.address + size_of(Header)
        return bytes_at(start, self.export.send_buffer.size * WORD - size_of(Header))

    @native
    def restore_events(self, records: bytes) -> None:
        """Admit those of a checkpoint's events that are for this rank's LPs."""
        address, size = span(records)
        position = 0
        while position < size:
            record = view(Event, address + position)
            position += record_size(record)
            if self.directory.places[record.target].where >= 0:
                self._admit(record)

    @native
    def scatter(self, headers: int, step: int, count: int, items: int, item_size: int) -> None:
        """Give each of some buffers, whose sizes are set, a copy of its share of `items`."""
        for index in range(count):
            block = view(Block, headers + index * step)
            size = block.size * item_size
            block.address, block.capacity = self.arena.allocate(size) if size > 0 else 0, block.size
            copy(block.address, items, size)
            items += size

    @native
    def gather(
        self, headers: int, step: int, count: int, items: int, item_size: int, rings: bool
    ) -> None:
        """Copy the contents of some buffers, in order, to `items`."""
        for index in range(count):
            block = view(Block, headers + index * step)
            head = block.head if rings else 0
            leading = block.size if head + block.size <= block.capacity else block.capacity - head
            copy(items, block.address + head * item_size, leading * item_size)
            copy(items + leading * item_size, block.address, (block.size - leading) * item_size)
            items += block.size * item_size

    @native
    def seed_streams(self, rows: int, step: int, count: int, offset: int, purpose: int) -> None:
        for index in range(count):
            lp = view(LP, rows + index * step)
            stream = view(Stream, address_of(lp) + offset)
            stream._start(self.ctx._seed, self.ctx._replication, lp._id, purpose)
