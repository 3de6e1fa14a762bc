"""Generator expressions and `key=` lambdas, as functions of their own.

Each is compiled where a built-in function uses it up at once. So it can be handed the variables
that it closes over by value, as one more argument, and a generator can fill a list.
"""

import inspect
from collections.abc import Iterator
from types import CellType, FunctionType
from typing import Any

from numba.core import ir, ir_utils

from pdes.compiler.backend.rejection import reject

CAPTURED = "_captured"
_KEYED = (min, max, sorted)


def _always(item: Any) -> bool:
    return True


def _is_true(item: Any) -> bool:
    return bool(item)


def _is_false(item: Any) -> bool:
    return not item


def _never(item: Any) -> bool:
    return False


# The item after which each function asks for no more. The rest must not be worked out.
_STOPS: dict[Any, Any] = {any: _is_true, all: _is_false, next: _always}
_STOPS |= dict.fromkeys((sum, list, set, *_KEYED), _never)


class _Writer:
    """Writes a new block, statement by statement."""

    def __init__(self, scope: Any, loc: Any) -> None:
        self.block, self.loc = ir.Block(scope, loc), loc

    def put(self, value: Any) -> Any:
        variable = self.block.scope.make_temp(self.loc)
        self.block.append(ir.Assign(value, variable, self.loc))
        return variable

    def constant(self, value: Any) -> Any:
        return self.put(ir.Global("constant", value, self.loc))

    def call(self, function: Any, *arguments: Any) -> Any:
        return self.put(ir.Expr.call(function, list(arguments), (), self.loc))


def is_lifted(function: Any) -> bool:
    return hasattr(function, "_stop")


def _lifted(made: Any, home: Any, stop: Any) -> FunctionType:
    cells = tuple(CellType(None) for _ in made.code.co_freevars)
    function: Any = FunctionType(made.code, home.__globals__, closure=cells)
    names = [*inspect.signature(function).parameters, CAPTURED]
    function.__signature__ = inspect.Signature(
        [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in names]
    )
    function._stop = stop
    return function  # type: ignore[no-any-return]


def _uses(func_ir: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Yield each closure that is used up at once: its variable, the call it goes to, its stop."""
    definitions = ir_utils.build_definitions(func_ir.blocks)

    def source(variable: Any, kind: type = ir.Expr, op: str | None = None) -> Any:
        found = definitions[variable.name]
        fits = variable.is_temp and len(found) == 1 and isinstance(found[0], kind)
        return found[0] if fits and (op is None or found[0].op == op) else None

    for call in (call for block in func_ir.blocks.values() for call in block.find_exprs("call")):
        named = source(call.func, ir.Global)
        if not (named and call.args and any(named.value is known for known in _STOPS)):
            continue
        inner = source(call.args[0], op="call")
        if inner and _is_generator(source(inner.func)):
            yield inner.func, inner, _STOPS[named.value]
        key = dict(call.kws).get("key")
        if key and (made := source(key, op="make_function")) and not made.defaults:
            yield key, call, None


def _is_generator(value: Any) -> bool:
    makes = isinstance(value, ir.Expr) and value.op == "make_function"
    return makes and value.code.co_name == "<genexpr>"


def lift_closures(func_ir: Any) -> None:
    """Replace the generators and key functions that a function makes by lifted ones."""
    uses = {variable.name: (call, stop) for variable, call, stop in _uses(func_ir)}
    for block in func_ir.blocks.values():
        for statement in list(block.find_insts(ir.Assign)):
            made, loc = statement.value, statement.loc
            if statement.target.name in uses:
                call, stop = uses[statement.target.name]
                statement.value = ir.Global("", _lifted(made, func_ir.func_id.func, stop), loc)
                captured = block.scope.make_temp(loc)
                variables = made.closure or ir.Expr.build_tuple([], loc)
                block.insert_after(ir.Assign(variables, captured, loc), statement)
                if call.kws:
                    call.kws = [*call.kws, (CAPTURED, captured)]
                else:
                    call.args = [*call.args, captured]
            elif _is_generator(made):
                names = ", ".join(function.__name__ for function in _STOPS)
                reject(
                    f"a generator expression is compiled only as the first argument of {names}. "
                    "Write [a list comprehension] or a loop.",
                    loc,
                )
    func_ir._definitions = ir_utils.build_definitions(func_ir.blocks)


def open_closure(func_ir: Any) -> None:
    """Make a lifted function read its free variables from its last argument."""
    function, first = func_ir.func_id.func, func_ir.blocks[min(func_ir.blocks)]
    entry = _Writer(first.scope, first.loc)
    captured = entry.put(ir.Arg(CAPTURED, func_ir.arg_count - 1, first.loc))
    values = [
        entry.put(ir.Expr.static_getitem(captured, index, None, first.loc))
        for index in range(len(function.__code__.co_freevars))
    ]
    for block in func_ir.blocks.values():
        for statement in block.find_insts(ir.Assign):
            if isinstance(statement.value, ir.FreeVar):
                statement.value = values[statement.value.index]
    if func_ir.is_generator:
        _gather(func_ir, entry.put(ir.Expr.build_list([], first.loc)), function._stop)
    first.body[:0] = entry.block.body
    func_ir._definitions = ir_utils.build_definitions(func_ir.blocks)


def _gather(func_ir: Any, items: Any, stop: Any) -> None:
    """Turn a generator into a function that returns a list of its items, up to the `stop`."""
    func_ir.is_generator = func_ir.func_id.is_generator = False
    blocks = func_ir.blocks
    done, onward = max(blocks) + 1, max(blocks) + 2
    for block in list(blocks.values()):
        if isinstance(block.terminator, ir.Return):
            block.body[-1] = ir.Jump(done, block.terminator.loc)
        for position, statement in enumerate(block.body):
            if isinstance(getattr(statement, "value", None), ir.Yield):
                item, loc = statement.value.value, statement.loc
                writer = _Writer(block.scope, loc)
                writer.call(writer.put(ir.Expr.getattr(items, "append", loc)), item)
                stops = writer.call(writer.constant(stop), item)
                statement.value = ir.Const(None, loc)
                blocks[onward] = ir.Block(block.scope, loc)
                blocks[onward].body = block.body[position:]
                block.body[position:] = [*writer.block.body, ir.Branch(stops, done, onward, loc)]
                onward += 1
                break
    ending = _Writer(items.scope, items.loc)
    ending.block.append(ir.Return(ending.put(ir.Expr.cast(items, items.loc)), items.loc))
    blocks[done] = ending.block
