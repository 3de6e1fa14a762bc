"""Enums of strings. Compiled code holds a member's position, and its words only as constants."""

import operator
from enum import Enum
from typing import Any

from numba.core import types
from numba.core.extending import lower_builtin, typeof_impl
from numba.core.imputils import lower_constant
from numba.core.typing.templates import AbstractTemplate, infer_global

from pdes.compiler.backend.diagnostics import reject
from pdes.compiler.backend.numba_types import WORD_TYPE, Worded
from pdes.compiler.backend.typed_calls import translating
from pdes.model.structs.shapes import is_worded, number_of

_AS_NUMBA_HAS_IT = typeof_impl.dispatch(Enum), typeof_impl.dispatch(str)


def _type_of_member(member: Enum, context: Any) -> Any:
    if translating() and is_worded(type(member)):
        return Worded(type(member), types.int64)
    return _AS_NUMBA_HAS_IT[isinstance(member, str)](member, context)


def _type_of_text(text: Any, context: Any) -> Any:
    is_member = isinstance(text, Enum)
    return _type_of_member(text, context) if is_member else _AS_NUMBA_HAS_IT[True](text, context)


typeof_impl.register(Enum, _type_of_member)
typeof_impl.register(str, _type_of_text)


@lower_constant(Worded)  # type: ignore[untyped-decorator]
def _position(context: Any, builder: Any, kind: Worded, member: Enum) -> Any:
    return WORD_TYPE(number_of(member))


def _is_text(kind: Any) -> bool:
    return isinstance(kind, types.StringLiteral | types.UnicodeType)


def _register_comparison(function: Any, relation: str) -> None:
    @infer_global(function)
    class Typing(AbstractTemplate):  # type: ignore[misc]
        prefer_literal = True

        def generic(self, given: Any, keywords: Any) -> Any:
            if not any(isinstance(kind, Worded) for kind in given) or not any(map(_is_text, given)):
                return None
            return types.boolean(*given)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (kind, member), (text, _) = sorted(
            zip(signature.args, values, strict=True), key=lambda pair: _is_text(pair[0])
        )
        if not isinstance(text, types.StringLiteral):
            reject("compiled code has no strings. Compare a member with another member.")
        equal = [number_of(each) for each in kind.instance_class if each == text.literal_value]
        return builder.icmp_signed(relation, member, WORD_TYPE(equal[0] if equal else -1))

    for text in (types.StringLiteral, types.UnicodeType):
        lower_builtin(function, Worded, text)(lower)
        lower_builtin(function, text, Worded)(lower)


_register_comparison(operator.eq, "==")
_register_comparison(operator.ne, "!=")
