"""Pickling what the standard module cannot, such as a class from a notebook or a lambda."""

import io
import marshal
from types import CodeType
from typing import Any

import cloudpickle


class CodePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Keeps the file names of code, which cloudpickle drops. Errors and the cache need them."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def dump_anything(value: Any) -> bytes:
    file = io.BytesIO()
    CodePickler(file).dump(value)
    return file.getvalue()
