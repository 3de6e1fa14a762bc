"""Steps that all ranks take together, and that fail together."""

from collections.abc import Callable
from typing import Any, TypeVar

from pdes.errors import InputError, RunError
from pdes.sync.transports.protocol import World

T = TypeVar("T")


def first(left: T, right: T) -> T:
    """The reduction that finds the lowest rank's value that is not None."""
    return right if left is None else left


class Collective:
    def __init__(self, world: World) -> None:
        self.world = world
        self.leader = 0 in world.local
        self.is_one_process = len(world.local) == world.size

    def reduce(self, value: T, op: Callable[[T, T], T]) -> T:
        """Combine a value from each process, however many ranks it has."""
        return value if self.is_one_process else self.world.allreduce([value], op)

    def to_leader(self, value: T) -> list[T]:
        """Give the leader a value from each process, and the others none. Its own is not copied."""
        if self.is_one_process:
            return [value]
        sent: list[Any] = self.world.to_leader([None if self.leader else value])
        return [value, *sent[1:]] if self.leader else []

    def on_all(self, action: Callable[[], T]) -> T:
        """Do something in each process. If it fails in any, it fails alike in all."""
        if self.is_one_process:
            return action()
        value: Any = None
        failure: Exception | None = None
        try:
            value = action()
        except (InputError, RunError) as error:
            failure = error
        except OSError as error:
            failure = RunError(str(error))
        if (failure := self.reduce(failure, first)) is not None:
            raise failure
        return value  # type: ignore[no-any-return]

    def on_leader(self, action: Callable[[], T]) -> T:
        """Do something on the leader, and give every process its value or its failure."""
        value = self.on_all(action if self.leader else lambda: None)
        return self.world.broadcast(value)  # type: ignore[return-value]
