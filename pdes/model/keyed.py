"""Containers that find items by a key: PriorityQueue and Map."""

from typing import Generic, TypeVar

from pdes.model.containers import Array, Iterable, checked
from pdes.model.structs.codec import key_hash
from pdes.model.structs.memory import Struct, cold, inline

T = TypeVar("T")
K = TypeVar("K")
V = TypeVar("V")


class PriorityQueue(Iterable[T]):
    """Values that leave in the order of their keys, smallest first, and oldest first on a tie.

    Indexing and iteration follow the binary heap inside, of which only index 0 is in order.
    """

    _HAS_A_PYTHON_FORM = True

    _keys: Array[float]
    _tickets: Array[int]
    _values: Array[T]
    _pushed: int

    def __len__(self) -> int:
        return len(self._keys)

    def _item(self, position: int) -> T:
        return self._values._item(position)

    def __getitem__(self, index: int) -> T:
        return self._values[index]

    def key(self, index: int) -> float:
        """Return the key of the item at an index.

        Args:
            index: A position in the heap, as in `queue[index]`.
        """
        return self._keys[index]

    def push(self, key: float, item: T) -> None:
        """Add an item.

        Args:
            key: Its place in the order: the smallest leaves first.
            item: The value to add.
        """
        if key != key:
            raise ValueError("a priority queue's key cannot be NaN")
        self._pushed += 1
        self._values.append(item)
        self._keys.append(key)
        self._tickets.append(self._pushed)
        self._settle(len(self) - 1, key, self._pushed, self._item(len(self) - 1))

    def peek(self) -> T:
        """Return the item that would leave next."""
        self._need_item()
        return self._item(0)

    def peek_key(self) -> float:
        """Return the smallest key."""
        self._need_item()
        return self._keys._item(0)

    def pop(self) -> T:
        """Remove and return the item with the smallest key."""
        item = self.peek()
        del self[0]
        return item

    def __delitem__(self, index: int) -> None:
        hole, last = checked(index, len(self)), len(self) - 1
        key, ticket, item = self._keys._item(last), self._tickets._item(last), self._item(last)
        self._cut(last)
        if hole < last:
            self._settle(hole, key, ticket, item)

    def clear(self) -> None:
        """Remove every item."""
        self._cut(0)

    def _need_item(self) -> None:
        if len(self) == 0:
            raise IndexError("the priority queue is empty")

    def _cut(self, length: int) -> None:
        self._keys._size = self._tickets._size = self._values._size = length

    @inline
    def _leaves_before(self, position: int, key: float, ticket: int) -> bool:
        own = self._keys._item(position)
        return own < key or (own == key and self._tickets._item(position) < ticket)

    def _fill(self, hole: int, key: float, ticket: int, item: T) -> None:
        self._keys._put(hole, key)
        self._tickets._put(hole, ticket)
        self._values._put(hole, item)

    def _pull(self, hole: int, source: int) -> int:
        self._fill(hole, self._keys._item(source), self._tickets._item(source), self._item(source))
        return source

    def _settle(self, hole: int, key: float, ticket: int, item: T) -> None:
        while hole > 0 and not self._leaves_before((hole - 1) // 2, key, ticket):
            hole = self._pull(hole, (hole - 1) // 2)
        while 2 * hole + 1 < len(self):
            child = 2 * hole + 1
            if child + 1 < len(self) and self._leaves_before(
                child + 1, self._keys._item(child), self._tickets._item(child)
            ):
                child += 1
            if not self._leaves_before(child, key, ticket):
                break
            hole = self._pull(hole, child)
        self._fill(hole, key, ticket, item)


def recast(reference: Struct, cls: type[T]) -> T:
    """See a generic part as another class with the same fields."""
    return reference._as(cls)  # type: ignore[attr-defined, no-any-return]


class Map(Iterable[K], Generic[K, V]):
    """Values found by whole numbers, enums or records of them, like a `dict`.

    Iteration follows the order of insertion, except that the last entry fills any gap.
    """

    _HAS_A_PYTHON_FORM = True

    _keys: Array[K]
    _values: Array[V]
    _index: Array[int]  # Linear probing; a cell holds an entry's position plus 1, or 0.

    def __len__(self) -> int:
        return len(self._keys)

    def _item(self, position: int) -> K:
        return self._keys._item(position)

    def _cell(self, key: K) -> int:
        """Return the cell that leads to the key, or the empty one that would."""
        mask = len(self._index) - 1
        cell = key_hash(key) & mask
        while self._index._item(cell) > 0 and self._keys._item(self._index._item(cell) - 1) != key:
            cell = (cell + 1) & mask
        return cell

    def _find(self, key: K) -> int:
        return self._index._item(self._cell(key)) - 1 if len(self._index) > 0 else -1

    def __contains__(self, key: K) -> bool:
        return self._find(key) >= 0

    def __getitem__(self, key: K) -> V:
        position = self._find(key)
        if position < 0:
            raise LookupError(f"the map has no key {key}")
        return self._values._item(position)

    def get(self, key: K, default: V) -> V:
        """Return a key's value, or a default.

        Args:
            key: The key to look up.
            default: What to return if the map lacks the key.
        """
        position = self._find(key)
        return self._values._item(position) if position >= 0 else default

    def __setitem__(self, key: K, value: V) -> None:
        if 2 * len(self) >= len(self._index):
            self._grow()
        cell = self._cell(key)
        if self._index._item(cell) > 0:
            self._values._put(self._index._item(cell) - 1, value)
        else:
            self._values.append(value)
            self._keys.append(key)
            self._index._put(cell, len(self))

    def pop(self, key: K) -> V:
        """Remove a key and return its value.

        Args:
            key: The key to remove. It is a `LookupError` if the map lacks it.
        """
        value = self[key]
        cell, last = self._cell(key), len(self) - 1
        position = self._index._item(cell) - 1
        self._index._put(self._cell(self._keys._item(last)), position + 1)
        self._keys._put(position, self._keys._item(last))
        self._values._put(position, self._values._item(last))
        self._keys._size = self._values._size = last
        self._vacate(cell)
        return value

    def __delitem__(self, key: K) -> None:
        self.pop(key)

    def clear(self) -> None:
        """Remove every entry."""
        self._keys._size = self._values._size = self._index._size = 0

    def keys(self) -> Iterable[K]:
        """Return a view of the keys."""
        return recast(self, _Keys)

    def values(self) -> Iterable[V]:
        """Return a view of the values, in the order of the keys."""
        return recast(self, _Values)

    def items(self) -> Iterable[tuple[K, V]]:
        """Return a view of the pairs of a key and its value."""
        return recast(self, _Items)

    def _vacate(self, hole: int) -> None:
        """Empty a cell, moving back the entries whose probes passed through it."""
        mask = len(self._index) - 1
        cell = (hole + 1) & mask
        while self._index._item(cell) > 0:
            home = key_hash(self._keys._item(self._index._item(cell) - 1)) & mask
            if (cell - home) & mask >= (cell - hole) & mask:
                self._index._put(hole, self._index._item(cell))
                hole = cell
            cell = (cell + 1) & mask
        self._index._put(hole, 0)

    @cold
    def _grow(self) -> None:
        cells = max(8, 2 * len(self._index))
        self._index._size = 0
        self._index.resize(cells)
        for position in range(len(self)):
            self._index._put(self._cell(self._keys._item(position)), position + 1)

    def __repr__(self) -> str:
        return (
            repr({key: self[key] for key in self})
            if hasattr(self, "_address")
            else object.__repr__(self)
        )


class _View(Iterable[K], Generic[K, V]):
    """A map's fields, with none of its ways to look a key up."""

    _keys: Array[K]
    _values: Array[V]

    def __len__(self) -> int:
        return len(self._keys)

    def __contains__(self, wanted: object) -> bool:
        for position in range(len(self)):  # noqa: SIM110  The core has no generators.
            if self._item(position) == wanted:
                return True
        return False


class _Keys(_View[K, V]):
    def _item(self, position: int) -> K:
        return self._keys._item(position)

    def __contains__(self, wanted: object) -> bool:
        return wanted in recast(self, Map)


class _Values(_View[K, V]):
    def _item(self, position: int) -> V:  # type: ignore[override]
        return self._values._item(position)


class _Items(_View[K, V]):
    def _item(self, position: int) -> tuple[K, V]:  # type: ignore[override]
        return self._keys._item(position), self._values._item(position)
