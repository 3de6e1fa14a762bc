"""How `serialize` pickles single objects, and the functions that rebuild them in the receiver."""

import functools
import inspect
import os
import pickle
import sys
import typing
import uuid
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from enum import Enum
from importlib.machinery import ModuleSpec
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

from cloudpickle.cloudpickle import _dynamic_class_reduce

from pdes.errors import InputError
from pdes.model.library_generators import LibraryGenerator, global_generators
from pdes.model.source_text import source_attribute
from pdes.model.structs.code_pickler import is_found_by_name
from pdes.ownership import is_program_module

_FUNCTION_ATTRIBUTES = (
    "__name__", "__qualname__", "__module__", "__doc__",
    "__defaults__", "__kwdefaults__", "__annotations__",
)  # fmt: skip
_TYPING_OPTIONS = ("bound", "covariant", "contravariant")
_METACLASS_HOOKS = ("__prepare__", "__new__", "__init__")
_ENUMS_OWN = ("_value_", "_name_", "__objclass__", "_sort_order_")
_CACHED_FUNCTION = type(functools.cache(len))


class Call:
    """Is unpickled as the value of a call."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._reduced = function, arguments

    def __reduce__(self) -> Any:
        return self._reduced


def first(value: Any, *_: Any) -> Any:
    return value


def process_globals() -> tuple[Any, ...]:
    """Return the objects of which a process has one, and a program must get no copy."""
    return *global_generators(), os.environ


def _process_global(index: int) -> Any:
    return process_globals()[index]


def module(name: str | None, attributes: dict[str, Any]) -> ModuleType:
    made = ModuleType("") if name is None else sys.modules[name]
    vars(made).update(attributes)
    if name not in (None, "__main__") and made.__spec__ is None:
        made.__spec__ = ModuleSpec(made.__name__, None, origin=attributes.get("__file__"))
        made.__spec__.submodule_search_locations = attributes.get("__path__")
    return made


def bind(owner: Any, key: Any, value: Any, _: object) -> None:
    if isinstance(owner, dict):
        owner[key] = value
    elif isinstance(owner, list):
        owner[key : key + 1] = [value]
    elif isinstance(owner, type):
        setattr(owner, key, value)
    else:
        vars(owner)[key] = value


def made_by_import(owner: Any, key: Any, kind: str) -> Any:
    with suppress(LookupError):
        value = owner[key] if isinstance(owner, dict | list) else vars(owner)[key]
        if type(value).__name__ == kind:
            return value
    raise InputError(
        f"{key}, a {kind}, cannot be sent to other processes, and importing its module does not "
        "make it. Create it at the top of the module, or where it is used."
    )


def reduce_class(cls: type, is_shared: bool) -> Any:
    make, arguments, state, *_, fill = _dynamic_class_reduce(cls)
    if not is_shared:  # Without its tracking id, cloudpickle makes a new class every time.
        arguments = (*arguments[:-2], None, arguments[-1])
    hooks = [(base, "__init_subclass__") for base in cls.__mro__[1:]]
    hooks += [(meta, name) for meta in inspect.getmro(type(cls)) for name in _METACLASS_HOOKS]
    hooks = [
        (owner, name)
        for owner, name in hooks
        if name in vars(owner) and is_program_module(sys.modules.get(owner.__module__))
    ]
    members = {
        name: {key: each for key, each in vars(member).items() if key not in _ENUMS_OWN}
        for name, member in (cls.__members__.items() if issubclass(cls, Enum) else ())
    }
    return _new_class, (make, arguments, hooks), (fill, state, members), None, None, _fill_class


def _new_class(make: Any, arguments: tuple[Any, ...], hooks: list[tuple[type, str]]) -> Any:
    """Make a class without the user's hooks, since what they did is sent too."""
    held = [(owner, name, vars(owner)[name]) for owner, name in hooks if name in vars(owner)]
    for owner, name, _ in held:
        type.__delattr__(owner, name)
    try:
        return make(*arguments)
    finally:
        for owner, name, hook in held:
            type.__setattr__(owner, name, hook)


def _fill_class(cls: Any, contents: Any) -> None:
    fill, state, members = contents
    fill(cls, state)
    for name, attributes in members.items():
        vars(cls[name]).update(attributes)


def reduce_function(function: FunctionType, home: Call, needs: list[Any]) -> Any:
    """Unlike cloudpickle, keep the globals and the cells that functions share."""
    cells = function.__closure__ or ()
    contents = {}
    for index, cell in enumerate(cells):
        with suppress(ValueError):
            contents[index] = cell.cell_contents
    attributes = {name: getattr(function, name) for name in _FUNCTION_ATTRIBUTES}
    if inspect.isgeneratorfunction(function):  # It may be a sub-process.
        attributes |= source_attribute(function)
    state = attributes | vars(function), contents, needs
    return _new_function, (function.__code__, home, cells), state, None, None, _fill_function


def _new_cell() -> CellType:
    return CellType()


def _new_function(code: CodeType, home: ModuleType, cells: tuple[CellType, ...]) -> FunctionType:
    vars(home).setdefault("__builtins__", __builtins__)
    return FunctionType(code, vars(home), None, None, cells)


