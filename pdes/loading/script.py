"""A model in the user's own Python file, which can import the modules beside it."""

import linecache
import re
import sys
import tokenize
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from io import BytesIO
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

import cloudpickle

from pdes.errors import InputError, ModelError, did_you_mean
from pdes.files.text import decode, read_bytes
from pdes.loading.function import FunctionSource
from pdes.runtime.sending.module_sources import ModuleSource


class _ScriptFolder:
    """The modules that one file has imported from its folder. Other files must not get them."""

    _current: ClassVar["_ScriptFolder | None"] = None

    def __init__(self, path: Path) -> None:
        self._path = path
        self.modules: dict[str, ModuleType] = {}
        self._is_sent = False
        self._before: set[str] | None = None  # What was loaded when it was added to `sys.path`.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_is_sent": True, "_before": None}

    @contextmanager
    def first_on_path(self) -> Iterator[None]:
        if self._is_sent:  # Its receiver keeps programs apart.
            sys.modules.update({n: m for n, m in self.modules.items() if n not in sys.modules})
        elif _ScriptFolder._current is not self:
            self._take_over()
        before = set(sys.modules)
        sys.path.insert(0, str(self._path))
        try:
            yield
        finally:
            self._leave_path()
            self._note_imports(before)

    def _take_over(self) -> None:
        if (previous := _ScriptFolder._current) is not None:
            previous._withdraw()
        _ScriptFolder._current = self
        sys.modules.update(self.modules)
        if str(self._path) not in sys.path:
            # Handlers may import too. Last, since a file called queue.py must hide nothing later.
            sys.path.append(str(self._path))
            self._before = set(sys.modules)

    def _withdraw(self) -> None:
        if self._before is not None:
            self._note_imports(self._before)
            self._leave_path()
            self._before = None
        for name, module in self.modules.items():
            if sys.modules.get(name) is module:
                del sys.modules[name]

    def _leave_path(self) -> None:
        with suppress(ValueError):
            sys.path.remove(str(self._path))

    def _note_imports(self, before: set[str]) -> None:
        for name in sys.modules.keys() - before:
            if not self._is_sent and self._holds(name):
                self.add(sys.modules[name], name)

    def add(self, module: ModuleType, name: str) -> None:
        sys.modules[name] = self.modules[name] = module
        with suppress(ValueError):  # For users who send a model to Dask themselves.
            cloudpickle.register_pickle_by_value(module)

    def _holds(self, name: str) -> bool:
        top = name.partition(".")[0]
        names = getattr(sys.modules[name], "__dict__", {})
        file = names.get("__file__")
        if top == "pdes" or (file is not None and not str(file).endswith(".py")):
            return False
        home = self._path / top
        places = [file] if file else list(names.get("__path__", ()))
        return any(p == f"{home}.py" or Path(p).is_relative_to(home) for p in places)


def importing_beside(source: object) -> AbstractContextManager[None]:
    """Put the folder of a model's file, if it has one, first among the places that imports try."""
    return source._folder.first_on_path() if isinstance(source, ScriptSource) else nullcontext()


class ScriptSource(FunctionSource):
    """The source of the models that a function in a Python file builds."""

    def __init__(self, path: Path, function: str = "build") -> None:
        self._path = path.resolve()
        self._shown = str(path)
        self._text = _read_python(path)
        self._folder = _ScriptFolder(self._path.parent)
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

    def _execute(self) -> ModuleType:
        # The prefix keeps a file called queue.py from displacing the standard module.
        module = ModuleType(name := "pdes_model_" + re.sub(r"\W", "_", self._path.stem))
        module.__file__ = file = str(self._path)
        module.__spec__ = ModuleSource(name, file, self._text, None).spec()
        with self._as_script():
            self._folder.add(module, name)
            exec(compile(self._text, file, "exec", dont_inherit=True), vars(module))
        return module

    def _build(self, settings: dict[str, Any]) -> object:
        with self._as_script():
            return self.function(**settings)

    @contextmanager
    def _as_script(self) -> Iterator[None]:
        file, lines = str(self._path), self._text.splitlines(keepends=True)
        linecache.cache[file] = (len(self._text), None, lines, file)
        with self._folder.first_on_path():
            try:
                yield
            except (Exception, SystemExit) as error:
                raise self._explain(error) from error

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
