"""The compiled meaning of the functions that cannot be written in Python.

Each takes the types of a call's arguments, and returns its result's type and a way to emit it.
"""

import json
from collections.abc import Callable
from enum import Enum
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from pdes.compiler import faults
from pdes.compiler.backend import numba_types as rep
from pdes.compiler.backend.diagnostics import reject, unsupported
from pdes.compiler.backend.numba_types import BYTE_POINTER, DOUBLE, WORD_TYPE, Ref, Static
from pdes.compiler.backend.typed_calls import Call, resolve
from pdes.compiler.lp_checks import undeclared
from pdes.model import keyed
from pdes.model.structs import hashing, memory
from pdes.model.structs.codec import key_hash
from pdes.model.structs.shapes import FLOAT, INT, Record, Value, is_worded, shape_of, struct_shape

PRIMITIVES: dict[Any, Callable[..., Call]] = {}


def implements(function: Any) -> Callable[[Callable[..., Call]], Callable[..., Call]]:
    return lambda typer: PRIMITIVES.setdefault(function, typer)


def assign(owner: Any, name: str, value: Any) -> None:
    """Stands for `owner.name = value`."""


def bind(function: Any, receiver: Any) -> None:
    """Stands for `super().function`."""


def refuse(cause: Any) -> None:
    """Stands for a statement that cannot be compiled."""


@implements(refuse)
def _refuse(cause: Static) -> Call:
    reject(cause.value)


def as_pointer(builder: Any, word: Any) -> Any:
    return builder.inttoptr(word, BYTE_POINTER)


def call_c(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def text_constant(builder: Any, text: str) -> Any:
    data = cgutils.make_bytearray(text.encode() + b"\0")
    return builder.bitcast(cgutils.global_constant(builder.module, "text", data), BYTE_POINTER)


def fault_field(builder: Any, name: str) -> Any:
    record = builder.module.globals.get(faults.SYMBOL)
    record = record or ir.GlobalVariable(builder.module, ir.IntType(8), faults.SYMBOL)
    return rep.moved(builder, record, getattr(faults.Fault, name).offset)


def _on_words(function: Any, result: Any, emit: Callable[..., Any]) -> None:
    """Implement a function of whole numbers."""

    def typer(*given: Any) -> Call:
        def emit_converted(context: Any, builder: Any, values: list[Any]) -> Any:
            pairs = zip(values, given, strict=True)
            return emit(builder, *(rep.convert(context, builder, *pair, INT) for pair in pairs))

        for item in given:
            rep.require(INT, item, f"an argument of {function.__name__}")
        return Call(result, emit_converted)

    PRIMITIVES[function] = typer


def _word_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, WORD_TYPE.as_pointer())


def _copy(builder: Any, target: Any, source: Any, size: Any) -> None:
    cgutils.raw_memmove(builder, as_pointer(builder, target), as_pointer(builder, source), size, 1)


def _high_product(builder: Any, left: Any, right: Any) -> Any:
    wide = ir.IntType(128)
    product = builder.mul(builder.zext(left, wide), builder.zext(right, wide))
    return builder.trunc(builder.lshr(product, wide(64)), WORD_TYPE)


def _prefetch(builder: Any, address: Any) -> None:
    for_reading, keep_close, data = (ir.IntType(32)(flag) for flag in (0, 3, 1))
    pointer = as_pointer(builder, address)
    call_c(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, for_reading, keep_close, data)


_PAIR = types.UniTuple(types.int64, 2)
_on_words(memory.load, types.int64, lambda b, address: b.load(_word_at(b, address)))
_on_words(memory.store, types.none, lambda b, address, word: b.store(word, _word_at(b, address)))
_on_words(
    memory.load_acquire, types.int64, lambda b, at: b.load_atomic(_word_at(b, at), "acquire", 8)
)
_on_words(
    memory.store_release,
    types.none,
    lambda b, at, word: b.store_atomic(word, _word_at(b, at), "release", 8),
)
_on_words(memory.copy, types.none, _copy)
_on_words(
    memory.zero, types.none, lambda b, at, size: cgutils.memset(b, as_pointer(b, at), size, 0)
)
_on_words(memory.prefetch, types.none, _prefetch)
_on_words(memory.cycles, types.int64, lambda b: call_c(b, "llvm.readcyclecounter", WORD_TYPE))
_on_words(memory.float_of, types.float64, lambda b, bits: b.bitcast(bits, DOUBLE))
_on_words(memory.wrap, types.int64, lambda b, word: word)
_on_words(memory.shift_right, types.int64, lambda b, word, places: b.lshr(word, places))
_on_words(memory.high_product, types.int64, _high_product)
_on_words(memory.bytes_at, _PAIR, lambda b, address, size: cgutils.pack_array(b, [address, size]))


