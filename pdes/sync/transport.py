"""What a synchroniser needs from the network. Nothing here blocks, except a `World`'s methods."""

import struct
from collections.abc import Callable, Generator, Iterable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, Protocol, TypeVar

T = TypeVar("T")
Steps = Generator[bool, None, T]
"""A rank's work, a step at a time. It yields whether the step achieved anything."""

Accept = Callable[[Any], object]
"""Takes a buffer that starts with a batch, and is valid only during the call."""

HEADER = struct.Struct("=qih2xd8x")  # `pdes.kernel.mail.Header`: size, source, flags, promise.
REPORT = struct.Struct("=diiqqqq?7x")  # `pdes.kernel.kernel.Report`
_in_flight, _wants_pause = itemgetter(6), itemgetter(7)


class Floor(NamedTuple):
    """The key of the earliest event that any rank has yet to commit."""

    time: float
    depth: int
    lateness: int  # Minus the priority.
    sender: int
    number: int
    halt: int  # How that event ended the run, if it did.
    pause: bool


def combine(reports: Iterable[tuple[Any, ...]]) -> Floor | None:
    """Reduce the ranks' reports. Return None if a message that they should cover is in flight."""
    rows = list(reports)
    if sum(map(_in_flight, rows)):
        return None
    time, depth, lateness, sender, number, minus_halt, _, _ = min(rows)
    return Floor(time, depth, lateness, sender, number, -minus_halt, any(map(_wants_pause, rows)))


class Transport(Protocol):
    """One rank's end of the network. Each channel delivers in the order sent."""

    def send(self, to: int, batch: bytes) -> None: ...

    def receive(self, accept: Accept) -> bool:
        """Pass on each batch that has arrived, and say whether there was any."""

    def report(self, report: bytes) -> None:
        """Join a reduction over all ranks."""

    def reduced(self) -> tuple[Floor | None] | None:
        """Return the outcome of `combine`, in a tuple, once every rank has reported."""

    def clock(self) -> float: ...


class World(Protocol):
    """All the ranks of a run, of which this process has the `local` ones."""

    size: int

    @property
    def local(self) -> Sequence[int]: ...

    def transport(self, rank: int, kernel: Any, neighbours: Sequence[int]) -> Transport:
        """Return a local rank's end of the network. Only its neighbours will send to it."""

    def run(self, steps: Sequence[Steps[T]]) -> T:
        """Step the local ranks until all return, and give the first one's value."""

    def gather(self, values: Sequence[T]) -> list[T]:
        """Take a value from each local rank, and give every process those of all ranks."""

    def close(self) -> None: ...
