"""The compiled forms of what a process's step calls, and the types that its waits give.

A frame has no declared layout. It is the words of its variables, whose types Numba has inferred.
"""

import inspect
import operator
from contextvars import ContextVar
from functools import cache
from typing import Any, get_args

from numba import typeof
from numba.core import cgutils, types
from numba.core.extending import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global

from pdes.compiler.backend import numba_types as rep
from pdes.compiler.backend.diagnostics import COMPILED_CAUSE, reject
from pdes.compiler.backend.numba_types import WORD_TYPE, Ref, Static
from pdes.compiler.backend.overloads.boxed_values import (
    CONTEXT,
    SCHEDULER,
    ask,
    box_words,
    contents_of,
    library_variable,
    load_value,
    members_of,
    running_scheduler,
    store_words,
    to_words,
    unless_zero,
    words_of,
)
from pdes.compiler.backend.overloads.primitives import as_pointer, implements, raise_if
from pdes.compiler.backend.typed_calls import Call, resolve, translating
from pdes.compiler.dispatch import begin_handler
from pdes.compiler.generators import steps, support
from pdes.compiler.generators.class_processes import has_value
from pdes.compiler.lp_checks import PLAIN_WAY_OUT
from pdes.errors import ModelError
from pdes.model.lp import ProcessDefinition, events_of
from pdes.model.processes import resources, scheduler, waits
from pdes.model.processes.scheduler import Scheduler
from pdes.model.structs.memory import WORD
from pdes.model.structs.shapes import INT, StructShape, Value, shape_of
from pdes.model.timer import Timer

BUILDING: ContextVar[StructShape] = ContextVar("the struct whose methods are being compiled")


@implements(begin_handler)
def _begin_handler(lp: Ref) -> Call:
    def emit(context: Any, builder: Any, values: list[Any]) -> None:
        for name, value in zip(
            ("pdes_lp", "pdes_context"), cgutils.unpack_tuple(builder, values[0], 2), strict=True
        ):
            builder.store(value, library_variable(builder, name))

    return Call(types.none, emit)


@implements(scheduler.running)
def _running() -> Call:
    if "_processes" not in BUILDING.get().fields:
        reject(f"{scheduler.NO_PROCESSES}.")
    return Call(SCHEDULER, lambda context, builder, values: running_scheduler(builder))


def _plain(kind: Any) -> Any:
    return kind if isinstance(kind, types.StringLiteral) else types.unliteral(kind)


@implements(scheduler.boxed)
def _boxed(kind: Any) -> Call:
    words_of(kind)
    return Call(types.int64, lambda c, b, v: box_words(c, b, to_words(c, b, kind, v[0])))


@implements(scheduler.unboxed)
def _unboxed(box: Any, like: Any) -> Call:
    return Call(_plain(like), lambda c, b, v: load_value(c, b, _plain(like), contents_of(b, v[0])))


@implements(support.save_frame)
def _save_frame(*given: Any) -> Call:
    # A variable that cannot be kept is refused by `restore`, which knows its name.
    def emit(context: Any, builder: Any, values: list[Any]) -> None:
        words = [
            w for pair in zip(given, values, strict=True) for w in to_words(context, builder, *pair)
        ]
        if any(map(_holds_a_timer, given)):
            flag = rep.moved(
                builder,
                builder.extract_value(running_scheduler(builder), 0),
                SCHEDULER.shape.fields["is_moving"].offset,
            )
            is_moving = builder.icmp_signed(
                "!=", builder.load(builder.bitcast(flag, WORD_TYPE.as_pointer())), WORD_TYPE(0)
            )
            raise_if(
                context,
                builder,
                is_moving,
                "TypeError",
                "a Timer belongs to its LP, so a process cannot take one along",
            )
        address = ask(Scheduler.push_frame, context, builder, WORD_TYPE(len(words)))
        store_words(builder, as_pointer(builder, address), words)

    return Call(types.none, emit)


def _holds_a_timer(kind: Any) -> bool:
    return getattr(kind, "instance_class", None) is Timer or any(
        map(_holds_a_timer, members_of(kind) or ())
    )


def _next_value(context: Any, builder: Any, kind: Any) -> Any:
    cursor = library_variable(builder, "pdes_frame")
    address = builder.load(cursor)
    builder.store(rep.moved(builder, address, WORD * words_of(kind)), cursor)
    return load_value(context, builder, kind, address)


@implements(support.resume_point)
def _resume_point() -> Call:
    def emit(context: Any, builder: Any, values: list[Any]) -> Any:
        address = ask(Scheduler.pop_frame, context, builder)
        builder.store(as_pointer(builder, address), library_variable(builder, "pdes_frame"))
        return unless_zero(builder, address, lambda: _next_value(context, builder, types.int64))

    return Call(types.int64, emit)


