"""Global data that costs too much to compare after every run, and is put back between settings."""

import math
import os
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from pdes.farm.isolation.reach import is_library_data
from pdes.farm.isolation.snapshot import ITEMS_PER_OWNER, Saved

MAX_BULK_ITEMS = 500_000
_NUMBERS_PER_ITEM = 8  # An array's numbers are that much cheaper to compare.


class BulkData:
    """Large arrays and containers, pandas' tables, NetworkX's graphs, and the environment."""

    def __init__(self) -> None:
        self._saved: list[Saved] = []
        self._tables: list[tuple[Any, Any]] = []
        self._environment: dict[str, str] | None = None
        self._room = MAX_BULK_ITEMS

    def add_environment(self) -> None:
        if self._environment is None:
            self._environment = dict(os.environ)

    def add(self, owners: Iterable[Any]) -> None:
        for owner in owners:
            is_table = hasattr(type(owner), "_update_inplace")
            parts = _parts_of(owner) if is_library_data(owner) and not is_table else [owner]
            if (cost := sum(map(_cost, parts))) > self._room:
                continue  # Whole or not at all: half of a graph put back would be no graph.
            self._room -= cost
            if is_table:
                self._tables.append((owner, owner.copy()))
            else:
                self._saved += (Saved(part, math.inf) for part in parts)

    def undo(self) -> bool:
        """Put everything back as it was, and say whether anything had changed."""
        changed = [saved for saved in self._saved if not saved.is_unchanged()]
        for saved in changed:
            saved.undo(saved.changes())
        tables = [(table, then) for table, then in self._tables if _is_altered(table, then)]
        for table, then in tables:
            table._update_inplace(then.copy())
        if self._environment is None or os.environ == self._environment:
            return bool(changed or tables)
        for name in os.environ.keys() - self._environment.keys():
            del os.environ[name]
        os.environ.update(self._environment)
        return True


def _is_altered(table: Any, then: Any) -> bool:
    """A table that has gained rows is left, since it may be the caller's log."""
    return len(table) <= len(then) and not table.equals(then)


def _parts_of(owner: Any) -> list[Any]:
    """Return a library's object with the dicts and lists, at any depth, that it is made of."""
    parts, seen = [owner], {id(owner)}
    for part in parts:
        members = vars(part) if part is owner else part
        for member in members.values() if isinstance(members, dict) else members:
            if type(member) in (dict, list) and id(member) not in seen:
                seen.add(id(member))
                parts.append(member)
    return parts


def _cost(part: Any) -> int:
    if isinstance(part, np.ndarray) or hasattr(type(part), "_update_inplace"):
        return int(part.size) // _NUMBERS_PER_ITEM
    return ITEMS_PER_OWNER + (len(part) if isinstance(part, dict | list | set | deque) else 0)
