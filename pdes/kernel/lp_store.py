"""The state of a rank's LPs of one class, and how it gets its initial values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdes.compiler.handlers import Handlers
from pdes.kernel.native.calendar_queue import CACHE_LINE, ROW_UNIT
from pdes.kernel.native.kernel import Kernel
from pdes.kernel.state_arrays import Matrix, leaves_of, positions
from pdes.kernel.struct_arrays import address
from pdes.model.computed import blocks
from pdes.model.containers import Array, Table
from pdes.model.initial import (
    Computed,
    FieldOptions,
    Initial,
    Items,
    Numbers,
    Shared,
    Words,
    class_defaults,
    field_at,
    prepare,
    settings_of,
)
from pdes.model.model import Group
from pdes.model.processes.shared_state import Waitable
from pdes.model.statistics import Distribution, Extras, Level
from pdes.model.streams import Stream
from pdes.model.structs.hashing import text_hash
from pdes.model.structs.memory import WORD
from pdes.model.structs.shapes import INT, Shape, StructShape, struct_shape

PICKLE_BUFFER = struct_shape(Array, (INT,))
"""Follows a plain-Python LP's fields, and holds its attributes while Time Warp may undo them."""

_NO_TABLE = np.array([0, 0, -1])


def used_bytes(handlers: Handlers) -> int:
    is_native = handlers.cls._compiled and not handlers.processes
    return handlers.shape.size + (0 if is_native else PICKLE_BUFFER.size)


def row_bytes(handlers: Handlers) -> int:
    """Pad a row to whole cache lines where that wastes little."""
    size = used_bytes(handlers)
    return size + (-size % CACHE_LINE if -size % CACHE_LINE <= size // 4 else -size % ROW_UNIT)


class LpStore:
    """A row of words for each LP, in the order of their ids."""

    def __init__(self, kernel: Kernel, handlers: Handlers, ids: Words, words: Words) -> None:
        self.handlers, self.ids = handlers, ids
        self.matrix = Matrix(kernel, handlers.shape, words)
        self.address, self.stride = address(words), row_bytes(handlers)
        self.defaults = handlers.defaults
        self._extents: list[NDArray[Any]] = []  # Rows point to these, and these to the tables.

    def rows_of(self, group: Group) -> slice:
        start, end = self.ids.searchsorted((group._first, group._end))
        return slice(start, end)

    def initialise(self, groups: dict[int, Group]) -> None:
        kernel, shape, words = self.matrix
        assert isinstance(shape, StructShape)
        words[:, 0] = self.ids
        for leaf in leaves_of(shape, Table):
            words[:, leaf.word] = address(_NO_TABLE)
        for leaf in leaves_of(shape, Stream):
            purpose = text_hash(leaf.stored_path)
            kernel.seed_streams(self.address, self.stride, len(words), leaf.word * WORD, purpose)
        for part in blocks(len(words)):
            self._fill(Matrix(kernel, shape, words[part]), self.defaults, self.ids[part])
        for number, group in groups.items():
            rows = self.rows_of(group)
            for part in blocks(rows.stop, rows.start):
                words[part, 0] |= number << 32
                matrix = Matrix(kernel, shape, words[part])
                for values in group._options, group._values:
                    self._fill(matrix, values, self.ids[part], group._first)

    def _fill(self, matrix: Matrix, values: dict[str, Any], ids: Words, first: int = 0) -> None:
        """Set fields in the rows of some LPs, of a group whose ids begin at `first`."""
        assert isinstance(matrix.shape, StructShape)
        for path, initial in values.items():
            shape, word = field_at(matrix.shape, path)
            if not isinstance(initial, Computed):
                self._set(matrix, shape, word, initial, ids - first)
            elif not initial.in_python:
                self._set(matrix, shape, word, initial.of(shape, ids), np.arange(len(ids)))

    def _set(
        self, matrix: Matrix, shape: Shape, word: int, initial: Initial, members: Words
    ) -> None:
        """Set a field in some rows, which are those of the group's `members`."""
        count = len(matrix.words)
        if isinstance(initial, Numbers):
            word += (
                shape.word("_value") if isinstance(shape, StructShape) and shape.is_a(Level) else 0
            )
            given = initial.words if len(initial.words) == 1 else initial.words[members]
            matrix.words[:, word : word + given.shape[1]] = given
        elif isinstance(initial, Shared):
            self._extents += [np.array([address(initial.array), initial.rows, initial.columns])]
            matrix.words[:, word] = address(self._extents[-1])
        elif isinstance(initial, Items) and len(initial.sizes) == 1:
            matrix.set_items(shape, word, initial.sizes, np.tile(initial.words, (count, 1)))
        elif isinstance(initial, Items):
            sizes = initial.sizes[members]
            items = initial.words[initial.starts[members].repeat(sizes) + positions(sizes)]
            matrix.set_items(shape, word, sizes, items)
        elif isinstance(initial, FieldOptions) and isinstance(shape, StructShape):
            self._configure(matrix, shape, word, initial.settings)

    def _configure(
        self, matrix: Matrix, shape: StructShape, word: int, settings: dict[str, Any]
    ) -> None:
        count = len(matrix.words)
        if shape.is_a(Distribution):
            size = int(bool(settings.get("quantiles")))
            extras = np.zeros((count * size, struct_shape(Extras).size // WORD), np.int64)
            extras[:, struct_shape(Extras).word("sketched")] = 1
            buffer = shape.fields["_extras"].shape
            matrix.set_items(buffer, word + shape.word("_extras"), np.array([size]), extras)
        elif shape.is_a(Array):
            item, length = shape.arguments[0], settings["length"]
            words = np.zeros((count * length, item.size // WORD), np.int64)
            items, none = Matrix(matrix.kernel, item, words), np.empty(0, np.int64)
            if isinstance(item, StructShape):
                self._fill(items, class_defaults(item), none)
            if isinstance(item, StructShape) and item.is_a(Waitable) and settings["of"] is not None:
                given = settings_of(item, settings["of"], "an item").items()
                fields = {n: prepare(item.fields[n].shape, v, 1, "an item") for n, v in given}
                self._fill(items, fields, none)
            elif settings["of"] is not None:
                self._set(items, item, 0, prepare(item, settings["of"], 1, "an item"), none)
            matrix.set_items(shape, word, np.array([length]), words)
