"""Giving each build or run the program as it stood when the study began.

If a run assigns to a global, an attribute or an item, all that it changed is undone. If it only
adds to collections they are left, since they may be caches or the caller's logs; but what one
setting added is hidden from the others. `pdes.farm.repeats` catches what gets past this.
"""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any, TypeVar

from pdes.farm.isolation.bulk_data import BulkData
from pdes.farm.isolation.import_watch import watching_imports
from pdes.farm.isolation.reach import ATOMS, Reach
from pdes.farm.isolation.seeding import ProcessGenerators, ProgramGenerators
from pdes.farm.isolation.settings import SettingCopies
from pdes.farm.isolation.snapshot import Change, Snapshot, is_namespace, merge
from pdes.ownership import is_program_module
from pdes.runtime.sending.reducers import is_cached

T = TypeVar("T")


class _Cache:
    """A cached or compiled function, which holds on to the globals that it first saw."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._reach: Reach | None = None
        self.filled_under: list[Change] = []
        self._was_filled = self.is_filled

    @property
    def holds_results_of_runs(self) -> bool:
        return is_cached(self._function) and self.is_filled and not self._was_filled

    @property
    def is_filled(self) -> bool:
        if is_cached(self._function):
            return bool(self._function.cache_info().currsize)
        # With declared signatures it was compiled at import, as in any interpreter.
        return bool(self._function._can_compile and self._function.overloads)

    def clear(self) -> None:
        if is_cached(self._function):
            self._function.cache_clear()
        elif self.is_filled:
            self._function._reset_overloads()
            self._function._cache.disable()  # The one on disk knows nothing of globals either.

    def affecting(self, changes: Sequence[Change]) -> list[Change]:
        if changes and self._reach is None:
            self._reach = Reach()
            self._reach.add(self._function, "")
        reach = self._reach or Reach()
        return [
            each
            for each in changes
            if (
                each.key in reach.mentioned
                if is_namespace(each.owner)
                else id(each.owner) in reach.seen
            )
        ]


def _are_same(these: Sequence[Change], those: Sequence[Change]) -> bool:
    return len(these) == len(those) and all(
        a.owner is b.owner
        and a.key == b.key
        and (a.value is b.value or (type(a.value) in ATOMS and repr(a.value) == repr(b.value)))
        for a, b in zip(these, those, strict=True)
    )


class _Setting:
    """The values of the setting in hand, with the generators and shared objects among them."""

    def __init__(self, values: Mapping[str, Any], initial: Any, program: Reach) -> None:
        self.copies = SettingCopies(values, program.seen)
        reach, shared = Reach(), Reach()
        for name, value in values.items():
            reach.add(value, name)
        reach.add(initial, "", is_copied=True)
        self.generators = ProgramGenerators()
        self.generators.add(each for each in reach.generators if id(each[2]) not in program.seen)
        shared.add([each for each in self.copies.shared if not callable(each)], "", is_global=True)
        self.snapshot = Snapshot()
        self.snapshot.add(each for each in shared.owners if not is_namespace(each))


class ProgramState:
    def __init__(self, function: object, *, keeps_bulk: bool = False) -> None:
        self._bulk = BulkData() if keeps_bulk else None
        self.generators, self.process_generators = ProgramGenerators(), ProcessGenerators()
        self._reach, self._snapshot = Reach(), Snapshot()
        self._caches: list[_Cache] = []
        self._index: int | None = None
        self._setting = _Setting({}, None, self._reach)
        self._hidden: dict[int, list[Change]] = {}  # What each of the other settings has added.
        self._put_away: list[Change] = []
        self.has_hidden = False  # Whether any setting has left something behind.
        self._imported_for_run: list[ModuleType] = []
        self._seed: tuple[int, int] | None = None
        self.include(function)

    def include(self, value: object) -> None:
        """Take in some more of the program, as it stands now."""
        reach = self._reach
        reach.add(value, "")
        self.generators.add(reach.generators)
        self._snapshot.add(reach.owners)
        self._caches += map(_Cache, reach.caches)
        if self._bulk is not None:
            self._bulk.add([*reach.library_data, *self._snapshot.too_large])
            if "environ" in reach.mentioned:  # Else any change is a library's own affair.
                self._bulk.add_environment()
        reach.generators, reach.owners, reach.caches = [], [], []
        reach.library_data, self._snapshot.too_large = [], []

    def turn_to(self, index: int, values: Mapping[str, Any], initial: Any = None) -> None:
        """Make ready for a setting, whose model, if it has one, holds the `initial` objects."""
        if index != self._index:
            self._leave_setting()
            for change in self._hidden.pop(index, ()):
                change.apply()
        self._setting.generators.restore()
        self._index, self._setting = index, _Setting(values, initial, self._reach)
        for each in self._setting.copies.shared:
            if callable(each):
                self.include(each)

    def _leave_setting(self) -> bool:
        """Hide what the setting in hand has left behind, and say whether there was any."""
        self._clear_caches()
        if self._index is None:
            return False
        if added := self._snapshot.undo():
            self._hidden[self._index] = added
        has_left = (self._bulk is not None and self._bulk.undo()) or bool(added)
        self.has_hidden |= has_left
        return has_left

    def forget(self, index: int) -> None:
        """Never show a setting again what it has added so far."""
        self._put_away += self._hidden.pop(index, ())

    def take_back_additions(self) -> None:
        """Undo what `close` has left."""
        self._snapshot.undo()

    def start_afresh(self) -> bool:
        """Hide all that any run has left behind, even in caches. Say whether there was any."""
        caches = [cache for cache in self._caches if cache.holds_results_of_runs]
        has_left = self._leave_setting() or bool(caches)
        for cache in caches:
            cache.clear()
        self._forget_all()
        return has_left

    def _forget_all(self) -> None:
        for index in sorted(self._hidden):
            self.forget(index)
        self._index = None

    def is_at(self, index: int) -> bool:
        return self._index == index

    def call(
        self,
        action: Callable[[dict[str, Any]], T],
        *,
        given: Sequence[Change] = (),
        seed: tuple[int, int] | None = None,
    ) -> tuple[T, list[Change]]:
        """Call an action with the setting's values, and return its result and what it assigned.

        Args:
            action: A build or a run.
            given: What to assign first.
            seed: The seed and the replication, if the generators are to be seeded.
        """
        self._seed = seed
        while True:
            filled = [cache for cache in self._caches if cache.is_filled]
            try:
                for change in given:
                    change.apply()
                if seed is not None:
                    self.process_generators.seed(*seed)
                    self.generators.seed(*seed)
                    self._setting.generators.seed(*seed)
                value = action(self._setting.copies.fresh())
            except BaseException as error:
                if self._clear_stale(filled, self._undo(given)) and isinstance(error, Exception):
                    continue
                raise
            if not self._clear_stale(filled, changes := self._undo(given)):
                return value, changes

    def _undo(self, given: Sequence[Change]) -> list[Change]:
        changes = self._snapshot.undo() if given or self._snapshot.has_assignments() else []
        self._setting.snapshot.undo()
        while self._imported_for_run:
            name = (module := self._imported_for_run.pop()).__name__
            package, _, member = name.rpartition(".")
            sys.modules.pop(name, None)
            if (names := getattr(sys.modules.get(package), "__dict__", {})).get(member) is module:
                del names[member]
        return changes

    def _clear_stale(self, filled: list[_Cache], changes: list[Change]) -> bool:
        """Say whether the action used what was cached under other values, and has to be redone."""
        is_stale = False
        for cache in self._caches:
            affecting = cache.affecting(changes)
            is_stale |= cache in filled and not _are_same(affecting, cache.filled_under)
            cache.filled_under = affecting
        if is_stale:
            for cache in self._caches:  # All of them, so that one more try is sure to do.
                cache.clear()
        return is_stale

    def _clear_caches(self) -> None:
        for cache in self._caches:
            if cache.filled_under:
                cache.clear()
                cache.filled_under = []

    def _on_import(self, modules: list[ModuleType]) -> None:
        own = [module for module in modules if is_program_module(module)]
        for module in modules:
            self.process_generators.add_library(module.__name__, module)
            if self._seed is not None:
                self.process_generators.seed(*self._seed, only=module.__name__)
        generators, first = self.generators, len(self.generators)
        if own and self._snapshot.has_assignments():
            # They may have copied what this run assigned, so the next run imports them again.
            self._imported_for_run += own
            reach, generators, first = Reach(), ProgramGenerators(), 0
            reach.add(own, "")
            generators.add(each for each in reach.generators if id(each[2]) not in self._reach.seen)
        else:
            self.include(own)
        if self._seed is not None:
            generators.seed(*self._seed, first)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Follow what builds and runs import."""
        with watching_imports(self._on_import):
            yield

    @contextmanager
    def running(self) -> Iterator[None]:
        """Also put back the generators afterwards, which may be the caller's."""
        restore = self.process_generators.saved()
        try:
            with self.watching():
                yield
        finally:
            restore()
            self.generators.restore()
            self._setting.generators.restore()

    def close(self) -> None:
        """Leave the caller with what the runs added to collections, and with no stale cache."""
        self._leave_setting()
        self._forget_all()
        merge(self._put_away)
        self._put_away = []
