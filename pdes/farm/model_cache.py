"""Each setting's model, the same in every process that runs it.

A function that builds a model may read a file or draw a random number, so calling it again on a
worker need not give the same model. Models are therefore built once and travel with the job, with
the globals that their builds assigned. Those that do not fit are built again where they run, and
have to match their fingerprints.
"""

import pickle
import random
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from pdes.compiler.handlers import handlers_of
from pdes.errors import InputError
from pdes.farm.isolation.program_state import ProgramState
from pdes.farm.isolation.snapshot import Change
from pdes.farm.target import FirstReleased, OneModel, function_of, with_defaults
from pdes.loading.sources import Source
from pdes.model.initial import Objects
from pdes.model.model import Model
from pdes.model.structs.code_pickler import CodePickler
from pdes.runtime.fingerprint import fingerprint, value_fingerprint

MAX_BYTES = 32 * 2**20
_ADVICE = (
    "Read files and draw random numbers at the top of the model's module, whose data goes to "
    "every worker."
)

Fingerprints = tuple[str, str]


class Built(NamedTuple):
    model: Model
    assigned: list[Change]  # by its build, and to be in force while it runs

    def objects(self) -> list[Any]:
        """Return the Python objects that the model holds."""
        values = (each for group in self.model._groups.values() for each in group._values.values())
        return [self.model.report, [each.values for each in values if isinstance(each, Objects)]]


def _fingerprints(model: Model) -> Fingerprints:
    return fingerprint(model), value_fingerprint(model.report)


class _SizeBudget:
    """The room that is left for models, measured by pickling them into nothing."""

    def __init__(self) -> None:
        self._left = MAX_BYTES
        self._pickler = CodePickler(self)  # one for all, so that what they share counts once

    def write(self, data: Any) -> None:
        self._left -= memoryview(data).nbytes

    def admits(self, built: Built) -> bool:
        if self._left >= 0:
            try:
                self._pickler.dump((built.model, [change.value for change in built.assigned]))
            except Exception:  # it holds a lock or the like, and so cannot travel
                self._left = -1
        return self._left >= 0


class ModelCache:
    def __init__(self, source: Source) -> None:
        self.fingerprints: list[Fingerprints] = []
        self.is_order_sensitive = False  # Whether a build left something that the next might see.
        self.rewind_generators: Callable[[], None] = lambda: None  # to before any build
        self._source = source
        self._kept: dict[int, Built] = {}
        self._latest: dict[int, Built] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"rewind_generators": None, "_latest": {}}

    def build_all(self, settings: list[dict[str, Any]]) -> Generator[Model, None, None]:
        """Yield each setting's model, built as if it were the first."""
        # Release 0.1.0 let each build see what the last had left, and its studies must go on so.
        is_cumulative = isinstance(self._source, FirstReleased)
        is_sweep, budget = len(settings) > 1, _SizeBudget()
        state = ProgramState(function_of(self._source), keeps_bulk=is_sweep and not is_cumulative)
        restore, start = state.process_generators.saved(), _global_generators()

        def rewind_generators() -> None:
            restore()
            state.generators.restore()

        self.rewind_generators = rewind_generators
        given: list[Change] = []
        with _closing(state):
            for setting, values in enumerate(settings):
                if setting and (state.generators.have_moved() or _global_generators() != start):
                    self.is_order_sensitive = True
                    if not is_cumulative:
                        rewind_generators()
                built, found = self._build(state, 0 if is_cumulative else setting, values, given)
                self.is_order_sensitive |= is_sweep and bool(built.assigned or state.has_hidden)
                given = built.assigned if is_cumulative else []
                self.fingerprints.append(found)
                if isinstance(self._source, OneModel) or budget.admits(built):
                    self._kept[setting] = built
                yield built.model
            state.close()  # Which leaves the globals as the runs would find them.
            if is_sweep and not all(self._still_holds(s, state) for s in self._kept):
                self._kept = {}
                state.take_back_additions()

    def _build(
        self, state: ProgramState, setting: int, values: Mapping[str, Any], given: list[Change]
    ) -> tuple[Built, Fingerprints]:
        def build(copies: dict[str, Any]) -> tuple[Model, Fingerprints]:
            model = self._source(**copies)
            for group in model._groups.values():
                handlers_of(group._cls)  # checks it, and resolves annotations so that it can travel
            return model, _fingerprints(model)

        state.turn_to(setting, with_defaults(self._source, values))
        (model, found), assigned = state.call(build, given=given)
        return Built(model, assigned), found

    def _still_holds(self, setting: int, state: ProgramState) -> bool:
        """Say that no later build changed a model, through something that was not put back."""
        model, assigned = self._kept[setting]
        found, _ = state.call(lambda _: _fingerprints(model), given=assigned)
        return found == self.fingerprints[setting]

    def built(self, setting: int, values: dict[str, Any], state: ProgramState) -> Built:
        if setting in self._kept:
            return self._kept[setting]
        if setting not in self._latest or not state.is_at(setting):
            self._latest = {}  # first, so that two large models are never held at once
            self._latest = {setting: self._build_again(setting, values, state)}
        return self._latest[setting]

    def model(self, setting: int) -> Model:
        """Return the model that `built` has just given."""
        return (self._kept.get(setting) or self._latest[setting]).model

    def _build_again(self, setting: int, values: dict[str, Any], state: ProgramState) -> Built:
        problem = f"{self._source.name} had to be built again where it runs"
        state.generators.restore()
        state.forget(setting)
        try:
            built, found = self._build(state, setting, values, [])
        except (InputError, OSError) as error:
            reason = str(error).rstrip(".")
            raise InputError(f"{problem}, and that failed: {reason}. {_ADVICE}") from error
        if found != self.fingerprints[setting]:
            raise InputError(f"{problem}, and came out different. {_ADVICE}")
        return built


def _global_generators() -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state()))


@contextmanager
def _closing(state: ProgramState) -> Iterator[None]:
    try:
        with state.watching():
            yield
    finally:
        state.close()
