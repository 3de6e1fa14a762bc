"""Refuse the places where Numba would change a number in silence, and Python would not."""

import operator
from typing import Any

from numba.core import ir, types

from pdes.compiler.backend.rejection import reject
from pdes.compiler.backend.representation import name_of

_WIDENING = (types.Boolean, types.Integer, types.Float)


def _width(kind: Any) -> int | None:
    return next((rank for rank, cls in enumerate(_WIDENING) if isinstance(kind, cls)), None)


def _loses(holder: Any, given: Any) -> bool:
    """Say whether a value would be cut down on its way into a list's item."""
    if isinstance(given, types.Optional):
        return _loses(holder, given.type)
    if isinstance(holder, types.BaseTuple) and isinstance(given, types.BaseTuple):
        return any(_loses(*pair) for pair in zip(holder, given, strict=False))
    room, needed = _width(holder), _width(given)
    return room is not None and needed is not None and needed > room


def _check_list(holder: Any, given: Any, loc: Any) -> None:
    item = given.dtype if isinstance(given, types.List) else given
    if isinstance(holder, types.List) and _loses(holder.dtype, item):
        reject(
            f"this list holds {name_of(holder.dtype)}, so it cannot take {name_of(item)}. "
            "Start it with what it will hold: 0.0, not 0.",
            loc,
        )


def _check_expression(expr: Any, target: Any, signature: Any, typemap: dict[str, Any]) -> None:
    operands = expr.args if expr.op == "call" else []
    if expr.op in ("binop", "inplace_binop"):
        operands = [expr.lhs, expr.rhs]
    given = [typemap[variable.name] for variable in operands]
    for kind, taken in zip(given, signature.args, strict=False):
        if isinstance(kind, types.Float) and isinstance(taken, types.Integer):
            reject("this takes an int, not a float. Use int(...) or //.", expr.loc)
    if expr.op == "inplace_binop" and expr.fn is operator.iadd:
        _check_list(given[0], given[1], expr.loc)
    if isinstance(target, types.List):
        _check_list(signature.return_type, target, expr.loc)  # A later append has widened it.
    if expr.op == "unary" and expr.fn is operator.invert and target == types.boolean:
        reject("~ of a bool is -1 or -2 in Python, and both are true. Write not.", expr.loc)


def refuse_narrowing(blocks: dict[int, Any], typemap: dict[str, Any], calltypes: Any) -> None:
    for block in blocks.values():
        for store in block.find_insts((ir.SetItem, ir.StaticSetItem)):
            _check_list(typemap[store.target.name], typemap[store.value.name], store.loc)
        for statement in block.find_insts(ir.Assign):
            expr = statement.value
            if isinstance(expr, ir.Expr) and (signature := calltypes.get(expr)):
                _check_expression(expr, typemap[statement.target.name], signature, typemap)
