"""Fingerprints: of a model, and of the maths library under it."""

import math
import sys
from functools import cache
from hashlib import sha256
from types import FunctionType
from typing import Any

import numpy as np

from pdes.compiler.fingerprint import Survey
from pdes.model.initial import Objects, Options
from pdes.model.model import Model
from pdes.model.topology import Topology


class _Modellers(Survey):
    """Knows pdes's own classes and functions by name, so what was stored outlasts an upgrade."""

    def _visit(self, value: Any) -> list[Any]:
        if isinstance(value, type | FunctionType) and _is_published(value):
            self._note("pdes", value.__name__)
            return []
        return super()._visit(value)


def _is_published(value: type | FunctionType) -> bool:
    home = str(value.__module__)
    return home.startswith("pdes.") and getattr(sys.modules[home], value.__name__, None) is value


def fingerprint(model: Model) -> str:
    """Hash a model's code, groups, values and links, wherever its files are."""
    digest, topology = sha256(), Topology(model)
    hashed: dict[int, bytes] = {}

    def add(*values: Any) -> None:
        for value in values:
            if isinstance(value, np.ndarray):
                if id(value) not in hashed:  # One table may serve thousands of groups.
                    hashed[id(value)] = sha256(np.ascontiguousarray(value).data).digest()
                digest.update(hashed[id(value)] + repr(value.shape).encode())
            else:
                digest.update(repr(value).encode())

    times = [None if time is None else float(time) for time in (model.until, model.warmup)]
    add(times, model.stoppable, model._samples, *topology.links)
    add(*(_Modellers(cls).meaning for cls in topology.classes))
    add([(source.name, target.name, lookahead) for source, target, lookahead in topology.reaches])
    for group in topology.groups:
        add(group.name, group._cls.__name__, len(group))
        for path, initial in sorted([*group._values.items(), *group._options.items()], key=_path):
            is_python = isinstance(initial, Objects | Options)
            add(
                path,
                *([_Modellers(vars(initial)).meaning] if is_python else vars(initial).values()),
            )
    return digest.hexdigest()[:32]


def _path(item: tuple[str, Any]) -> str:
    return item[0]


@cache
def maths_fingerprint() -> str:
    """Hash what the C library makes of some arguments. Handlers that call it depend on that."""
    points = [0.0137 * step * step for step in range(1, 200)]
    functions = (math.log, math.exp, math.sin, math.cos, math.atan, math.log1p, lambda x: x**1.7)
    values = [function(point) for function in functions for point in points]
    return sha256(repr(values).encode()).hexdigest()[:16]
