"""LPs that run as Python: plain classes, and compiled ones under `compile=False`.

The kernel calls back into Python for their events, and they use its queue, streams and statistics
as compiled LPs do. Under Time Warp a plain LP's attributes are pickled into its native state after
each event. A rollback then restores the pickle like any other state, and the next event sees that
it is not the latest one.
"""

import heapq
import itertools
import pickle
import struct
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, get_origin

import numpy as np

from pdes.compiler.generators.class_processes import arrays_of_parts
from pdes.compiler.views import make_view, view_class
from pdes.errors import ModelError
from pdes.kernel.lp_store import PICKLE_BUFFER, LpStore
from pdes.kernel.native.kernel import Block, Kernel
from pdes.kernel.state_arrays import HEADER_FIELDS
from pdes.kernel.state_pickler import StatePickler
from pdes.kernel.struct_arrays import packer
from pdes.kernel.watchdog import Overdue
from pdes.model.computed import blocks
from pdes.model.containers import Queue
from pdes.model.context import Context
from pdes.model.initial import Computed, Objects
from pdes.model.keyed import Map, PriorityQueue
from pdes.model.library_generators import copy_for_replication
from pdes.model.lp import LP
from pdes.model.model import Group
from pdes.model.streams import Stream
from pdes.model.structs.codec import codec, write_bytes, zero_of
from pdes.model.structs.memory import FAILED, MEMORY, WORD, load
from pdes.model.structs.object_hash import object_hash
from pdes.model.structs.shapes import Opaque, Shape, StructShape, Value, struct_shape
from pdes.model.structs.stored_names import stored_as
from pdes.model.timer import Timer

_STREAM_OFFSET = struct_shape(LP).fields["_random"].offset
_POSTED = packer(Context, "_posted.ticket", "_posted.place")
_RUNNING_EVENT = packer(Kernel, "ctx.now", "ctx.id", "state", "kind", "payload")
_BUFFER = packer(Block, "address", "size")


@stored_as("ObjectPriorityQueue")
class ObjectPriorityQueue:
    """A PriorityQueue of anything, for plain-Python LPs."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Any]] = []
        self._pushed = 0

    def push(self, key: float, item: Any) -> None:
        self._pushed += 1
        heapq.heappush(self._heap, (key, self._pushed, item))

    def pop(self) -> Any:
        return heapq.heappop(self._heap)[2]

    def peek(self) -> Any:
        return self[0]

    def peek_key(self) -> float:
        return self.key(0)

    def key(self, index: int) -> float:
        return self._heap[index][0]

    def clear(self) -> None:
        self._heap.clear()

    def __len__(self) -> int:
        return len(self._heap)

    def __getitem__(self, index: int) -> Any:
        return self._heap[index][2]

    def __delitem__(self, index: int) -> None:
        del self._heap[index]
        heapq.heapify(self._heap)

    def __repr__(self) -> str:
        return repr([item for _, _, item in self._heap])


_FOR_OBJECTS: dict[Any, type] = {Queue: deque, Map: dict, PriorityQueue: ObjectPriorityQueue}


def _initial(shape: Shape, given: Any, seed: int, replication: int) -> Any:
    """Return an attribute's first value: a copy of the one given, or an empty one of its type."""
    if isinstance(shape, Value):
        return zero_of(shape) if given is _UNSET else given
    assert isinstance(shape, Opaque)
    origin = get_origin(shape.annotation) or shape.annotation
    if given is not _UNSET:
        value = copy_for_replication(given, seed, replication)
        return deque(value) if origin is Queue else value
    origin = _FOR_OBJECTS.get(origin, origin)
    simple = origin is ObjectPriorityQueue or (origin.__class__ is type and origin is not object)
    home = getattr(origin, "__module__", "")
    return origin() if simple and home in ("builtins", "collections", __name__) else None


_UNSET = object()


def _written(shape: Shape, address: int, value: Any) -> bool:
    if not isinstance(shape, Value):
        return False
    try:
        codec(shape).write(address, (value,), ("",))
    except (TypeError, OverflowError):
        write_bytes(address, bytes(shape.size))
        return False
    return True


