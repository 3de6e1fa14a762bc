"""Shapes: how an annotation becomes bytes.

Every value that a model holds is a run of 8-byte words, so that copying, hashing and sending it
need no knowledge of its type. Only the kernel's structs and shared tables use narrower numbers.
"""

import re
import sys
import typing
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum
from functools import cache, cached_property
from inspect import get_annotations
from struct import calcsize
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np

from pdes.errors import ModelError
from pdes.model.structs.memory import WORD, Pointer, Struct
from pdes.model.structs.stored_names import is_added


@dataclass(frozen=True)
class Scalar:
    """An int, float, bool or enum. `code` is its format for the `struct` module."""

    cls: Any
    code: str

    @property
    def size(self) -> int:
        return calcsize(self.code)

    def __str__(self) -> str:
        return str(self.cls.__name__)


@dataclass(frozen=True)
class Record:
    """A named tuple of values."""

    cls: Any
    members: tuple[tuple[str, "Scalar | Record"], ...]

    @property
    def size(self) -> int:
        return sum(shape.size for _, shape in self.members)

    def __str__(self) -> str:
        return str(self.cls.__name__)


@dataclass(frozen=True)
class Opaque:
    """Anything that only Python can hold."""

    annotation: Any = field(compare=False)
    size: ClassVar[int] = 0

    def __str__(self) -> str:
        named = isinstance(self.annotation, type)
        return (
            self.annotation.__name__ if named else re.sub(r"\w+\.(?=\w)", "", str(self.annotation))
        )


@dataclass(frozen=True)
class Field:
    shape: "Shape"
    offset: int


@dataclass(frozen=True)
class StructShape:
    """A struct class, with its type arguments if it is generic."""

    cls: type
    arguments: tuple["Shape", ...] = ()

    @cached_property
    def fields(self) -> dict[str, Field]:
        fields, end = {}, 0
        for name, annotation, bound in _annotations(self.cls, self.arguments):
            shape = shape_of(annotation, bound)
            if not getattr(self.cls, "_compiled", True):
                shape = for_plain_python(shape, annotation)
            end += -end % (shape.size if isinstance(shape, Scalar) else WORD)
            fields[name] = Field(shape, end)
            end += shape.size
        return fields

    @cached_property
    def size(self) -> int:
        end = max((item.offset + item.shape.size for item in self.fields.values()), default=0)
        return end + -end % WORD

    @cached_property
    def constants(self) -> dict[str, Any]:
        """What a pointer knows about its items."""
        if self.cls is not Pointer:
            return {}
        item = self.arguments[0]
        parts = isinstance(item, StructShape)
        return {"stride": item.size, "holds_parts": parts, "has_defaults": _has_defaults(item)}

    def is_a(self, cls: type) -> bool:
        return issubclass(self.cls, cls)

    def word(self, name: str) -> int:
        """Return the index of the word in which a field starts."""
        return self.fields[name].offset // WORD

    def __str__(self) -> str:
        inside = ", ".join(map(str, self.arguments))
        return f"{self.cls.__name__}[{inside}]" if inside else self.cls.__name__


Value = Scalar | Record
Shape = Scalar | Record | StructShape | Opaque

INT, FLOAT, BOOL = Scalar(int, "q"), Scalar(float, "d"), Scalar(bool, "q")
_PLAIN: dict[Any, Scalar] = {int: INT, float: FLOAT, bool: BOOL, np.bool_: BOOL}


_struct_shape = cache(StructShape)


def struct_shape(cls: Any, arguments: tuple[Shape, ...] = ()) -> StructShape:
    """Return the one shape of a struct class, whose layout is then worked out only once."""
    return _struct_shape(cls, arguments)


def is_record(cls: object) -> bool:
    return isinstance(cls, type) and issubclass(cls, tuple) and hasattr(cls, "_fields")


@cache
def is_worded(cls: Any) -> bool:
    """Say whether a class is an enum of strings, whose members are kept as their positions."""
    return issubclass(cls, Enum) and len(cls) > 0 and all(type(m.value) is str for m in cls)


def number_of(member: Enum) -> int:
    cls = type(member)
    return cls._member_names_.index(member.name) if is_worded(cls) else int(member.value)


def has_words(shape: Shape) -> bool:
    if isinstance(shape, StructShape):
        return any(map(has_words, shape.arguments))
    return isinstance(shape, Value) and any(is_worded(leaf.cls) for _, leaf in scalars(shape))


def for_plain_python(shape: Shape, annotation: Any) -> Shape:
    """A plain LP keeps enums of strings as Python objects, as its digest and checkpoints do."""
    has_a_python_form = isinstance(shape, Value) or getattr(
        getattr(shape, "cls", None), "_HAS_A_PYTHON_FORM", False
    )
    return Opaque(annotation) if has_a_python_form and has_words(shape) else shape


def shape_of(annotation: Any, bound: dict[Any, Shape] | None = None) -> Shape:
    """Return the shape of an annotation, whose type variables stand for the shapes in `bound`."""
    if isinstance(annotation, TypeVar):
        return (bound or {}).get(annotation, Opaque(object))
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        narrow = arguments[0] is int and arguments[1] in ("i", "h", "B")
        return Scalar(int, arguments[1]) if narrow else shape_of(arguments[0], bound)
    cls = origin or annotation
    if not isinstance(cls, type):
        return Opaque(annotation)
    if issubclass(cls, Struct):
        shapes = tuple(shape_of(argument, bound) for argument in arguments)
        generic = bool(getattr(cls, "__parameters__", ()))
        if getattr(cls, "_HOLDS_OBJECTS", False):
            return struct_shape(cls, shapes or (Opaque(object),))
        if generic and (not shapes or any(isinstance(shape, Opaque) for shape in shapes)):
            return Opaque(annotation)
        return struct_shape(cls, shapes)
    return _value_shape(origin or annotation) or Opaque(annotation)


