"""The compiled forms of what processes need: values as words, and the types that waits give.

A frame has no declared layout. It is the words of its variables, whose types Numba has inferred.
"""

import inspect
import operator
from contextvars import ContextVar
from functools import cache
from typing import Any, get_args

from llvmlite import ir
from numba import typeof
from numba.core import cgutils, types
from numba.core.extending import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global

from pdes.compiler.backend import numba_types as rep
from pdes.compiler.backend.diagnostics import reject
from pdes.compiler.backend.lowering import raise_if
from pdes.compiler.backend.numba_types import BYTE_POINTER, DOUBLE, WORD_TYPE, Ref, Static
from pdes.compiler.backend.overloads.primitives import as_pointer, implements
from pdes.compiler.backend.typed_calls import Call, resolve, translating
from pdes.compiler.dispatch import begin_handler
from pdes.compiler.generators import steps, support
from pdes.compiler.generators.class_processes import has_value
from pdes.compiler.lp_checks import PLAIN_WAY_OUT
from pdes.errors import ModelError
from pdes.model.context import Context
from pdes.model.lp import LP, ProcessDefinition, events_of
from pdes.model.processes import resources, scheduler, waits
from pdes.model.processes.scheduler import Scheduler
from pdes.model.structs.memory import WORD
from pdes.model.structs.shapes import INT, StructShape, Value, shape_of, struct_shape
from pdes.model.timer import Timer

BUILDING: ContextVar[StructShape] = ContextVar("the struct whose methods are being compiled")

_SCHEDULER, _CONTEXT = Ref(struct_shape(Scheduler)), Ref(struct_shape(Context))


def _global(builder: Any, name: str) -> Any:
    """Return a variable of the library. Native code runs with the GIL held, so one is enough."""
    found = builder.module.globals.get(name)
    if found is None:
        found = ir.GlobalVariable(builder.module, BYTE_POINTER, name)
        found.linkage, found.initializer = "linkonce_odr", BYTE_POINTER(None)
    return found


def _running_lp(builder: Any, offset: int = 0) -> Any:
    lp, context = (builder.load(_global(builder, name)) for name in ("pdes_lp", "pdes_context"))
    return rep.make_ref(builder, rep.moved(builder, lp, offset), context)


def _scheduler(builder: Any) -> Any:
    return _running_lp(builder, struct_shape(LP).size)


def _ask(method: Any, context: Any, builder: Any, *words: Any) -> Any:
    call = resolve(method, (_SCHEDULER, *[types.int64] * len(words)))
    return call.emit(context, builder, [_scheduler(builder), *words])


@implements(begin_handler)
def _begin_handler(lp: Ref) -> Call:
    def emit(context: Any, builder: Any, values: list[Any]) -> None:
        for name, value in zip(
            ("pdes_lp", "pdes_context"), cgutils.unpack_tuple(builder, values[0], 2), strict=True
        ):
            builder.store(value, _global(builder, name))

    return Call(types.none, emit)


@implements(scheduler.running)
def _running() -> Call:
    if "_processes" not in BUILDING.get().fields:
        reject(f"{scheduler.NO_PROCESSES}.")
    return Call(_SCHEDULER, lambda context, builder, values: _scheduler(builder))


def _members(kind: Any) -> list[Any] | None:
    """Return the types of which a type's values are made, or None if they are one word."""
    if isinstance(kind, types.BaseTuple):
        return list(kind)
    if isinstance(kind, types.Optional):
        return [types.boolean, kind.type]
    if isinstance(kind, Static):
        return [] if kind.receiver is None else [kind.receiver]
    if kind in (types.none, _CONTEXT) or (isinstance(kind, Ref) and kind.shape.is_a(LP)):
        return []
    if not isinstance(kind, Ref | types.Boolean | types.Integer | types.Float | types.EnumMember):
        name = "list" if isinstance(kind, types.List) else rep.name_of(kind)
        reject(
            f"a variable that holds a {name} is still needed after this yield. A compiled process "
            "keeps only numbers, enums, records, tuples, waits and parts of its LP. Use a field, "
            f"{PLAIN_WAY_OUT}."
        )
    return None


def _words_of(kind: Any) -> int:
    members = _members(kind)
    return 1 if members is None else sum(map(_words_of, members))


