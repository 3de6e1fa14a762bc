"""Initial values: checked when the modeller gives them, and turned into words.

A value is for all of a group's LPs or there is one for each, so a million LPs need no Python loop.
"""

from collections import deque
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, get_args, get_origin

import numpy as np
from numpy.typing import NDArray

from pdes.errors import ModelError, did_you_mean
from pdes.model.computed import ById
from pdes.model.containers import Array, Buffer, Table
from pdes.model.processes.shared_state import Waitable
from pdes.model.statistics import Level, Statistic
from pdes.model.structs.codec import codec, zero_of
from pdes.model.structs.memory import WORD, Struct
from pdes.model.structs.shapes import (
    FLOAT,
    Opaque,
    Record,
    Scalar,
    Shape,
    StructShape,
    Value,
    is_worded,
    scalars,
    shape_of,
)
from pdes.model.structs.stored_names import removed_annotation
from pdes.ownership import is_model_api

Words = NDArray[np.int64]
_SEQUENCES = (list, tuple, range, np.ndarray)


@dataclass
class Numbers:
    """The words of a value: one row for all LPs, or a row for each."""

    words: Words


@dataclass
class Objects:
    """The values of a plain-Python field: one for all LPs, or one for each."""

    values: list[Any]


@dataclass
class Items:
    """The contents of an array or queue: one size for all LPs, or a size for each."""

    sizes: Words
    words: Words
    starts: Words = field(init=False)

    def __post_init__(self) -> None:
        self.starts = self.sizes.cumsum() - self.sizes


@dataclass
class Shared:
    """A table, in the layout that handlers read."""

    array: NDArray[Any]
    rows: int
    columns: int


@dataclass
class FieldOptions:
    """The settings of a statistic or an array."""

    settings: dict[str, Any]


@dataclass
class Computed:
    """A value for each LP, which is worked out when a rank needs it."""

    by_id: ById
    label: str
    in_python: bool

    def of(self, shape: Shape, ids: NDArray[Any]) -> Numbers | Objects | Items:
        """Return the values of some LPs, as if they were the whole group."""
        values = self.by_id.values(ids, self.label)
        with _naming(self.label):
            if self.in_python:
                return _each_object(shape, values)
            assert not isinstance(shape, Opaque)
            if isinstance(shape, Value) or shape.is_a(Level):
                return Numbers(_words(shape if isinstance(shape, Value) else FLOAT, values))
            item = shape.arguments[0]
            assert isinstance(item, Value)
            if _is_item(item, values[0]):
                raise TypeError(f"a {shape} takes a row for each id, not one value")
            return _items(item, values, len(ids))


Initial = Numbers | Objects | Items | Shared | FieldOptions | Computed


@contextmanager
def _naming(label: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"Cannot set {label}: {error}.") from None


def field_at(shape: StructShape, path: str) -> tuple[Shape, int]:
    """Return the shape of a field, which may lie inside parts, and the word at which it starts."""
    inner: Shape = shape
    word = 0
    for name in path.split("."):
        fields = inner.fields if isinstance(inner, StructShape) else {}
        if name not in fields:
            visible = [known for known in fields if not known.startswith("_")]
            raise ModelError(f"{inner} has no field {name!r}.{did_you_mean(name, visible)}")
        inner, word = fields[name].shape, word + fields[name].offset // WORD
    return inner, word


def spelled_out(owner: StructShape, path: str, value: Any) -> dict[str, Any]:
    """Return the fields that one initial value sets. `Resource(2)` sets those inside it."""
    parent, _, name = path.rpartition(".")
    aliases = (
        getattr(getattr(field_at(owner, parent)[0], "cls", None), "_ALIASES", {}) if parent else {}
    )
    if name in aliases:
        return {f"{parent}.{aliases[name]}": value}
    shape = field_at(owner, path)[0]
    if not (isinstance(shape, StructShape) and shape.is_a(Waitable)):
        return {path: value}
    return {f"{path}.{field}": each for field, each in settings_of(shape, value, path).items()}


def settings_of(shape: StructShape, value: Any, label: str) -> dict[str, Any]:
    """Return what a resource's initial value gives to each of its fields."""
    if not isinstance(value, shape.cls):
        raise ModelError(
            f"Cannot set {label}: its initial value is a pdes.{shape.cls.__name__}(...). For a "
            f"capacity alone, set '{label}.capacity'."
        )
    aliases = shape.cls._ALIASES  # type: ignore[attr-defined]
    return {aliases[name]: each for name, each in getattr(value, "_options", {}).items()}


def removed_field(shape: StructShape, path: str) -> Shape | None:
    """Return the shape of a field that a built-in class has lost, if the path names one."""
    name, _, rest = path.partition(".")
    if name not in shape.fields:
        lost = removed_annotation(shape.cls, path)
        return None if lost is None else shape_of(lost)
    inner = shape.fields[name].shape
    return removed_field(inner, rest) if rest and isinstance(inner, StructShape) else None


