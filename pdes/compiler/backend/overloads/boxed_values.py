"""Compiled values as the words of a box or a frame, and the way to the running scheduler."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from pdes.compiler.backend import numba_types as rep
from pdes.compiler.backend.diagnostics import reject
from pdes.compiler.backend.numba_types import BYTE_POINTER, DOUBLE, WORD_TYPE, Ref, Static
from pdes.compiler.backend.overloads.primitives import as_pointer
from pdes.compiler.backend.typed_calls import resolve
from pdes.compiler.lp_checks import PLAIN_WAY_OUT
from pdes.model.context import Context
from pdes.model.lp import LP
from pdes.model.processes.scheduler import Scheduler
from pdes.model.structs.memory import WORD
from pdes.model.structs.shapes import struct_shape

SCHEDULER, CONTEXT = Ref(struct_shape(Scheduler)), Ref(struct_shape(Context))


def library_variable(builder: Any, name: str) -> Any:
    """Return a variable of the library. Native code runs with the GIL held, so one is enough."""
    found = builder.module.globals.get(name)
    if found is None:
        found = ir.GlobalVariable(builder.module, BYTE_POINTER, name)
        found.linkage, found.initializer = "linkonce_odr", BYTE_POINTER(None)
    return found


def running_lp(builder: Any, offset: int = 0) -> Any:
    lp, context = (
        builder.load(library_variable(builder, name)) for name in ("pdes_lp", "pdes_context")
    )
    return rep.make_ref(builder, rep.moved(builder, lp, offset), context)


def running_scheduler(builder: Any) -> Any:
    return running_lp(builder, struct_shape(LP).size)


def ask(method: Any, context: Any, builder: Any, *words: Any) -> Any:
    call = resolve(method, (SCHEDULER, *[types.int64] * len(words)))
    return call.emit(context, builder, [running_scheduler(builder), *words])


def members_of(kind: Any, variable: str = "a value") -> list[Any] | None:
    """Return the types of which a type's values are made, or None if they are one word."""
    if isinstance(kind, types.BaseTuple):
        return list(kind)
    if isinstance(kind, types.Optional):
        return [types.boolean, kind.type]
    if isinstance(kind, Static):
        return [] if kind.receiver is None else [kind.receiver]
    if kind in (types.none, CONTEXT) or (isinstance(kind, Ref) and kind.shape.is_a(LP)):
        return []
    if not isinstance(kind, Ref | types.Boolean | types.Integer | types.Float | types.EnumMember):
        name = "list" if isinstance(kind, types.List) else rep.name_of(kind)
        reject(
            f"{variable} holds a {name}, and is still needed after this yield. A compiled process "
            "keeps only numbers, enums, records, tuples, waits and parts of its LP. Use a field, "
            f"{PLAIN_WAY_OUT}."
        )
    return None


def words_of(kind: Any, variable: str = "a value") -> int:
    members = members_of(kind, variable)
    return 1 if members is None else sum(words_of(member, variable) for member in members)


def to_words(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    members = members_of(kind)
    if isinstance(kind, types.Optional):
        optional = context.make_helper(builder, kind, value)
        slots = cgutils.alloca_once(
            builder, WORD_TYPE, size=max(1, words_of(kind.type)), zfill=True
        )
        with builder.if_then(cgutils.as_bool_bit(builder, optional.valid)):
            store_words(builder, slots, to_words(context, builder, kind.type, optional.data))
        inside = [
            builder.load(builder.gep(slots, [WORD_TYPE(n)])) for n in range(words_of(kind.type))
        ]
        return [builder.zext(optional.valid, WORD_TYPE), *inside]
    if members is not None:
        parts = ((member, builder.extract_value(value, n)) for n, member in enumerate(members))
        return [word for part in parts for word in to_words(context, builder, *part)]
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


def unless_zero(builder: Any, word: Any, work: Any) -> Any:
    """A variable that has no value yet is zero, and stays so."""
    result = cgutils.alloca_once_value(builder, word)
    with builder.if_then(builder.icmp_signed("!=", word, WORD_TYPE(0))):
        builder.store(work(), result)
    return builder.load(result)


def _reference_to(context: Any, builder: Any, address: Any) -> Any:
    return unless_zero(builder, address, lambda: ask(Scheduler.locate, context, builder, address))


def _from_words(context: Any, builder: Any, kind: Any, words: list[Any]) -> Any:
    """Make a value of the first of some words, and remove them."""
    members = members_of(kind)
    if members is not None:
        parts = [_from_words(context, builder, member, words) for member in members]
        if isinstance(kind, types.Optional):
            optional = context.make_helper(builder, kind)
            optional.valid, optional.data = parts
            return optional._getvalue()
        if isinstance(kind, types.BaseTuple):
            return context.make_tuple(builder, kind, parts)
        if isinstance(kind, Ref):
            lp = running_lp(builder)
            return (
                lp
                if kind != CONTEXT
                else rep.make_ref(builder, *[builder.extract_value(lp, 1)] * 2)
            )
        return (
            cgutils.make_anonymous_struct(builder, parts)
            if parts
            else context.get_constant_null(kind)
        )
    word = words.pop(0)
    if isinstance(kind, Ref):
        address = unless_zero(builder, word, lambda: ask(Scheduler.resolve, context, builder, word))
        return rep.make_ref(
            builder, as_pointer(builder, address), builder.extract_value(running_lp(builder), 1)
        )
    if isinstance(kind, types.Float):
        return context.cast(builder, builder.bitcast(word, DOUBLE), types.float64, kind)
    return (
        word
        if isinstance(kind, types.EnumMember)
        else context.cast(builder, word, types.int64, kind)
    )


def store_words(builder: Any, address: Any, words: list[Any]) -> None:
    slots = builder.bitcast(address, WORD_TYPE.as_pointer())
    for position, word in enumerate(words):
        builder.store(word, builder.gep(slots, [WORD_TYPE(position)]))


def load_value(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    slots = builder.bitcast(address, WORD_TYPE.as_pointer())
    words = [builder.load(builder.gep(slots, [WORD_TYPE(n)])) for n in range(words_of(kind))]
    return _from_words(context, builder, kind, words)


def contents_of(builder: Any, box: Any) -> Any:
    boxes = rep.moved(
        builder,
        builder.extract_value(running_scheduler(builder), 0),
        SCHEDULER.shape.fields["boxes"].offset,
    )
    start = builder.load(builder.bitcast(boxes, BYTE_POINTER.as_pointer()))
    return rep.moved(builder, start, builder.mul(builder.add(box, WORD_TYPE(1)), WORD_TYPE(WORD)))


def box_words(context: Any, builder: Any, words: list[Any]) -> Any:
    box = ask(Scheduler.new_box, context, builder, WORD_TYPE(len(words)))
    store_words(builder, contents_of(builder, box), words)
    return box
