"""Global virtual time (GVT): the earliest event that is pending on any rank, or in flight.

It is found as in Mattern, "Efficient algorithms for distributed snapshots and global virtual time
approximation", 1993. A rank that joins a round changes the colour of its messages. Ranks then
report, again and again, the old colour's sends less its receipts, until those sum to zero. Nobody
waits.

Reports are combined up a tree and the total comes down it, so a rank's part is of one size however
many there are. The tree has two roots, ranks 0 and 1, which swap their totals.
"""

from typing import NamedTuple

from pdes.kernel.native.channels import Header
from pdes.kernel.native.events import Event
from pdes.model.structs.memory import Struct, address_of, copy, size_of
from pdes.sync.peers import Peers

FAN_OUT = 4
REPORT = 2
"""A batch's flag: it is a `Report`, and holds no events."""


class Gvt(NamedTuple):
    """The key of the earliest event that any rank has yet to commit."""

    time: float
    depth: int
    minus_priority: int
    sender: int
    number: int
    halt: int  # How that event ended the run, if it did.
    pause: bool


def gvt_at(event: Event, halt: int, pause: bool) -> Gvt:
    return Gvt(event.time, event.depth, -event.priority, event.sender, event.count, halt, pause)


def parent_of(rank: int, ranks: int) -> int:
    return (rank - 2) // FAN_OUT if rank > 1 else 1 - rank if ranks > 1 else -1


def children_of(rank: int, ranks: int) -> range:
    return range(FAN_OUT * rank + 2, min(FAN_OUT * (rank + 1) + 2, ranks))


class Report(Struct):
    header: Header
    lowest: Event  # The earliest event that is pending, or has lately sent to another rank.
    halt: int  # If that event ended the run.
    in_flight: int  # Batches of the old colour: those sent less those received.
    wants_pause: bool

    def become(self, other: "Report") -> None:
        copy(address_of(self), address_of(other), size_of(Report))

    def add(self, other: "Report") -> None:
        ties = not self.lowest.precedes(other.lowest)
        if other.lowest.precedes(self.lowest) or (ties and other.halt > self.halt):
            self.lowest.copy_header(other.lowest)
            self.halt = other.halt
        self.in_flight += other.in_flight
        self.wants_pause |= other.wants_pause


class Reduction(Struct):
    """One rank's part in combining a report from each."""

    rank: int
    parent: int  # Or the other root, or -1 for a lone rank.
    first_child: int
    children: int
    subtotal: Report  # Of this rank and those below it.
    added: int
    above: Report  # From the parent: the total. From the other root: its subtotal.
    has_above: bool
    total: Report
    has_total: bool
    messages: int

    def add(self, report: Report, peers: Peers) -> None:
        """Take this rank's own report, or a child's."""
        if self.added == 0:
            self.subtotal.become(report)
        else:
            self.subtotal.add(report)
        self.added += 1
        if self.added > self.children and self.parent >= 0:
            self._send(self.subtotal, self.parent, peers)
        self._finish(peers)

    def receive(self, report: Report, peers: Peers) -> None:
        if report.header.source == self.parent:
            self.above.become(report)
            self.has_above = True
            self._finish(peers)
        else:
            self.add(report, peers)

    def _finish(self, peers: Peers) -> None:
        if self.added <= self.children or not (self.has_above or self.parent < 0):
            return
        self.total.become(self.above if self.has_above else self.subtotal)
        if self.has_above and self.rank < 2:
            self.total.add(self.subtotal)
        self.added, self.has_above, self.has_total = 0, False, True
        for child in range(self.first_child, self.first_child + self.children):
            self._send(self.total, child, peers)

    def _send(self, report: Report, rank: int, peers: Peers) -> None:
        header, peer = report.header, peers.of(rank)
        header.size, header.source, header.flags = size_of(Report), self.rank, REPORT
        peers.send(peer, header)
        peer.owed = peer.writer.position + peer.writer.backlog()
        self.messages += 1
