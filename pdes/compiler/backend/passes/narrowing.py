"""Refuse the places where Numba would change a number, an order or a truth in silence."""

import operator
from typing import Any

from numba.core import ir, types

from pdes.compiler.backend.diagnostics import reject
from pdes.compiler.backend.numba_types import Ref, Static, has_truth, name_of
from pdes.compiler.backend.overloads import builtin_functions

_WIDENING = (types.Boolean, types.Integer, types.Float)
_WALKS = ("getiter", "exhaust_iter")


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


def _check_truth(expr: Any, typemap: dict[str, Any]) -> None:
    if expr.op == "binop" and expr.fn in (operator.is_, operator.is_not):
        if all(isinstance(_present(typemap[v.name]), Ref) for v in (expr.lhs, expr.rhs)):
            reject("`is` cannot tell parts apart. Compare their indexes.", expr.loc)
    elif expr.op == "unary" and expr.fn is operator.not_:
        kind = typemap[expr.value.name]
        if isinstance(kind, types.Optional):
            reject("this is sometimes None. Test it with `is None` first.", expr.loc)
    elif expr.op == "call" and getattr(typemap[expr.func.name], "typing_key", None) is filter:
        test, items = (typemap[variable.name] for variable in expr.args)
        if test == types.none and has_truth(items.iterator_type.yield_type):
            reject("filter would find every record true. Write [x for x in ... if x].", expr.loc)


def _present(kind: Any) -> Any:
    return kind.type if isinstance(kind, types.Optional) else kind


def _shows_order(expr: Any, typemap: dict[str, Any]) -> bool:
    """Say whether an expression walks a set. A modeller's own callee is checked by itself."""
    if not any(isinstance(typemap[v.name], types.Set) for v in expr.list_vars()):
        return False
    if expr.op != "call":
        return expr.attr == "pop" if expr.op == "getattr" else expr.op in _WALKS
    callee = typemap[expr.func.name]
    if isinstance(callee, Static):
        return builtin_functions.depends_on_order(callee.value, [name for name, _ in expr.kws])
    if isinstance(callee, types.BoundFunction):
        return not isinstance(callee.this, types.Set)
    return getattr(callee, "typing_key", None) not in (len, bool, set)


def refuse_narrowing(blocks: dict[int, Any], typemap: dict[str, Any], calltypes: Any) -> None:
    for block in blocks.values():
        for end in block.find_insts(ir.Return):
            if isinstance(_present(typemap[end.value.name]), types.IteratorType):
                # Its position would be left behind on the stack.
                reject("a function cannot return an iterator. Return list(...) of it.", end.loc)
        for store in block.find_insts((ir.SetItem, ir.StaticSetItem)):
            _check_list(typemap[store.target.name], typemap[store.value.name], store.loc)
        for statement in block.find_insts(ir.Assign):
            expr = statement.value
            if isinstance(expr, ir.Expr):
                _check_truth(expr, typemap)
                if _shows_order(expr, typemap):
                    reject("a compiled set is not in Python's order. Use sorted(...).", expr.loc)
            if isinstance(expr, ir.Expr) and (signature := calltypes.get(expr)):
                _check_expression(expr, typemap[statement.target.name], signature, typemap)
