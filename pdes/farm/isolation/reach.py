"""What a user's program can reach: its generators, its caches, and what holds its state."""

import logging
import mmap
import sys
from collections import ChainMap, UserDict, UserList, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import Enum
from functools import partial
from pathlib import Path
from types import (
    BuiltinMethodType,
    FrameType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
    TracebackType,
)
from typing import Any, NamedTuple

import numpy as np

from pdes.model.library_generators import LibraryGenerator, as_generator, global_generators
from pdes.ownership import is_installed_file, is_program_module
from pdes.runtime.sending.module_sources import imported_by, names_in
from pdes.runtime.sending.reducers import is_cached, is_jitted

ATOMS = frozenset((int, float, str, bytes, bool, complex, type(None), range))
_CONTAINERS = (dict, list, set, deque, bytearray, np.ndarray)
_WRAPPERS = (SimpleNamespace, UserDict, UserList, ChainMap)
_LIBRARY_DATA = (
    ("pandas", "DataFrame"),
    ("pandas", "Series"),
    ("networkx", "Graph"),
    ("configparser", "RawConfigParser"),
)
_LEADS_EVERYWHERE = (logging.Logger, FrameType, TracebackType)


class Globals(NamedTuple):
    """Stands for a function's globals, and pickles without all the rest of its module."""

    function: FunctionType


class Closure(NamedTuple):
    """Stands for the variables that a function shares with the one that made it."""

    function: FunctionType


class _Place(NamedTuple):
    value: Any
    parent: "_Place | str"  # In the end, a module's name.
    key: object
    is_global: bool  # Reached through a module, and not through a closure or an argument alone.
    is_copied: bool  # Part of an LP's initial value, of which each run has its own copy.

    def names(self) -> tuple[str, str]:
        """Return the module and the way from there, which are the same in any process."""
        keys, place = [], self
        while isinstance(place.parent, _Place):
            keys.append(place.key)
            place = place.parent
        return place.parent, repr([*keys, place.key])


class Reach:
    def __init__(self) -> None:
        self.seen: dict[int, Any] = {}
        self.mentioned: set[str] = set()
        self.generators: list[tuple[str, str, LibraryGenerator]] = []
        self.caches: list[Any] = []
        self.owners: list[Any] = []  # Of global state: modules, classes, objects and containers.
        self.library_data: list[Any] = []  # Global tables, graphs and the like.
        self._namespaces: set[int] = set()
        self._users: dict[type, bool] = {}

    def add(
        self, value: Any, name: str, *, is_global: bool = False, is_copied: bool = False
    ) -> None:
        waiting = deque([_Place(value, "", name, is_global, is_copied)])
        while waiting:
            place = waiting.popleft()
            if type(place.value) not in ATOMS and id(place.value) not in self.seen:
                self.seen[id(place.value)] = place.value
                waiting.extend(self._visit(place))

    def _visit(self, place: _Place) -> Iterable[_Place]:
        value, kind = place.value, type(place.value)
        if (generator := as_generator(value)) is not None:
            if generator is not value:
                return [place._replace(value=generator)]
            if place.is_copied:
                del self.seen[id(value)]  # It may yet be found where it is shared.
            elif not any(value is each for each in global_generators()):
                self.generators.append((*place.names(), generator))
            return ()
        if issubclass(kind, ModuleType):
            return self._in_module(value) if is_program_module(value) else ()
        if kind is FunctionType:
            return self._in_function(place)
        if issubclass(kind, type):
            return self._in_class(place) if self._is_users(value) else ()
        if is_cached(value) or is_jitted(value):
            self.caches.append(value)
            return [place._replace(value=value.__wrapped__)]
        if kind is BuiltinMethodType:
            return [place._replace(value=value.__self__, is_copied=False)]
        is_state = issubclass(kind, (*_CONTAINERS, *_WRAPPERS)) or self._is_users(kind)
        is_state |= kind.__name__ == "Namespace"  # From argparse.
        if place.is_global and is_state and not issubclass(kind, Enum) and not _is_mapped(value):
            self.owners.append(value)
        elif place.is_global and is_library_data(value):
            self.library_data.append(value)
        # A library's object is searched for generators, but its state is its own affair.
        is_global = place.is_global and (is_state or issubclass(kind, tuple | partial | MethodType))
        return (
            _Place(member, place, key, is_global, place.is_copied)
            for key, member in _members(value)
            if type(member) not in ATOMS
        )

    def _is_users(self, cls: type) -> bool:
        if cls not in self._users:
            home = sys.modules.get(getattr(cls, "__module__", None) or "")
            is_made_in_python = "__dict__" in dir(cls) or hasattr(cls, "__slots__")
            self._users[cls] = is_program_module(home) if home else is_made_in_python
        return self._users[cls]

    def _in_module(self, module: ModuleType) -> Iterator[_Place]:
        names = vars(module)
        return self._in_globals(module, names, [key for key in names if not key.startswith("__")])

    def _in_globals(
        self, owner: Any, names: dict[str, Any], keys: Iterable[str]
    ) -> Iterator[_Place]:
        if id(names) not in self._namespaces:
            self._namespaces.add(id(names))
            self.owners.append(owner)
        home = module_name(names)
        return (_Place(names[key], home, key, True, False) for key in keys if key in names)

    def _in_class(self, place: _Place) -> Iterator[_Place]:
        cls = place.value
        if not issubclass(cls, Enum):
            self.owners.append(cls)
        for key, member in [*vars(cls).items(), *enumerate(cls.__bases__)]:
            if callable(member) or not str(key).startswith("__"):
                # The default of an LP's field is an initial value too.
                is_field = hasattr(cls, "_compiled") and key in vars(cls).get("__annotations__", ())
                yield _Place(member, place, key, not is_field, is_field)

    def _in_function(self, place: _Place) -> Iterator[_Place]:
        function: FunctionType = place.value
        names, code = function.__globals__, function.__code__
        file = names.get("__file__")
        is_users = not (isinstance(file, str) and is_installed_file(file))
        held: dict[Any, Any] = dict(enumerate(function.__defaults__ or ())) | vars(function)
        held |= function.__kwdefaults__ or {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):
                held[name] = cell.cell_contents
        # A hand-written memo is kept in a closure, a default or an attribute.
        is_global = place.is_global and is_users
        if is_global:
            self.owners += [function, *[Closure(function)] * bool(code.co_freevars)]
        yield from (_Place(value, place, key, is_global, False) for key, value in held.items())
        if is_users:
            found = names_in(code)
            self.mentioned |= found.every
            keys = (
                [k for k in names if k[:2] != "__"] if "globals" in found.globals else found.globals
            )
            yield from self._in_globals(Globals(function), names, keys)
            imported = list(imported_by(code, names.get("__package__")))
            if found.every & {"import_module", "__import__"}:
                imported = [name for name in list(sys.modules) if name != "__main__"]
            yield from (_Place(sys.modules.get(name), "", name, True, False) for name in imported)


