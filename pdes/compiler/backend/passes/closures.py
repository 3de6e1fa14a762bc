"""Generator expressions and `key=` lambdas, as functions of their own.

Each is compiled where a built-in function uses it up at once. So it can be handed the variables
that it closes over by value, as one more argument, and a generator can fill a list. It does so
when Python would: after that function's other arguments, and in step with the key of min or max.
"""

import inspect
from types import CellType, FunctionType
from typing import Any

from numba.core import ir, ir_utils

from pdes.compiler.backend.diagnostics import reject
from pdes.compiler.backend.overloads import builtin_functions

CAPTURED = "_captured"
_KEY_PARAMETERS = ("_key", "_key_captured")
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


def _lifted(made: Any, home: Any, stop: Any, more: tuple[str, ...]) -> FunctionType:
    cells = tuple(CellType(None) for _ in made.code.co_freevars)
    function: Any = FunctionType(made.code, home.__globals__, closure=cells)
    names = [*inspect.signature(function).parameters, CAPTURED, *more]
    function.__signature__ = inspect.Signature(
        [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in names]
    )
    function._stop = stop
    return function  # type: ignore[no-any-return]


def _is_generator(value: Any) -> bool:
    makes = isinstance(value, ir.Expr) and value.op == "make_function"
    return makes and value.code.co_name == "<genexpr>"


class _Lifter:
    def __init__(self, func_ir: Any) -> None:
        self.func_ir = func_ir
        self.definitions = ir_utils.build_definitions(func_ir.blocks)
        self.places = {
            statement.target.name: (block, statement)
            for block in func_ir.blocks.values()
            for statement in block.find_insts(ir.Assign)
        }

    def source(self, variable: Any, kind: Any = ir.Expr, op: str | None = None) -> Any:
        """Return what a temporary holds, if it is of a kind."""
        found = self.definitions[variable.name]
        fits = variable.is_temp and len(found) == 1 and isinstance(found[0], kind)
        return found[0] if fits and (op is None or found[0].op == op) else None

    def move(self, variable: Any, writer: _Writer) -> None:
        block, statement = self.places[variable.name]
        block.body[:] = [other for other in block.body if other is not statement]
        writer.block.append(statement)

    def lift(self, variable: Any, writer: _Writer, stop: Any = None, more: Any = ()) -> Any:
        """Lift a closure, and return its variables as they are at the writer's place."""
        statement = self.places[variable.name][1]
        made = statement.value
        function = _lifted(made, self.func_ir.func_id.func, stop, more)
        statement.value = ir.Global("", function, statement.loc)
        if not made.closure:
            return writer.put(ir.Expr.build_tuple([], writer.loc))
        for item in self.source(made.closure).items:
            if self.source(item, ir.Var):
                self.move(item, writer)
        self.move(made.closure, writer)
        return made.closure

    def prepare(self, call: Any, function: Any, writer: _Writer) -> None:
        """Write what must come just before a call that may use up a generator or a lambda."""
        options = dict(call.kws)
        key = options.get("key")
        if key and (made := self.source(key, op="make_function")) and not made.defaults:
            options[CAPTURED] = self.lift(key, writer)
        inner = self.source(call.args[0], op="call")
        if inner and _is_generator(self.source(inner.func)):
            fits = len(call.args) == 1 and options.keys() <= {"key", "default", CAPTURED}
            paired = key and fits and function in (min, max)
            more = _KEY_PARAMETERS if paired else ()
            inner.args = [*inner.args, self.lift(inner.func, writer, _STOPS[function], more)]
            if paired:
                none = writer.put(ir.Const(None, writer.loc))
                inner.args += [options.pop("key"), options.pop(CAPTURED, none)]
                call.func = writer.constant(
                    builtin_functions.best_pair_or if options else builtin_functions.best_pair
                )
                options["largest"] = writer.put(ir.Const(function is max, writer.loc))
            self.move(call.args[0], writer)
        call.kws = list(options.items())


def lift_closures(func_ir: Any) -> None:
    """Replace the generators and key functions that a function makes by lifted ones."""
    lifter = _Lifter(func_ir)
    for block in func_ir.blocks.values():
        for statement in list(block.find_insts(ir.Assign)):
            call = statement.value
            is_call = isinstance(call, ir.Expr) and call.op == "call" and call.args
            named = is_call and lifter.source(call.func, ir.Global)
            if named and any(named.value is known for known in _STOPS):
                writer = _Writer(block.scope, statement.loc)
                lifter.prepare(call, named.value, writer)
                position = next(i for i, other in enumerate(block.body) if other is statement)
                block.body[position:position] = writer.block.body
    for made in (e for block in func_ir.blocks.values() for e in block.find_exprs()):
        if _is_generator(made):
            names = ", ".join(function.__name__ for function in _STOPS)
            reject(
                f"a generator expression is compiled only as the first argument of {names}. "
                "Write [a list comprehension] or a loop.",
                made.loc,
            )
    func_ir._definitions = ir_utils.build_definitions(func_ir.blocks)


def open_closure(func_ir: Any) -> None:
    """Make a lifted function read its free variables from its extra argument."""
    function, first = func_ir.func_id.func, func_ir.blocks[min(func_ir.blocks)]
    entry = _Writer(first.scope, first.loc)
    captured, *key = (
        entry.put(ir.Arg(func_ir.arg_names[index], index, first.loc))
        for index in range(func_ir.arg_names.index(CAPTURED), func_ir.arg_count)
    )
    values = [
        entry.put(ir.Expr.static_getitem(captured, index, None, first.loc))
        for index in range(len(function.__code__.co_freevars))
    ]
    for block in func_ir.blocks.values():
        for statement in block.find_insts(ir.Assign):
            if isinstance(statement.value, ir.FreeVar):
                statement.value = values[statement.value.index]
    if func_ir.is_generator:
        _gather(func_ir, entry.put(ir.Expr.build_list([], first.loc)), function._stop, key)
    first.body[:0] = entry.block.body
    func_ir._definitions = ir_utils.build_definitions(func_ir.blocks)


def _gather(func_ir: Any, items: Any, stop: Any, key: list[Any]) -> None:
    """Turn a generator into a function that returns a list of its items, up to the `stop`.

    Given a key function and its variables, it lists each item with its key.
    """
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
                if key:
                    item = writer.call(writer.constant(builtin_functions.with_key), item, *key)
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
