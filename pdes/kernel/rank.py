"""One rank's share of a model: builds its kernel, and owns the memory that the kernel points to."""

import ctypes
import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdes.compiler import faults
from pdes.compiler.handlers import Handlers, handlers_of
from pdes.compiler.loader import library_of
from pdes.compiler.views import view_at
from pdes.errors import ModelError, RunError
from pdes.kernel.handler_errors import explain
from pdes.kernel.interpreter import PythonLPs, python_context
from pdes.kernel.lp_store import LpStore, row_bytes, used_bytes
from pdes.kernel.native.calendar_queue import CACHE_LINE, ROW_UNIT
from pdes.kernel.native.channels import Channel
from pdes.kernel.native.directory import GroupInfo, Place, Range
from pdes.kernel.native.event_loop import FAULTED, FINISH_DEPTH
from pdes.kernel.native.kernel import Kernel
from pdes.kernel.native.undo_log import UNSAVED_BYTES
from pdes.kernel.output_spool import OutputSpool
from pdes.kernel.struct_arrays import address, dtype_of
from pdes.kernel.trace import Trace, compiled_handle, traced
from pdes.model.context import Services
from pdes.model.initial import Words
from pdes.model.structs.memory import WORD
from pdes.model.structs.shapes import struct_shape
from pdes.model.topology import Topology

_MAX_STATE_BYTES = 2**31 * ROW_UNIT
_CACHED_BYTES, _MAX_BYTES_FETCHED = 2**15, 1024


@dataclass(frozen=True)
class KernelConfig:
    seed: int
    replication: int
    until: float
    warmup: float
    stoppable: bool
    compile: bool
    max_depth: int
    max_pending: int
    max_memory: int
    trace: Trace | None
    exact_trace: bool
    reserved_depth: int = 0


def _perfect_table(kinds: list[int]) -> NDArray[np.int32]:
    size = 1
    while len({kind & (size - 1) for kind in kinds}) < len(kinds):
        size *= 2
    table = np.zeros(size, np.int32)
    table[[kind & (size - 1) for kind in kinds]] = kinds
    return table