@implements(memory.span)
def _span(data: Any) -> Call:
    return Call(_PAIR, lambda context, builder, values: values[0])


@implements(memory.bits_of)
def _bits_of(number: Any) -> Call:
    return Call(
        types.int64, lambda c, b, v: b.bitcast(rep.convert(c, b, v[0], number, FLOAT), WORD_TYPE)
    )


@implements(memory.address_of)
def _address_of(reference: Ref) -> Call:
    return Call(types.int64, lambda c, b, v: b.ptrtoint(b.extract_value(v[0], 0), WORD_TYPE))


@implements(memory.view)
def _view(cls: Static, address: Any, ctx: Ref | None = None) -> Call:
    def emit(context: Any, builder: Any, values: list[Any]) -> Any:
        reaches = BYTE_POINTER(None) if ctx is None else builder.extract_value(values[2], 0)
        return rep.make_ref(builder, as_pointer(builder, values[1]), reaches)

    return Call(rep.type_of(struct_shape(cls.value)), emit)


@implements(memory.size_of)
def _size_of(cls: Static) -> Call:
    return Call(types.int64, lambda c, b, v: WORD_TYPE(struct_shape(cls.value).size))


@implements(keyed.recast)
def _recast(reference: Ref, cls: Static) -> Call:
    return Call(
        rep.type_of(struct_shape(cls.value, reference.shape.arguments)), lambda c, b, v: v[0]
    )


@implements(hashing.text_hash)
def _text_hash(text: Any) -> Call:
    if not isinstance(text, types.StringLiteral):
        unsupported("a name that is not a constant string")
    return Call(types.int64, lambda c, b, v: WORD_TYPE(hashing.text_hash(text.literal_value)))


@implements(key_hash)
def _key_hash(key: Any) -> Call:
    fold = resolve(hashing.fold, (types.int64, types.int64))
    scramble = resolve(hashing.scramble, (types.int64,))

    def folded(context: Any, builder: Any, digest: Any, value: Any, given: Any) -> Any:
        if not isinstance(given, types.BaseTuple):
            word = rep.convert(context, builder, value, given, INT)
            return fold.emit(context, builder, [digest, word])
        for index, member in enumerate(given):
            digest = folded(context, builder, digest, builder.extract_value(value, index), member)
        return digest

    if rep.shape_for(key) in (None, FLOAT):
        reject(f"a map's key cannot be a {rep.name_of(key)}.")
    return Call(
        types.int64, lambda c, b, v: scramble.emit(c, b, [folded(c, b, WORD_TYPE(0), v[0], key)])
    )


def _item_address(builder: Any, pointer: Ref, reference: Any, index: Any) -> Any:
    field = builder.bitcast(builder.extract_value(reference, 0), BYTE_POINTER.as_pointer())
    stride = WORD_TYPE(pointer.shape.arguments[0].size)
    return rep.moved(builder, builder.load(field), builder.mul(index, stride))


@implements(memory.Pointer.__getitem__)
def _read_item(pointer: Ref, index: Any) -> Call:
    shape = pointer.shape.arguments[0]

    def emit(context: Any, builder: Any, values: list[Any]) -> Any:
        address = _item_address(builder, pointer, *values)
        return rep.read(context, builder, shape, address, builder.extract_value(values[0], 1))

    return Call(rep.type_of(shape), emit)


@implements(memory.Pointer.__setitem__)
def _write_item(pointer: Ref, index: Any, given: Any) -> Call:
    shape: Any = pointer.shape.arguments[0]
    rep.require(shape, given, "an item")
    return Call(
        types.none,
        lambda c, b, v: rep.write(c, b, shape, _item_address(b, pointer, *v[:2]), v[2], given),
    )


