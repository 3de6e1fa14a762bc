"""Output on its way out: held until its events commit, then merged into the order of events."""

import pickle
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.compiler.row_formats import form_at, parsed, render
from pdes.kernel.native.kernel import Kernel
from pdes.kernel.native.output_buffer import Row
from pdes.kernel.struct_arrays import copied, dtype_of

KEY = np.dtype(
    [
        ("time", "d"),
        ("depth", "i"),
        ("minus_priority", "i"),  # Minus the priority.
        ("sender", "i"),
        ("count", "q"),
        ("number", "q"),  # Orders the rows of one event.
        ("lp", "i"),
    ]
)
_ORDER = ("time", "depth", "minus_priority", "sender", "count", "number")


class Rows(NamedTuple):
    """Rows of one channel: a record's words, or objects such as the lines of the log."""

    keys: NDArray[Any]
    data: NDArray[Any]

    def where(self, chosen: NDArray[Any]) -> "Rows":
        return Rows(_picked(self.keys, chosen), _picked(self.data, chosen))


def _picked(array: NDArray[Any], chosen: NDArray[Any]) -> NDArray[Any]:
    """Return `array[chosen]`. Plain indexing is slow for a structured array."""
    if chosen.dtype != bool:
        return array.take(chosen, axis=0)
    return array if chosen.all() else array.compress(chosen, axis=0)


def joined(pieces: Iterable[Rows]) -> Rows:
    every = list(pieces)
    filled = [rows for rows in every if len(rows.keys)] or every[:1]
    return filled[0] if len(filled) == 1 else Rows(*map(np.concatenate, zip(*filled, strict=True)))


def in_order(pieces: Iterable[Rows]) -> Rows:
    rows = joined(pieces)
    if (np.diff(rows.keys["time"]) > 0).all():
        return rows
    return rows.where(np.lexsort([rows.keys[name] for name in reversed(_ORDER)]))


class OutputSpool:
    """Channels are "log", "trace", "object", and the form of each record of numbers."""

    def __init__(self, kernel: Kernel) -> None:
        self._output = kernel.output
        self._held: dict[str, Rows] = {}

    def take(self, bound: tuple[float, ...], inclusive: bool) -> dict[str, Rows]:
        """Remove and return the rows of events before a key."""
        if self._output.rows.size:
            self._read_kernel()
        retracted = self._output.retracted
        void = copied(retracted.items.address, retracted.size, np.int64) if retracted.size else None
        retracted.size = 0
        taken = {}
        for channel, rows in list(self._held.items()):
            if void is not None:
                rows = rows.where(~np.isin(rows.keys["number"], void))
            early = np.full(len(rows.keys), inclusive)
            for name, limit in reversed(list(zip(_ORDER, bound, strict=False))):
                early = (rows.keys[name] < limit) | ((rows.keys[name] == limit) & early)
            if early.any():
                taken[channel] = rows.where(early)
            self._held[channel] = rows.where(~early)
        return taken

    def discard(self) -> None:
        self._held.clear()

    def _read_kernel(self) -> None:
        output = self._output
        rows = copied(output.rows.items.address, output.rows.size, dtype_of(Row))
        words = copied(output.data.items.address, output.data.size, np.int64)
        output.rows.size = output.data.size = 0
        keys = np.empty(len(rows), KEY)
        for name in ("time", "depth", "sender", "count"):
            keys[name] = rows["event"][name]
        keys["minus_priority"], keys["lp"] = -rows["event"]["priority"], rows["lp"]
        keys["number"] = np.arange(output.count - len(rows), output.count)
        forms = rows["form"]
        for address in np.unique(forms[np.diff(forms, prepend=0) != 0]).tolist():
            chosen = forms == address
            channel, data = _decode(form_at(address), _picked(rows, chosen), words)
            earlier = [self._held[channel]] if channel in self._held else []
            self._held[channel] = joined([*earlier, Rows(_picked(keys, chosen), data)])


def _decode(text: str, rows: NDArray[Any], words: NDArray[np.int64]) -> tuple[str, NDArray[Any]]:
    form = parsed(text)
    if form["kind"] == "record":
        return text, words[rows["start"][:, None] + np.arange(rows["words"][0])]
    spans = zip(rows["start"].tolist(), rows["words"].tolist(), strict=True)
    pieces = (words[start : start + count].tobytes() for start, count in spans)
    if form["kind"] == "text":
        return "log", np.fromiter((render(form, piece) for piece in pieces), object, len(rows))
    return form["kind"], np.fromiter(map(pickle.loads, pieces), object, len(rows))
