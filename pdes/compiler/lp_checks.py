"""Errors in an LP class that can be found before it runs, compiled or not."""

import dataclasses
import inspect
import linecache
from collections import deque
from enum import Enum
from functools import cached_property
from types import FunctionType, ModuleType
from typing import Any, get_args, get_origin

import numpy as np

from pdes.compiler.bytecode_scan import scan
from pdes.compiler.code_hash import CodeHash
from pdes.errors import ModelError, did_you_mean
from pdes.model.containers import Buffer, Queue, Table
from pdes.model.keyed import Map, PriorityQueue
from pdes.model.lp import LP, Event, ProcessDefinition, events_of, place_of
from pdes.model.processes.resources import Store
from pdes.model.structs.memory import WORD, Part, Struct
from pdes.model.structs.shapes import (
    Opaque,
    Scalar,
    Shape,
    StructShape,
    Value,
    contains,
    scalars,
    shape_of,
    struct_shape,
)
from pdes.model.timer import Timer
from pdes.ownership import is_installed_file, is_model_api

PLAIN_WAY_OUT = "or declare the class with compiled=False to run it as plain Python"
_RANDOM_MODULES = ("random", "numpy.random", "secrets")
_SUSPENDS = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
_STATE = (
    "int, float, bool, an enum of ints or of strings, a NamedTuple of those, Timer, Stream, Tally, "
    "Level, Counter, a Part, or an Array[T], Queue[T], PriorityQueue[T], Map[K, V] or Table[T]"
)
# What users of SimPy and of Python's `random` write, by the class on which they look for it.
_INSTEAD = {
    "Stream": {
        "expovariate": "exponential(1 / rate)",
        "gauss": "normal(mean, sd)",
        "normalvariate": "normal(mean, sd)",
        "randint": "integers(low, high), which leaves out high",
        "randrange": "integers(low, high)",
        "weibullvariate": "weibull(shape, scale), whose arguments come in the other order",
        "lognormvariate": (
            "lognormal(mean, sd), which takes the mean and sd of the values, not of their "
            "logarithms; or pdes.portable.exp(ctx.random.normal(mu, sigma))"
        ),
        "paretovariate": "pareto(shape, 1.0)",
        "gammavariate": "gamma(shape, scale)",
        "betavariate": "beta(a, b)",
        "choices": "categorical(weights), which draws an index",
    },
    "Context": {
        "process": "spawn(Class.process)",
        "event": "a pdes.Signal field",
        "any_of": "a | b",
        "all_of": "a & b",
    },
    "Resource": {"queue": "waiting", "users": "count"},
    "Signal": {"succeed": "fire()", "triggered": "the triggered of what wait() returned"},
    "Process": {"interrupt": "ctx.interrupt(process)", "is_alive": "ctx.alive(process)"},
    "Store": {"items": "the store itself, as in len(store)"},
    "LP": {"now": "ctx.now", "env": "ctx", "ctx": "the argument ctx", "id": "ctx.id"},
}
_FIELD_INSTEAD: dict[Any, str] = {
    list: "a pdes.Array[T] or pdes.Queue[T]",
    deque: "a pdes.Queue[T]",
    dict: "a pdes.Map[K, V]",
    set: "a pdes.Map[K, bool]",
    tuple: "a NamedTuple",
    str: "a StrEnum",
    np.ndarray: "a pdes.Array[T], or a pdes.Table[T] if it never changes",
}


def located(file: str, line: int, message: str) -> str:
    """Put a place, and its line of source if that can be found, around a message."""
    source = linecache.getline(file, line).strip()
    return f"{file}, line {line}: {message}" + (f"\n    {source}" if source else "")


def check_class(cls: type[LP], code_hash: CodeHash) -> None:
    _check_fields(struct_shape(cls), cls._compiled)
    _check_events(cls)
    home = cls.__module__.partition(".")[0]

    def is_own(function: FunctionType) -> bool:
        """An installed library may mention `random` in code that a plain handler never reaches."""
        elsewhere = is_installed_file(function.__code__.co_filename)
        return cls._compiled or not elsewhere or function.__module__.partition(".")[0] == home

    for function, reference, value in code_hash.uses:
        if _is_random(value) and is_own(function):
            _refuse_random(function, reference.line)
    for function in filter(is_own, code_hash.functions):
        for reference in scan(function.__code__).imports:
            if reference.name in _RANDOM_MODULES:
                _refuse_random(function, reference.line)


def _is_random(value: Any) -> bool:
    owner = getattr(value, "__self__", value)
    homes = [type(owner).__module__, getattr(value, "__module__", None)]
    homes += [value.__name__] if isinstance(value, ModuleType) else []
    return any(f"{home}.".startswith(f"{name}.") for home in homes for name in _RANDOM_MODULES)


