"""What every graph reader returns: arrays of edges, and attributes that know their place."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pdes.errors import InputError, did_you_mean

Ids = NDArray[np.int32]

NOT_A_NUMBER = -math.inf
"""Stands for a value that is no number, since NaN stands for one that is missing."""

_MISSING = ("", "na", "n/a", "#n/a", "<na>", "null", "none", r"\n")
_MAX_NAMES_LISTED = 8


class Ends(NamedTuple):
    """The columns that the user has named for each edge's two nodes."""

    source: str | None = None
    target: str | None = None

    def refuse(self, file: str) -> None:
        """Raise if either is given, for a format that fixes where an edge's nodes stand."""
        if self != Ends():
            raise InputError(f"{file}: source_from and target_from are for edge lists and JSON.")


class Columns(Protocol):
    """The attributes of all nodes, or of all edges."""

    names: list[str]

    def numbers(self, name: str, count: int | None = None) -> NDArray[np.float64]:
        """Return an attribute of every row, or of the first `count`, as `as_number` reads it."""

    def cell(self, name: str, row: int) -> Any:
        """Return a value as it was given."""

    def place(self, row: int) -> str:
        """Say where a row is in its file."""


class RecordColumns:
    """Columns, from a mapping for each row."""

    def __init__(
        self,
        records: Sequence[Mapping[Any, Any]],
        place: Callable[[int], str] = str,
        without: Iterable[str] = (),
    ) -> None:
        self._records, self._place = records, place
        self._keys = {str(key): key for record in records for key in record}
        self.names = [name for name in self._keys if name not in without]

    def numbers(self, name: str, count: int | None = None) -> NDArray[np.float64]:
        key = self._keys[name]
        return np.array([as_number(record.get(key)) for record in self._records[:count]], float)

    def cell(self, name: str, row: int) -> Any:
        return self._records[row].get(self._keys[name])

    def place(self, row: int) -> str:
        return self._place(row)


def as_number(value: Any) -> float:
    """Return a value as a float: NaN if it is missing, and otherwise perhaps `NOT_A_NUMBER`."""
    if value is None or (isinstance(value, str) and value.strip().lower() in _MISSING):
        return math.nan
    try:
        return NOT_A_NUMBER if isinstance(value, bool | np.bool_) else float(value)
    except (TypeError, ValueError, OverflowError):
        return NOT_A_NUMBER


def find_column(names: Sequence[str], wanted: object, option: str, file: str) -> str:
    """Return the name that the user means by the value of an option, whatever its case."""
    text = str(wanted).strip()
    for name in sorted(names, key=lambda name: name != text):
        if name.strip().casefold() == text.casefold():
            return name
    listed = ", ".join(map(repr, names[:_MAX_NAMES_LISTED])) or "none"
    hint = did_you_mean(text, names) or f" There are: {listed}."
    raise InputError(f"{file}: {option} names {text!r}, which is no column or attribute.{hint}")


@dataclass
class Graph:
    """Nodes 0 to size - 1, in the file's order, and edges, parallel ones included."""

    name: str
    size: int
    source: Ids
    target: Ids
    one_way: NDArray[np.bool_] | bool | None  # None if the file does not say.
    edges: Columns
    nodes: Columns = field(default_factory=lambda: RecordColumns([]))
    units: dict[str, str] = field(default_factory=dict)  # By attribute, if the format fixes one.
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    why_one_way: str = ""  # A note that holds unless the user sets the direction.
    node_names: Callable[[], Sequence[object]] | None = None  # Listed only if they are needed.