@implements(support.restore)
def _restore(like: Any, name: Any) -> Call:
    words_of(like, _literal(name))
    return Call(_plain(like), lambda c, b, v: _next_value(c, b, _plain(like)))


@implements(support.restore_argument)
def _restore_argument(definition: Static, position: Any) -> Call:
    kind = rep.type_of(definition.value.shapes[_literal(position)])
    return Call(kind, lambda c, b, v: _next_value(c, b, kind))


def _literal(kind: Any) -> Any:
    if not isinstance(kind, types.Literal):
        reject("this must be a constant.")
    return kind.literal_value


def _same(kind: Any) -> Call:
    return Call(kind, lambda context, builder, values: values[0])


implements(support.unchecked)(_same)
implements(waits.balanced)(_same)


@implements(waits.spawn)
def _spawn(about: Static, given: Any, keeps_value: Any) -> Call:
    definition: Any = about.value
    if not isinstance(definition, ProcessDefinition):
        reject(waits.not_a_process(definition))
    _running()
    try:
        defaults = definition.completed(tuple(given))[len(given) :]
    except TypeError as error:
        reject(f"{error}.")
    kinds = [*given, *map(typeof, defaults)]
    for shape, kind, label in zip(
        definition.shapes, kinds, definition.argument_labels, strict=True
    ):
        rep.require(shape, kind, label)

    def emit(context: Any, builder: Any, values: list[Any]) -> Any:
        items = cgutils.unpack_tuple(builder, values[1], len(given))
        items += [context.get_constant_generic(builder, typeof(item), item) for item in defaults]
        words = [WORD_TYPE(0)]
        for shape, item, kind in zip(definition.shapes, items, kinds, strict=True):
            assert isinstance(shape, Value)
            converted = rep.convert(context, builder, item, kind, shape)
            words += to_words(context, builder, rep.type_of(shape), converted)
        frame = box_words(context, builder, words) if items else WORD_TYPE(0)
        keeps = rep.convert(context, builder, values[2], keeps_value, INT)
        return ask(
            Scheduler.spawn, context, builder, WORD_TYPE(definition.resume.kind), frame, keeps
        )

    return Call(types.int64, emit)


@cache
def _handle_class(name: str) -> type:
    """Return a kind of `Process` that knows what its process returns."""
    return type("Process", (waits.Process,), {"_process_name": name, "_stands_for": waits.Process})


@implements(waits.handle_of)
def _handle_of(about: Static, lp: Any, process: Any) -> Call:
    cls = _handle_class(about.value.name) if has_value(about.value.function) else waits.Process
    kind = types.NamedUniTuple(types.int64, 2, cls)
    return Call(kind, lambda c, b, v: c.make_tuple(b, kind, v[1:]))


def _lowered(function: Any, is_process: bool) -> steps.Step:
    try:
        return steps.lowered(function, True, is_process)
    except ModelError as error:
        reject(str(error))


def stored_value(definition: ProcessDefinition) -> tuple[Any, Any]:
    """Return the type in which a process's value is kept, and that which a reader gets."""
    step = _lowered(definition.function, True)
    declared = get_args(definition.function.__annotations__.get("return"))
    if len(declared) == 3 and isinstance(shape := shape_of(declared[2]), Value):
        kept = types.Optional(rep.type_of(shape))  # So a process can wait for another like itself.
    else:
        kept = resolve(step.function, (Ref(BUILDING.get()), CONTEXT)).result
    return kept, _unless_none(kept, step)


def _unless_none(kind: Any, step: steps.Step) -> Any:
    return kind.type if isinstance(kind, types.Optional) and not step.may_return_none else kind


@implements(support.box_value)
def _box_value(about: Static, given: Any) -> Call:
    kept = stored_value(about.value)[0]
    if isinstance(kept, types.Optional) and (shape := rep.shape_for(kept)) and given != types.none:
        rep.require(shape, given, f"the value of {about.value}")
    return Call(
        types.int64,
        lambda c, b, v: box_words(c, b, to_words(c, b, kept, c.cast(b, v[1], given, kept))),
    )


@implements(waits.value_of)
def _value_of(handle: Any) -> Call:
    name = getattr(handle.instance_class, "_process_name", None)
    definitions = [
        each for each in events_of(BUILDING.get().cls) if isinstance(each, ProcessDefinition)
    ]
    valued = [
        each for each in definitions if name in (None, each.name) and has_value(each.function)
    ]
    kinds = set(map(stored_value, valued))
    if len(kinds) != 1:
        reject(
            "the processes of this class return values of several types, so keep what ctx.spawn "
            "returned in a variable of its own, not in a field or an argument."
            if kinds
            else "no process of this class returns a value. Write yield by itself."
        )
    kept, read = kinds.pop()

    def emit(context: Any, builder: Any, values: list[Any]) -> Any:
        box = ask(
            Scheduler.collect,
            context,
            builder,
            *cgutils.unpack_tuple(builder, values[0], 2),
            WORD_TYPE(1),
            WORD_TYPE(1),
        )
        raise_if(
            context,
            builder,
            builder.icmp_signed("==", box, WORD_TYPE(0)),
            "TypeError",
            "this process returns no value",
        )
        return context.cast(
            builder, load_value(context, builder, kept, contents_of(builder, box)), kept, read
        )

    return Call(read, emit)


