"""An LP's processes: which run next, what wakes them, and where their variables are kept.

A timeout is an event of the kernel. Whatever else wakes a process, and a spawn, only puts it in the
LP's line of ready processes, which all run before that LP's event is over.
"""

import math

from pdes.model.containers import Table
from pdes.model.processes.entries import (
    ENDED,
    HAS_VALUE,
    INTERRUPT,
    MAY_MOVE,
    NEW,
    NUMBER_MASK,
    READY,
    SERIAL_BITS,
    WAITING,
    WATCH,
    Claim,
    Claims,
    ProcessEntry,
)
from pdes.model.processes.pools import Boxes, Pool
from pdes.model.processes.shared_state import SignalState
from pdes.model.structs.hashing import scramble
from pdes.model.structs.memory import (
    WORD,
    Part,
    address_of,
    cold,
    hot,
    inline,
    linked,
    load,
    size_of,
    store,
    view,
)

FINISH_DEPTH = 2**31 - 1
"""The depth at which the kernel runs `finish`, after any event."""
_SERIAL_STEP, _ID_MASK = 1 << SERIAL_BITS, 2**63 - 1
_ROW_BIAS, _LOW_WORD = 1 << 16, 2**32 - 1


class ProcessTable(Part):
    kinds: Table[int]  # A row for each process: the kind that resumes it, with the bits of its id,
    # and the kind that brings it from another LP.
    layout: Table[int]  # `reach`, and then the offset and the stride of each array of parts.
    entries: Pool
    claims: Claims
    boxes: Boxes
    serial: int
    reach: int  # The LP's size from here on.
    first_ready: int
    last_ready: int
    # These last only as long as an event.
    running: int  # Its entry is saved as its step begins, so can then be changed at will.
    is_suspended: bool  # The running process is unwinding, to wait.
    is_interrupted: bool
    cause: int
    spent: int  # Ended processes whose values are no longer kept.

    @linked
    def open(self) -> None:
        self.serial = scramble(self._context.id) << SERIAL_BITS & _ID_MASK
        self.reach = self.layout[0]
        self.entries.take(size_of(ProcessEntry))
        self.claims.take(size_of(Claim))
        self.boxes.open()

    @inline
    def _read(self, number: int) -> ProcessEntry:
        return view(ProcessEntry, self.entries.address(number, size_of(ProcessEntry)))

    @inline
    def _edit(self, number: int) -> ProcessEntry:
        return view(ProcessEntry, self.entries.writable(number, size_of(ProcessEntry)))

    @inline
    def _find(self, process: int) -> int:
        """Return a process's number, or 0 if its record has gone."""
        number = process & NUMBER_MASK
        known = self.entries.holds(number, size_of(ProcessEntry))
        return number if known and self._read(number).id == process else 0

    @inline
    def _living(self, process: int) -> int:
        number = self._find(process)
        return number if self._read(number).state != ENDED else 0

    @inline
    def _owner_of(self, claim: Claim) -> int:
        """Return the number of a claim's process, or 0 if that has ended or it had none."""
        entry = self._read(claim.owner & NUMBER_MASK)
        return claim.owner & NUMBER_MASK if entry.id == claim.owner and entry.state != ENDED else 0

    @inline
    def _new_id(self, number: int) -> int:
        self.serial = (self.serial + _SERIAL_STEP) & _ID_MASK
        return self.serial | number

    @inline
    def _new_claim(self, kind: int, subject: int) -> int:
        number = self.claims.take(size_of(Claim))
        claim = self.claims.read(number)
        claim.id, claim.kind, claim.subject = self._new_id(number), kind, subject
        claim.since, claim.owner = self._context.now, self._read(self.running).id
        return number

    @inline
    def _free_claim(self, number: int) -> None:
        if self.claims.read(number).box != 0:
            self.boxes.release(self.claims.read(number).box)
        self.claims.release(number, size_of(Claim))

    @inline
    def _make_ready(self, number: int) -> None:
        self._edit(number).next = 0
        if self.first_ready == 0:
            self.first_ready = number
        else:
            self._edit(self.last_ready).next = number
        self.last_ready = number

    @inline
    def _wake(self, number: int) -> None:
        if self._read(number).state == WAITING:
            self._edit(number).state = READY
            self._make_ready(number)

    @inline
    def _require_process(self) -> None:
        if self.running == 0:
            raise RuntimeError(
                "only a process can wait. In an event, use ctx.schedule(delay, Class.event), or "
                "start a process with ctx.spawn"
            )

    @inline
    def _spawn(self, kind: int, frame: int, keeps_value: bool) -> int:
        if self._context._depth == FINISH_DEPTH:
            raise RuntimeError("finish cannot start a process, since the run is over")
        kinds = self.kinds._extent[0]
        for row in range(kinds.rows):
            known = kinds.items[2 * row]
            if known >> SERIAL_BITS == kind:
                number = self.entries.take(size_of(ProcessEntry))
                entry = self._read(number)
                entry.id = self._new_id(number) | known & (MAY_MOVE | HAS_VALUE)
                entry.kind, entry.frame, entry.keeps_value = kind, frame, keeps_value
                entry.rung, entry.state = -math.inf, NEW
                self._make_ready(number)
                return entry.id
        raise TypeError("this process is not of this LP's class. To start it elsewhere, use send")

    @linked
    @hot
    def spawn(self, kind: int, frame: int, keeps_value: bool) -> int:
        return self._spawn(kind, frame, keeps_value)

    @linked
    @hot
    def new_box(self, words: int) -> int:
        return self.boxes.take(words, 0)

    @linked
    @hot
    def push_frame(self, words: int) -> int:
        """Return where the running process keeps some variables while it waits."""
        entry = self._read(self.running)
        entry.frame = self.boxes.take(words, entry.frame)
        return self.boxes.contents(entry.frame)

    @linked
    @hot
    def pop_frame(self) -> int:
        """Return the address of the variables last kept, or 0 if there are none."""
        box = self._read(self.running).frame
        if box == 0:
            return 0
        self._read(self.running).frame = self.boxes.header(box).next
        self.boxes.release(box)
        return self.boxes.contents(box)

    @inline
    def _set_timer(self, entry: ProcessEntry, delay: float, time: float) -> None:
        ctx = self._context
        store(ctx._post(ctx.id, delay, time, 0, entry.kind, 1), entry.id)
        entry.ticket, entry.place = ctx._posted

    @inline
    def _suspend(self, site: int) -> None:
        entry = self._read(self.running)
        entry.site, entry.state, self.is_suspended = site, WAITING, True
        if entry.interrupts != 0:
            self._wake(self.running)

    @linked
    @hot
    def suspend(self, site: int) -> None:
        self._suspend(site)

    @linked
    @hot
    def timeout(self, delay: float, site: int) -> None:
        self._set_timer(self._read(self.running), delay, self._context.now + delay)
        self._suspend(site)

    @linked
    def begin_timeout(self, delay: float) -> None:
        self._require_process()
        if not delay >= 0.0:
            raise ValueError(f"a delay must be 0 or more, not {delay}")
        if self._context.now + delay == self._context.now:
            self._read(self.running).rung = -math.inf

    @linked
    def has_rung(self, due: float) -> bool:
        now = self._context.now
        return due < now or (
            due == now and (self.running == 0 or due == self._read(self.running).rung)
        )

    @linked
    def watch_time(self, due: float) -> None:
        entry, ctx = self._read(self.running), self._context
        if entry.ticket != 0:
            if ctx._due(entry.ticket, entry.place) <= due:
                return
            ctx._cancel(entry.ticket, entry.place)
        self._set_timer(entry, due - ctx.now, due)

    @inline
    def _watch(self, subject: int, ring: int) -> int:
        number = self._new_claim(WATCH, subject)
        entry = self._read(self.running)
        self.claims.read(number).later, entry.watches = entry.watches, number
        return self.claims.link(ring, number)

    @cold
    def _wake_watchers(self, ring: int) -> None:
        number = ring
        while number != 0:
            watch = self.claims.edit(number)
            self._wake(watch.owner & NUMBER_MASK)
            watch.subject, number = 0, watch.next if watch.next != ring else 0

    @cold
    def _stop_watching(self, entry: ProcessEntry) -> None:
        while entry.watches != 0:
            number = entry.watches
            subject, entry.watches = (
                self.claims.read(number).subject,
                self.claims.read(number).later,
            )
            if subject < 0:
                watched = self._edit(-subject)
                watched.watchers = self.claims.unlink(watched.watchers, number)
            elif subject > 0:
                signal = self._signal(subject)
                signal._watchers = self.claims.unlink(signal._watchers, number)
            self._free_claim(number)

    @inline
    def _signal(self, reference: int) -> SignalState:
        return view(SignalState, self._resolve(reference), self._context)

    @linked
    def fire(self, address: int) -> None:
        signal = view(SignalState, address, self._context)
        signal._fired += 1
        self._wake_watchers(signal._watchers)
        signal._watchers = 0

    @linked
    def times_fired(self, reference: int) -> int:
        return self._signal(reference)._fired

    @linked
    def watch_signal(self, reference: int) -> None:
        signal = self._signal(reference)
        signal._watchers = self._watch(reference, signal._watchers)

    @inline
    def _own(self, lp: int, process: int) -> int:
        if lp != self._context.id and process != 0:
            raise ValueError(f"this process was started at LP {lp}, and only that LP knows of it")
        return self._living(process)

    @linked
    def is_alive(self, lp: int, process: int) -> bool:
        return self._own(lp, process) != 0

    @linked
    def has_ended(self, lp: int, process: int, is_first_look: bool) -> bool:
        number = self._own(lp, process)
        if is_first_look:
            if process == 0:
                raise ValueError("this Process was never set, so there is nothing to wait for")
            if number == self.running:
                raise ValueError("a process cannot wait for itself")
            if process & MAY_MOVE and self._find(process) == 0:
                raise RuntimeError(
                    "the process has ended or has moved to another LP, and which is not known "
                    "here. Have it send an event or fire a Signal when it is done"
                )
        return number == 0

    @linked
    def watch_process(self, process: int) -> None:
        number = process & NUMBER_MASK
        self._edit(number).watchers = self._watch(-number, self._read(number).watchers)

    @cold
    def _interrupt(self, number: int, cause: int, box: int) -> None:
        added = self._new_claim(INTERRUPT, cause)
        self.claims.read(added).box = box
        last = self._read(number).interrupts
        if last == 0:
            self._edit(number).interrupts = added
        else:
            while self.claims.read(last).later != 0:
                last = self.claims.read(last).later
            self.claims.edit(last).later = added
        self._wake(number)

    @linked
    def interrupt(self, lp: int, process: int, cause: int, box: int) -> None:
        number = self._own(lp, process)
        if number == 0:
            raise RuntimeError("only a living process can be interrupted: ask ctx.alive first")
        if number == self.running:
            raise RuntimeError("a process cannot interrupt itself")
        self._interrupt(number, cause, box)

    @cold
    def _take_interrupt(self, entry: ProcessEntry) -> None:
        number = entry.interrupts
        self.is_interrupted, self.cause = True, self.claims.read(number).subject
        entry.interrupts = self.claims.read(number).later
        self._free_claim(number)

    @linked
    def take_cause(self) -> int:
        self.is_interrupted = False
        return self.cause

    @inline
    def _locate(self, address: int) -> int:
        """Return a reference to a part of this LP, which holds on any rank."""
        offset = address - address_of(self)
        return offset + _ROW_BIAS if -_ROW_BIAS < offset < self.reach else self._search(address)

    @cold
    def _search(self, address: int) -> int:
        for array in range(1, len(self.layout), 2):
            header = address_of(self) + self.layout[array]
            offset = address - load(header)
            if (
                0
                <= offset
                < min((load(header + WORD) & _LOW_WORD) * self.layout[array + 1], _LOW_WORD)
            ):
                return array << 32 | offset
        raise TypeError(
            "a process can wait at, or keep across a yield, only a part of its own LP that is in "
            "no more than one Array"
        )

    @inline
    def _resolve(self, reference: int) -> int:
        """Return the address of a part that may be about to change."""
        if reference <= _LOW_WORD:
            return address_of(self) + reference - _ROW_BIAS
        return self._resolve_item(reference)

    @cold
    def _resolve_item(self, reference: int) -> int:
        array, offset = reference >> 32, reference & _LOW_WORD
        header, stride = address_of(self) + self.layout[array], self.layout[array + 1]
        if offset // stride >= load(header + WORD) & _LOW_WORD:
            raise IndexError(f"the process refers to item {offset // stride}, which this LP lacks")
        if self._context._saving:
            self._context._save(load(header) + offset - offset % stride, stride)
        return load(header) + offset

    @linked
    def locate(self, address: int) -> int:
        return self._locate(address)

    @linked
    def resolve(self, reference: int) -> int:
        return self._resolve(reference)
