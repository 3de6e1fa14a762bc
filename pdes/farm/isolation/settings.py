"""A new copy of a setting's values for each run, whatever the last one did to its own."""

import io
import pickle
from collections.abc import Callable, Container, Mapping
from enum import Enum
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from pdes.farm.isolation.reach import ATOMS
from pdes.model.library_generators import as_generator
from pdes.runtime.sending.reducers import is_cached, is_jitted

_NEVER_COPIED = (type, FunctionType, ModuleType, Enum, np.memmap)


class SettingCopies:
    """Copies through a pickle, which is several times as fast as `copy.deepcopy`.

    `shared` lists what every run gets as the same object: code, generators, what cannot be copied,
    and objects that the program knows by identity because its own globals hold them too.
    """

    def __init__(self, values: Mapping[str, Any], in_program: Container[int]) -> None:
        self._values = dict(values)
        self._pickle: bytes | None = None
        self.shared: list[Any] = []
        if not ATOMS.issuperset(map(type, values.values())):
            file = io.BytesIO()
            try:
                _Pickler(file, self.shared, in_program).dump(self._values)
                self._pickle = file.getvalue()
                self.fresh()
            except Exception:
                self._pickle, self.shared = None, list(values.values())

    def fresh(self) -> dict[str, Any]:
        if self._pickle is None:
            return self._values
        values: dict[str, Any] = _Unpickler(self._pickle, self.shared.__getitem__).load()
        return values


def _shared(index: int) -> Any:
    raise NotImplementedError("_Unpickler supplies this")


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, shared: list[Any], in_program: Container[int]) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._shared, self._in_program = shared, in_program

    def reducer_override(self, value: Any) -> Any:
        if value is _shared:
            return NotImplemented
        if not self._is_shared(value):
            try:
                if not isinstance(reduced := value.__reduce_ex__(pickle.HIGHEST_PROTOCOL), str):
                    return reduced
            except Exception:  # A lock, a file or the like.
                pass
        self._shared.append(value)
        return _shared, (len(self._shared) - 1,)

    def _is_shared(self, value: Any) -> bool:
        kind: Any = type(value)
        if isinstance(value, _NEVER_COPIED) or kind is object or as_generator(value) is not None:
            return True
        is_known = id(value) in self._in_program and kind.__eq__ is object.__eq__
        return is_known or is_cached(value) or is_jitted(value)


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, find_shared: Callable[[int], Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._find_shared = find_shared

    def find_class(self, module: str, name: str) -> Any:
        is_shared = (module, name) == (__name__, _shared.__name__)
        return self._find_shared if is_shared else super().find_class(module, name)
