"""What a synchroniser needs from the network. Nothing here blocks, except a `World`'s methods."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, Protocol, TypeVar

from pdes.kernel.native.channels import Header
from pdes.kernel.struct_arrays import packer
from pdes.sync.gvt import Gvt

T = TypeVar("T")
Steps = Generator[bool, None, T]
"""A rank's work, a step at a time. It yields whether the step achieved anything."""

Accept = Callable[[Any], object]
"""Takes a buffer that starts with a batch, and is valid only during the call."""

HEADER = packer(Header, "size", "source", "flags", "channel_clock")


class Transport(Protocol):
    """One rank's end of the network. Each channel delivers in the order sent."""

    def send(self, to: int, batch: bytes) -> None: ...

    def receive(self, accept: Accept) -> bool:
        """Pass on each batch that has arrived, and say whether there was any."""

    def report(self, report: bytes) -> None:
        """Join a reduction over all ranks."""

    def reduced(self) -> tuple[Gvt | None] | None:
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

    def allreduce(self, values: Sequence[T], op: Callable[[T, T], T]) -> T:
        """Combine the ranks' values, in the order of ranks, by an associative operation."""

    def broadcast(self, value: T) -> T:
        """Return the value of the process that has rank 0."""

    def to_leader(self, values: Sequence[T]) -> list[T]:
        """Give the values of all ranks to the process that has rank 0, and none to the others."""

    def close(self) -> None: ...
