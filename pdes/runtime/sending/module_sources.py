"""The user's modules as source: what some code imports, and importing source that was sent."""

import dis
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec
from importlib.util import decode_source, resolve_name
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple

from pdes.ownership import is_installed_file


class CodeNames(NamedTuple):
    """What some code mentions, with the functions and classes that it defines."""

    globals: tuple[str, ...]
    every: frozenset[str]  # Attributes too.
    imports: tuple[str, ...]  # Relative ones start with dots. `from a import b` gives a and a.b.


@lru_cache(maxsize=4096)
def names_in(code: CodeType) -> CodeNames:
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    used = [step.argval for step in steps if step.opname.endswith(("_GLOBAL", "LOAD_NAME"))]
    every, imports = set(code.co_names), []
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            imports.append(name := "." * level.argval + step.argval)
            imports += [name + "." * bool(step.argval) + each for each in members.argval or ()]
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            found = names_in(inner)
            used += found.globals
            every |= found.every
            imports += found.imports
    return CodeNames(tuple(dict.fromkeys(used)), frozenset(every), tuple(imports))


def imported_by(code: CodeType, package: str | None) -> Iterator[str]:
    """Yield the full name of each module that code may import, after those of its packages."""
    for name in names_in(code).imports:
        with suppress(ImportError):
            parts = resolve_name(name, package).split(".")
            yield from (".".join(parts[: end + 1]) for end in range(len(parts)))


class ModuleSource(SourceLoader):
    """A module's text, which can be imported where its file is not."""

    def __init__(self, name: str, file: str, text: bytes | str, folders: list[str] | None) -> None:
        self.name, self.file, self.text = name, file, text
        self.folders = folders  # Of a package's modules.

    @property
    def package(self) -> str:
        return self.name.rpartition(".")[0] if self.folders is None else self.name

    def get_filename(self, name: str | None = None) -> str:
        return self.file

    def get_data(self, path: str) -> bytes:
        return Path(path).read_bytes()

    def get_source(self, name: str) -> str:
        return self.text if isinstance(self.text, str) else decode_source(self.text)

    def get_code(self, name: str) -> CodeType:
        return compile(self.text, self.file, "exec", dont_inherit=True)

    def imports(self) -> Iterator[str]:
        with suppress(SyntaxError, ValueError):  # Whoever imports it will be told.
            yield from imported_by(self.get_code(self.name), self.package)

    def spec(self) -> ModuleSpec:
        spec = ModuleSpec(self.name, self, origin=self.file)
        spec.submodule_search_locations, spec.has_location = self.folders, bool(self.file)
        return spec


class SourceFinder(MetaPathFinder):
    """Finds the modules whose source was sent."""

    def __init__(self, sources: Mapping[str, ModuleSource]) -> None:
        self._sources = sources

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return self._sources[name].spec() if name in self._sources else None


def find_spec(name: str, folders: Sequence[str] | None, skip: object = None) -> ModuleSpec | None:
    """Find a module as an import would, but import none of its packages."""
    for finder in sys.meta_path:
        if finder is not skip and (spec := finder.find_spec(name, folders)):
            return spec
    return None


def source_of(spec: ModuleSpec | None) -> ModuleSource | None:
    """Return the source of a module, if it is the user's own and can be read."""
    if spec is None:
        return None
    if isinstance(loader := getattr(spec.loader, "wrapped", spec.loader), ModuleSource):
        return loader
    try:
        places = spec.submodule_search_locations
        folders = None if places is None else list(places)
        if spec.origin is None and folders and not any(map(is_installed_file, folders)):
            return ModuleSource(spec.name, "", b"", folders)  # A package with no __init__.py.
        if spec.origin and spec.origin.endswith(".py") and not is_installed_file(spec.origin):
            return ModuleSource(spec.name, spec.origin, Path(spec.origin).read_bytes(), folders)
    except (OSError, KeyError):
        pass
    return None
