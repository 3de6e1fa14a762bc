"""Sequences for an LP's state: Array, Queue and the shared Table.

Time Warp copies an LP's fixed fields before each event, and they include a container's few words
of header. The items lie elsewhere, and an item is saved only when it is touched, so an event costs
the same however long the container is.
"""

from collections.abc import Collection, Iterator
from enum import Enum
from numbers import Integral
from typing import Any, Generic, Never, TypeVar

from pdes.errors import ModelError
from pdes.model.structs.memory import Int32, Part, Pointer, cold, copy, inline, zero

T = TypeVar("T")

MAX_ITEMS = 2**30


@inline
def checked(index: int, size: int) -> int:
    position = index + size if index < 0 else index
    if position < 0 or position >= size:
        raise IndexError(f"index {index} is out of range for {size} items")
    return position


class Iterable(Part, Generic[T]):
    """Something that a `for` loop can walk, through `__len__` and `_item`."""

    def __init__(self, *contents: Never) -> None:
        if contents:
            raise ModelError(
                f"{type(self).__name__}(...) takes no contents. Give the list or array itself, as "
                "the field's default or in init; fill a Map or a PriorityQueue in start."
            )

    def __len__(self) -> int:
        raise TypeError("this part has no length")

    def _item(self, position: int) -> T:
        raise TypeError("this part has no items")

    def __iter__(self) -> Iterator[T]:
        return _Walk(self)

    def __reversed__(self) -> Iterator[T]:
        return reversed(list(self))

    def __repr__(self) -> str:
        return repr(list(self)) if hasattr(self, "_address") else object.__repr__(self)


class _Walk(Iterator[T]):
    """Unlike a generator, this can be kept by a process that waits within a loop."""

    def __init__(self, items: Iterable[T]) -> None:
        self.items, self.position = items, 0

    def __next__(self) -> T:
        if self.position >= len(self.items):
            raise StopIteration
        self.position += 1
        return self.items._item(self.position - 1)


class Buffer(Iterable[T]):
    """Owns a block of items. All of an LP's state that can grow is in buffers."""

    _items: Pointer[T]
    _size: Int32
    _capacity: Int32

    @inline
    def __len__(self) -> int:
        return self._size

    def __contains__(self, item: T) -> bool:
        return self._position(item) >= 0

    def index(self, item: T) -> int:
        """Return the position of the first item equal to this one.

        Args:
            item: The value to look for. It is a `ValueError` if there is none.
        """
        position = self._position(item)
        if position < 0:
            raise ValueError("the item is not in the container")
        return position

    def _position(self, item: T) -> int:
        for position in range(self._size):
            if self._item(position) == item:
                return position
        return -1

    @inline
    def _touch(self, slot: int) -> None:
        if self._context._saving:
            stride = self._items.stride
            self._context._save(self._items.address + slot * stride, stride)

    @inline
    def _put(self, slot: int, item: T) -> None:
        self._touch(slot)
        self._items[slot] = item

    @cold
    def _move(self, capacity: int, first: int) -> None:
        """Move to a new block, straightening a ring that starts at slot `first`."""
        if capacity > MAX_ITEMS:
            raise MemoryError(f"a container holds at most {MAX_ITEMS} items")
        stride, old = self._items.stride, self._items.address
        new = self._context._allocate(capacity * stride)
        if self._capacity > 0:
            leading = min(self._size, self._capacity - first) * stride
            copy(new, old + first * stride, leading)
            copy(new + leading, old, self._size * stride - leading)
            self._context._release(old, self._capacity * stride)
        self._items.address = new
        self._capacity = capacity


class Array(Buffer[T]):
    """A row of values or parts, indexed from 0.

    As a field's initial value, `Array(4)` is four zeroed items.

    Args:
        length: The number of items.
        labels: A label for each item, or an enum for its names. It sets the length too, and gives
            each statistic in the array a metric `field[label]`.
        of: The initial value of every item.
        name: With it, the array gives the metrics `name[label]` and no pooled one.
    """

    def __init__(
        self,
        length: int = 0,
        *,
        labels: Collection[object] | type[Enum] = (),
        of: Any = None,
        name: str | None = None,
    ) -> None:
        if not isinstance(length, Integral) or length < 0:
            raise ModelError(
                f"Array(...) takes a length, not {length!r}. To start with given values, make a "
                "plain list the field's initial value."
            )
        texts = tuple(label.name if isinstance(label, Enum) else str(label) for label in labels)
        if isinstance(labels, str) or len(set(texts)) != (length or len(texts) if texts else 0):
            raise ModelError(f"An Array has a different label for each item, not {labels!r}.")
        self._options = {"length": length or len(texts), "labels": texts, "of": of, "name": name}

    @inline
    def _item(self, position: int) -> T:
        if self._items.holds_parts:
            self._touch(position)  # Whoever holds a part may change it.
        return self._items[position]

    @inline
    def __getitem__(self, index: int) -> T:
        return self._item(checked(index, self._size))

    @inline
    def __setitem__(self, index: int, item: T) -> None:
        self._put(checked(index, self._size), item)

    def append(self, item: T) -> None:
        """Add a value at the end.

        Args:
            item: The value to add.
        """
        if self._size == self._capacity:
            self._move(max(4, 2 * self._capacity), 0)
        self._put(self._size, item)
        self._size += 1

    def resize(self, length: int) -> None:
        """Cut the array or pad it with zeros. An array of parts is sized only once.

        Args:
            length: The new number of items.
        """
        if length < 0:
            raise ValueError(f"an array cannot have {length} items")
        if self._items.holds_parts and self._size > 0 and length != self._size:
            raise ValueError("an array of parts can be sized only once, since parts never move")
        if self._items.has_defaults and length > self._size:
            raise ValueError(
                "resize gives zeros, but these parts have defaults: size the array by init"
            )
        if length > self._capacity:
            self._move(max(length, 2 * self._capacity), 0)
        if length > self._size:
            stride = self._items.stride
            added, size = self._items.address + self._size * stride, (length - self._size) * stride
            if self._context._saving:
                self._context._save(added, size)
            zero(added, size)
        self._size = length


