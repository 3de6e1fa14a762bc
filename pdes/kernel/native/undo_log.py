"""The undo log of Time Warp: a frame for each event that has run and is not yet committed.

A frame points into the log, at a copy of the LP's fixed state and then a record of each other thing
that the event did. A record ends with its type, so they are read backwards, the order of undoing.
Each LP's frames are chained, so a rollback touches only the LPs that it must. Frames are kept apart
from the log, so that a search for those to commit reads little, however large the states are.
"""

from pdes.kernel.native.events import NO_EVENT
from pdes.kernel.native.vector import Vector
from pdes.model.lp import LP
from pdes.model.structs.memory import WORD, Int32, Struct, address_of, copy, inline, size_of, view

# The types of record, and what their `subject` and `detail` are.
SAVED = 0  # An address and a size. The old bytes come before the record.
SENT = 1  # A slot.
SENT_REMOTE = 2  # A sequence number and a rank, after a word for lazy cancellation.
CANCELLED_TIMER = 3  # A slot.
ALLOCATED = 4  # A block and its size.
RELEASED = 5  # A block and its size. It is really released when the event commits.
EMITTED = 6  # The number of a row of output.

MAX_WORDS_ON_A_GUESS = 2**20
"""An event that logs more than this waits for GVT, since it may be looping in a wrong state."""
UNSAVED_BYTES = 24
"""The start of an LP's header, which the kernel keeps by itself."""


class UndoRecord(Struct):
    subject: int
    packed: int  # The detail, then a byte for the type.

    @property
    @inline
    def type(self) -> int:
        return self.packed & 255

    @property
    @inline
    def detail(self) -> int:
        return self.packed >> 8


class Frame(Struct):
    time: float
    previous: int  # The number of the same LP's frame before this one.
    start: int  # Its bytes in the log.
    end: int
    slot: Int32  # NO_EVENT once the event has been committed or undone.
    saved_bytes: Int32
    deferred: bool  # Whether a record has to be acted on at commit.


@inline
def record_before(record: UndoRecord) -> UndoRecord:
    extra = record.detail if record.type == SAVED else WORD if record.type == SENT_REMOTE else 0
    return view(UndoRecord, address_of(record) - extra - size_of(UndoRecord))


class UndoLog(Struct):
    frames: Vector[Frame]
    words: Vector[int]
    base: int  # The number of the first frame. Any lower number is of a committed event.
    size_limit: int  # The log's size at which the running event has done suspiciously much.
    begun: int  # The frames that there have ever been.
    oldest: int  # The index of the first frame that may still be open.

    @inline
    def begin(self, lp: LP, slot: int, time: float, saved_bytes: int) -> None:
        frame = view(Frame, self.frames.extend(1))
        self.begun += 1
        frame.previous, frame.time, frame.slot = lp._last_frame, time, slot
        frame.start, frame.saved_bytes, frame.deferred = self.words.size * WORD, saved_bytes, False
        copy(self.words.extend(saved_bytes >> 3), address_of(lp) + UNSAVED_BYTES, saved_bytes)
        lp._last_frame, lp._last_time = self.base + self.frames.size - 1, time
        self.size_limit = self.words.size + MAX_WORDS_ON_A_GUESS

    @inline
    def current(self) -> Frame:
        return self.frames.items[self.frames.size - 1]

    @inline
    def end(self) -> None:
        self.current().end = self.words.size * WORD

    @inline
    def record(self, type_: int, subject: int, detail: int) -> None:
        record = view(UndoRecord, self.words.extend(size_of(UndoRecord) >> 3))
        record.subject, record.packed = subject, detail << 8 | type_

    def defer(self, type_: int, subject: int, detail: int) -> None:
        self.record(type_, subject, detail)
        self.current().deferred = True

    @inline
    def save(self, address: int, size: int) -> None:
        copy(self.words.extend(size >> 3), address, size)
        self.record(SAVED, address, size)

    @inline
    def has_frame(self, lp: LP) -> bool:
        return lp._last_frame >= self.base and self.last_frame(lp).slot != NO_EVENT

    @inline
    def last_frame(self, lp: LP) -> Frame:
        return self.frames.items[lp._last_frame - self.base]

    @inline
    def last_record(self, frame: Frame) -> UndoRecord:
        return view(UndoRecord, self.words.items.address + frame.end - size_of(UndoRecord))

    @inline
    def holds(self, frame: Frame, record: UndoRecord) -> bool:
        return address_of(record) >= self.words.items.address + frame.start + frame.saved_bytes

    def restore(self, frame: Frame, lp: LP) -> None:
        saved = self.words.items.address + frame.start
        copy(address_of(lp) + UNSAVED_BYTES, saved, frame.saved_bytes)
        lp._last_frame = frame.previous

    def restart(self) -> None:
        """Empty the log. Its old frames can still be read, and put back in order by `keep`."""
        self.base += self.frames.size
        self.frames.size = self.words.size = self.oldest = 0

    def keep(self, frame: Frame, lp: LP) -> None:
        words, size = self.words, frame.end - frame.start
        copy(words.items.address + words.size * WORD, words.items.address + frame.start, size)
        frame.start, frame.end = words.size * WORD, words.size * WORD + size
        frame.previous, lp._last_frame = lp._last_frame, self.base + self.frames.size
        words.size += size >> 3
        copy(self.frames.extend(1), address_of(frame), size_of(Frame))

    def close(self) -> None:
        self.frames.free()
        self.words.free()