@cache
def _value_shape(cls: type) -> Value | None:
    if cls in _PLAIN:
        return _PLAIN[cls]
    if issubclass(cls, Enum):
        numbered = all(type(member.value) is int for member in cls)
        return Scalar(cls, "q") if numbered or is_worded(cls) else None
    if cls in (np.int8, np.int16, np.int32, np.int64, np.uint8, np.uint16, np.uint32):
        return Scalar(int, np.dtype(cls).char.replace("l", "q"))
    if cls in (np.float32, np.float64):
        return Scalar(float, np.dtype(cls).char)
    if not is_record(cls):
        return None
    members = [(name, shape_of(hint)) for name, hint in resolved_annotations(cls).items()]
    values = tuple(
        (name, shape)
        for name, shape in members
        if isinstance(shape, Record) or (isinstance(shape, Scalar) and shape.size == WORD)
    )
    return Record(cls, values) if values and len(values) == len(members) else None


def resolve(annotation: Any, scope: dict[str, Any], owner: str) -> Any:
    """Evaluate an annotation that was kept as text."""
    if isinstance(annotation, typing.ForwardRef):
        annotation = annotation.__forward_arg__
    if not isinstance(annotation, str):
        return annotation
    try:
        return resolve(eval(annotation, scope), scope, owner)
    except (NameError, AttributeError) as error:
        raise ModelError(
            f"{owner} is annotated {annotation!r}, which cannot be found ({error}). "
            "Define or import it at the top level of the module."
        ) from None


def resolved_annotations(cls: type) -> dict[str, Any]:
    """Return a class's own annotations, kept on it so that they travel to ranks and workers."""
    if not get_annotations(cls) and "_resolved" not in vars(cls):
        return {}
    if "_resolved" not in vars(cls):
        scope = getattr(sys.modules.get(cls.__module__), "__dict__", {}) | _LOCAL_SCOPES.get(
            cls, {}
        )
        cls._resolved = {  # type: ignore[attr-defined]
            name: resolve(annotation, scope, f"{cls.__name__}.{name}")
            for name, annotation in get_annotations(cls).items()
        }
    return dict(vars(cls)["_resolved"])


_LOCAL_SCOPES: dict[type, dict[str, Any]] = {}


def remember_scope(cls: type, names: dict[str, Any]) -> None:
    """Keep the types that were in view where a class was defined inside a function."""
    _LOCAL_SCOPES[cls] = {name: value for name, value in names.items() if isinstance(value, type)}


def scope_of(cls: type) -> dict[str, Any]:
    return _LOCAL_SCOPES.get(cls, {})


def _annotations(
    cls: type, arguments: tuple[Shape, ...]
) -> Iterator[tuple[str, Any, dict[Any, Shape]]]:
    # A generic struct shares its type variables with its bases, so one binding serves them all.
    bound = dict(zip(getattr(cls, "__parameters__", ()), arguments, strict=False))
    merged: dict[str, Any] = {}
    # Struct bases come first, so that an LP's header leads even when a mixin declares fields.
    bases = sorted(cls.__mro__, key=lambda base: issubclass(base, Struct))
    for base in reversed(bases):
        if base is not Struct:
            merged |= resolved_annotations(base)
    if hasattr(cls, "_hidden_fields"):
        merged = cls._hidden_fields(merged)
    for name, annotation in merged.items():
        if annotation is not ClassVar and typing.get_origin(annotation) is not ClassVar:
            yield name, annotation, bound


def _has_defaults(shape: Shape) -> bool:
    """Say whether zeroed memory differs from a new part of this shape."""
    if not isinstance(shape, StructShape):
        return False
    for name, item in shape.fields.items():
        default = getattr(shape.cls, name, 0)
        if isinstance(default, Struct):
            options = getattr(default, "_options", {})
            default = options.get("quantiles") or options.get("length") or "capacity" in options
        numbers = default if isinstance(default, tuple) else (default,)
        if any(
            number_of(n) if isinstance(n, Enum) and isinstance(item.shape, Value) else n
            for n in numbers
        ):
            return True
        if _has_defaults(item.shape):
            return True
    return False


def first_stored_words(shape: Value) -> list[bool]:
    """Say for each word of a value whether the first stored form had it: see `stored_as`."""
    if isinstance(shape, Scalar):
        return [True]
    return [
        original and not is_added(shape.cls, name)
        for name, member in shape.members
        for original in first_stored_words(member)
    ]


def scalars(shape: Value, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Scalar]]:
    """Flatten a value into its words."""
    if isinstance(shape, Scalar):
        yield path, shape
    else:
        for name, member in shape.members:
            yield from scalars(member, (*path, name))


def contains(shape: Shape, cls: type | tuple[type, ...]) -> bool:
    """Say whether a `cls` lies anywhere inside a shape."""
    if isinstance(shape, Opaque):
        return False
    if issubclass(shape.cls, cls):
        return True
    if isinstance(shape, Record):
        return any(contains(member, cls) for _, member in shape.members)
    if isinstance(shape, StructShape):
        inner = [*shape.arguments, *(item.shape for item in shape.fields.values())]
        return any(contains(member, cls) for member in inner)
    return False