class Queue(Buffer[T]):
    """An unbounded line of values, open at both ends like `collections.deque`."""

    _HAS_A_PYTHON_FORM = True

    _head: int

    @inline
    def _slot(self, position: int) -> int:
        slot = self._head + position
        return slot - self._capacity if slot >= self._capacity else slot

    @inline
    def _item(self, position: int) -> T:
        return self._items[self._slot(position)]

    @inline
    def _make_room(self) -> None:
        if self._size == self._capacity:
            self._move(max(4, 2 * self._capacity), self._head)
            self._head = 0

    @inline
    def __getitem__(self, index: int) -> T:
        return self._item(checked(index, self._size))

    def __setitem__(self, index: int, item: T) -> None:
        self._put(self._slot(checked(index, self._size)), item)

    @inline
    def append(self, item: T) -> None:
        """Join at the back.

        Args:
            item: The value to add.
        """
        self._make_room()
        self._put(self._slot(self._size), item)
        self._size += 1

    def appendleft(self, item: T) -> None:
        """Join at the front.

        Args:
            item: The value to add.
        """
        self._make_room()
        self._head = self._slot(self._capacity - 1)
        self._put(self._head, item)
        self._size += 1

    @inline
    def popleft(self) -> T:
        """Remove and return the front item."""
        if self._size == 0:
            raise IndexError("pop from an empty queue")
        item = self._items[self._head]
        self._head = self._slot(1)
        self._size -= 1
        return item

    def pop(self) -> T:
        """Remove and return the back item."""
        if self._size == 0:
            raise IndexError("pop from an empty queue")
        self._size -= 1
        return self._item(self._size)

    def insert(self, index: int, item: T) -> None:
        """Put an item ahead of another.

        Args:
            index: The position that it takes, from 0 at the front. A negative one counts from the
                back.
            item: The value to add.
        """
        position = max(0, index + self._size) if index < 0 else min(index, self._size)
        self.append(item)
        for later in range(self._size - 1, position, -1):
            self._put(self._slot(later), self._item(later - 1))
        self._put(self._slot(position), item)

    def __delitem__(self, index: int) -> None:
        position = checked(index, self._size)
        if 2 * position < self._size:
            for earlier in range(position, 0, -1):
                self._put(self._slot(earlier), self._item(earlier - 1))
            self._head = self._slot(1)
        else:
            for later in range(position, self._size - 1):
                self._put(self._slot(later), self._item(later + 1))
        self._size -= 1

    def remove(self, item: T) -> None:
        """Remove the first item equal to this one.

        Args:
            item: The value to look for. It is a `ValueError` if there is none.
        """
        position = self._position(item)
        if position < 0:
            raise ValueError("the item to remove is not in the queue")
        del self[position]

    def clear(self) -> None:
        """Remove every item."""
        self._size = 0


class Extent(Part, Generic[T]):
    """Where a table's items are. A table of one dimension has -1 columns."""

    items: Pointer[T]
    rows: int
    columns: int


class Table(Iterable[T]):
    """A read-only array of one or two dimensions, shared by a group's LPs and never copied."""

    _extent: Pointer[Extent[T]]

    @inline
    def __len__(self) -> int:
        return self._extent[0].rows

    @inline
    def _item(self, position: int) -> T:
        extent = self._extent[0]
        if extent.columns >= 0:
            raise IndexError("this table has two dimensions: index it as table[row, column]")
        return extent.items[position]

    @inline
    def _cell(self, index: tuple[int, int]) -> T:
        extent = self._extent[0]
        if extent.columns < 0:
            raise IndexError("this table has one dimension: index it as table[i]")
        row, column = checked(index[0], extent.rows), checked(index[1], extent.columns)
        return extent.items[row * extent.columns + column]

    @inline
    def _row(self, index: int) -> T:
        return self._item(checked(index, len(self)))

    def __getitem__(self, index: int | tuple[int, int]) -> T:
        return self._cell(index) if isinstance(index, tuple) else self._row(index)