class Rank:
    def __init__(
        self,
        topology: Topology,
        settings: KernelConfig,
        owners: NDArray[np.int32],
        number: int,
        size: int,
    ) -> None:
        self.topology, self.settings, self.number = topology, settings, number
        self._kept: list[Any] = []
        handlers = [handlers_of(cls) for cls in topology.classes]
        events = [event for each in handlers for event in each.events.values()]
        if len({event.kind for event in events}) < len({(str(e), e.kind) for e in events}):
            raise ModelError("Two of the model's events have names with one hash. Rename either.")
        self._has_pickles = any(event.codec is None for event in events)
        words = max((event.words + (event.codec is None) for event in events), default=0)
        self.kernel = view_at(Kernel, self.keep(np.zeros(struct_shape(Kernel).size, np.uint8)))
        self.kernel.open(words * WORD, settings.max_pending, settings.max_memory)
        self._open = True
        self._configure(size)
        self._places = np.empty(topology.size, dtype_of(Place))
        self._group_info = np.zeros(len(topology.groups), dtype_of(GroupInfo))
        self.stores = self._build_stores(handlers, owners)
        self.python_lps_of: dict[LpStore, PythonLPs] = {}
        self._callbacks: dict[LpStore, Any] = {}
        self._build_directory()
        self.spool = OutputSpool(self.kernel)

    def keep(self, array: NDArray[Any]) -> int:
        """Keep an array for as long as the kernel lives, and return its address."""
        self._kept.append(array)
        return address(array)

    def close(self) -> None:
        if getattr(self, "_open", False):
            self._open = False
            self.kernel.close(self._has_pickles)

    __del__ = close

    def _configure(self, size: int) -> None:
        kernel, settings, library = self.kernel, self.settings, library_of(Kernel)
        ctx = kernel.ctx
        ctx.until, ctx.warmup, ctx._stoppable = settings.until, settings.warmup, settings.stoppable
        ctx._seed, ctx._replication = settings.seed, settings.replication
        for name in struct_shape(Services).fields:
            setattr(ctx._services, name, library.address(name))
        kernel.reserved_depth = settings.reserved_depth
        kernel.most_depth, kernel.endless_entry = (
            min(settings.max_depth + settings.reserved_depth, FINISH_DEPTH - 2),
            library.address("refuse_endless_chain"),
        )
        self._fault = faults.Fault()
        kernel.fault, kernel.kept_fault = map(ctypes.addressof, (faults.RECORD, self._fault))
        kernel.fault_size = ctypes.sizeof(faults.Fault)
        kernel.channels.by_rank.address = self.keep(
            np.zeros(size * struct_shape(Channel).size, np.uint8)
        )
        kernel.channels.rank, kernel.channels.ranks = self.number, size

    def _build_stores(self, handlers: list[Handlers], owners: NDArray[np.int32]) -> list[LpStore]:
        topology, places = self.topology, self._places
        places["where"] = ~owners
        places["group"] = np.arange(len(topology.groups)).repeat(np.diff(topology.firsts))
        class_numbers = np.empty(len(topology.groups), np.int32)
        for index, numbers in enumerate(topology.classes.values()):
            class_numbers[numbers] = index
        local = np.flatnonzero(owners == self.number)
        classes = class_numbers[places["group"][local]]
        members = [local[classes == index] for index in range(len(handlers))]
        sizes = [len(ids) * row_bytes(each) for ids, each in zip(members, handlers, strict=True)]
        if sum(sizes) > _MAX_STATE_BYTES:
            raise ModelError("One rank holds at most 32 GiB of LP fields. Use more ranks.")
        memory = np.zeros((sum(sizes) + CACHE_LINE * (len(sizes) + 1)) // WORD, np.int64)
        self.kernel.calendar.rows = start = self.keep(memory)
        if memory.nbytes > _CACHED_BYTES:
            longest = max(map(used_bytes, handlers))
            self.kernel.calendar.row_bytes = min(longest, _MAX_BYTES_FETCHED)
        stores, offset = [], 0
        for each, ids, size in zip(handlers, members, sizes, strict=True):
            offset += -(start + offset) % CACHE_LINE
            words = memory[offset // WORD : (offset + size) // WORD].reshape(
                -1, row_bytes(each) // WORD
            )
            places["where"][ids] = (offset + np.arange(len(ids)) * row_bytes(each)) // ROW_UNIT
            stores.append(LpStore(self.kernel, each, ids, words))
            stores[-1].initialise({n: topology.groups[n] for n in topology.classes[each.cls]})
            offset += size
        return stores

    def _build_directory(self) -> None:
        topology, directory, group_info = self.topology, self.kernel.directory, self._group_info
        directory.size, directory.places.address = topology.size, address(self._places)
        directory.groups.address = address(group_info)
        for store, numbers in zip(self.stores, topology.classes.values(), strict=True):
            kinds = _perfect_table(list(store.handlers.events))
            group_info["kinds"][numbers] = self.keep(kinds)
            group_info["kinds_mask"][numbers] = len(kinds) - 1
            group_info["saved_bytes"][numbers] = used_bytes(store.handlers) - UNSAVED_BYTES
            self._install(store, undoable=False)
        ranges: dict[int, list[tuple[int, int, float]]] = {}
        for source, target, lookahead in topology.group_links:
            number = int(self._places["group"][source._first])
            ranges.setdefault(number, []).append((target._first, target._end, lookahead))
        for number, spans in ranges.items():
            group_info["ranges"][number] = self.keep(np.array(spans, dtype_of(Range)))
            group_info["range_count"][number] = len(spans)
        if len((links := topology.links).sources):
            directory.link_starts.address = self.keep(topology.link_starts)
            directory.link_targets.address = self.keep(links.targets)
            directory.link_lookaheads.address = self.keep(links.lookaheads)

    @cached_property
    def ctx(self) -> Any:
        return python_context(self.kernel)

    def _install(self, store: LpStore, undoable: bool) -> None:
        """Point a class's groups at its compiled handlers, or at a callback into Python."""
        handlers, settings = store.handlers, self.settings
        numbers = self.topology.classes[handlers.cls]
        compiled = handlers.cls._compiled and settings.compile
        if compiled and settings.trace is None:
            self._group_info["handler"][numbers] = handlers.address
            return
        if store not in self.python_lps_of:
            groups = [self.topology.groups[number] for number in numbers]
            self.python_lps_of[store] = PythonLPs(store, groups, self.ctx)
        python_lps = self.python_lps_of[store]
        handle = compiled_handle(handlers.address) if compiled else handlers.interpreted
        if settings.trace is not None:
            handle = traced(handle, settings.trace, python_lps, self.topology, settings.exact_trace)
        if undoable and python_lps.attributes:
            handle = python_lps.undoable(handle)
            python_lps.keep_all()
        self._callbacks[store] = python_lps.callback(handle)
        self._group_info["callback"][numbers] = id(self._callbacks[store])

    def become_optimistic(self, lazy: bool) -> None:
        """Begin to save state. All that has run so far stands."""
        kernel = self.kernel
        kernel.optimistic, kernel.lazy = True, lazy
        kernel.committed, kernel.last_committed_time = kernel.executed, kernel.ctx.now
        for store in self.stores:
            self._install(store, undoable=True)

    @property
    def committed(self) -> int:
        return self.kernel.committed if self.kernel.optimistic else self.kernel.executed

    @property
    def last_time(self) -> float:
        """The time of the last event committed here."""
        return self.kernel.last_committed_time if self.kernel.optimistic else self.kernel.ctx.now

    def start_profile(self) -> tuple[Words, Words, Words]:
        """Begin to count events by LP and sends by link, and the longest chain to each LP."""
        profile, size = self.kernel.profile, self.topology.size
        events, chains = np.zeros(size, np.int64), np.zeros(size, np.int64)
        traffic = np.zeros(len(self.topology.links.sources), np.int64)
        profile.events.address, profile.traffic.address = self.keep(events), self.keep(traffic)
        profile.enabled, profile.chain_by_lp.address = True, self.keep(chains)
        return events, traffic, chains

    def halt_key(self) -> tuple[float, int, int, int, int] | None:
        """Return the key of the event that raised an exception here, if one did."""
        if self.kernel.halt != FAULTED:
            return None
        event = self.kernel.halted_at
        return event.time, event.depth, -event.priority, event.sender, event.count

    def failure_at(self, key: tuple[Any, ...]) -> RunError | None:
        """Describe this rank's exception, if the event with this key raised it."""
        if self.halt_key() != key:
            return None
        event = self.kernel.halted_at
        store = next(
            s for s in self.stores if s.handlers.cls is self.topology.group_of(event.target)._cls
        )
        in_python = self.python_lps_of[store].error if store in self.python_lps_of else None
        native = self._fault.form or self._fault.numba
        cause = faults.exception_in(self._fault) if native or not in_python else in_python
        name = store.handlers.name_of(event.kind)
        error = RunError(explain(cause, self.topology.describe(event.target), name, event.time))
        error.__cause__ = None if native else in_python
        return error


def global_random_state() -> Any:
    """Return what a draw from NumPy's global generator would change, as by SciPy's `rvs`."""
    module = sys.modules.get("numpy.random")
    return module and (module.get_state()[1].tobytes(), module.get_state()[2])
