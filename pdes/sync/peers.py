"""The ranks that one rank talks to, and the way to each: a ring, or else through Python."""

from pdes.kernel.native.channels import Header
from pdes.kernel.native.vector import Vector
from pdes.model.structs.memory import WORD, Int32, Pointer, Struct, address_of, copy, inline
from pdes.sync.transports.ring import RingReader, RingWriter


class Peer(Struct):
    """A rank that has a link to or from this one, or is next to it in the tree that finds GVT."""

    rank: int
    lookahead_out: float  # The shortest link to it, or infinity.
    lookahead_in: float
    clock_out: float  # No later batch to it has an earlier event: the channel's clock.
    clock_in: float
    clock_bits: int  # As last read from the ring.
    wants_clock: bool
    was_asked: bool
    owed: int  # The writer's position at the end of the last report.
    writer: RingWriter
    reader: RingReader


class Peers(Struct):
    items: Pointer[Peer]  # Those with rings come first.
    count: int
    ring_count: int
    index_of: Pointer[Int32]  # By rank.
    outbox: Vector[int]  # For Python to send: a rank and a batch, again and again.

    @inline
    def of(self, rank: int) -> Peer:
        return self.items[self.index_of[rank]]

    def send(self, peer: Peer, batch: Header) -> None:
        if peer.writer.address != 0:
            peer.writer.write(address_of(batch), batch.size)
        else:
            self.outbox.append(peer.rank)
            copy(self.outbox.extend(batch.size // WORD), address_of(batch), batch.size)

    def owe_reports(self) -> bool:
        """Say whether a rank still waits for a report that a full ring has held up."""
        for index in range(self.ring_count):
            if self.items[index].writer.position < self.items[index].owed:
                return True
        return False

    def close(self) -> None:
        for index in range(self.ring_count):
            self.items[index].writer.held.free()
            self.items[index].reader.held.free()
        self.outbox.free()
