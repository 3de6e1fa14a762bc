"""A job, and the user's program with it, in the rank or worker that `serialize.pack` sent it to."""

import decimal
import importlib
import pickle
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from pdes.ownership import is_program_module
from pdes.runtime.sending.module_sources import ModuleSource, SourceFinder


class ProcessSettings(NamedTuple):
    """What programs often set in the interpreter, and not in a module of their own."""

    recursion_limit: int
    float_errors: Any
    decimals: decimal.Context

    @classmethod
    def current(cls) -> "ProcessSettings":
        return cls(sys.getrecursionlimit(), np.geterr(), decimal.getcontext())

    @contextmanager
    def applied(self) -> Iterator[None]:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(max(limit, self.recursion_limit))
        try:
            with np.errstate(**self.float_errors), decimal.localcontext(self.decimals):
                yield
        finally:
            sys.setrecursionlimit(limit)


class Packed(NamedTuple):
    """A pickled job, and what has to be in place before it is unpickled."""

    job: bytes
    rebuilt: list[str]  # Modules that start empty, and that the pickle fills.
    imported: list[str]  # Modules whose source is run first.
    sources: dict[str, ModuleSource]
    path: list[str]
    settings: ProcessSettings


class ReceivedProgram:
    """Its modules are in `sys.modules` only while it runs, so a worker can serve many programs."""

    def __init__(self, payload: bytes, buffers: Iterable[Any] | None = None) -> None:
        packed: Packed = pickle.loads(payload)
        self._packed = packed._replace(job=b"")
        self._modules = {name: ModuleType(name) for name in packed.rebuilt}
        self._patches: list[tuple[Any, str, Any]] = []
        importlib.invalidate_caches()
        with self.installed():
            for name in packed.imported:
                importlib.import_module(name)
            stream = pickle.loads(packed.job, buffers=buffers)
        self.job: Any = stream[0]
        self._patches = stream[2]

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Let imports and pickles find this program's modules, and no others of their names."""
        packed = self._packed
        own = self._modules.keys() | packed.sources.keys()
        hidden = {name: sys.modules.pop(name) for name in own & sys.modules.keys()}
        others = set(sys.modules)
        sys.modules.update(self._modules)
        with ExitStack() as stack:
            stack.callback(self._withdraw, others, own, hidden)
            sys.meta_path.insert(0, finder := SourceFinder(packed.sources))
            stack.callback(sys.meta_path.remove, finder)
            # For what no `import` statement names, if this machine has the files.
            added = [folder for folder in packed.path if folder not in sys.path]
            sys.path += added
            stack.callback(_remove_from_path, added)
            stack.enter_context(packed.settings.applied())
            for owner, name, value in self._patches:
                if name in vars(owner):
                    stack.callback(setattr, owner, name, vars(owner)[name])
                else:
                    stack.callback(delattr, owner, name)
                setattr(owner, name, value)
            yield

    def _withdraw(self, others: set[str], own: set[str], hidden: dict[str, ModuleType]) -> None:
        new = sys.modules.keys() - others
        names = [name for name in new if name in own or is_program_module(sys.modules[name])]
        self._modules = {name: sys.modules.pop(name) for name in names}
        sys.modules.update(hidden)


def _remove_from_path(folders: list[str]) -> None:
    sys.path[:] = [folder for folder in sys.path if folder not in folders]
