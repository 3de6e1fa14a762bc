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

from pdes.compiler.code_hash import CodeHash
from pdes.model.structs.shapes import struct_shape
from pdes.model.structs.stored_names import StoredUnpickler

_COPIED_SAFELY = (int, float, str, bytes, type(None), Enum, ModuleType)


def _named_objects(value: Any) -> Iterator[Any]:
    if not isinstance(value, _COPIED_SAFELY) and not callable(value):
        yield value
        inside = value.values() if isinstance(value, dict) else value
        for item in inside if isinstance(value, list | tuple | dict) else ():
            if not isinstance(item, _COPIED_SAFELY):
                yield item


class StatePickler:
    def __init__(self, cls: type, code_hash: CodeHash) -> None:
        fields = struct_shape(cls).fields
        constants = [
            getattr(cls, name) for name in dir(cls) if name[0] != "_" and name not in fields
        ]
        named = [*(value for _, _, value in code_hash.uses), *constants]
        self._objects = [each for value in named for each in _named_objects(value)]
        self._numbers = {id(each): number for number, each in enumerate(self._objects)}
        self._use(pickle.Pickler)

    def _use(self, base: type) -> None:
        numbers = self._numbers
        members = {"persistent_id": lambda _, value: numbers.get(id(value))} if numbers else {}
        self._pickler = type("Pickler", (base,), members)

    def dumps(self, value: Any) -> bytes:
        file = io.BytesIO()
        try:
            self._pickler(file).dump(value)
        except (pickle.PicklingError, AttributeError):  # A lambda, or a class from a notebook.
            from pdes.model.structs.code_pickler import CodePickler

            self._use(CodePickler)
            self._pickler(file := io.BytesIO()).dump(value)
        return file.getvalue()

    def loads(self, data: bytes) -> Any:
        return _Unpickler(data, self._objects).load()


class _Unpickler(StoredUnpickler):
    def __init__(self, data: bytes, objects: list[Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._objects = objects

    def persistent_load(self, number: int) -> Any:
        return self._objects[number]