@implements(assign)
def _assign(owner: Any, literal: Any, given: Any) -> Call:
    name = literal.literal_value
    if isinstance(owner, types.BaseNamedTuple):
        reject(f"a record cannot be changed. Make a new one with record._replace({name}=...).")
    if not isinstance(owner, Ref):
        reject(f"{name} cannot be assigned here. An LP's state belongs in its fields.")
    if name not in owner.shape.fields:
        reject(undeclared(owner.shape, name))
    field: Any = owner.shape.fields[name]
    rep.require(field.shape, given, f"{owner}.{name}")

    def emit(context: Any, builder: Any, values: list[Any]) -> None:
        address = rep.moved(builder, builder.extract_value(values[0], 0), field.offset)
        rep.write(context, builder, field.shape, address, values[2], given)

    return Call(types.none, emit)


@implements(bind)
def _bind(function: Static, receiver: Any) -> Call:
    result = Static(function.value, receiver)
    return Call(result, lambda c, b, v: cgutils.make_anonymous_struct(b, [v[1]]))


def _c_arguments(context: Any, builder: Any, given: Any, values: list[Any]) -> list[Any]:
    flat = []
    for kind, value in zip(given, values, strict=True):
        if isinstance(kind, Ref):
            flat += cgutils.unpack_tuple(builder, value, 2)
        elif isinstance(kind, types.StringLiteral):
            flat.append(text_constant(builder, kind.literal_value))
        else:
            shape = FLOAT if isinstance(kind, types.Float) else INT
            flat.append(rep.convert(context, builder, value, kind, shape))
    return flat


@implements(memory.attempt)
def _attempt(function: Any, *given: Any) -> Call:
    def emit(context: Any, builder: Any, values: list[Any]) -> Any:
        arguments = _c_arguments(context, builder, given, values[1:])
        signature = ir.FunctionType(WORD_TYPE, [argument.type for argument in arguments])
        return builder.call(builder.inttoptr(values[0], signature.as_pointer()), arguments)

    return Call(types.int64, emit)


@implements(memory.call)
def _call(*given: Any) -> Call:
    def emit(context: Any, builder: Any, values: list[Any]) -> Any:
        result = _attempt(*given).emit(context, builder, values)
        with cgutils.if_unlikely(
            builder, builder.icmp_signed("==", result, WORD_TYPE(memory.FAILED))
        ):
            context.call_conv.return_exc(builder)
        return result

    return Call(types.int64, emit)


@implements(memory.external)
def _external(name: Any, *given: Any) -> Call:
    return Call(
        types.int64,
        lambda c, b, v: call_c(b, name.literal_value, WORD_TYPE, *_c_arguments(c, b, given, v[1:])),
    )


def note(builder: Any, field: str, text: str) -> None:
    """Put a text in the fault record, unless a function further in has done so."""
    call_c(
        builder,
        "pdes_note",
        ir.VoidType(),
        fault_field(builder, field),
        text_constant(builder, text),
    )


def raise_if(context: Any, builder: Any, condition: Any, title: str, text: str) -> None:
    with cgutils.if_unlikely(builder, condition):
        note(builder, "form", json.dumps({"class": title, "text": text, "values": []}))
        context.call_conv.return_exc(builder)


def make_value(cls: type, given: list[Any]) -> Call:
    """Call a record's class, with all of its members, or an enum's."""
    if hasattr(cls, "_any_members"):
        kind = types.BaseTuple.from_types(given, cls)
        return Call(
            kind, lambda context, builder, values: context.make_tuple(builder, kind, values)
        )
    shape = shape_of(cls)
    if not isinstance(shape, Value):
        unsupported(f"{cls.__name__}, which holds more than numbers, enums and records,")
    if isinstance(shape, Record):
        for (name, member), kind in zip(shape.members, given, strict=True):
            rep.require(member, kind, f"{shape}.{name}")
        members = types.Tuple(given)
        return Call(
            rep.type_of(shape),
            lambda c, b, v: rep.convert(c, b, c.make_tuple(b, members, v), members, shape),
        )
    assert issubclass(cls, Enum)
    if is_worded(cls):
        reject(
            f"compiled code has no strings. Name the member, as in {shape}.{next(iter(cls)).name}."
        )
    rep.require(INT, given[0], f"the argument of {shape}")

    def emit(context: Any, builder: Any, values: list[Any]) -> Any:
        number, valid = rep.convert(context, builder, values[0], given[0], INT), cgutils.false_bit
        for member in cls:
            valid = builder.or_(valid, builder.icmp_signed("==", number, WORD_TYPE(member.value)))
        with cgutils.if_unlikely(builder, builder.not_(valid)):
            context.call_conv.return_user_exc(builder, ValueError, (f"not a valid {shape}",))
        return number

    return Call(rep.type_of(shape), emit)
