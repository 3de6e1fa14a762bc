"""What a synchroniser needs from the network. Nothing here blocks, except a `World`'s methods."""

from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from pdes.kernel.native.channels import Header
from pdes.kernel.struct_arrays import packer

T = TypeVar("T")
Steps = Generator[bool, None, T]
"""A rank's work, a step at a time. It yields whether the step achieved anything."""

Accept = Callable[[Any], object]
"""Takes a buffer that starts with a batch, and is valid only during the call."""

HEADER = packer(Header, "size", "source", "flags", "channel_clock")


class Ring(NamedTuple):
    address: int
    capacity: int


class Rates(NamedTuple):
    """Virtual seconds for each thing that a kernel does."""

    event: float
    undo: float
    remote_event: float


class Transport(Protocol):
    """One rank's end of the network. Each channel delivers in the order sent."""

    rings: dict[int, tuple[Ring, Ring]]
    """For each peer that shares memory with this rank, the ring to it and the one from it."""
    is_crowded: bool
    """Whether the machine has more ranks than cores."""
    lacks_room: bool
    """Whether there should have been rings, but shared memory was too full."""
    rates: Rates | None
    """If there are any, the clock is virtual, and the stepper keeps the next two up to date."""
    now: float
    awaits_gvt: int

    def send(self, to: int, batch: bytes) -> None:
        """Send to a peer that has no ring."""

    def receive(self, accept: Accept) -> bool:
        """Pass on each batch that has arrived from such peers, and say whether there was any."""


class World(Protocol):
    """All the ranks of a run, of which this process has the `local` ones."""

    size: int

    @property
    def local(self) -> Sequence[int]: ...

    def connect(self, peers: Sequence[Sequence[int]], shared_memory: bool) -> Sequence[Transport]:
        """Return each local rank's end of the network. Ranks must name each other as peers."""

    def exchange(self, values: Sequence[Mapping[int, T]]) -> list[dict[int, T]]:
        """Take what each local rank has for some others, and return what each gets, by sender."""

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


def run_to_end(steps: Steps[T]) -> T:
    try:
        while True:
            next(steps)
    except StopIteration as finished:
        return finished.value  # type: ignore[no-any-return]