def _to_words(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    members = _members(kind)
    if isinstance(kind, types.Optional):
        optional = context.make_helper(builder, kind, value)
        slots = cgutils.alloca_once(
            builder, WORD_TYPE, size=max(1, _words_of(kind.type)), zfill=True
        )
        with builder.if_then(cgutils.as_bool_bit(builder, optional.valid)):
            _store(builder, slots, _to_words(context, builder, kind.type, optional.data))
        inside = [
            builder.load(builder.gep(slots, [WORD_TYPE(n)])) for n in range(_words_of(kind.type))
        ]
        return [builder.zext(optional.valid, WORD_TYPE), *inside]
    if members is not None:
        parts = ((member, builder.extract_value(value, n)) for n, member in enumerate(members))
        return [word for part in parts for word in _to_words(context, builder, *part)]
    if isinstance(kind, Ref):
        return [
            _reference_to(
                context, builder, builder.ptrtoint(builder.extract_value(value, 0), WORD_TYPE)
            )
        ]
    if isinstance(kind, types.Float):
        return [builder.bitcast(context.cast(builder, value, kind, types.float64), WORD_TYPE)]
    return [
        value
        if isinstance(kind, types.EnumMember)
        else context.cast(builder, value, kind, types.int64)
    ]


def _unless_zero(builder: Any, word: Any, work: Any) -> Any:
    """A variable that has no value yet is zero, and stays so."""
    result = cgutils.alloca_once_value(builder, word)
    with builder.if_then(builder.icmp_signed("!=", word, WORD_TYPE(0))):
        builder.store(work(), result)
    return builder.load(result)


def _reference_to(context: Any, builder: Any, address: Any) -> Any:
    return _unless_zero(builder, address, lambda: _ask(Scheduler.locate, context, builder, address))


def _from_words(context: Any, builder: Any, kind: Any, words: list[Any]) -> Any:
    """Make a value of the first of some words, and remove them."""
    members = _members(kind)
    if members is not None:
        parts = [_from_words(context, builder, member, words) for member in members]
        if isinstance(kind, types.Optional):
            optional = context.make_helper(builder, kind)
            optional.valid, optional.data = parts
            return optional._getvalue()
        if isinstance(kind, types.BaseTuple):
            return context.make_tuple(builder, kind, parts)
        if isinstance(kind, Ref):
            lp = _running_lp(builder)
            return (
                lp
                if kind != _CONTEXT
                else rep.make_ref(builder, *[builder.extract_value(lp, 1)] * 2)
            )
        return (
            cgutils.make_anonymous_struct(builder, parts)
            if parts
            else context.get_constant_null(kind)
        )
    word = words.pop(0)
    if isinstance(kind, Ref):
        address = _unless_zero(
            builder, word, lambda: _ask(Scheduler.resolve, context, builder, word)
        )
        return rep.make_ref(
            builder, as_pointer(builder, address), builder.extract_value(_running_lp(builder), 1)
        )
    if isinstance(kind, types.Float):
        return context.cast(builder, builder.bitcast(word, DOUBLE), types.float64, kind)
    return (
        word
        if isinstance(kind, types.EnumMember)
        else context.cast(builder, word, types.int64, kind)
    )


def _store(builder: Any, address: Any, words: list[Any]) -> None:
    slots = builder.bitcast(address, WORD_TYPE.as_pointer())
    for position, word in enumerate(words):
        builder.store(word, builder.gep(slots, [WORD_TYPE(position)]))


def _load(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    slots = builder.bitcast(address, WORD_TYPE.as_pointer())
    words = [builder.load(builder.gep(slots, [WORD_TYPE(n)])) for n in range(_words_of(kind))]
    return _from_words(context, builder, kind, words)


def _contents(builder: Any, box: Any) -> Any:
    boxes = rep.moved(
        builder,
        builder.extract_value(_scheduler(builder), 0),
        _SCHEDULER.shape.fields["boxes"].offset,
    )
    start = builder.load(builder.bitcast(boxes, BYTE_POINTER.as_pointer()))
    return rep.moved(builder, start, builder.mul(builder.add(box, WORD_TYPE(1)), WORD_TYPE(WORD)))


def _box(context: Any, builder: Any, words: list[Any]) -> Any:
    box = _ask(Scheduler.new_box, context, builder, WORD_TYPE(len(words)))
    _store(builder, _contents(builder, box), words)
    return box


def _plain(kind: Any) -> Any:
    return kind if isinstance(kind, types.StringLiteral) else types.unliteral(kind)


@implements(scheduler.boxed)
def _boxed(kind: Any) -> Call:
    _words_of(kind)
    return Call(types.int64, lambda c, b, v: _box(c, b, _to_words(c, b, kind, v[0])))


@implements(scheduler.unboxed)
def _unboxed(box: Any, like: Any) -> Call:
    return Call(_plain(like), lambda c, b, v: _load(c, b, _plain(like), _contents(b, v[0])))


@implements(support.save_frame)
def _save_frame(*given: Any) -> Call:
    count = sum(map(_words_of, given))

    def emit(context: Any, builder: Any, values: list[Any]) -> None:
        words = [
            w
            for pair in zip(given, values, strict=True)
            for w in _to_words(context, builder, *pair)
        ]
        if any(map(_holds_a_timer, given)):
            flag = rep.moved(
                builder,
                builder.extract_value(_scheduler(builder), 0),
                _SCHEDULER.shape.fields["is_moving"].offset,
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
        address = _ask(Scheduler.push_frame, context, builder, WORD_TYPE(count))
        _store(builder, as_pointer(builder, address), words)

    return Call(types.none, emit)


def _holds_a_timer(kind: Any) -> bool:
    return getattr(kind, "instance_class", None) is Timer or any(
        map(_holds_a_timer, _members(kind) or ())
    )


def _next_value(context: Any, builder: Any, kind: Any) -> Any:
    cursor = _global(builder, "pdes_frame")
    address = builder.load(cursor)
    builder.store(rep.moved(builder, address, WORD * _words_of(kind)), cursor)
    return _load(context, builder, kind, address)


@implements(support.resume_point)
def _resume_point() -> Call:
    def emit(context: Any, builder: Any, values: list[Any]) -> Any:
        address = _ask(Scheduler.pop_frame, context, builder)
        builder.store(as_pointer(builder, address), _global(builder, "pdes_frame"))
        return _unless_zero(builder, address, lambda: _next_value(context, builder, types.int64))

    return Call(types.int64, emit)


@implements(support.restore)
def _restore(like: Any) -> Call:
    _words_of(like)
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


@implements(waits.spawn)
def _spawn(about: Static, given: Any, keeps_value: Any) -> Call:
    definition = about.value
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
            converted = rep.convert(context, builder, item, kind, shape)
            words += _to_words(context, builder, rep.type_of(shape), converted)
        frame = _box(context, builder, words) if items else WORD_TYPE(0)
        keeps = rep.convert(context, builder, values[2], keeps_value, INT)
        return _ask(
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
        kept = resolve(step.function, (Ref(BUILDING.get()), _CONTEXT)).result
    return kept, _unless_none(kept, step)


def _unless_none(kind: Any, step: steps.Step) -> Any:
    return kind.type if isinstance(kind, types.Optional) and not step.may_return_none else kind


@implements(support.box_value)
def _box_value(about: Static, given: Any) -> Call:
    kept = stored_value(about.value)[0]
    if isinstance(kept, types.Optional) and (shape := rep.shape_for(kept)) and given != types.none:
        rep.require(shape, given, f"the value of {about.value}")
    return Call(
        types.int64, lambda c, b, v: _box(c, b, _to_words(c, b, kept, c.cast(b, v[1], given, kept)))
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
        box = _ask(
            Scheduler.collect,
            context,
            builder,
            *cgutils.unpack_tuple(builder, values[0], 2),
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
            builder, _load(context, builder, kept, _contents(builder, box)), kept, read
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


@implements(support.as_request)
def _as_request(kind: Any) -> Call:
    if getattr(kind, "instance_class", None) is not waits.Request:
        reject(
            f"in a compiled process, with takes a Resource's request. Use try and finally, {PLAIN_WAY_OUT}."
        )
    return _same(kind)


@implements(support.drop)
def _drop(kind: Any) -> Call:
    if not _has(kind, "_drop"):
        return Call(types.none, lambda context, builder, values: None)
    if kind.instance_class._drop is waits.Timeout._drop:
        reject(f"{waits.FORGOTTEN_YIELD}.")
    return resolve(kind.instance_class._drop, (kind,))


def _subscript(items: Any, position: int) -> Any:
    return items[position]


@implements(support.item_at)
def _item_at(items: Any, position: Any) -> Call:
    return resolve(
        items.shape.cls._item if isinstance(items, Ref) else _subscript, (items, position)
    )  # type: ignore[attr-defined]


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