def python_context(kernel: Kernel) -> Any:
    """Return the context that Python handlers get. What they read most are plain attributes."""
    base = view_class(struct_shape(Context), ("now", "id", "until", "warmup"))
    unpack, new, start = _POSTED.unpack_from, tuple.__new__, kernel._address
    members = {"random": None, "_posted": property(lambda _: new(Timer, unpack(MEMORY, start)))}
    ctx = make_view(type("Context", (base,), members), kernel._address, None)
    ctx._context, ctx._context_address = ctx, kernel._address
    ctx.now, ctx.id, ctx.until, ctx.warmup = 0.0, 0, kernel.ctx.until, kernel.ctx.warmup
    ctx._keepers = {}  # By address, the LPs that have `_objects`.
    ctx._keeper = lambda: ctx._keepers.get(kernel.state)
    ctx._pickled_payload = kernel.pickled_payload
    ctx.random = make_view(view_class(struct_shape(Stream)), 0, ctx)
    return ctx


class PythonLPs:
    """The Python objects of a rank's LPs of one class."""

    def __init__(self, store: LpStore, groups: list[Group], ctx: Any, is_compiled: bool) -> None:
        self.store, self.ctx, self.shape = store, ctx, store.handlers.shape
        self.attributes = tuple(
            name
            for name, field in self.shape.fields.items()
            if not (self.shape.cls._compiled or isinstance(field.shape, StructShape))  # type: ignore[attr-defined]
            and name not in (*HEADER_FIELDS, "_digest", "_sent")
        )
        cls = view_class(self.shape, self.attributes)
        addresses = range(
            store.address, store.address + len(store.ids) * store.stride, store.stride
        )
        self.lps = {row: make_view(cls, row, ctx) for row in addresses}
        handlers = store.handlers
        self._pickler = StatePickler(handlers)
        takes_objects = any(event.codec is None for event in handlers.events.values())
        self.has_objects = not is_compiled and (handlers.processes is not None or takes_objects)
        """Whether an LP has `_objects`: frames, items, and arguments that keep their identity."""
        for lp in self.lps.values() if self.has_objects else ():
            lp._objects, ctx._keepers[lp._address] = {}, lp
            if handlers.processes is not None:
                lp._processes.lp, lp._processes.pickler = lp, self._pickler
        self.is_pickled = bool(self.attributes) or self.has_objects
        self.error: Exception | None = None
        self._versions: dict[int, int] = {}
        self._serial = itertools.count(1)
        self._set_attributes(groups)

    def _set_attributes(self, groups: list[Group]) -> None:
        lps, run = list(self.lps.values()), (self.ctx._seed, self.ctx._replication)
        for group, name in itertools.product(groups, self.attributes):
            rows, shape = self.store.rows_of(group), self.shape.fields[name].shape
            initial = group._values.get(name) or self.store.defaults.get(name)
            for part in blocks(rows.stop, rows.start):
                ids = self.store.ids[part]
                own, members = initial, ids - group._first
                if isinstance(initial, Computed):
                    own, members = initial.of(shape, ids), np.arange(len(ids))
                given = own.values if isinstance(own, Objects) else [_UNSET]
                for lp, member in zip(lps[part], members, strict=True):
                    value = given[member if len(given) > 1 else 0]
                    setattr(lp, name, _initial(shape, value, *run))

    def callback(self, handle: Callable[[Any, int, int], int]) -> Callable[[], int]:
        """Return what the kernel calls to run an event."""
        ctx, lps, random, unpack = self.ctx, self.lps, self.ctx.random, _RUNNING_EVENT.unpack_from
        kernel = ctx._address

        def run_event() -> int:
            ctx.now, ctx.id, row, kind, payload = unpack(MEMORY, kernel)
            random._address = row + _STREAM_OFFSET
            try:
                return handle(lps[row], kind, payload)
            except Exception as error:
                self.error = error
                return FAILED
            except Overdue:
                return FAILED

        return run_event

    def undoable(self, handle: Callable[[Any, int, int], int]) -> Callable[[Any, int, int], int]:
        """Wrap a plain class's handlers so that a rollback reaches their attributes."""
        part_arrays = arrays_of_parts(self.shape) if self.store.handlers.processes else []

        def handle_and_keep(lp: Any, kind: int, payload: int) -> int:
            self._catch_up(lp)
            for header, stride in part_arrays:  # A frame may hold one of their items.
                address, size = _BUFFER.unpack_from(MEMORY, lp._address + header)
                if self.ctx._saving:
                    self.ctx._save(address, size * stride)
            self._versions[lp._address] = 0  # If the handler fails, its changes are of no version.
            following = handle(lp, kind, payload)
            self.keep(lp)
            return following

        return handle_and_keep

    def keep(self, lp: Any) -> None:
        """Pickle an LP's attributes into its native state, after a new version number."""
        data = self._pickler.dumps(self._values(lp), lp)
        version = self._versions[lp._address] = next(self._serial)
        buffer = make_view(view_class(PICKLE_BUFFER), lp._address + self.shape.size, self.ctx)
        buffer._size = 0
        buffer._move(2 + len(data) // WORD, 0)
        buffer._size = buffer._capacity
        write_bytes(buffer._items.address, version.to_bytes(WORD, sys.byteorder) + data)

    def _catch_up(self, lp: Any) -> None:
        header = lp._address + self.shape.size
        start, words = _BUFFER.unpack_from(MEMORY, header)
        if start and load(start) != self._versions[lp._address]:
            (data,) = struct.unpack_from(f"{(words - 1) * WORD}s", MEMORY, start + WORD)
            self._assign(lp, self._pickler.loads(data, lp))
            self._versions[lp._address] = load(start)

    def _values(self, lp: Any) -> list[Any]:
        values = [getattr(lp, name) for name in self.attributes]
        return [*values, lp._objects] if self.has_objects and lp._objects else values

    def _assign(self, lp: Any, values: list[Any]) -> None:
        if self.has_objects:
            lp._objects = values.pop() if len(values) > len(self.attributes) else {}
        vars(lp).update(zip(self.attributes, values, strict=True))

    def keep_all(self) -> None:
        with self._naming_the_class():
            for lp in self.current():
                self.keep(lp)

    def current(self) -> Iterator[Any]:
        """Yield the LPs, each with any rollback applied."""
        for lp in self.lps.values():
            if self.is_pickled:
                self._catch_up(lp)
            yield lp

    def pickles(self) -> list[bytes]:
        with self._naming_the_class():
            return [self._pickler.dumps(self._values(lp), lp) for lp in self.current()]

    @contextmanager
    def _naming_the_class(self) -> Iterator[None]:
        try:
            yield
        except (TypeError, pickle.PicklingError) as error:
            variables = ", and the variables of its processes," * bool(
                self.store.handlers.processes
            )
            raise ModelError(
                f"The fields of {self.shape}{variables} must be picklable, but {error}."
            ) from None

    def unpickle(self, row: int, data: bytes) -> None:
        lp = self.lps[self.store.address + row * self.store.stride]
        self._assign(lp, self._pickler.loads(data, lp))

    def publish(self) -> tuple[Any, dict[str, list[Any]]]:
        """Copy the attributes that fit into native state, where the digest and tables read them.

        Return a hash of the others for each LP, and the values of every field that has any such.
        """
        hashes, loose = np.zeros(len(self.lps), np.int64), set[str]()
        for row, lp in enumerate(self.current()):
            others = {}
            for name in self.attributes:
                field, value = self.shape.fields[name], getattr(lp, name)
                if not _written(field.shape, lp._address + field.offset, value):
                    others[name] = value
            loose |= others.keys()
            with self._naming_the_class():
                hashes[row] = object_hash(others) if others else 0
        loose |= {n for n in self.attributes if isinstance(self.shape.fields[n].shape, Opaque)}
        columns = {name: [getattr(lp, name) for lp in self.lps.values()] for name in loose}
        return hashes.view(np.uint64), columns