def prepare(shape: Shape, value: Any, count: int, label: str, *, plain: bool = False) -> Initial:
    """Check a field's initial value for `count` LPs. `plain` fields are Python attributes."""
    with _naming(label):
        if isinstance(value, ById):
            return _computed(shape, value, label, plain)
        if hasattr(value, "to_numpy") and not isinstance(shape, Opaque):
            value = value.to_numpy()  # A pandas column, whose own indexing is by label.
        if isinstance(shape, Opaque) or (plain and isinstance(shape, Value)):
            return _objects(shape, value, count)
        if isinstance(shape, Value):
            return Numbers(_one_or_each(shape, value, count))
        if isinstance(value, Struct):
            if not isinstance(value, shape.cls):
                raise TypeError(f"it is a {shape}, not a {type(value).__name__}")
            return FieldOptions(getattr(value, "_options", {}))
        if shape.is_a(Level):
            return Numbers(_one_or_each(FLOAT, value, count))
        item = shape.arguments[0] if shape.arguments else None
        if shape.is_a(Table) and isinstance(item, Value):
            return _table(item, value)
        if shape.is_a(Buffer) and isinstance(item, Value):
            return _items(item, value, count)
        if shape.is_a(Statistic) or shape.is_a(Array):
            raise TypeError(f"its initial value is a pdes.{shape.cls.__name__}(...)")
        raise TypeError(f"a {shape} has no initial value. Name a field inside it, or use start()")


def _computed(shape: Shape, value: ById, label: str, plain: bool) -> Computed:
    if isinstance(shape, StructShape) and not shape.is_a(Level):
        if shape.is_a(Table):
            raise TypeError("a Table is one for all LPs. For a row for each, use a pdes.Array")
        if not (shape.is_a(Buffer) and isinstance(shape.arguments[0], Value)):
            raise TypeError(f"a {shape} has no value that could differ by id")
    return Computed(value, label, isinstance(shape, Opaque) or (plain and isinstance(shape, Value)))


def _is_item(shape: Value, value: Any) -> bool:
    return _is_single(shape, value) or isinstance(value, np.void)


def _is_single(shape: Value, value: Any) -> bool:
    if isinstance(value, Mapping | Set):
        raise TypeError(
            f"it takes values in order, in a list or an array, not a {type(value).__name__}"
        )
    if isinstance(shape, Record):
        return isinstance(value, shape.cls)
    return (
        isinstance(value, str | bytes)
        or not hasattr(value, "__len__")
        or getattr(value, "ndim", 1) == 0
    )


def _one_or_each(shape: Value, value: Any, count: int) -> Words:
    if _is_single(shape, value):
        return _words(shape, [value[()] if isinstance(value, np.ndarray) else value])
    if len(value) != count:
        raise ValueError(f"it takes one value, or one for each of {count} LPs, not {len(value)}")
    return _words(shape, value)


def _words(shape: Value, values: Any) -> Words:
    """Pack a sequence of values, a row for each."""
    width = shape.size // WORD
    if isinstance(shape, Scalar) and len(values) > 1:
        array = np.asarray(values)
        if array.dtype.kind in "biuf" and array.ndim == 1:
            return _numbers(shape, array).view(np.int64).reshape(-1, 1).copy()
    if isinstance(shape, Record) and isinstance(values, np.ndarray) and values.dtype.names:
        columns = [_words(member, values[name]) for name, member in shape.members]
        return np.hstack(columns)
    if isinstance(values, np.ndarray) and is_worded(shape.cls) and values.dtype.kind == "U":
        values = list(map(shape.cls, values.tolist()))  # NumPy has made them plain strings.
    if isinstance(values, np.ndarray) and issubclass(shape.cls, Enum) and values.dtype.kind in "iu":
        return _numbers(shape, values).reshape(-1, 1).copy()  # type: ignore[arg-type]
    packed = b"".join(codec(shape).pack([value], ["the value"]) for value in values)
    return np.frombuffer(packed, np.int64).reshape(-1, width)


def _numbers(shape: Scalar, array: NDArray[Any]) -> NDArray[Any]:
    allowed = {float: "biuf", bool: "b"}.get(shape.cls, "biu")
    if array.size and array.dtype.kind not in allowed:
        raise TypeError(f"the values must be {shape}, not {array.dtype}")
    converted = np.ascontiguousarray(array, dtype=shape.code)
    if shape.cls is not float and converted.dtype != array.dtype and (converted != array).any():
        raise ValueError(f"some values do not fit {converted.dtype}")
    if issubclass(shape.cls, Enum) and not np.isin(array, [m.value for m in shape.cls]).all():
        raise ValueError(f"some values are not members of {shape}")
    return converted


