"""The scheduler's records of processes and of their claims, and the lines in which claims wait.

Each is known to the model by an id, which is a serial number and then the record's own number. So a
handle that has outlived its record matches nothing.
"""

from pdes.model.containers import Array
from pdes.model.processes.pools import Pool
from pdes.model.structs.memory import Byte, Int32, Part, Struct, cold, inline, size_of, view

NUMBER_BITS = 27
NUMBER_MASK = (1 << NUMBER_BITS) - 1
MAY_MOVE, HAS_VALUE = 1 << NUMBER_BITS, 2 << NUMBER_BITS
"""Bits of a process's id."""
SERIAL_BITS = NUMBER_BITS + 2

NEW, READY, RUNNING, WAITING, ENDED = range(5)
REQUEST, GET, FILTERED_GET, PUT, WATCH, INTERRUPT = range(6)
IN_LINE, IN_HEAP, HELD, DONE, WITHDRAWN = range(5)


class ProcessEntry(Struct):
    """Number 0 stands for the LP's events, which can own claims too."""

    id: int
    ticket: int  # With `place`, the timer of its wait.
    rung: float  # The time of the last timer that woke it.
    place: Int32
    kind: Int32  # Of the event that resumes it.
    frame: Int32  # The box of its variables; once it has ended, of its value.
    next: Int32  # Among the ready, or among the ended whose values have been read.
    site: Int32  # The `yield` at which it waits.
    watches: Int32  # Chains of its claims, through `later`.
    settled: Int32
    interrupts: Int32
    watchers: Int32  # The ring of those who wait for its end; then the claim on its value.
    active: Int32  # The claims that it holds or that wait in a line.
    settled_count: Int32
    settled_kept: Int32  # How many the last clearing left.
    state: Byte
    keeps_value: Byte


class Claim(Struct):
    """A request, a get or a put; a watch on a signal or a process; or an interrupt on its way."""

    id: int
    since: float  # When it was made; once granted, how long it waited.
    amount: float  # A request's priority, or a container's amount.
    subject: int  # Its resource or signal; a watched process's number, negated; or a cause.
    owner: int
    next: Int32  # In a ring. In a heap, its position.
    previous: Int32
    later: Int32
    box: Int32  # A store's item.
    mark: Int32  # The store's count of puts when it last looked, or what undoing it needs.
    kind: Byte
    state: Byte
    is_watched: Byte  # Its owner waits for it.
    flags: Byte


CONFIRMED, SETTLED = 1, 2


class Line(Part):
    """Claims in order of priority and then of age. Those that come in order skip the heap."""

    ring: int
    heap: Array[int]
    count: int


class Claims(Pool):
    @inline
    def read(self, number: int) -> Claim:
        return view(Claim, self.address(number, size_of(Claim)))

    @inline
    def edit(self, number: int) -> Claim:
        return view(Claim, self.writable(number, size_of(Claim)))

    @inline
    def find(self, claim_id: int) -> int:
        """Return a claim's number, or 0 if its record has gone."""
        number = claim_id & NUMBER_MASK
        known = self.holds(number, size_of(Claim)) and self.read(number).id == claim_id
        return number if known else 0

    @inline
    def link(self, ring: int, number: int) -> int:
        """Add a claim at the end of a ring, and return the ring's first."""
        claim = self.edit(number)
        if ring == 0:
            claim.next = claim.previous = number
            return number
        first = self.edit(ring)
        claim.next, claim.previous = ring, first.previous
        self.edit(first.previous).next = number
        first.previous = number
        return ring

    @inline
    def unlink(self, ring: int, number: int) -> int:
        claim = self.read(number)
        if claim.next == number:
            return 0
        self.edit(claim.previous).next = claim.next
        self.edit(claim.next).previous = claim.previous
        return claim.next if ring == number else ring

    @inline
    def precedes(self, number: int, other_number: int) -> bool:
        one, other = self.read(number), self.read(other_number)
        if one.kind == REQUEST and one.amount != other.amount:
            return one.amount > other.amount
        return (one.id - other.id) << 1 < 0  # Serial numbers wrap round.

    @inline
    def first(self, line: Line) -> int:
        if len(line.heap) == 0:
            return line.ring
        top = line.heap._item(0)
        return top if line.ring == 0 or self.precedes(top, line.ring) else line.ring

    @inline
    def join(self, line: Line, number: int) -> None:
        line.count += 1
        if line.ring == 0 or self.precedes(self.read(line.ring).previous, number):
            self.edit(number).state = IN_LINE
            line.ring = self.link(line.ring, number)
        else:
            self._overtake(line, number)

    @cold
    def _overtake(self, line: Line, number: int) -> None:
        if self.read(number).kind == REQUEST:
            self.edit(number).state = IN_HEAP
            line.heap.append(number)
            self._sift(line, len(line.heap) - 1, number)
            return
        # A get or a put has come back to its old place. Their lines must be walked, so are rings.
        following = line.ring
        while self.precedes(following, number):
            following = self.read(following).next
        self.edit(number).state = IN_LINE
        self.link(following, number)
        line.ring = number if following == line.ring else line.ring

    @inline
    def leave(self, line: Line, number: int) -> None:
        line.count -= 1
        if self.read(number).state == IN_LINE:
            line.ring = self.unlink(line.ring, number)
            return
        line.heap._size -= 1
        if self.read(number).next < len(line.heap):
            self._sift(line, self.read(number).next, line.heap._item(len(line.heap)))

    @cold
    def _sift(self, line: Line, hole: int, number: int) -> None:
        heap = line.heap
        while hole > 0 and self.precedes(number, heap._item((hole - 1) >> 1)):
            self._place(line, hole, heap._item((hole - 1) >> 1))
            hole = (hole - 1) >> 1
        while 2 * hole + 1 < len(heap):
            child = 2 * hole + 1
            if child + 1 < len(heap) and self.precedes(heap._item(child + 1), heap._item(child)):
                child += 1
            if self.precedes(number, heap._item(child)):
                break
            self._place(line, hole, heap._item(child))
            hole = child
        self._place(line, hole, number)

    def _place(self, line: Line, position: int, number: int) -> None:
        line.heap._put(position, number)
        self.edit(number).next = position
