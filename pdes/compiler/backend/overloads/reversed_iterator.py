"""`reversed` of a list or an array. As in Python, it sees changes made on the way."""

import operator
from typing import Any

from numba.core import cgutils, types
from numba.core.datamodel import models
from numba.core.extending import lower_builtin, register_model
from numba.core.imputils import RefType, impl_ret_borrowed, iternext_impl
from numba.core.typing.templates import AbstractTemplate, infer_global

from pdes.compiler.backend.typed_calls import translating


class Backwards(types.SimpleIteratorType):  # type: ignore[misc]
    def __init__(self, items: Any) -> None:
        self.items = items
        super().__init__(f"reversed({items})", items.iterator_type.yield_type)


@register_model(Backwards)
class _Model(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, fe_type: Backwards) -> None:
        left = types.EphemeralPointer(types.intp)
        super().__init__(manager, fe_type, [("items", fe_type.items), ("left", left)])


@infer_global(reversed)
class _Typing(AbstractTemplate):  # type: ignore[misc]
    def generic(self, given: Any, keywords: Any) -> Any:
        fits = translating() and len(given) == 1 and isinstance(given[0], types.List | types.Array)
        return Backwards(given[0])(*given) if fits else None


def _length(context: Any, builder: Any, kind: Any, items: Any) -> Any:
    return context.get_function(len, types.intp(kind))(builder, [items])


@lower_builtin(reversed, types.List)  # type: ignore[untyped-decorator]
@lower_builtin(reversed, types.Array)  # type: ignore[untyped-decorator]
def _start(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    size = _length(context, builder, signature.args[0], values[0])
    made = cgutils.make_anonymous_struct(
        builder, [values[0], cgutils.alloca_once_value(builder, size)]
    )
    return impl_ret_borrowed(context, builder, signature.return_type, made)


@lower_builtin("iternext", Backwards)  # type: ignore[untyped-decorator]
@iternext_impl(RefType.NEW)  # type: ignore[untyped-decorator]
def _next(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    kind = signature.args[0]
    items, slot = cgutils.unpack_tuple(builder, values[0], 2)
    left = builder.load(slot)
    position = builder.sub(left, left.type(1))
    more = builder.icmp_unsigned("<", position, _length(context, builder, kind.items, items))
    result.set_valid(more)
    builder.store(builder.select(more, position, left.type(0)), slot)
    with builder.if_then(more):
        read = context.get_function(operator.getitem, kind.yield_type(kind.items, types.intp))
        result.yield_(read(builder, [items, position]))
