"""Global virtual time (GVT): the earliest event that is pending on any rank, or in flight.

It is found as in Mattern, "Efficient algorithms for distributed snapshots and global virtual time
approximation", 1993. A rank that joins a round changes the colour of its messages. Ranks then
report, again and again, the old colour's sends less its receipts, until those sum to zero. Nobody
waits.
"""

from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

from pdes.kernel.native.kernel import GvtReport, Kernel
from pdes.kernel.struct_arrays import dtype_of, packer

if TYPE_CHECKING:
    from pdes.sync.transports.protocol import Accept, Transport

REPORT = packer(GvtReport)
_FIELDS = list(dtype_of(GvtReport).names or ())
_in_flight, _wants_pause = (itemgetter(_FIELDS.index(n)) for n in ("in_flight", "wants_pause"))


class Gvt(NamedTuple):
    """The key of the earliest event that any rank has yet to commit."""

    time: float
    depth: int
    minus_priority: int  # Minus the priority.
    sender: int
    number: int
    halt: int  # How that event ended the run, if it did.
    pause: bool


def combine(reports: Iterable[tuple[Any, ...]]) -> Gvt | None:
    """Reduce the ranks' reports. Return None if a message that they should cover is in flight."""
    rows = list(reports)
    if sum(map(_in_flight, rows)):
        return None
    time, depth, minus_priority, sender, number, minus_halt, _, _ = min(rows)
    return Gvt(
        time, depth, minus_priority, sender, number, -minus_halt, any(map(_wants_pause, rows))
    )


class GvtRounds:
    """One rank's part in the rounds."""

    def __init__(
        self,
        kernel: Kernel,
        transport: "Transport",
        accept: "Accept",
        wants_pause: Callable[[], bool],
    ) -> None:
        self._kernel, self._transport = kernel, transport
        self._accept, self._wants_pause = accept, wants_pause
        self.under_way = False

    def join(self) -> None:
        """Join the next round. The send buffers must be empty."""
        self.under_way = True
        self._kernel.change_colour()
        self._report()

    def _report(self) -> None:
        self._transport.report(self._kernel.report(self._wants_pause()))

    def poll(self) -> Gvt | None:
        """Return the new GVT if the round has ended."""
        if (outcome := self._transport.reduced()) is None:
            return None
        if outcome[0] is None:
            self._transport.receive(self._accept)
            self._report()
            return None
        self.under_way = False
        return outcome[0]