def _refuse_random(function: FunctionType, line: int) -> None:
    message = (
        "a handler cannot use random or numpy.random, which escape the seed and rollback. Draw "
        "from ctx.random; give a SciPy call random_state=ctx.random.integers(0, 2**32)."
    )
    raise ModelError(located(function.__code__.co_filename, line, message))


def _field_error(owner: type, name: str, message: str) -> ModelError:
    for base in owner.__mro__:
        try:
            lines, first = inspect.getsourcelines(base)
        except (OSError, TypeError):
            continue
        for number, line in enumerate(lines, first):
            if line.strip().startswith((f"{name}:", f"{name} :", f"{name} =", f"def {name}(")):
                return ModelError(located(inspect.getfile(base), number, message))
    return ModelError(message)


def _check_fields(shape: StructShape, compiled: bool) -> None:
    cls = shape.cls
    for name, field in shape.fields.items():
        if name in LP.__annotations__ or name == "_processes":
            continue
        problem = _problem(field.shape, compiled)
        default = getattr(cls, name, None)
        if callable(default) and compiled:
            problem = "has the name of a method"
        if isinstance(default, dataclasses.Field):
            problem = "needs no dataclasses.field: each LP gets its own copy of a plain default"
        if problem:
            raise _field_error(cls, name, f"the field {cls.__name__}.{name} {problem}.")
    for base in cls.__mro__:
        for name, member in vars(base).items() if base not in (LP, Struct) else ():
            if isinstance(member, FunctionType):
                _check_assignments(shape, member)
            elif name not in shape.fields and not name.startswith(("__", "_resolved")):
                _check_not_state(base, name, member)


def _check_not_state(owner: type, name: str, member: Any) -> None:
    empty = isinstance(member, list | dict | set | deque) and not member
    if empty or isinstance(member, Struct | cached_property):
        message = (
            f"{owner.__name__}.{name} would hold state, but is not a field, so it would be neither "
            "an LP's own nor rolled back. Make it an annotated field."
        )
        raise _field_error(owner, name, message)


def _problem(shape: Shape, compiled: bool) -> str | None:
    if isinstance(shape, Opaque):
        origin = get_origin(shape.annotation) or shape.annotation
        is_part = isinstance(origin, type) and issubclass(origin, Part)
        if compiled or (is_part and origin not in (Queue, PriorityQueue, Map)):
            advice = f", {PLAIN_WAY_OUT}" if compiled and not is_part else ""
            nearest = _nearest(shape.annotation)
            return f"is {shape}, which compiled state cannot hold. Use {nearest}{advice}"
    elif isinstance(shape, Scalar) and shape.size != WORD:
        return "is a narrow number, which only a Table can hold. Use int or float"
    elif isinstance(shape, StructShape):
        return _container_problem(shape, compiled)
    return None


def _nearest(annotation: Any) -> str:
    """Say what compiled state has in the place of a type."""
    origin, inside = get_origin(annotation) or annotation, get_args(annotation)
    if type(None) in inside:
        if Timer in inside:
            return "a plain Timer, which is false until it is set and harmless to cancel"
        return "a value such as -1, or a bool field, to stand for None"
    if isinstance(origin, type):
        if issubclass(origin, Part) and inside:
            unfit = [item for item in inside if isinstance(shape_of(item), Opaque)]
            if unfit and dataclasses.is_dataclass(unfit[0]):
                return f"{_nearest(unfit[0])} for its items"
        if dataclasses.is_dataclass(origin):
            return (
                f"a NamedTuple of numbers and enums in the place of the dataclass {origin.__name__}"
            )
        if issubclass(origin, Enum):
            return "an enum whose values are all ints or all strings"
        if origin in _FIELD_INSTEAD:
            return _FIELD_INSTEAD[origin]
    return _STATE


def _container_problem(shape: StructShape, compiled: bool) -> str | None:
    if shape.is_a(Store) and not compiled:
        return None
    if not shape.is_a(Part):
        return f"is a {shape}. To refer to another LP, keep its id in an int"
    if not is_model_api(shape.cls.__module__):
        _check_fields(shape, compiled=True)
    for item in shape.arguments:
        if isinstance(item, StructShape):
            if not shape.is_a(Buffer) or shape.is_a(Queue):
                return f"holds {item}, and only an Array can hold parts. Use a NamedTuple"
            if contains(item, Table):
                return "has a Table inside an Array. Make the Table a field of the LP"
        holds_stores = isinstance(item, StructShape) and item.is_a(Store)
        if not shape.is_a(Table) and (problem := _problem(item, compiled or not holds_stores)):
            return f"has an item that {problem}"
    key = shape.arguments[0] if shape.is_a(Map) else None
    if isinstance(key, Value) and any(leaf.cls is float for _, leaf in scalars(key)):
        return "has floats in its keys. Use ints, enums or records of them"
    if key is not None and contains(key, Timer):
        return "has a Timer in its keys. Keep timers as values"
    return None


