"""Sending a job, with the user's program, to ranks or workers that have only pdes and libraries.

The receiver gets each of the user's modules as a real module, with one namespace that its functions
share, filled from this process's memory. So scripts, notebook cells and modules that were changed
after their import all run there as they would here, and no top-level code runs twice.

Two kinds of module go as source, which the receiver imports: one that a function will import but
has not yet, and one that holds something that cannot be pickled, such as a lock. All else in the
second kind is then overwritten from memory. `received.ReceivedProgram` is the other end.
"""

import io
import os
import pickle
import sys
from collections.abc import Iterator
from enum import Enum
from importlib import import_module
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from pdes.errors import InputError
from pdes.model.structs.code_pickler import CodePickler, is_found_by_name
from pdes.ownership import is_installed_file, is_library, is_pdes, is_program_module
from pdes.runtime.sending import reducers
from pdes.runtime.sending.module_sources import (
    ModuleSource,
    find_spec,
    imported_by,
    names_in,
    source_of,
)
from pdes.runtime.sending.received import Packed, ProcessSettings
from pdes.runtime.sending.reducers import Call

_MODULE_ATTRIBUTES = ("__name__", "__file__", "__package__")
_NEVER_SENT = {"__builtins__", "__loader__", "__spec__", "__path__", "__warningregistry__"}
# Code that mentions one of these may use any name of its module, or any module.
_FINDS_NAMES = {"globals", "eval", "exec", "get_type_hints", "modules", "pickle", "read_pickle"}
_FINDS_MODULES = {"import_module", "__import__"}


def pack(
    job: object,
    advice: str,
    *,
    share_classes: bool = False,
    buffers: list[pickle.PickleBuffer] | None = None,
) -> bytes:
    """Pickle a job with all of the user's program that it reaches.

    Args:
        job: Any value.
        advice: What to tell the user if some part cannot be sent.
        share_classes: Let objects of classes that have no importable name pass between the
            receivers, and back. Only for new processes: it would alter a class sent earlier.
        buffers: A list to take the arrays' memory, which then stays out of the pickle.
    """
    plan = _Plan()
    while True:
        file, found = io.BytesIO(), list[pickle.PickleBuffer]()
        pickler = _ProgramPickler(file, plan, share_classes, None if buffers is None else found)
        try:
            pickler.dump((job, _Remainder(), _Patches(), _Remainder()))
        except Exception as error:
            if plan.work_around(pickler):
                continue
            held = "".join(f" It is held by {each.key}." for each in pickler.open_bindings[-1:])
            raise InputError(
                f"The model cannot be sent to other processes: {error}.{held} {advice}"
            ) from error
        if not plan.import_what_is_missed(pickler):
            break
    if buffers is not None:
        buffers += found
    path = [os.path.abspath(entry) for entry in sys.path if not is_installed_file(str(entry))]
    rebuilt = [name for name in pickler.modules if name not in plan.imported]
    sources = pickler.sources | plan.sources
    settings = ProcessSettings.current()
    return pickle.dumps(Packed(file.getvalue(), rebuilt, plan.imported, sources, path, settings))


class _Binding:
    """Sets a global variable in the receiver, or a member of something that an import made."""

    def __init__(
        self, owner: Call, key: Any, value: Any, module: str | None, *, is_needed: bool = False
    ) -> None:
        self.owner, self.key, self.value = owner, key, value
        self.module = module  # Its name, if it is the one in `sys.modules`.
        self.is_needed = is_needed

    @property
    def can_be_left_out(self) -> bool:
        return not self.is_needed or _loaded_source(self.module) is not None


class _EndOfBinding:
    """Tells the pickler that a binding's value has been written."""


class _Remainder:
    """Stands for the bindings that nothing in the job has to wait for."""


class _Patches:
    """Stands for what the program has put into the libraries that it uses."""


