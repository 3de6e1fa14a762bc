"""Structs as Python objects: the same memory that compiled code uses, behind properties."""

import inspect
import struct
from collections.abc import Callable, Collection
from functools import cache, partial
from typing import Any, TypeVar

from pdes.compiler.loader import library_of
from pdes.model.processes.scheduler import Scheduler
from pdes.model.statistics import Statistic
from pdes.model.structs.codec import codec
from pdes.model.structs.memory import MEMORY, Part, Pointer, Struct
from pdes.model.structs.shapes import Field, Opaque, Shape, StructShape, Value, struct_shape

S = TypeVar("S", bound=Struct)


def view_at(cls: type[S], address: int, context: Any = None) -> S:
    return make_view(view_class(struct_shape(cls)), address, context)  # type: ignore[no-any-return]


def make_view(cls: type, address: int, context: Any) -> Any:
    view: Any = object.__new__(cls)
    view._address = address
    view._context = context
    view._context_address = 0 if context is None else context._address
    return view


@cache
def view_class(shape: StructShape, in_python: Collection[str] = ()) -> type:
    """Derive the class of a struct's views. The fields `in_python` are ordinary attributes."""
    cls = shape.cls
    members: dict[str, Any] = dict(shape.constants, _shape=shape)
    for name, field in shape.fields.items():
        if name not in in_python and not isinstance(field.shape, Opaque):
            label = f"{cls.__name__}.{name}"
            is_part = isinstance(field.shape, StructShape)
            members[name] = _PartField(name, field) if is_part else _value_field(label, field)
    for name in dir(cls):
        if name not in members and hasattr(inspect.getattr_static(cls, name, None), "_native"):
            members[name] = _NativeMethod(cls, name)
    if cls is Pointer:
        members["_read"] = staticmethod(_reader(shape.arguments[0]))
        members["_write"] = staticmethod(_writer(shape.arguments[0], "an item"))
    if shape.is_a(Statistic):
        members |= {"__bool__": _refuse_as_number, "__eq__": _refuse_as_number}
        members["__hash__"] = object.__hash__
    elif shape.is_a(Part) and cls.__eq__ is object.__eq__:  # type: ignore[comparison-overlap]
        members |= {"__eq__": _is_same_part, "__hash__": lambda self: hash(self._address)}
    members["__reduce_ex__"] = _refuse_pickling
    members["_as"] = lambda self, other: make_view(
        view_class(struct_shape(other, shape.arguments)), self._address, self._context
    )
    return type(cls.__name__, (cls,), members | {"__module__": cls.__module__})


def _is_same_part(view: Struct, other: Any) -> bool:
    """Each look at an item of an Array makes a new view of it."""
    return type(other) is type(view) and other._address == view._address


def _refuse_as_number(view: Struct, other: object = None) -> bool:
    """Python would find every statistic true, and equal to no number."""
    raise TypeError(f"a {type(view).__name__} is not a number. Read its .value, .total or .mean")


def _refuse_pickling(view: Struct, protocol: int) -> None:
    raise TypeError(
        f"a {type(view).__name__}, or a method of one, cannot be kept in a Python field or sent. "
        "Keep an id or a name instead"
    )


def _reader(shape: Shape) -> Callable[[int, Any], Any]:
    if isinstance(shape, StructShape):
        return lambda address, context: make_view(view_class(shape), address, context)
    assert isinstance(shape, Value)
    read = codec(shape).read
    return lambda address, context: read(address)[0]


def _writer(shape: Shape, label: str) -> Callable[[int, Any], None]:
    def write(address: int, value: Any) -> None:
        if not isinstance(shape, Value):
            raise TypeError(f"{label} is a {shape}, which is changed in place, not assigned")
        codec(shape).write(address, (value,), (label,))

    return write


def _value_field(label: str, field: Field) -> property:
    offset, shape = field.offset, field.shape
    assert isinstance(shape, Value)
    read, write = codec(shape).read, _writer(shape, label)
    unpack = struct.Struct(codec(shape).format.format).unpack_from

    def get_number(self: Struct) -> Any:
        return unpack(MEMORY, self._address + offset)[0]

    def get_flag(self: Struct) -> Any:
        return unpack(MEMORY, self._address + offset)[0] != 0

    def get_other(self: Struct) -> Any:
        return read(self._address + offset)[0]

    def put(self: Struct, value: Any) -> None:
        write(self._address + offset, value)

    return property(
        {int: get_number, float: get_number, bool: get_flag}.get(shape.cls, get_other), put
    )


class _PartField:
    """Makes a part's view on first use, and leaves it on the owner."""

    def __init__(self, name: str, field: Field) -> None:
        self.name, self.field = name, field

    def __get__(self, owner: Struct | None, cls: type) -> Any:
        if owner is None:
            return self
        part = make_view(
            view_class(self.field.shape), owner._address + self.field.offset, owner._context
        )
        setattr(owner, self.name, part)
        return part


class _NativeMethod:
    """Loads a method's compiled form on first use, and puts it in its own place."""

    def __init__(self, cls: type, name: str) -> None:
        self.cls, self.name = cls, name

    def __get__(self, owner: Struct | None, view: type) -> Any:
        if owner is None:
            return self
        original = getattr(self.cls, self.name)
        if self.cls is Scheduler:  # Called at every wait, so it is spared a Python frame.
            builtin = library_of(self.cls).builtin(self.name)
            bound = partial(builtin, owner._address, owner._context._address)
            setattr(owner, self.name, bound)
            return bound
        parameters = list(inspect.signature(original).parameters)
        arguments = ", ".join(["self._address", "self._context_address", *parameters[1:]])
        scope = {"builtin": library_of(self.cls).builtin(self.name), "__name__": __name__}
        exec(f"def {self.name}({', '.join(parameters)}): return builtin({arguments})", scope)
        method: Any = scope[self.name]
        method.__defaults__, method.__doc__ = original.__defaults__, original.__doc__
        setattr(view, self.name, method)
        return method.__get__(owner)
