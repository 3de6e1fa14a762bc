"""Fingerprints: of a model, of the user's own code and data, and of the maths library under them.

Checkpoints and studies keep them, so what is hashed here is a stored format. It holds no path, and
knows pdes's own classes and functions only by their stored names.
"""

import math
import random
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from hashlib import blake2b, sha256
from types import BuiltinMethodType, FunctionType, MethodWrapperType
from typing import Any

import numpy as np

from pdes.compiler.code_hash import CodeHash
from pdes.kernel.state_arrays import default_words, leaves
from pdes.model.computed import ById
from pdes.model.initial import (
    Computed,
    FieldOptions,
    Initial,
    Items,
    Numbers,
    Objects,
    Shared,
    Words,
)
from pdes.model.model import Group, Model
from pdes.model.structs.shapes import Record, Shape, StructShape, first_stored_words, struct_shape
from pdes.model.structs.stored_names import is_added, stored_field, stored_name
from pdes.model.topology import Topology
from pdes.ownership import is_installed, is_pdes

_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)


class _ModelHash(CodeHash):
    """Stops at pdes's own classes and functions, so that what was stored outlasts an upgrade."""

    def _visit(self, value: Any) -> list[Any]:
        if isinstance(value, type | FunctionType) and _is_pdes_global(value):
            self._note("pdes", stored_name(value))
            return []
        return super()._visit(value)


class _ByIdHash(_ModelHash):
    """Also covers the data behind a library's callable, such as `rates.take`."""

    def _instance(self, value: Any) -> list[Any]:
        held = super()._instance(value)
        if isinstance(value, BuiltinMethodType | MethodWrapperType):
            return [*held, value.__self__]
        if isinstance(value, np.vectorize):
            return [*held, value.pyfunc, value.otypes, value.signature]
        return held


def _is_pdes_global(value: type | FunctionType) -> bool:
    home = value.__module__
    return is_pdes(home) and getattr(sys.modules[home], value.__name__, None) is value


class _ProgramHash(CodeHash):
    """Stops at all that is installed, and at generators, whose state differs between processes."""

    def _bound(self, space: Any, name: str) -> Any:
        is_librarys = is_installed(getattr(space, "owner", None))  # Such as os.environ.
        return name if is_librarys else super()._bound(space, name)

    def _visit(self, value: Any) -> list[Any]:
        if isinstance(value, _GENERATORS) or is_installed(value):
            self._note(stored_name(value if hasattr(value, "__name__") else type(value)))
            return []
        if not isinstance(value, FunctionType) and hasattr(type(value), "cache_info"):
            return [value.__wrapped__]  # functools.cache, which pickles as a bare name.
        return super()._visit(value)


def value_fingerprint(root: object) -> str:
    """Hash a value, with all of the user's code and data that it reaches.

    Comments, line numbers and the file's place do not count.
    """
    return _ProgramHash(root).semantic


def digest(pieces: Iterable[str]) -> str:
    """Join several fingerprints into one."""
    hasher = blake2b(digest_size=16)
    for piece in pieces:
        hasher.update(piece.encode(errors="replace") + b"\0")
    return hasher.hexdigest()


def fingerprint(model: Model) -> str:
    """Hash a model's code, groups, values and links, wherever its files are."""
    model = model._as_stored()
    hasher, topology = sha256(), Topology(model)
    hashed: dict[int, tuple[bytes, Any]] = {}  # With the array, which keeps its id unique.

    def add(*values: Any) -> None:
        for value in values:
            if isinstance(value, np.ndarray):
                if id(value) not in hashed:  # One table may serve thousands of groups.
                    hashed[id(value)] = sha256(np.ascontiguousarray(value).data).digest(), value
                hasher.update(hashed[id(value)][0] + repr(value.shape).encode())
            else:
                hasher.update(repr(value).encode())

    times = [None if time is None else float(time) for time in (model.until, model.warmup)]
    samples = (
        f"Sample(name={s.name!r}, every={s.every!r}, random={s.random!r})" for s in model._samples
    )
    add(times, model.stoppable)
    hasher.update(f"[{', '.join(samples)}]".encode())
    add(*topology.declared_links)
    for links in model._computed_links:
        ends = links.sources, links.targets, links.lookaheads
        add(*(_ByIdHash(e.function).semantic if isinstance(e, ById) else e for e in ends))
    add(*(_ModelHash(cls).semantic for cls in topology.classes))
    add([(link.source.name, link.target.name, link.lookahead) for link in topology.group_links])
    for group in topology.groups:
        add(group.name, stored_name(group._cls), len(group))
        for path, parts in sorted(_initial_values(group), key=lambda pair: pair[0]):
            add(path, *parts)
    return hasher.hexdigest()[:32]


def _initial_values(group: Group) -> Iterator[tuple[str, list[Any]]]:
    """Yield the stored path of each initial value, and what is hashed of it."""
    for given in (group._values, group._options, group._removed):
        for path, initial in given.items():
            stored_path, shape, added = _stored_field(struct_shape(group._cls), path)
            if not (added and _is_unused(initial)):
                yield stored_path, _stored_parts(initial, shape)


def _stored_field(owner: Shape | None, path: str) -> tuple[str, Shape | None, bool]:
    """Return a field's stored path, its shape unless it was removed, and whether it was added."""
    names, added = [], False
    for name in path.split("."):
        assert isinstance(owner, StructShape)
        names.append(stored_field(owner.cls, name))
        added |= is_added(owner.cls, name)
        owner = owner.fields[name].shape if name in owner.fields else None
    return ".".join(names), owner, added


def _is_unused(initial: Initial) -> bool:
    match initial:
        case Numbers():
            return not initial.words.any()
        case Items():
            return not initial.sizes.any()
        case Shared():
            return initial.rows == 0
    return False


def _stored_parts(initial: Initial, shape: Shape | None) -> list[Any]:
    match initial:
        case Numbers():
            return _stored_words(initial.words, shape)
        case Items():
            return [initial.sizes, *_stored_words(initial.words, shape)]
        case Shared():
            return [*_stored_words(initial.array, shape), initial.rows, initial.columns]
        case Objects():
            return [_ModelHash({"values": initial.values}).semantic]
        case Computed():
            return ["by id", _ByIdHash(initial.by_id.function).semantic]
        case FieldOptions():
            return [_ModelHash({"settings": initial.settings}).semantic]


def _stored_words(words: Words, shape: Shape | None) -> list[Any]:
    """Return the words that records first had, then by name each added member that is in use."""
    item = shape.arguments[0] if isinstance(shape, StructShape) and shape.arguments else shape
    if not isinstance(item, Record) or all(original := first_stored_words(item)):
        return [words]
    in_use = (words != default_words(item)).any(axis=0)
    added = {leaf.stored_path: leaf.word for leaf in leaves(item) if leaf.added}
    parts: list[Any] = [words[:, original]]
    for name, word in sorted(added.items()):
        parts += [name, words[:, word]] if in_use[word] else []
    return parts


@cache
def maths_fingerprint() -> str:
    """Hash what the C library makes of some arguments. Handlers that call it depend on that."""
    points = [0.0137 * step * step for step in range(1, 200)]
    functions = (math.log, math.exp, math.sin, math.cos, math.atan, math.log1p, lambda x: x**1.7)
    values = [function(point) for function in functions for point in points]
    return sha256(repr(values).encode()).hexdigest()[:16]
