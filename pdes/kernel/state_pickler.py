"""Pickling a plain-Python LP's attributes so that its module's own objects stay themselves.

A handler may keep `IDLE` in a field and test it with `is`. A copy would fail that test after a
rollback or a resume, so the objects that the class's code names are stored by their numbers.
"""

import io
import pickle
from collections.abc import Iterator
from enum import Enum
from types import ModuleType
from typing import Any

import numpy as np

from pdes.compiler.handlers import Handlers
from pdes.kernel.own_parts import OwnParts, PartsUnpickler
from pdes.model.structs.stored_names import stored_as
from pdes.model.timer import Timer

_COPIED_SAFELY = (int, float, str, bytes, type(None), Enum, ModuleType)


def _named_objects(value: Any) -> Iterator[Any]:
    if not isinstance(value, _COPIED_SAFELY) and not callable(value):
        yield value
        inside = value.values() if isinstance(value, dict) else value
        for item in inside if isinstance(value, list | tuple | dict) else ():
            if not isinstance(item, _COPIED_SAFELY):
                yield item


@stored_as("array_view")
def _view_of(
    base: Any, offset: int, shape: Any, strides: Any, dtype: Any, is_writable: bool
) -> Any:
    view = np.ndarray(shape, dtype, base.reshape(-1, order="A"), offset, strides)
    view.flags.writeable &= is_writable
    return view


def _reduce_view(array: Any) -> Any:
    """Keep a NumPy view a view. Its own way of pickling would make it a copy."""
    base = array.base
    if (
        type(base) is not np.ndarray
        or not base.flags.forc
        or base.dtype.hasobject
        or not array.size
    ):
        return NotImplemented
    offset = array.ctypes.data - base.ctypes.data
    return _view_of, (base, offset, array.shape, array.strides, array.dtype, array.flags.writeable)


class StatePickler:
    def __init__(self, handlers: Handlers) -> None:
        cls, fields = handlers.cls, handlers.shape.fields
        constants = [
            getattr(cls, name) for name in dir(cls) if name[0] != "_" and name not in fields
        ]
        named = [*(value for _, _, value in handlers.code_hash.uses), *constants]
        self._objects = [each for value in named for each in _named_objects(value)]
        self._numbers = {id(each): number for number, each in enumerate(self._objects)}
        self.processes = handlers.processes
        self._parts = OwnParts(handlers.processes) if handlers.processes else None
        self._use(pickle.Pickler)

    def _use(self, base: Any) -> None:
        numbers, parts = self._numbers, self._parts
        inherited = getattr(base, "reducer_override", lambda pickler, value: NotImplemented)

        def reducer_override(pickler: Any, value: Any) -> Any:
            if type(value) is np.ndarray:
                return _reduce_view(value)
            if type(value) is Timer and value and pickler.travels:
                raise TypeError("a Timer belongs to its LP, so a process cannot take one along")
            reduced = parts.reduce(pickler.lp, value) if parts else NotImplemented
            return inherited(pickler, value) if reduced is NotImplemented else reduced

        members = {"persistent_id": lambda _, value: numbers.get(id(value))} if numbers else {}
        self._pickler = type("Pickler", (base,), members | {"reducer_override": reducer_override})

    def dumps(self, value: Any, lp: Any, *, travels: bool = False) -> bytes:
        """Pickle what an LP holds. If it `travels`, another LP of the class will read it."""
        try:
            return self._dumps(value, lp, travels)
        except (pickle.PicklingError, AttributeError):  # A lambda, or a class from a notebook.
            from pdes.model.structs.code_pickler import CodePickler

            self._use(CodePickler)
            return self._dumps(value, lp, travels)

    def _dumps(self, value: Any, lp: Any, travels: bool) -> bytes:
        pickler = self._pickler(file := io.BytesIO())
        pickler.lp, pickler.travels = lp, travels
        pickler.dump(value)
        return file.getvalue()

    def loads(self, data: bytes, lp: Any) -> Any:
        unpickler = _Unpickler(data, self._parts, lp)
        unpickler.objects = self._objects
        return unpickler.load()


class _Unpickler(PartsUnpickler):
    objects: list[Any]

    def persistent_load(self, number: int) -> Any:
        return self.objects[number]