class _Plan:
    """What attempts at pickling have shown to need its module's source, or to be better left."""

    def __init__(self) -> None:
        self.left_out: dict[int, _Binding] = {}  # By the id of the value.
        self.imported: list[str] = []
        self.sources: dict[str, ModuleSource] = {}

    def work_around(self, failed: "_ProgramPickler") -> bool:
        """Change something after a failure, or say that nothing is left to try."""
        for binding in reversed(failed.open_bindings):
            if binding.can_be_left_out:
                self.left_out[id(binding.value)] = binding
                return True
            for name, module in _loaded_modules():  # A script may have imported it from one.
                for key, value in vars(module).items():
                    if value is binding.value and self._import(name):
                        self.left_out[id(value)] = _Binding(binding.owner, key, value, name)
                        return True
            if sum(map(self._import, failed.modules)):
                return True
        return bool(sum(map(self._import, failed.modules)))

    def import_what_is_missed(self, done: "_ProgramPickler") -> bool:
        """Say whether code uses something that was left out, whose module is now imported."""
        missed = (each for each in done.omitted if each.is_needed or each.key in done.mentioned)
        return bool(sum(self._import(binding.module) for binding in missed))

    def _import(self, name: str | None) -> bool:
        """Have the receiver import a module, and those that it needs, if it does not yet."""
        if name is None or name in self.imported or not (source := _loaded_source(name)):
            return False
        self.imported.append(name)
        self.sources[name] = source
        for other in (name.rpartition(".")[0], *source.imports()):
            self._import(other)
        return True


def _loaded_modules() -> list[tuple[str, ModuleType]]:
    every = list(sys.modules.items())
    return [(n, m) for n, m in every if is_program_module(m) and m.__name__ == n != "__main__"]


def _loaded_source(name: str | None) -> ModuleSource | None:
    """Return the source of a loaded module, unless to run it might start this very job again."""
    spec = getattr(sys.modules.get(name or ""), "__spec__", None)
    return None if name == "__main__" or getattr(spec, "_initializing", False) else source_of(spec)


