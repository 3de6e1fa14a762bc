"""Pickling what refers to an LP itself, as the variables of its processes do."""

import io
import pickle
from functools import cached_property
from importlib import import_module
from types import FunctionType, MethodType, ModuleType
from typing import Any

from pdes.compiler.generators.class_processes import ClassProcesses
from pdes.compiler.views import make_view, view_class
from pdes.model.context import Context
from pdes.model.lp import LP
from pdes.model.structs.memory import Struct
from pdes.model.structs.shapes import Shape, StructShape, struct_shape
from pdes.model.structs.stored_names import StoredUnpickler, stored_as


@stored_as("own_part")
def own_part(*key: Any) -> Any:
    """Stands, in a pickle, for something of the LP that reads it. See `OwnParts`."""
    raise pickle.UnpicklingError("only its own LP's class can read a process's variables")


def _shapes_within(shape: Shape) -> list[StructShape]:
    if not isinstance(shape, StructShape):
        return []
    inner = [*shape.arguments, *(field.shape for field in shape.fields.values())]
    return [shape, *(each for member in inner for each in _shapes_within(member))]


class OwnParts:
    """Lets a frame that refers to its LP, to that LP's parts or to its code be pickled."""

    def __init__(self, processes: ClassProcesses) -> None:
        self.processes = processes

    @cached_property
    def _shapes(self) -> list[StructShape]:
        return list(dict.fromkeys(_shapes_within(self.processes.shape)))

    def reduce(self, lp: Any, value: Any) -> Any:
        if isinstance(value, Context):
            return own_part, ("context",)
        if isinstance(value, Struct) and hasattr(value, "_address"):
            shape: StructShape = value._shape  # type: ignore[attr-defined]
            place = lp._processes.locate(value._address)
            if shape in self._shapes:
                return own_part, ("part", str(shape), place)
            alike = next(each for each in self._shapes if each.arguments == shape.arguments)
            return own_part, ("part", str(alike), place, shape.cls)  # Such as a Map's items.
        if isinstance(value, ModuleType):
            return import_module, (value.__name__,)
        if isinstance(value, MethodType) and value.__func__ in self.processes.trees:
            return own_part, ("method", value.__func__, value.__self__)
        if (
            isinstance(value, FunctionType)
            and value is not own_part
            and value in self.processes.functions
        ):
            return own_part, ("function", self.processes.functions.index(value))
        return NotImplemented

    def restore(self, lp: Any, kind: str, *key: Any) -> Any:
        if kind == "context":
            return lp._context
        if kind == "function":
            return self.processes.functions[key[0]]
        if kind == "method":
            return MethodType(*key)
        shape = next(each for each in self._shapes if str(each) == key[0])
        if shape.is_a(LP):
            return lp
        shape = struct_shape(key[2], shape.arguments) if key[2:] else shape
        return make_view(view_class(shape), lp._processes.resolve(key[1]), lp._context)


class PartsUnpickler(StoredUnpickler):
    def __init__(self, data: bytes, parts: OwnParts | None, lp: Any) -> None:
        super().__init__(io.BytesIO(data))
        self._parts, self._lp = parts, lp

    def find_class(self, module: str, name: str) -> Any:
        found, parts = super().find_class(module, name), self._parts
        return (
            (lambda *key: parts.restore(self._lp, *key)) if found is own_part and parts else found
        )
