"""A model in the user's own Python file.

The file, and the modules beside it that it imports, are marked to be pickled by value. Their
classes, functions and module-level data then reach ranks and workers that do not have the files.
"""

import linecache
import re
import sys
import tokenize
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BytesIO
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from pdes.compiler.handlers import handlers_of
from pdes.errors import InputError, ModelError, did_you_mean
from pdes.files.text import decode, read_bytes
from pdes.loading.function import FunctionSource
from pdes.model.lp import LP

# Modules that earlier model files imported from their folders. The next file must not get them.
_siblings: dict[str, ModuleType] = {}


class ScriptSource(FunctionSource):
    """The source of the models that a function in a Python file builds."""

    def __init__(self, path: Path, function: str = "build") -> None:
        self._path = path.resolve()
        self._shown = str(path)
        self._texts = {str(self._path): _read_python(path)}
        self._late_imports: dict[str, ModuleType] = {}
        self._classes: list[type[LP]] = []
        module = self._execute()
        build = getattr(module, function, None)
        if not callable(build):
            own = [
                name
                for name, value in vars(module).items()
                if getattr(value, "__globals__", None) is vars(module)
            ]
            raise InputError(
                f"{path} has no function {function!r}.{did_you_mean(function, own)} "
                f"Name the one that returns the model as {path}:FUNCTION."
            )
        super().__init__(str(path) if function == "build" else f"{path}:{function}", build)

    def __getstate__(self) -> dict[str, Any]:
        # Annotations kept as text name things in their module, which does not travel whole.
        for cls in self._classes:
            with suppress(ModelError):  # If the model uses this class, its run will say so.
                handlers_of(cls)
        return vars(self) | {"_classes": []}

    def _execute(self) -> ModuleType:
        while _siblings:
            sys.modules.pop(_siblings.popitem()[0], None)
        # The prefix keeps a file called queue.py from displacing the standard module.
        module = ModuleType("pdes_model_" + re.sub(r"\W", "_", self._path.stem))
        module.__file__ = file = str(self._path)
        sys.modules[module.__name__] = module
        cloudpickle.register_pickle_by_value(module)
        with self._as_script():
            exec(compile(self._texts[file], file, "exec", dont_inherit=True), vars(module))
        self._classes = [
            value
            for home in (module, *_siblings.values())
            for value in vars(home).values()
            if isinstance(value, type) and issubclass(value, LP) and value is not LP
        ]
        return module

    def _build(self, settings: dict[str, Any]) -> object:
        sys.modules.update(self._late_imports)
        _siblings.update(self._late_imports)
        with self._as_script() as imported:
            model = self.function(**settings)
        self._late_imports.update(imported)
        return model

    @contextmanager
    def _as_script(self) -> Iterator[dict[str, ModuleType]]:
        """Run the user's code with its folder importable; yield what it imports from there."""
        for file, text in self._texts.items():
            linecache.cache[file] = (len(text), None, text.splitlines(keepends=True), file)
        folder, before = str(self._path.parent), set(sys.modules)
        imported: dict[str, ModuleType] = {}
        sys.path.insert(0, folder)
        try:
            yield imported
        except (Exception, SystemExit) as error:
            raise self._explain(error) from error
        finally:
            with suppress(ValueError):
                sys.path.remove(folder)
            for name in set(sys.modules) - before:
                if self._is_sibling(name):
                    imported[name] = _siblings[name] = sys.modules[name]
                    cloudpickle.register_pickle_by_value(imported[name])

    def _is_sibling(self, name: str) -> bool:
        top = name.partition(".")[0]
        module = sys.modules[name]
        file = getattr(module, "__file__", None)
        if top == "pdes" or (file is not None and not file.endswith(".py")):
            return False
        home = self._path.parent / top
        places = [file] if file else list(vars(module).get("__path__", ()))
        return any(p == f"{home}.py" or Path(p).is_relative_to(home) for p in places)

    def _explain(self, error: BaseException) -> InputError:
        """Name the innermost line of the user's own code."""
        places = [(f.filename, f.lineno) for f in traceback.extract_tb(error.__traceback__)]
        problem = (
            str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        )
        if isinstance(error, SyntaxError):
            places.append((error.filename or "", error.lineno))
            problem = f"{type(error).__name__}: {error.msg}"
        where = self._shown
        for file, line in places:
            if file == str(self._path):
                where = f"{self._shown}, line {line}"
            elif Path(file).parent == self._path.parent:
                where = f"{Path(self._shown).with_name(Path(file).name)}, line {line}"
        kind = InputError if type(error) is InputError else ModelError
        return kind(f"{where}: {problem}")


def _read_python(path: Path) -> str:
    data = read_bytes(path)
    try:
        declared = tokenize.detect_encoding(BytesIO(data).readline)[0]
    except SyntaxError:
        declared = None
    return decode(data, name=str(path), declared=declared)
