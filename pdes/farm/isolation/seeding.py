"""Seeding every generator that a replication may draw from, and giving the caller its own back."""

import pickle
import random
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from hashlib import sha256
from importlib.util import module_from_spec
from types import BuiltinMethodType, MethodType, ModuleType
from typing import Any

import numpy as np

from pdes.model.library_generators import (
    LibraryGenerator,
    as_generator,
    get_state,
    global_generators,
    reseed,
    set_state,
)
from pdes.ownership import is_program_module

SMPL = "pdes.smpl"
_LEHMER_MODULUS = 2**31 - 1
_DASK_PACKAGES = ("dask", "distributed", "tornado")


def _entropy(name: str, seed: int, replication: int) -> np.random.SeedSequence:
    own = int.from_bytes(sha256(name.encode(errors="replace")).digest()[:16])
    return np.random.SeedSequence([own, seed], spawn_key=[replication])


class ProgramGenerators:
    """Those that a program made itself. Each has a stream of its own, chosen by its name."""

    def __init__(self) -> None:
        self._named: list[tuple[str, LibraryGenerator, Any]] = []
        self._by_state: dict[tuple[str, bytes], str] = {}
        self._names: set[str] = set()

    def add(self, found: Iterable[tuple[str, str, LibraryGenerator]]) -> None:
        for module, path, generator in found:
            state, name = get_state(generator), module + path
            while name in self._names:
                name += "'"
            self._names.add(name)
            # Two that were seeded alike, for common random numbers, go on agreeing.
            name = self._by_state.setdefault((module, pickle.dumps(state)), name)
            self._named.append((name, generator, state))

    def __len__(self) -> int:
        return len(self._named)

    def seed(self, seed: int, replication: int, first: int = 0) -> None:
        for name, generator, _ in self._named[first:]:
            reseed(generator, _entropy(name, seed, replication))

    def restore(self) -> None:
        for _, generator, state in self._named:
            set_state(generator, state)

    def have_moved(self) -> bool:
        pairs = ((get_state(generator), state) for _, generator, state in self._named)
        return any(pickle.dumps(now) != pickle.dumps(then) for now, then in pairs)


class ProcessGenerators:
    """Those of `random`, NumPy, Numba and smpl, and any at the top of a library, like `ciw.rng`."""

    def __init__(self) -> None:
        self._in_libraries: list[tuple[ModuleType, str]] = []
        for name, module in list(sys.modules.items()):
            self.add_library(name, module)
            if name.partition(".")[0] in _DASK_PACKAGES:
                _give_own_generator(module)

    def add_library(self, name: str, module: ModuleType) -> None:
        if "." in name or name in sys.stdlib_module_names or not isinstance(module, ModuleType):
            return
        if not is_program_module(module):
            found = (key for key, value in list(vars(module).items()) if as_generator(value))
            self._in_libraries += [(module, key) for key in found]

    def _of_libraries(self, only: str | None = None) -> Iterator[tuple[str, LibraryGenerator]]:
        for module, key in self._in_libraries:
            generator = as_generator(vars(module).get(key))  # The library may have replaced it.
            is_own = generator is not None and not any(generator is g for g in global_generators())
            if generator is not None and is_own and only in (None, module.__name__):
                yield f"{module.__name__}.{key}", generator

    def seed(self, seed: int, replication: int, only: str | None = None) -> None:
        """Seed them all, or `only` those of a library that has just been imported."""
        # The first eight start the generator that a plain function is given.
        words = np.random.SeedSequence(seed, spawn_key=[replication]).generate_state(24)
        if only is None:
            random.seed(words[8:12].tobytes())
            np.random.seed(words[12:16])
        if only in (None, "numba") and (numba := sys.modules.get("numba._helperlib")):
            for state, own in zip(_numba_states(numba), (words[16:20], words[20:]), strict=True):
                numba.rnd_seed(state, own.tobytes())
        if only in (None, SMPL) and (smpl := sys.modules.get(SMPL)):
            smpl._this_thread.simulation = smpl.Simulation()
            words = _entropy(SMPL, seed, replication).generate_state(15)
            for stream, word in enumerate(words.tolist(), 1):
                smpl.seed(1 + word % (_LEHMER_MODULUS - 1), stream)
        for name, generator in self._of_libraries(only):
            reseed(generator, _entropy(name, seed, replication))

    def saved(self) -> Callable[[], None]:
        """Return a function that puts them back as they are now."""
        steps: list[Callable[[], object]] = [
            partial(random.setstate, random.getstate()),
            partial(np.random.set_state, np.random.get_state()),
            *(partial(set_state, each, get_state(each)) for _, each in self._of_libraries()),
        ]
        if numba := sys.modules.get("numba._helperlib"):
            states = _numba_states(numba)
            steps += [partial(numba.rnd_set_state, s, numba.rnd_get_state(s)) for s in states]
        if smpl := sys.modules.get(SMPL):
            steps += [
                partial(setattr, smpl._this_thread, "simulation", smpl._this_thread.simulation)
            ]

        def restore() -> None:
            for step in steps:
                step()

        return restore


def _give_own_generator(module: ModuleType) -> None:
    """Stop a module drawing from `random`'s global generator.

    Dask does so on another thread, as when it samples a result's size, in the middle of a run.
    """
    for key, value in list(getattr(module, "__dict__", {}).items()):
        if value is random:
            setattr(module, key, _second_random())
        elif type(value) in (MethodType, BuiltinMethodType) and value.__self__ is random._inst:
            setattr(module, key, getattr(_second_random(), value.__name__))


@cache
def _second_random() -> ModuleType:
    spec = random.__spec__
    assert spec.loader is not None
    spec.loader.exec_module(second := module_from_spec(spec))
    return second


def _numba_states(helper: ModuleType) -> tuple[int, int]:
    """Return the states behind compiled calls of `random` and of `np.random`, in this thread."""
    return helper.rnd_get_py_state_ptr(), helper.rnd_get_np_state_ptr()