class _ProgramPickler(CodePickler):
    def __init__(
        self, file: io.BytesIO, plan: _Plan, share_classes: bool, buffers: list[Any] | None
    ) -> None:
        super().__init__(file, 5, None if buffers is None else buffers.append)
        self.modules: dict[str, None] = {}  # Those that the receiver's `sys.modules` will have.
        self.sources: dict[str, ModuleSource] = {}
        self.mentioned: set[str] = set()
        self.open_bindings: list[_Binding] = []
        self.omitted: list[_Binding] = []
        self._plan, self._share_classes = plan, share_classes
        self._by_value = cloudpickle.list_registry_pickle_by_value()
        self._namespaces: dict[int, tuple[Call, str | None, dict[str, Any]]] = {}
        self._libraries: set[str] = set()
        self._whole: set[int] = set()
        self._made_by_import: dict[int, Call] = {}
        self._remainder: list[_Binding] = []
        self._compiling: list[Call] = []
        self._lists_subclasses = False
        self._classes: list[type] = []  # Sent, but perhaps without their subclasses.
        for name in plan.imported:
            self._remainder += self._all_of(vars(sys.modules[name]))
            for other in plan.sources[name].imports():
                self._remainder += self._imported(other)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _Binding):
            return self._reduce_binding(value)
        if isinstance(value, _EndOfBinding):
            self.open_bindings.pop()
            return tuple, ()
        if isinstance(value, _Remainder):
            waiting, self._remainder = self._remainder, []
            if self._lists_subclasses and not waiting:
                waiting = self._subclasses()
            return len, ([*waiting, _Remainder()] if waiting else self._compiling,)
        if isinstance(value, _Patches):
            patchable = {
                name for name in self._libraries if not (is_library(name) or is_pdes(name))
            }
            return list, (reducers.library_patches(patchable),)
        if id(value) in self._made_by_import:
            return reducers.first, (self._made_by_import[id(value)],)
        if reducers.is_jitclass(value):
            raise pickle.PicklingError("cannot pickle a jitclass")
        if isinstance(value, FunctionType) and not self._is_in_library(value):
            return self._reduce_function(value)
        if isinstance(value, type) and not self._is_in_library(value):
            return self._reduce_class(value)
        if isinstance(value, ModuleType) and self._is_sent(value):
            whole = self._all_of(vars(value))
            return (
                reducers.first,
                (self._namespace(vars(value)),),
                whole,
                None,
                None,
                reducers.first,
            )
        if reducers.is_typing_name(value):  # It would go by name, to a module not yet filled.
            home = sys.modules.get(value.__module__)
            if home is None or self._is_sent(home):
                return reducers.reduce_typing_name(value)
        if reducers.is_jitted(value):
            reduced, compiling = reducers.reduce_jitted(value)
            self._compiling.append(compiling)
            return reduced
        return reducers.reduce_special(value) or super().reducer_override(value)

    def _is_sent(self, module: ModuleType) -> bool:
        name = getattr(module, "__name__", "")
        is_loaded = sys.modules.get(name) is module
        is_sent = is_program_module(module) or not is_loaded or name in self._by_value
        if not is_sent:
            self._libraries.add(name.partition(".")[0])
        return is_sent

    def _is_in_library(self, value: type | FunctionType) -> bool:
        home = sys.modules.get(getattr(value, "__module__", None) or "")
        if home is None or self._is_sent(home):
            return False
        return isinstance(value, type) or is_found_by_name(value)

    def _namespace(self, names: dict[str, Any]) -> Call:
        """Return what gives the receiver's module for some globals."""
        if id(names) not in self._namespaces:
            name = names.get("__name__")
            if getattr(sys.modules.get(name or ""), "__dict__", None) is not names:
                name = None  # A module that has since been replaced, or the globals of an `exec`.
            attributes = {key: names[key] for key in _MODULE_ATTRIBUTES if key in names}
            if "__path__" in names:
                attributes["__path__"] = list(names["__path__"])
            self._namespaces[id(names)] = Call(reducers.module, name, attributes), name, names
            if name is not None:
                self.modules[name] = None
                package, _, member = name.rpartition(".")
                if package in sys.modules and self._is_sent(sys.modules[package]):
                    owner = self._namespace(vars(sys.modules[package]))
                    if vars(sys.modules[package]).get(member) is sys.modules[name]:
                        own = self._namespaces[id(names)][0]
                        self._remainder.append(_Binding(owner, member, own, None))
        return self._namespaces[id(names)][0]

    def _binding(self, names: dict[str, Any], key: str, *, is_needed: bool = False) -> _Binding:
        owner = self._namespace(names)
        return _Binding(owner, key, names[key], self._namespaces[id(names)][1], is_needed=is_needed)

    def _all_of(self, names: dict[str, Any]) -> list[_Binding]:
        if id(names) in self._whole:
            return []
        self._whole.add(id(names))
        bindings = [self._binding(names, key) for key in list(names) if key not in _NEVER_SENT]
        for each in bindings:
            if each.module in self._plan.imported:
                is_own_class = isinstance(each.value, type) and each.value.__module__ == each.module
                is_left_out = id(each.value) in self._plan.left_out
                if is_own_class or is_left_out or reducers.extends_numba(each.value):
                    self._leave_to_import(each)
        return bindings

    def _leave_to_import(self, binding: _Binding) -> None:
        """Take a value as the receiver's import makes it, but with the members that it has here."""
        if id(value := binding.value) in self._made_by_import:
            return
        made = Call(reducers.made_by_import, binding.owner, binding.key, type(value).__name__)
        self._made_by_import[id(value)] = made
        for key, member in _members(value):
            self._remainder.append(inner := _Binding(made, key, member, binding.module))
            if id(member) in self._plan.left_out:
                self._leave_to_import(inner)

    def _reduce_binding(self, binding: _Binding) -> Any:
        value = self._made_by_import.get(id(binding.value), binding.value)
        if reducers.extends_numba(value) and _loaded_source(binding.module):
            self._plan.left_out[id(value)] = binding
        is_left_out = value is binding.value and id(value) in self._plan.left_out
        if is_left_out and binding.can_be_left_out:
            self.omitted.append(binding)
            return tuple, ()
        self.open_bindings.append(binding)
        return reducers.bind, (binding.owner, binding.key, value, _EndOfBinding())

    def _keep_name(self, value: type | FunctionType) -> None:
        """Let the receiver find a definition by its name, as its own pickles will."""
        if is_found_by_name(value):
            names = vars(sys.modules[value.__module__])
            self._remainder.append(self._binding(names, value.__qualname__.partition(".")[0]))

    def _reduce_class(self, cls: type) -> Any:
        self._keep_name(cls)
        self._classes.append(cls)
        return reducers.reduce_class(cls, self._share_classes)

    def _subclasses(self) -> list[Any]:
        """Return what has the receiver list each class's subclasses as they are listed here."""
        bases, self._classes = self._classes, []
        found: list[tuple[type, list[Any]]] = [(base, type.__subclasses__(base)) for base in bases]
        return [Call(reducers.order_subclasses, *each) for each in found if each[1]]

    def _reduce_function(self, function: FunctionType) -> Any:
        names, code = function.__globals__, function.__code__
        home = sys.modules.get(names.get("__name__") or "")
        if home is not None and vars(home) is names and not self._is_sent(home):
            return reducers.reduce_function(function, Call(import_module, home.__name__), [])
        self._keep_name(function)
        found = names_in(code)
        self.mentioned |= found.every
        used = [key for key in found.globals if key in names and key not in _NEVER_SENT]
        needs: list[Any] = [self._binding(names, key, is_needed=True) for key in used]
        needs += reducers.library_submodules([names[key] for key in used], found.every)
        for name in imported_by(code, names.get("__package__")):
            self._remainder += self._imported(name)
        if found.every & _FINDS_NAMES:
            self._remainder += self._all_of(names)
        self._lists_subclasses |= "__subclasses__" in found.every
        if found.every & _FINDS_MODULES:
            self._remainder += [
                b for _, each in _loaded_modules() for b in self._all_of(vars(each))
            ]
        return reducers.reduce_function(function, self._namespace(names), needs)

    def _imported(self, name: str) -> list[_Binding]:
        """Send a module that some code imports: from memory if it is there, or else as source."""
        if (module := sys.modules.get(name)) is not None:
            return self._all_of(vars(module)) if self._is_sent(module) else []
        folders = None
        if package := name.rpartition(".")[0]:
            folders = getattr(sys.modules.get(package), "__path__", None)
            folders = self.sources[package].folders if package in self.sources else folders
        if name in self.sources or (package and folders is None):
            return []
        if (source := source_of(find_spec(name, folders))) is None:
            return []
        self.sources[name] = source
        return [binding for other in source.imports() for binding in self._imported(other)]


def _members(value: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the members of a class or an object that a program may have changed."""
    if isinstance(value, dict | list):
        yield from value.items() if isinstance(value, dict) else enumerate(value)
    elif is_program_module(sys.modules.get(getattr(value, "__module__", None) or "")):
        if isinstance(value, type) and (issubclass(value, Enum | tuple) or type(value) is not type):
            return  # Its metaclass has made its members, and may keep track of them.
        for key, member in getattr(value, "__dict__", {}).items():
            is_descriptor = hasattr(member, "__get__") and not isinstance(member, FunctionType)
            if not key.startswith("__") and not is_descriptor:
                yield key, member
    elif type(value).__name__ in ("SimpleNamespace", "Namespace"):
        yield from vars(value).items()
