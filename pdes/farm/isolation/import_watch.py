"""Acting on a module that a run imports, before the run goes on to use it."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from pdes.farm.isolation.seeding import SMPL
from pdes.ownership import is_installed_file
from pdes.runtime.sending.module_sources import find_spec


class _Finder(MetaPathFinder):
    def __init__(self, on_import: Callable[[list[ModuleType]], None]) -> None:
        self._on_import, self._thread = on_import, threading.get_ident()
        self._depth = 0
        self._imported: list[ModuleType] = []
        self._is_searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if threading.get_ident() != self._thread or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec = find_spec(name, path)
        finally:
            self._is_searching = False
        if spec is None or not (spec.origin or "").endswith(".py"):
            return spec
        if "." not in name or name == SMPL or not is_installed_file(spec.origin or ""):
            spec.loader = _Loader(spec.loader, self)  # type: ignore[assignment]
        return spec

    def execute(self, loader: Any, module: ModuleType) -> None:
        self._depth += 1
        try:
            loader.exec_module(module)
            self._imported.append(module)
        finally:
            self._depth -= 1
            # Not sooner, or what one module draws from another at import would vary by run.
            if self._depth == 0:
                imported, self._imported = self._imported, []
                self._on_import(imported)


class _Loader:
    def __init__(self, wrapped: Any, finder: _Finder) -> None:
        self.wrapped, self._finder = wrapped, finder

    def __getattr__(self, name: str) -> Any:
        return getattr(self.wrapped, name)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self.wrapped
        self._finder.execute(self.wrapped, module)


@contextmanager
def watching_imports(on_import: Callable[[list[ModuleType]], None]) -> Iterator[None]:
    """Report the user's modules and the libraries that this thread imports for the first time."""
    sys.meta_path.insert(0, finder := _Finder(on_import))
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