def _check_assignments(shape: StructShape, method: FunctionType) -> None:
    for reference in scan(method.__code__).assigned:
        name, field = reference.name, shape.fields.get(reference.name)
        if field is None and not isinstance(getattr(shape.cls, name, None), property):
            if is_model_api(method.__module__):
                continue
            message = undeclared(shape, name)
        elif field and isinstance(field.shape, StructShape):
            message = f"{name} is a {field.shape}, which is changed by its methods, not assigned."
        else:
            continue
        raise ModelError(located(method.__code__.co_filename, reference.line, message))


def instead_of(cls: type, name: str) -> str:
    """Return a sentence that says what pdes has for one of SimPy's names, if it has anything."""
    instead = _INSTEAD.get(cls.__name__, {}).get(name) if is_model_api(cls.__module__) else None
    return f" Use {instead}." if instead else ""


def undeclared(shape: StructShape, name: str) -> str:
    if hasattr(shape.cls, name):
        return f"{shape}.{name} is a method or a constant, not a field. A field is annotated."
    if instead := _INSTEAD.get("LP" if shape.is_a(LP) else shape.cls.__name__, {}).get(name):
        return f"{shape} has no field {name!r}. Use {instead}."
    names = [known for known in (*shape.fields, *dir(shape.cls)) if not known.startswith("_")]
    advice = f" Declare it in the class, as in `{name}: float`."
    own = not is_model_api(shape.cls.__module__)
    return f"{shape} has no field {name!r}.{did_you_mean(name, names)}{advice if own else ''}"


def _check_override(cls: type[LP], event: Event) -> None:
    for base in cls.__mro__:
        other = getattr(vars(base).get(event.name), "_event", event)
        if other.origin == event.origin and other.kind != event.kind:
            raise ModelError(
                f"{place_of(event.function)}: this overrides {other}, so it must take arguments of "
                "the same types."
            )


def _check_events(cls: type[LP]) -> None:
    if cls.__init__ is not object.__init__:
        raise ModelError(
            f"{cls.__name__} has an __init__, which is never called. Set fields through "
            "model.add(..., init={...}) or in start(self, ctx)."
        )
    for handler in (cls.start, cls.finish, *(event.function for event in events_of(cls))):
        code = handler.__code__
        is_process = isinstance(getattr(handler, "_event", None), ProcessDefinition)
        if code.co_flags & _SUSPENDS & ~(inspect.CO_GENERATOR * is_process):
            message = (
                f"{handler.__name__} cannot yield or be async: a handler runs to its end at one "
                "instant. To wait with yield, write a method marked @pdes.process, and start it "
                "with ctx.spawn. Or schedule another event with ctx.schedule."
            )
            raise ModelError(located(code.co_filename, code.co_firstlineno, message))
        if code.co_argcount < 2 and not code.co_flags & inspect.CO_VARARGS:
            message = f"{handler.__name__} must take (self, ctx)."
            raise ModelError(located(code.co_filename, code.co_firstlineno, message))
    for event in events_of(cls):
        where = place_of(event.function)
        _check_override(cls, event)
        if isinstance(event.when, str) and event.when not in (*struct_shape(cls).fields, *dir(cls)):
            raise ModelError(f"{where}: {undeclared(struct_shape(cls), event.when)}")
        if not (isinstance(event.when, str | property | None) or callable(event.when)):
            raise ModelError(f"{where}: `when` is a function of the LP, or the name of one.")
        if (event.when or event.every is not None) and event.parameters:
            raise ModelError(f"{where}: a conditional or periodic event takes no arguments.")
        if isinstance(event.every, str) and event.every not in struct_shape(cls).fields:
            raise ModelError(f"{where}: {undeclared(struct_shape(cls), event.every)}")
        if not isinstance(event.every, str | int | float | None) or isinstance(event.every, Enum):
            raise ModelError(f"{where}: `every` is a number or the name of a field.")
        for label, shape in zip(event.argument_labels, event.shapes, strict=True):
            if cls._compiled and isinstance(shape, Opaque):
                raise ModelError(
                    f"{where}: {label} is annotated {shape}, or not at all. Annotate it as int, "
                    f"float, bool, an enum or a NamedTuple of those, {PLAIN_WAY_OUT}."
                )
