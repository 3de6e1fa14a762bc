"""The compiled forms of what leaves a handler: arguments, exceptions, log lines and records."""

import json
from typing import Any

from numba import typeof
from numba.core import cgutils, types

from pdes.compiler import faults
from pdes.compiler.backend import numba_types as rep
from pdes.compiler.backend.diagnostics import reject, unsupported
from pdes.compiler.backend.numba_types import WORD_TYPE, Ref, Static
from pdes.compiler.backend.overloads.primitives import (
    as_pointer,
    fault_field,
    implements,
    note,
    text_constant,
)
from pdes.compiler.backend.typed_calls import Call, Emitter, resolve
from pdes.model.context import Context
from pdes.model.structs import memory, own_arguments, payloads
from pdes.model.structs.codec import zero_of
from pdes.model.structs.shapes import Record


def fail(title: str, template: str, *values: Any) -> None:
    """Notes the exception that is about to be raised."""


def _write_all(context: Any, builder: Any, address: Any, items: Any) -> None:
    for shape, value, given in items:
        rep.write(context, builder, shape, address, value, given)
        address = rep.moved(builder, address, shape.size)


@implements(payloads.pack_arguments)
def _pack_arguments(about: Static, given: Any) -> Call:
    return Call(given, lambda context, builder, values: values[1])  # Types are checked below.


@implements(own_arguments.pack_own_arguments)
def _pack_own_arguments(ctx: Ref, about: Static, given: Any) -> Call:
    return Call(given, lambda context, builder, values: values[2])


@implements(own_arguments.forget_own_arguments)
def _forget_own_arguments(*given: Any) -> Call:
    return Call(types.none, lambda context, builder, values: None)


@implements(payloads.write_arguments)
def _write_arguments(ctx: Ref, payload: Any, about: Static, given: Any) -> Call:
    event = about.value
    try:
        defaults = event.completed(tuple(given))[len(given) :]
    except TypeError as error:
        reject(f"{error}.")
    if event.codec is None:
        reject(f"compiled code can send only numbers, enums and records. Annotate {event} so.")
    kinds = [*given, *map(typeof, defaults)]
    for shape, kind, label in zip(event.shapes, kinds, event.argument_labels, strict=True):
        rep.require(shape, kind, label)

    def emit(context: Any, builder: Any, values: list[Any]) -> None:
        items = cgutils.unpack_tuple(builder, values[3], len(given))
        items += [context.get_constant_generic(builder, typeof(item), item) for item in defaults]
        address = as_pointer(builder, values[1])
        _write_all(context, builder, address, zip(event.shapes, items, kinds, strict=True))

    return Call(types.none, emit)


@implements(payloads.read_arguments)
def _read_arguments(payload: Any, about: Static) -> Call:
    shapes = about.value.shapes
    result = types.BaseTuple.from_types([rep.type_of(shape) for shape in shapes])

    def emit(context: Any, builder: Any, values: list[Any]) -> Any:
        address, items = as_pointer(builder, values[0]), []
        for shape in shapes:
            items.append(rep.read(context, builder, shape, address, None))
            address = rep.moved(builder, address, shape.size)
        return context.make_tuple(builder, result, items)

    return Call(result, emit)


class _Message:
    """A template's form, and the values that go with it as words."""

    def __init__(self, template: str, given: Any, **more: str) -> None:
        self.given = list(given)
        self.shapes = [rep.shape_for(kind) for kind in given]
        described = []
        for kind, shape in zip(given, self.shapes, strict=True):
            if isinstance(kind, types.StringLiteral):
                described.append({"constant": kind.literal_value})
            elif shape is None:
                reject(
                    f"a message holds numbers, enums and records, not a {rep.name_of(kind)}. "
                    "Give numbers one by one, and choose between texts with an if statement."
                )
            else:
                described.append(payloads.describe(shape))
        self.form = json.dumps({"text": template, "values": described, **more})
        self.words = sum(shape.size for shape in self.shapes if shape) // memory.WORD

    def write(self, context: Any, builder: Any, address: Any, values: list[Any]) -> None:
        items = zip(self.shapes, values, self.given, strict=True)
        _write_all(context, builder, address, (item for item in items if item[0]))


@implements(fail)
def _fail(title: Any, template: Any, *given: Any) -> Call:
    message = _Message(template.literal_value, given, **{"class": title.literal_value})
    if message.words > faults.MAX_VALUES:
        unsupported(f"a message of more than {faults.MAX_VALUES} numbers")

    def emit(context: Any, builder: Any, values: list[Any]) -> None:
        note(builder, "form", message.form)
        message.write(context, builder, fault_field(builder, "values"), values[2:])

    return Call(types.none, emit)


def _reserve_row(ctx: Ref, form: str, words: int) -> Emitter:
    reserve = resolve(Context._emit, (ctx, types.int64, types.int64))

    def emit(context: Any, builder: Any, values: list[Any]) -> Any:
        address = builder.ptrtoint(text_constant(builder, form), WORD_TYPE)
        return as_pointer(
            builder, reserve.emit(context, builder, [values[0], address, WORD_TYPE(words)])
        )

    return emit


@implements(payloads.write_log)
def _write_log(ctx: Ref, text: Any, given: Any) -> Call:
    if not isinstance(text, types.StringLiteral):
        reject("in compiled code, ctx.log takes an f-string, or constant text and its values.")
    template = text.literal_value
    if len(given) == 0:
        template = template.replace("{", "{{").replace("}", "}}")
    try:
        payloads.fill(template, [_example(kind) for kind in given])
    except (ValueError, LookupError, TypeError) as error:
        reject(f"the text of this log line does not fit its values ({error}).")
    message = _Message(template, given, kind="text")
    reserve = _reserve_row(ctx, message.form, message.words)
    return Call(
        types.none,
        lambda c, b, v: message.write(
            c, b, reserve(c, b, v), cgutils.unpack_tuple(b, v[2], len(given))
        ),
    )


def _example(kind: Any) -> Any:
    shape = rep.shape_for(kind)
    return zero_of(shape) if shape else ""


@implements(payloads.write_record)
def _write_record(ctx: Ref, row: Any) -> Call:
    shape = rep.shape_for(row)
    if not isinstance(shape, Record):
        reject(f"ctx.record takes a NamedTuple of numbers and enums, not {rep.name_of(row)}.")
    try:
        form = payloads.record_form(shape)
    except TypeError as error:
        reject(f"{error}.")
    reserve = _reserve_row(ctx, form, shape.size // memory.WORD)
    return Call(types.none, lambda c, b, v: rep.write(c, b, shape, reserve(c, b, v), v[1], row))
