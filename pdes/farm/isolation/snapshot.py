"""Noticing what a run does to the program's global state, and undoing it."""

import abc
import builtins
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from operator import is_
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from pdes.farm.isolation.reach import Closure, Globals, slots_of
from pdes.ownership import is_program_module

# Every run pays for these comparisons, so a longer container is compared by its length alone.
MAX_ITEMS_EACH, MAX_ITEMS = 1000, 20_000
ITEMS_PER_OWNER = 10  # What it costs to look at one, however little it holds.


class Missing:
    """Stands for the value of a name that is not there."""


class Change(NamedTuple):
    """A new value for one of an owner's names, or for all that a sequence or set holds."""

    owner: Any
    key: Any
    value: Any

    def apply(self) -> None:
        owner, key, value = self
        if (names := _names_of(owner)) is None:
            _refill(owner, value)
        elif isinstance(owner, type):
            delattr(owner, key) if value is Missing else setattr(owner, key, value)
        elif value is Missing:
            del names[key]
        else:
            names[key] = value


def _names_of(owner: Any) -> Any:
    if isinstance(owner, Globals):
        return owner[0].__globals__
    if isinstance(owner, Closure):
        return _Cells(owner[0])
    if isinstance(owner, list | set | deque | bytearray | np.ndarray):
        return None
    if isinstance(owner, dict):
        return owner
    return vars(owner) if hasattr(owner, "__dict__") else _Slots(owner)


class _Slots(MutableMapping[str, Any]):
    """The attributes of an object that has no `__dict__`."""

    def __init__(self, owner: object) -> None:
        self._owner, self._slots = owner, dict(slots_of(type(owner)))

    def __getitem__(self, name: str) -> Any:
        try:
            return self._slots[name].__get__(self._owner)
        except AttributeError:
            raise KeyError(name) from None

    def __setitem__(self, name: str, value: Any) -> None:
        self._slots[name].__set__(self._owner, value)

    def __delitem__(self, name: str) -> None:
        self._slots[name].__delete__(self._owner)

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._slots if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)


class _Cells(MutableMapping[str, Any]):
    """The variables of a closure."""

    def __init__(self, function: FunctionType) -> None:
        cells = function.__closure__ or ()
        self._cells = dict(zip(function.__code__.co_freevars, cells, strict=True))

    def __getitem__(self, name: str) -> Any:
        try:
            return self._cells[name].cell_contents
        except ValueError:
            raise KeyError(name) from None

    def __setitem__(self, name: str, value: Any) -> None:
        self._cells[name].cell_contents = value

    def __delitem__(self, name: str) -> None:
        del self._cells[name].cell_contents

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._cells if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _refill(owner: Any, contents: Any) -> None:
    if isinstance(owner, np.ndarray):
        owner[...] = contents
    else:
        owner.clear()
        owner.update(contents) if isinstance(owner, set) else owner.extend(contents)


def is_namespace(owner: Any) -> bool:
    return isinstance(owner, Globals | ModuleType | type)


def _has_library_base(cls: type) -> bool:
    """Say whether a class is one on which pdes, or another library, may keep notes."""
    homes = (sys.modules.get(base.__module__) for base in (*cls.__mro__, type(cls)))
    return any(home not in (builtins, abc) and not is_program_module(home) for home in homes)


