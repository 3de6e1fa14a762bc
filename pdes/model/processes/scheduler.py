"""The scheduler as a class's handlers see it: into a process, out of it, and on to the next."""

import threading
from typing import Any

from pdes.model.processes.claim_book import CLAIMS_KEPT, UNCONFIRMED_CLAIMS_KEPT, ClaimBook
from pdes.model.processes.entries import (
    ENDED,
    MAY_MOVE,
    NEW,
    NUMBER_MASK,
    RUNNING,
    SERIAL_BITS,
    ProcessEntry,
)
from pdes.model.structs.memory import (
    WORD,
    call,
    cold,
    copy,
    hot,
    inline,
    linked,
    load,
    native,
    size_of,
    store,
)

NO_PROCESSES = (
    "this LP's class has no process. Mark a method with @pdes.process, or in an event use "
    "ctx.schedule(delay, Class.event)"
)


class Scheduler(ClaimBook):
    """A field of each LP whose class has processes or resources."""

    TITLE = "scheduler of processes"

    is_moving: bool
    last_site: int  # For a trace: where the last step began to wait, or 0 if its process ended.
    round_end: int  # The last of the processes that were ready when this round began.

    @native
    def next_number(self, payload: int) -> int:
        """Return, for a trace, the number of the process that is about to take a step."""
        return load(payload) & NUMBER_MASK if payload != 0 else self.running

    @native
    def running_site(self) -> int:
        return self._read(self.running).site

    @inline
    def _resume(self, number: int) -> int:
        entry = self._edit(number)
        self.running, self.is_suspended = number, False
        if entry.state != NEW:
            if entry.ticket != 0:
                self._context._cancel(entry.ticket, entry.place)
                entry.ticket = entry.place = 0
            if entry.watches != 0:
                self._stop_watching(entry)
            if entry.interrupts != 0:
                self._take_interrupt(entry)
        entry.state = RUNNING
        return entry.kind

    @linked
    @hot
    def enter(self, payload: int) -> int:
        """Return the id of the process that is to run. It is negated if it is interrupted."""
        if payload != 0:  # It is a timeout's event, which names the process.
            number = load(payload) & NUMBER_MASK
            entry = self._edit(number)
            entry.rung, entry.ticket, entry.place = self._context.now, 0, 0
            self._resume(number)
        return -self._read(self.running).id if self.is_interrupted else self._read(self.running).id

    @linked
    @hot
    def next(self) -> int:
        """End a handler or a step, and return the kind that resumes the next process, or 0.

        It is negated unless that process begins a new round, since only rounds make a chain longer.
        """
        self.last_site = self._read(self.running).site if self.is_suspended else 0
        if self.running != 0 and (self.is_moving or not self.is_suspended):
            self._end(0)
        else:
            self._limit_settled(self.running)
        self.running = 0
        if self.unserved != 0:
            self._serve_the_unserved()
        number = self.first_ready
        if number == 0:
            self.last_ready, self.cause, self.is_suspended = 0, 0, False
            self._limit_settled(0)
            if self.spent != 0:
                self._free_spent()
            return 0
        begins_round = self.round_end == 0
        last = self.last_ready if begins_round else self.round_end
        self.first_ready, self.round_end = self._read(number).next, last if last != number else 0
        kind = self._resume(number)
        return kind if begins_round else -kind

    @inline
    def _limit_settled(self, number: int) -> None:
        entry = self._read(number)
        if entry.settled_count > 2 * entry.settled_kept + CLAIMS_KEPT:
            self._clear_settled(number, CLAIMS_KEPT, UNCONFIRMED_CLAIMS_KEPT)

    @linked
    def finish(self, box: int) -> None:
        """End the running process with a value."""
        self._end(box)
        self.running = 0

    @inline
    def _end(self, box: int) -> None:
        entry = self._read(self.running)
        if entry.watchers != 0:
            self._wake_watchers(entry.watchers)
        while entry.interrupts != 0:
            self._take_interrupt(entry)
        if entry.settled != 0:
            self._clear_settled(self.running, 0, 0)
        if self.is_moving:
            self._leave(entry)
        self.is_interrupted = False
        entry.state, entry.frame = ENDED, box
        # Those who wait for a process that might have moved need to see that it has not.
        if not entry.keeps_value or (box == 0 and not (entry.watchers and entry.id & MAY_MOVE)):
            self._free_process(self.running)

    @inline
    def _free_process(self, number: int) -> None:
        if self._read(number).frame != 0:
            self.boxes.release(self._read(number).frame)
        self.entries.release(number, size_of(ProcessEntry))

    @cold
    def _free_spent(self) -> None:
        while self.spent != 0:
            number, self.spent = self.spent, self._read(self.spent).next
            self._free_process(number)

    @linked
    def move(self, to: int, delay: float, site: int) -> None:
        """Post the event that carries the running process away. Its variables are attached last."""
        entry, ctx = self._read(self.running), self._context
        if entry.active != 0:
            raise RuntimeError(
                "a process cannot move while it holds a resource or has a request, get or put in "
                "line. Release it first"
            )
        if entry.watchers != 0:
            raise RuntimeError("a process cannot move while another waits for its end")
        if entry.interrupts != 0:
            self._suspend(site)  # It is interrupted here, and does not move.
            return
        for row in range(len(self.kinds)):
            if self.kinds[row, 0] >> SERIAL_BITS == entry.kind:
                store(ctx._post(to, delay, ctx.now + delay, 0, self.kinds[row, 1], 1), 0)
        self._read(self.running).site = site
        self.is_moving = self.is_suspended = True

    @cold
    def _leave(self, entry: ProcessEntry) -> None:
        """Attach a compiled process's frames to its event, innermost first, each after its size."""
        words, box, self.is_moving = 0, entry.frame, False
        while box != 0:
            words, box = words + 1 + self.boxes.header(box).words, self.boxes.header(box).next
        if words == 0:
            return
        parcel = self.boxes.take(words, 0)
        end = self.boxes.contents(parcel) + words * WORD
        while entry.frame != 0:
            box, size = entry.frame, self.boxes.header(entry.frame).words * WORD
            end -= WORD + size
            store(end, size)
            copy(end + WORD, self.boxes.contents(box), size)
            entry.frame = self.boxes.header(box).next
            self.boxes.release(box)
        call(self._context._services.attach, self._context, end, words * WORD)
        self.boxes.release(parcel)

    @linked
    def arrive(self, kind: int, payload: int) -> int:
        """Take in a compiled process that has moved here."""
        parcel, frame = load(payload + WORD), 0
        position, end = parcel + WORD, parcel + WORD + load(parcel)
        while position < end:
            frame = self.boxes.take(load(position) >> 3, frame)
            copy(self.boxes.contents(frame), position + WORD, load(position))
            position += WORD + load(position)
        return self._spawn(kind, frame, False)


class _Running(threading.local):
    scheduler: Any = None


RUNNING_LP = _Running()
"""For code that Python runs. Its scheduler also has `objects`, the values of boxes and frames."""


def running() -> Scheduler:
    """Return the scheduler of the LP whose handler is running."""
    scheduler: Scheduler | None = RUNNING_LP.scheduler
    if scheduler is None:
        raise RuntimeError(NO_PROCESSES)
    return scheduler


def objects() -> dict[int, Any]:
    return running().lp._objects  # type: ignore[attr-defined, no-any-return]


def boxed(value: Any) -> int:
    """Keep a value, and return the number by which the scheduler knows it."""
    box = running().new_box(0)
    objects()[box] = value
    return box


def unboxed(box: int, like: Any) -> Any:
    """Return what a box holds. Compiled code needs another value of that type."""
    return objects()[box]
