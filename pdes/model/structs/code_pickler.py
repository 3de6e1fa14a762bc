"""Pickling what the standard module cannot, such as a class from a notebook or a lambda."""

import io
import marshal
import sys
from types import CodeType, FunctionType
from typing import Any

import cloudpickle


def is_found_by_name(value: type | FunctionType) -> bool:
    """Say whether a class or function is what its module holds under its name."""
    found: object = sys.modules.get(getattr(value, "__module__", None) or "")
    for name in value.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is value


class CodePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Keeps the file names of code, which cloudpickle drops. Errors and the cache need them."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, type | FunctionType) and is_found_by_name(value):
            return NotImplemented  # Even a script's: a copy would have globals of its own.
        return super().reducer_override(value)


def dump_anything(value: Any) -> bytes:
    file = io.BytesIO()
    CodePickler(file).dump(value)
    return file.getvalue()