def _fill_function(function: FunctionType, state: Any) -> None:
    attributes, contents, _ = state
    for name, value in attributes.items():
        setattr(function, name, value)
    for index, cell in enumerate(function.__closure__ or ()):
        if index in contents:
            cell.cell_contents = contents[index]


def library_submodules(values: Iterable[Any], mentioned: Collection[str]) -> list[ModuleType]:
    """Return those such as `xml.dom`, which code reaches from a package that does not import it."""
    found = []
    for value in values:
        if isinstance(value, ModuleType) and not is_program_module(value):
            names = (f"{value.__name__}.{name}" for name in sorted(mentioned))
            inner = [sys.modules[name] for name in names if name in sys.modules]
            found += inner + library_submodules((m for m in inner if m is not value), mentioned)
    return found


def library_patches(packages: Collection[str]) -> list[tuple[Any, str, Any]]:
    """Find the user's functions and classes that have been put into libraries, as into SimPy."""
    found = []
    for name, library in list(sys.modules.items()):
        if name.partition(".")[0] in packages and isinstance(library, ModuleType):
            members = list(vars(library).values())
            classes = [
                each for each in members if isinstance(each, type) and each.__module__ == name
            ]
            for owner in (library, *filter(is_found_by_name, classes)):
                found += [(owner, k, v) for k, v in list(vars(owner).items()) if _is_users(v)]
    return found


def _is_users(value: object) -> bool:
    if type(value) is FunctionType:
        return is_program_module(sys.modules.get(value.__globals__.get("__name__", "")))
    return isinstance(value, type) and is_program_module(sys.modules.get(str(value.__module__)))


def reduce_special(value: Any) -> Any:
    """Reduce an object that its own way of pickling would get wrong, or else return None."""
    kind = type(value)
    if kind is CellType:
        return _new_cell, ()  # Its function fills it, so that one may refer to the other.
    if isinstance(value, LibraryGenerator) or value is os.environ:
        for index, each in enumerate(process_globals()):
            if value is each:
                return _process_global, (index,)
    if kind is functools.cached_property:
        return kind, (value.func,), {"attrname": value.attrname}
    if not callable(value) or isinstance(value, type | FunctionType):
        return None
    if is_program_module(sys.modules.get(getattr(value, "__module__", None) or "")):
        return _reduce_named(value)
    return None


def is_cached(value: object) -> bool:
    return type(value) is _CACHED_FUNCTION


def is_jitted(value: object) -> bool:
    return type(value).__name__ == "CPUDispatcher"


def is_jitclass(value: object) -> bool:
    return type(value).__name__ == "JitClassType"


def extends_numba(value: object) -> bool:
    """Say whether Numba knows a function by identity, which only its decorator can bring about."""
    templates = sys.modules.get("numba.core.typing.templates")
    if templates is None or type(value) is not FunctionType or not _is_users(value):
        return False
    return any(known is value for known, _ in templates.builtin_registry.globals)


def reduce_jitted(function: Any) -> tuple[Any, Call]:
    """Also return the call that compiles its declared signatures, once its globals have arrived."""
    states = function._reduce_states()
    # Under its own id, a worker would reuse what it had compiled for other values of the globals.
    new = states | {"uuid": str(uuid.uuid4()), "sigs": [], "can_compile": True}
    return (_new_jitted, (type(function), new)), Call(_compile, function, states["sigs"])


def _new_jitted(kind: Any, states: dict[str, Any]) -> Any:
    return kind._rebuild(**states)


def _compile(function: Any, signatures: list[Any]) -> None:
    if signatures and function._can_compile:
        for signature in signatures:
            function.compile(signature)
        function.disable_compile()


def _reduce_named(value: Any) -> Any:
    """Reduce a callable that pickles as a bare name, which the receiver's module does not have."""
    if is_cached(value):
        return _new_cached, (value.__wrapped__, value.cache_parameters()), vars(value)
    if isinstance(value, typing.NewType):
        return typing.NewType, (value.__name__, value.__supertype__)
    if hasattr(value, "__name__") and isinstance(value.__reduce_ex__(5), str):
        raise pickle.PicklingError(f"cannot pickle {value.__name__}")
    return None


def _new_cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def order_subclasses(base: type, subclasses: list[type]) -> None:
    """Put a class's subclasses in the order given. Python lists them as they were attached."""
    if type.__subclasses__(base) != subclasses:
        for cls in subclasses:
            type.__setattr__(cls, "__bases__", cls.__bases__)


def is_typing_name(value: Any) -> bool:
    return type(value) in (typing.TypeVar, typing.ParamSpec, typing.TypeVarTuple, typing.NewType)


def reduce_typing_name(value: Any) -> Any:
    arguments = [value.__name__, *getattr(value, "__constraints__", ())]
    arguments += [value.__supertype__] if type(value) is typing.NewType else []
    found = {key: getattr(value, f"__{key}__", None) for key in _TYPING_OPTIONS}
    options = {key: each for key, each in found.items() if each}
    kind: Callable[..., Any] = type(value)
    return functools.partial(kind, **options), tuple(arguments)