def _items(shape: Value, value: Any, count: int) -> Items:
    if _is_single(shape, value):
        raise TypeError("it takes a sequence, a sequence for each LP, or pdes.Array(length)")
    if len(value) == 0 or _is_item(shape, value[0]):
        return Items(np.array([len(value)]), _words(shape, value))
    if len(value) != count:
        raise ValueError(f"it takes one sequence, or one for each of {count} LPs, not {len(value)}")
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return Items(np.full(count, value.shape[1]), _words(shape, value.reshape(-1)))
    flat = (
        np.concatenate(value) if isinstance(value[0], np.ndarray) else [x for r in value for x in r]
    )
    return Items(np.array([len(row) for row in value]), _words(shape, flat))


def _table(shape: Value, value: Any) -> Shared:
    if _is_single(shape, value):
        raise TypeError("it takes an array of one or two dimensions")
    flat: Any
    if isinstance(value, np.ndarray) and value.dtype.names:
        dimensions, flat = value.shape, value.reshape(-1)
    elif isinstance(shape, Scalar) and (array := np.asarray(value)).dtype.kind in "biuf":
        if array.ndim > 2:
            raise TypeError(f"a table has one or two dimensions, not {array.ndim}")
        return Shared(_numbers(shape, array), *(*array.shape, -1)[:2])
    elif len(value) == 0 or _is_single(shape, value[0]):
        dimensions, flat = (len(value),), value
    else:
        if len({len(row) for row in value}) > 1:
            raise ValueError("a table's rows must all have one length")
        dimensions, flat = (len(value), len(value[0])), [item for row in value for item in row]
    return Shared(_words(shape, flat), *(*dimensions, -1)[:2])


def _objects(shape: Shape, value: Any, count: int) -> Objects:
    if isinstance(shape, Value):
        _is_single(shape, value)  # Refuses a dict or a set.
    annotation = shape.annotation if isinstance(shape, Opaque) else shape.cls
    if not isinstance(value, _SEQUENCES) or _fits(value, annotation):
        return Objects([_as_declared(shape, value)])
    if len(value) != count:
        raise ValueError(f"it takes one {shape}, or one for each of {count} LPs, not {len(value)}")
    return _each_object(shape, value)


def _each_object(shape: Shape, value: Any) -> Objects:
    values = value.tolist() if isinstance(value, np.ndarray) and value.ndim == 1 else value
    return Objects([_as_declared(shape, item) for item in values])


def _as_declared(shape: Shape, value: Any) -> Any:
    number = value.item() if isinstance(value, np.generic) else value
    return float(number) if shape == FLOAT and type(number) is int else number


def _fits(value: Any, annotation: Any) -> bool:
    """Say whether a sequence is itself the kind of thing that a field holds."""
    origin, inside = get_origin(annotation) or annotation, get_args(annotation)
    if origin in (object, Any):
        return not isinstance(value, np.ndarray)
    if not isinstance(origin, type) or origin.__name__ == "UnionType":
        return any(_fits(value, choice) for choice in inside)
    if issubclass(origin, Buffer | deque):
        origin = list
    if not isinstance(value, origin):
        return False
    nested = inside and len(value) > 0 and isinstance(value[0], list | tuple | np.ndarray)
    return not nested or origin is np.ndarray or _fits(value[0], inside[0])


def class_defaults(
    shape: StructShape, *, plain: bool = False, prefix: str = ""
) -> dict[str, Initial]:
    """Return the defaults that a class and the parts inside it declare."""
    found: dict[str, Initial] = {}
    for name, declared in shape.fields.items():
        inner, label = declared.shape, f"{shape}.{name}"
        if isinstance(inner, StructShape) and inner.is_a(Waitable):
            found |= class_defaults(inner, prefix=f"{prefix}{name}.")
            settings = (
                settings_of(inner, getattr(shape.cls, name), name)
                if hasattr(shape.cls, name)
                else {}
            )
            for own, each in settings.items():
                found[f"{prefix}{name}.{own}"] = prepare(inner.fields[own].shape, each, 1, label)
        elif hasattr(shape.cls, name):
            default = getattr(shape.cls, name)
            in_python = isinstance(inner, Opaque) or (plain and isinstance(inner, Value))
            found[prefix + name] = (
                Objects([_as_declared(inner, default)])
                if in_python
                else prepare(inner, default, 1, label)
            )
        elif isinstance(inner, Value) and not plain and _needs_default(inner):
            found[prefix + name] = prepare(inner, zero_of(inner), 1, label)
        if isinstance(inner, StructShape) and not is_model_api(inner.cls.__module__):
            found |= class_defaults(inner, prefix=f"{prefix}{name}.")
    return found


def _needs_default(shape: Value) -> bool:
    return isinstance(shape, Record) or any(issubclass(s.cls, Enum) for _, s in scalars(shape))
