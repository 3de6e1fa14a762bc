"""What processes share: Resource, Store, Container and Signal."""

import math
from collections.abc import Callable
from numbers import Real
from types import NoneType
from typing import Any, Generic, TypeVar

from pdes.errors import ModelError
from pdes.model.containers import Iterable, checked
from pdes.model.processes.entries import FILTERED_GET, GET, PUT
from pdes.model.processes.scheduler import boxed, running, unboxed
from pdes.model.processes.shared_state import ResourceState, SignalState, Stock
from pdes.model.processes.waits import (
    Filter,
    FilteredGet,
    Firing,
    Get,
    Request,
    Take,
    Transfer,
    conformed,
)
from pdes.model.structs.memory import address_of, inline

T = TypeVar("T")


def _require(what: str, value: Any, least: float, most: float = math.inf) -> None:
    """Check one number. Values for each LP are checked when a process first uses them."""
    if isinstance(value, Real) and not least <= float(value) <= most:
        raise ModelError(f"{what} must be from {least} to {most}, not {value}.")


class Resource(ResourceState):
    """Servers, machines or the like, which processes take and give back one at a time.

    Its metrics are `wait`, of the requests that were granted, `in_queue` and `utilization`.

    Args:
        capacity: How many requests it can grant at once.
        preemptive: Whether a request that finds it full takes the place of one of lower priority,
            whose process is then interrupted.
    """

    def __init__(self, capacity: int = 1, *, preemptive: bool = False) -> None:
        _require("A Resource's capacity", capacity, 0)
        self._options = {"capacity": capacity, "preemptive": preemptive}

    @inline
    def request(self, priority: float = 0) -> Request:
        """Join the line. Yield the request to wait until it is granted.

        Args:
            priority: The higher goes first, and of equals the earlier.
        """
        return Request(running().request(address_of(self), priority))

    def release(self, request: Request) -> None:
        """Give back a place, or leave the line. A request that is already over does no harm.

        Args:
            request: What `request` returned.
        """
        running().release(address_of(self), request.id, True)

    def resize(self, capacity: int) -> None:
        """Change the capacity. Those who hold it keep their places until they release them.

        Args:
            capacity: The new capacity, 0 or more.
        """
        running().resize(address_of(self), capacity)

    @property
    def capacity(self) -> int:
        """How many requests it can grant at once."""
        return self._capacity

    @property
    def count(self) -> int:
        """How many requests hold it now."""
        return self._count

    @property
    def waiting(self) -> int:
        """How many requests are in line."""
        return self._takers.count

    def __repr__(self) -> str:
        if not hasattr(self, "_address"):
            return "Resource(...)"
        return f"({self.count} of {self.capacity}, {self.waiting} waiting)"


def like_an_item(store: "Store[T]") -> Any:
    """Return, in compiled code, some value of the type of a store's items."""


def as_an_item(store: "Store[T]", value: Any) -> Any:
    return conformed(store._shape.arguments[0], value)  # type: ignore[attr-defined]


def as_filter(where: Any) -> Filter:
    return where if isinstance(where, Filter) else Filter(where, ())


class Store(Stock, Iterable[T], Generic[T]):
    """Items that processes put and get, oldest first. It has a length, and can be read like a list.

    Its metrics are `level`, the number of items, and the `wait` and `in_queue` of gets.

    Args:
        capacity: The most items that it holds. A put waits while it is full.
    """

    _HOLDS_OBJECTS = True

    def __init__(self, capacity: float = math.inf) -> None:
        _require("A Store's capacity", capacity, 1)
        self._options = {"capacity": capacity}

    def put(self, item: T) -> Transfer:
        """Add an item. Yield the put to wait until there is room.

        Args:
            item: The value to add.
        """
        box = boxed(as_an_item(self, item))
        return Transfer(running().exchange(address_of(self), PUT, 1.0, box))

    def get(self, where: Callable[[T], Any] | None = None) -> Take[T]:
        """Take the oldest item. Yield the get to wait for one, and to be given it.

        Args:
            where: A function of an item, which says whether it will do. It is asked again whenever
                an item is put. A get with one does not hold up those behind it.
        """
        if isinstance(where, NoneType):  # Unlike `is`, this leaves compiled code only one branch.
            return Get(running().exchange(address_of(self), GET, 1.0, 0), like_an_item(self))
        claim = running().exchange(address_of(self), FILTERED_GET, 1.0, 0)
        get: FilteredGet[T] = FilteredGet(claim, like_an_item(self), as_filter(where))
        get._poll(False)
        return get

    @property
    def capacity(self) -> float:
        """The most items that it holds."""
        return self._capacity

    def __len__(self) -> int:
        return len(self._boxes)

    def _item(self, position: int) -> T:
        return unboxed(self._boxes._item(position), like_an_item(self))  # type: ignore[no-any-return]

    def __contains__(self, wanted: object) -> bool:
        for item in self:  # noqa: SIM110  The core has no generators.
            if item == wanted:
                return True
        return False

    def __getitem__(self, index: int) -> T:
        return self._item(checked(index, len(self)))

    def __repr__(self) -> str:
        return f"({len(self)} items)" if hasattr(self, "_address") else "Store(...)"


class Container(Stock):
    """An amount of something, such as fuel, that processes add to and take from in turn.

    Its metrics are `level`, and the `wait` and `in_queue` of gets.

    Args:
        capacity: The most that it holds.
        level: What it holds at the start.
    """

    def __init__(self, capacity: float = math.inf, level: float = 0.0) -> None:
        _require("A Container's capacity", capacity, 0)
        _require(
            "A Container's level", level, 0, capacity if isinstance(capacity, Real) else math.inf
        )
        self._options = {"capacity": capacity, "level": level}

    def put(self, amount: float) -> Transfer:
        """Add to it. Yield the put to wait until there is room for all of the amount.

        Args:
            amount: From 0 to the capacity.
        """
        return Transfer(running().exchange(address_of(self), PUT, amount, 0))

    def get(self, amount: float) -> Transfer:
        """Take from it. Yield the get to wait until it has all of the amount.

        Args:
            amount: From 0 to the capacity.
        """
        return Transfer(running().exchange(address_of(self), GET, amount, 0))

    @property
    def capacity(self) -> float:
        """The most that it holds."""
        return self._capacity

    @property
    def level(self) -> float:
        """What it holds now."""
        return self._level.value

    def __repr__(self) -> str:
        return f"{self.level:.9g}" if hasattr(self, "_address") else "Container(...)"


class Signal(SignalState):
    """Something that happens again and again, such as a gate's opening, for processes to await."""

    def wait(self) -> Firing:
        """Return what a process yields to wait for the next `fire`."""
        return Firing(running().locate(address_of(self)), self._fired)

    def fire(self) -> None:
        """Wake all who wait, in the order in which they began to."""
        running().fire(address_of(self))

    def __repr__(self) -> str:
        return f"(fired {self._fired} times)" if hasattr(self, "_address") else "Signal()"
