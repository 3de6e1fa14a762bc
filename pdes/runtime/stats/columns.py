"""The columns of LP state that outlive a run, and their values from each rank."""

from collections.abc import Iterator, Sequence
from enum import Enum
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.kernel.lp_store import LpStore
from pdes.kernel.state_arrays import Matrix, leaves, positions
from pdes.model.containers import Array, Buffer, Queue
from pdes.model.initial import Words, field_at
from pdes.model.lp import LP
from pdes.model.processes.shared_state import Waitable
from pdes.model.processes.waits import Process, Request
from pdes.model.statistics import DROPPED_BITS, Counter, Extras, Level, Statistic, Tally
from pdes.model.structs.memory import WORD
from pdes.model.structs.shapes import Record, Scalar, Shape, StructShape, contains, struct_shape
from pdes.model.timer import Timer
from pdes.ownership import is_model_api

_HANDLES = Timer, Process, Request
_KINDS = {Tally: "tally", Level: "level", Counter: "counter"}

Columns = dict[str, NDArray[Any]]


class Column(NamedTuple):
    """A statistic, a scalar field, or the length of a container."""

    path: str
    kind: str  # "tally", "level", "counter", "length", "int", "float", "bool" or "enum".
    shape: Shape
    arrays: tuple[tuple[str, StructShape, int], ...]  # Those that it lies within, outermost first.
    word: int
    owner: StructShape | None  # The struct whose field it is, unless it is an array's item itself.

    @property
    def is_statistic(self) -> bool:
        return self.kind in _KINDS.values()


@cache
def columns_of(shape: StructShape) -> tuple[Column, ...]:
    return tuple(_columns(shape, "", (), 0, None))


def _columns(shape: Shape, path: str, arrays: Any, word: int, owner: Any) -> Iterator[Column]:
    if isinstance(shape, Scalar | Record):
        for leaf in leaves(shape) if not arrays and not contains(shape, _HANDLES) else ():
            assert isinstance(leaf.shape, Scalar)
            kind = "enum" if issubclass(leaf.shape.cls, Enum) else leaf.shape.cls.__name__
            name = f"{path}.{leaf.path}".rstrip(".")
            yield Column(name, kind, leaf.shape, (), word + leaf.word, owner)
    elif not isinstance(shape, StructShape):
        return
    elif shape.is_a(Statistic):
        kind = next(kind for cls, kind in _KINDS.items() if shape.is_a(cls))
        yield Column(path, kind, shape, arrays, word, owner)
    elif shape.is_a(Array):
        yield from _columns(shape.arguments[0], path, (*arrays, (path, shape, word)), 0, None)
    elif shape.is_a(Queue) and not arrays:
        yield Column(path, "length", shape, (), word, owner)
    elif shape.is_a(Waitable):
        public = {field: name for name, field in shape.cls._ALIASES.items()}  # type: ignore[attr-defined]
        for name, field in shape.fields.items():
            if not (shown := public.get(name, name)).startswith("_"):
                at = word + field.offset // WORD
                yield from _columns(field.shape, f"{path}.{shown}", arrays, at, shape)
    elif not is_model_api(shape.cls.__module__):
        for name, field in shape.fields.items():
            if not (shape.is_a(LP) and name in LP.__annotations__):
                inner = f"{path}.{name}".lstrip(".")
                yield from _columns(field.shape, inner, arrays, word + field.offset // WORD, shape)


class ColumnData(NamedTuple):
    """A column's values: a row for each LP, or for each item of an array in each LP."""

    ids: Words
    positions: Words  # In the outermost array.
    words: Words
    sketch_rows: Words
    sketch_values: NDArray[np.float64]
    sketch_weights: NDArray[np.float64]

    def cut(self, rows: slice) -> "ColumnData":
        inside = slice(*self.sketch_rows.searchsorted((rows.start, rows.stop)))
        return ColumnData(
            self.ids[rows],
            self.positions[rows],
            self.words[rows],
            self.sketch_rows[inside] - rows.start,
            self.sketch_values[inside],
            self.sketch_weights[inside],
        )


_NO_SKETCH = (np.empty(0, np.int64), np.empty(0), np.empty(0))


def plain_values(kind: str, words: NDArray[np.int64]) -> NDArray[Any]:
    return words.view(np.float64) if kind == "float" else words != 0 if kind == "bool" else words


def read_column(store: LpStore, column: Column, *, sketches: bool) -> ColumnData:
    """Return a column whose words may be a view of the LPs' own, and so change if they run."""
    matrix, ids, index = store.matrix, store.ids, np.zeros(len(store.ids), np.int64)
    for level, (_, array, word) in enumerate(column.arrays):
        sizes = matrix.sizes(word)
        ids, index = ids.repeat(sizes), index.repeat(sizes) if level else positions(sizes)
        matrix = matrix.items(array, word)
    shape = column.shape
    if isinstance(shape, StructShape) and shape.is_a(Buffer):
        return ColumnData(ids, index, matrix.sizes(column.word)[:, None], *_NO_SKETCH)
    words = matrix.words[:, column.word : column.word + shape.size // WORD]
    words = words.copy() if column.arrays else words  # So as not to keep the rest of each item.
    wanted = sketches and column.kind in ("tally", "level")
    return ColumnData(ids, index, words, *(_sketch(matrix, column) if wanted else _NO_SKETCH))


def _sketch(matrix: Matrix, column: Column) -> tuple[Any, Any, Any]:
    assert isinstance(column.shape, StructShape)
    buffer, offset = field_at(column.shape, "_extras")
    if not (sizes := matrix.sizes(column.word + offset)).any():
        return _NO_SKETCH
    extras = matrix.items(buffer, column.word + offset)
    keys, weights = (
        field_at(struct_shape(Extras), f"weights.{name}") for name in ("_keys", "_values")
    )
    rows = np.flatnonzero(sizes).repeat(extras.sizes(keys[1]))
    values = (extras.items(*keys).words[:, 0] << DROPPED_BITS).view(np.float64)
    return rows, values, extras.items(*weights).words[:, 0].view(np.float64)


def merged(column_data: Sequence[ColumnData]) -> ColumnData:
    """Join the ranks' columns in LP order, so that sums never depend on the partition."""
    if len(column_data) == 1:
        return column_data[0]
    ids, index, words, rows, values, weights = map(np.concatenate, zip(*column_data, strict=True))
    firsts = np.cumsum([0] + [len(data.ids) for data in column_data[:-1]])
    order = ids.argsort(kind="stable")
    rows = order.argsort()[rows + firsts.repeat([len(data.sketch_rows) for data in column_data])]
    by_row = rows.argsort(kind="stable")
    return ColumnData(
        ids[order], index[order], words[order], rows[by_row], values[by_row], weights[by_row]
    )
