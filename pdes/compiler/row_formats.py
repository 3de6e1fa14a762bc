"""Reading the words that compiled code wrote, by the form that describes them."""

import ctypes
import json
import struct
from collections import namedtuple
from collections.abc import Iterator
from functools import cache
from typing import Any

from pdes.model.timer import Timer


@cache
def form_at(address: int) -> str:
    return ctypes.string_at(address).decode()


@cache
def parsed(form: str) -> dict[str, Any]:
    return dict(json.loads(form))


def render(form: dict[str, Any], data: bytes) -> str:
    """Fill in the text of a log line or an exception."""
    words = (data[start : start + 8] for start in range(0, len(data), 8))
    return str(form["text"].format(*(_value(about, words) for about in form["values"])))


class _Member:
    """Prints as an enum's member does."""

    def __init__(self, number: int, text: str, shown: str) -> None:
        self.number, self.text, self.shown = number, text, shown

    def __format__(self, specification: str) -> str:
        return format(self.number if self.text == str(self.number) else self.text, specification)

    def __repr__(self) -> str:
        return self.shown


def _value(about: Any, words: Iterator[bytes]) -> Any:
    if isinstance(about, dict) and "constant" in about:
        return about["constant"]
    if isinstance(about, dict) and "record" in about:
        title, names = about["record"], tuple(name for name, _ in about["members"])
        is_timer = (title, names) == ("Timer", Timer._fields)
        cls: Any = Timer if is_timer else namedtuple(title, names)
        return cls(*(_value(member, words) for _, member in about["members"]))
    (number,) = struct.unpack("d" if about == "float" else "q", next(words))
    if isinstance(about, dict):
        members = zip(about["enum"], about["reprs"], strict=True)
        texts = {value: (text, shown) for (value, _, text), shown in members}
        return _Member(number, *texts.get(number, (str(number), str(number))))
    return bool(number) if about == "bool" else number