def _generator_of(callee: Any) -> Any:
    if not (isinstance(callee, Static) and inspect.isgeneratorfunction(callee.value)):
        reject(f"{steps.not_a_generator(getattr(callee, 'value', callee))}.")
    return callee.value


@implements(steps.step_of)
def _step_of(callee: Any) -> Call:
    return _same(Static(_lowered(_generator_of(callee), False).function, callee.receiver))


@implements(support.returned)
def _returned(callee: Any, given: Any) -> Call:
    kind = _unless_none(given, _lowered(_generator_of(callee), False))
    return Call(kind, lambda c, b, v: c.cast(b, v[1], given, kind))


def _has(kind: Any, name: str) -> bool:
    return isinstance(kind, types.BaseNamedTuple) and hasattr(kind.instance_class, name)


@implements(waits.awaitable)
def _awaitable(kind: Any) -> Call:
    if not _has(kind, "_poll"):
        reject(f"{waits.not_awaitable(rep.name_of(kind))}.")
    return _same(kind)


@implements(waits.interrupt)
def _interrupt(process: Any, cause: Any) -> Call:
    rep.require(shape_of(waits.Process), process, "what ctx.interrupt is given")
    if not issubclass(getattr(rep.shape_for(cause), "cls", object), int):
        reject(f"{COMPILED_CAUSE}, not a {rep.name_of(cause)}. Keep anything more in a field.")

    def emit(context: Any, builder: Any, values: list[Any]) -> None:
        number = rep.convert(context, builder, values[1], cause, INT)
        handle = cgutils.unpack_tuple(builder, values[0], 2)
        ask(Scheduler.interrupt, context, builder, *handle, number, WORD_TYPE(0))

    return Call(types.none, emit)


@implements(support.as_request)
def _as_request(kind: Any) -> Call:
    if getattr(kind, "instance_class", None) is not waits.Request:
        reject(
            f"in a compiled process, with takes a Resource's request. Use try and finally, "
            f"{PLAIN_WAY_OUT}."
        )
    return _same(kind)


@implements(support.drop)
def _drop(kind: Any) -> Call:
    if not _has(kind, "_drop"):
        return _same(kind)
    if kind.instance_class._drop is waits.Wait._drop:
        reject(f"{waits.FORGOTTEN_YIELD}.")
    drop = resolve(kind.instance_class._drop, (kind,))
    return Call(kind, lambda c, b, v: (drop.emit(c, b, v), v[0])[1])


def _subscript(items: Any, position: int) -> Any:
    return items[position]


@implements(support.item_at)
def _item_at(items: Any, position: Any) -> Call:
    cls: Any = items.shape.cls if isinstance(items, Ref) else None
    return resolve(cls._item if cls else _subscript, (items, position))


@implements(resources.like_an_item)
def _like_an_item(store: Ref) -> Call:
    kind = rep.type_of(store.shape.arguments[0])
    return Call(kind, lambda context, builder, values: context.get_constant_null(kind))


@implements(resources.as_an_item)
def _as_an_item(store: Ref, given: Any) -> Call:
    shape: Any = store.shape.arguments[0]
    rep.require(shape, given, f"an item of a {store.shape}")
    return Call(rep.type_of(shape), lambda c, b, v: rep.convert(c, b, v[1], given, shape))


@implements(resources.as_filter)
def _as_filter(where: Any) -> Call:
    if getattr(where, "instance_class", None) is waits.Filter:
        return _same(where)
    if not isinstance(where, Static):
        reject("where takes a function, or a lambda that is written there, inside a process.")
    kind = types.NamedTuple([where, types.Tuple(())], waits.Filter)
    return Call(kind, lambda c, b, v: c.make_tuple(b, kind, [v[0], c.get_constant_null(kind[1])]))


def _register_joining(function: Any, name: str) -> None:
    @infer_global(function)
    class Typing(AbstractTemplate):  # type: ignore[misc]
        def generic(self, given: Any, keywords: Any) -> Any:
            if translating() and len(given) == 2 and _has(given[0], "_poll"):
                return resolve(getattr(given[0].instance_class, name), given).result(*given)
            return None

    @lower_builtin(function, types.BaseNamedTuple, types.BaseNamedTuple)  # type: ignore[untyped-decorator]
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        join = getattr(signature.args[0].instance_class, name)
        return resolve(join, signature.args).emit(context, builder, list(values))


_register_joining(operator.or_, "__or__")
_register_joining(operator.and_, "__and__")