class Saved:
    """One owner, as it was."""

    def __init__(self, owner: Any, longest: float = MAX_ITEMS_EACH) -> None:
        self.owner, self._names = owner, _names_of(owner)
        self._now = owner if self._names is None else self._names
        self._then = self._copy()
        self.compared = len(self._then)
        self.is_compared_by_length = self.compared > longest and not is_namespace(owner)
        if self.is_compared_by_length:
            self.compared = 0

    def _copy(self) -> Any:
        if self._names is not None:
            return dict(self._now)
        return self._now.copy() if isinstance(self._now, np.ndarray) else list(self._now)

    def is_unchanged(self) -> bool:
        now, then = self._now, self._then
        if isinstance(now, np.ndarray):
            return bool(now.tobytes() == then.tobytes())
        if len(now) != len(then) or not self.compared:
            return len(now) == len(then)
        if isinstance(now, set):
            return now.issuperset(then)
        if self._names is None:
            return all(map(is_, now, then))
        return all(map(is_, now.values(), then.values())) and all(map(is_, now, then))

    def has_assignments(self) -> bool:
        """Answer without a walk through all that a growing log or cache holds."""
        if is_namespace(self.owner):
            return bool(self.changes())
        if self._names is None:
            return len(self._now) <= len(self._then)
        then = self._then.items() if self.compared else ()
        is_shorter = len(self._now) < len(self._then)
        return is_shorter or any(self._now.get(key, Missing) is not value for key, value in then)

    def changes(self) -> list[Change]:
        if self._names is None:
            return [Change(self.owner, None, self._copy())]
        now: Mapping[Any, Any] = self._now
        found = []
        for key in {**self._then, **now}:
            before, after = self._then.get(key, Missing), now.get(key, Missing)
            if before is not after and not (before is Missing and self._is_incidental(key, after)):
                found.append(Change(self.owner, key, after))
        return found

    def _is_incidental(self, key: Any, value: Any) -> bool:
        """Say whether a new name is a submodule, or a note that Python or pdes keeps."""
        has_notes = isinstance(self.owner, type) and _has_library_base(self.owner)
        prefix = "_" if has_notes else "__"
        return is_namespace(self.owner) and (
            isinstance(value, ModuleType) or key.startswith(prefix)
        )

    def undo(self, changes: list[Change]) -> None:
        for change in changes:
            before = self._then if self._names is None else self._then.get(change.key, Missing)
            change._replace(value=before).apply()
        if isinstance(self.owner, dict) and not all(map(is_, self.owner, self._then)):
            self.owner.clear()  # A key that is put back comes last, and order may matter.
            for key, value in self._then.items():
                self.owner[key] = value


class Snapshot:
    def __init__(self) -> None:
        self._saved: list[Saved] = []
        self.too_large: list[Any] = []  # To compare whole after every run.
        self._room = MAX_ITEMS

    def add(self, owners: Iterable[Any]) -> None:
        for owner in owners:
            if isinstance(owner, np.ndarray) and not owner.ndim:
                continue
            is_large = isinstance(owner, np.ndarray) and owner.size > MAX_ITEMS_EACH
            if is_large or (self._room <= 0 and not isinstance(owner, Globals | ModuleType)):
                self.too_large.append(owner)
            else:
                self._saved.append(saved := Saved(owner))
                # Functions are many, and must not crowd out the data.
                if not isinstance(owner, FunctionType | Closure):
                    self._room -= saved.compared + ITEMS_PER_OWNER
                if saved.is_compared_by_length:
                    self.too_large.append(owner)

    def has_assignments(self) -> bool:
        """Say whether anything has been replaced or taken away, and not only added to."""
        return any(saved.has_assignments() for saved in self._saved if not saved.is_unchanged())

    def undo(self) -> list[Change]:
        """Put everything back as it was, and return what had changed."""
        every = []
        for saved in self._saved:
            if not saved.is_unchanged():
                every += (changes := saved.changes())
                saved.undo(changes)
        return every


def merge(additions: Iterable[Change]) -> None:
    """Give collections all that several runs added to them, each from how they stand now."""
    lengths: dict[int, int] = {}
    for change in additions:
        owner = change.owner
        if (names := _names_of(owner)) is not None:
            if change.key not in names and change.value is not Missing:
                change.apply()
        elif isinstance(owner, set):
            owner.update(change.value)
        elif not isinstance(owner, np.ndarray):
            owner.extend(change.value[lengths.setdefault(id(owner), len(owner)) :])