def is_library_data(value: Any) -> bool:
    """Say whether an object is one of those from libraries in which programs keep their inputs."""
    kinds = (getattr(sys.modules.get(home), name, ()) for home, name in _LIBRARY_DATA)
    return issubclass(type(value), tuple(kinds))


def _is_mapped(value: Any) -> bool:
    """Say whether an array's memory is a file or is shared, so that to undo a write loses it."""
    while issubclass(type(value), np.ndarray | memoryview):
        value = value.obj if type(value) is memoryview else value.base
    return issubclass(type(value), mmap.mmap)


def module_name(names: dict[str, Any]) -> str:
    """Name a module alike whether it was imported, run as a script, or given to the command."""
    name, file = str(names.get("__name__")), names.get("__file__")
    return Path(file).stem if file and name.startswith(("__main__", "pdes_model_")) else name


def _members(value: Any) -> Iterator[tuple[Any, Any]]:
    kind = type(value)
    if issubclass(kind, dict):
        for index, (key, member) in enumerate(list(dict.items(value))):
            yield key if type(key) in ATOMS else index, member
            yield None, key
    elif issubclass(kind, list | tuple | deque):
        if not ATOMS.issuperset(map(type, items := list(value))):
            yield from enumerate(items)
    elif issubclass(kind, set | frozenset):
        yield from ((None, member) for member in list(value))
    elif issubclass(kind, np.ndarray):
        yield from enumerate(value.flat if value.dtype == object else ())
    if kind in (dict, list, tuple, set, np.ndarray) or issubclass(kind, _LEADS_EVERYWHERE):
        return
    with suppress(AttributeError):
        yield from list(object.__getattribute__(value, "__dict__").items())
    # Slots, and what a partial, a property or a method holds.
    for name, slot in slots_of(kind):
        with suppress(AttributeError):
            yield name, slot.__get__(value)
    yield "__class__", kind


def slots_of(kind: type) -> Iterator[tuple[str, MemberDescriptorType]]:
    for cls in kind.__mro__:
        for name, slot in vars(cls).items():
            if type(slot) is MemberDescriptorType and name not in ("__dict__", "__weakref__"):
                yield name, slot
