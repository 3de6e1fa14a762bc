"""Undoing events and committing them (Jefferson, "Virtual time", 1985)."""

from pdes.kernel.events import DONE, DOOMED, NO_EVENT, PARKED, PENDING, Event
from pdes.kernel.history import (
    ALLOCATED,
    CANCELLED_TIMER,
    EMITTED,
    MAILED,
    RELEASED,
    SAVED,
    SENT,
    Frame,
    Note,
    note_before,
)
from pdes.kernel.services import Services
from pdes.kernel.vector import Vector
from pdes.model.lp import LP
from pdes.model.memory import WORD, Struct, address_of, copy, external, inline, load, store, view

SLACK = 4
"""The log is closed up once it is this many times what it must keep, so little is ever moved."""
MOST_HELD = 1024
"""Each new send is compared with all that are held, so any more are called back at once."""
_MONOTONIC_CLOCK = 1


class Instant(Struct):
    """C's timespec."""

    seconds: int
    nanoseconds: int


class Rollback(Services):
    lazy: bool
    doomed: Vector[int]
    committed: int
    undone: int
    rollbacks: int
    longest_rollback: int
    last_committed_time: float
    rollback_nanoseconds: int
    instant: Instant

    def _nanoseconds(self) -> int:
        external("clock_gettime", _MONOTONIC_CLOCK, address_of(self.instant))
        return self.instant.seconds * 10**9 + self.instant.nanoseconds

    @inline
    def ran_past(self, lp: LP, event: Event) -> bool:
        if not self.history.has_frame(lp):
            return False
        return event.precedes(self.calendar.pool.at(self.history.last_frame(lp).slot))

    def roll_back(self, lp: LP, straggler: Event) -> None:
        """Undo an LP's events after a straggler, and whatever they caused on this rank."""
        began, undone = self._nanoseconds(), self.undone
        while self.ran_past(lp, straggler):
            self.undo(lp)
        self.settle(began, undone)

    def settle(self, began: int, undone_before: int) -> None:
        """Undo the events whose causes have been undone, and count it all as one rollback."""
        while self.doomed.size > 0:
            event = self.calendar.pool.at(self.doomed.pop())
            while event.status == DOOMED:
                self.undo(self.lp_at(event.target))
        length = self.undone - undone_before
        self.rollbacks += length > 0
        self.longest_rollback = length if length > self.longest_rollback else self.longest_rollback
        self.rollback_nanoseconds += self._nanoseconds() - began

    def annihilate(self, slot: int) -> None:
        """Remove an event whose cause has been undone. If it has run, `settle` undoes it."""
        event = self.calendar.pool.at(slot)
        if event.status == DONE:
            event.status = DOOMED
            self.doomed.append(slot)
        else:
            self.calendar.bury(slot)

    def undo(self, lp: LP) -> None:
        """Undo an LP's last event."""
        frame = self.history.last_frame(lp)
        event, note = self.calendar.pool.at(frame.slot), self.history.last_note(frame)
        while self.history.holds(frame, note):
            self._undo_note(note, event)
            note = note_before(note)
        self.history.restore(frame, lp)
        if event.status == DOOMED:
            self.calendar.pool.release(frame.slot)
        else:
            event.status = PENDING
            self.calendar.push(frame.slot)
        frame.slot = NO_EVENT
        self.undone += 1

    def _undo_note(self, note: Note, cause: Event) -> None:
        if note.type == SAVED:
            copy(note.subject, address_of(note) - note.detail, note.detail)
        elif note.type == SENT:
            self.annihilate(note.subject)
        elif note.type == MAILED:
            self.mail.events_recalled += 1
            if self.lazy and self.mail.held.size < MOST_HELD:
                self.mail.hold(note.detail, note.subject, load(address_of(note) - WORD), cause)
            else:
                self.mail.recall(note.detail, note.subject, cause)
        elif note.type == CANCELLED_TIMER:
            timer = self.calendar.pool.at(note.subject)
            parked, timer.status = timer.status == PARKED, PENDING
            if parked:
                self.calendar.push(note.subject)
        elif note.type == ALLOCATED:
            self.arena.release(note.subject, note.detail)
        elif note.type == EMITTED:
            self.output.retracted.append(note.subject)

    def match_held_sends(self) -> None:
        """Lazy cancellation (Gafni, 1988): keep what the event just run has sent before."""
        frame = self.history.current()
        note = self.history.last_note(frame)
        while self.history.holds(frame, note):
            if note.type == MAILED:
                outbox, extra = self.mail.channels[note.detail].outbox, address_of(note) - WORD
                event = view(Event, outbox.items.address + load(extra))
                store(extra, self.mail.fingerprint(event, frame.time))
                note.subject = self.mail.reuse(event, load(extra), note.subject)
            note = note_before(note)

    def collect_fossils(self, next_event: Event) -> int:
        """Commit the events before GVT.

        Return how far the rank is ahead: the number of events that remain before `next_event`.
        """
        history, frames = self.history, self.history.frames
        kept_bytes = ahead = 0
        for index in range(history.oldest, frames.size):
            frame = frames.items[index]
            if frame.slot != NO_EVENT and self._precedes(frame, self.safe):
                self._commit(frame)
            if frame.slot != NO_EVENT:
                ahead += self._precedes(frame, next_event)
                kept_bytes += frame.end - frame.start
            elif kept_bytes == 0:
                history.oldest = index + 1
        if kept_bytes * SLACK <= history.log.size * WORD:
            self._close_up()
        for rank in range(self.mail.ranks):
            self.mail.channels[rank].forget_before(self.safe.time, self.calendar.pool)
        return ahead

    @inline
    def _precedes(self, frame: Frame, event: Event) -> bool:
        if frame.time != event.time:
            return frame.time < event.time
        return self.calendar.pool.at(frame.slot).precedes(event)

    def _close_up(self) -> None:
        history, oldest, count = self.history, self.history.oldest, self.history.frames.size
        history.restart()
        for index in range(oldest, count):
            frame = history.frames.items[index]
            if frame.slot != NO_EVENT:
                history.keep(frame, self.lp_at(self.calendar.pool.at(frame.slot).target))

    @inline
    def _commit(self, frame: Frame) -> None:
        if frame.deferred:
            self._act_on_deferred(frame)
        self.calendar.pool.release(frame.slot)
        frame.slot = NO_EVENT
        self.committed += 1
        if frame.time > self.last_committed_time:
            self.last_committed_time = frame.time

    def _act_on_deferred(self, frame: Frame) -> None:
        note = self.history.last_note(frame)
        while self.history.holds(frame, note):
            if note.type == RELEASED:
                self.arena.release(note.subject, note.detail)
            elif note.type == CANCELLED_TIMER:
                if self.calendar.pool.at(note.subject).status == PARKED:
                    self.calendar.pool.release(note.subject)
                else:
                    self.calendar.bury(note.subject)
            note = note_before(note)

    def undo_beyond_gvt(self) -> None:
        for index in range(self.history.oldest, self.history.frames.size):
            slot = self.history.frames.items[index].slot
            if slot != NO_EVENT:
                self.roll_back(self.lp_at(self.calendar.pool.at(slot).target), self.safe)
