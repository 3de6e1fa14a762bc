"""Lowering expressions: each `yield` becomes statements, and what came before it is kept."""

import ast
import copy
from functools import cached_property
from typing import Any

from pdes.compiler.generators.builder import Builder
from pdes.compiler.generators.idioms import MAY_MAKE_A_WAIT
from pdes.compiler.generators.syntax import YIELDS, expression, has_yield, in_body, method_call
from pdes.model.structs.hashing import text_hash

_IN_ORDER = (
    ast.BinOp, ast.UnaryOp, ast.Attribute, ast.Subscript, ast.Slice, ast.Tuple, ast.List, ast.Set,
    ast.Starred, ast.keyword, ast.JoinedStr, ast.FormattedValue, ast.Call, ast.Dict, ast.Compare,
)  # fmt: skip
_WRAPPERS = (ast.Starred, ast.keyword, ast.JoinedStr, ast.FormattedValue, ast.Slice)
MAX_WAITS_AT_ONCE = 10**7


def sites_of(tree: ast.FunctionDef, qualified_name: str) -> dict[int, Any]:
    """Number each `yield`, by nothing that a comment or a move to another file would change."""
    found = (node for node in in_body(tree) if isinstance(node, YIELDS))
    return {
        text_hash(f"{qualified_name} {n}") % (2**31 - 1) + 1: node for n, node in enumerate(found)
    }


def _operands(node: Any) -> list[tuple[Any, Any]]:
    """Return where each part of an expression is held, in the order of evaluation."""
    if isinstance(node, ast.Dict):
        places = [(side, n) for n in range(len(node.keys)) for side in (node.keys, node.values)]
        return [(side, n) for side, n in places if side[n] is not None]
    found: list[tuple[Any, Any]] = []
    for name, value in ast.iter_fields(node):
        if isinstance(value, list):
            found += [
                (value, n)
                for n, each in enumerate(value)
                if isinstance(each, ast.expr | ast.keyword)
            ]
        elif isinstance(value, ast.expr):
            is_method = name == "func" and isinstance(value, ast.Attribute)
            found.append((vars(value), "value") if is_method else (vars(node), name))
    return found


class Waiting(Builder):
    @cached_property
    def _sites(self) -> dict[tuple[int, int], int]:
        sites = sites_of(self.tree, self.function.__code__.co_qualname)
        return {(node.lineno, node.col_offset): site for site, node in sites.items()}

    def _site(self, node: Any) -> int:
        return self._sites[node.lineno, node.col_offset]

    def value(self, node: ast.expr) -> ast.expr:
        """Write the waits within an expression, and return it without them."""
        if not has_yield(node):
            return node
        if isinstance(node, YIELDS):
            result = self.temporary()
            self.wait(node, result)
            return expression(result, node)
        if isinstance(node, ast.NamedExpr):
            self.write(f"{node.target.id} = VALUE", VALUE=self.value(node.value))
            return expression(node.target.id, node)
        if isinstance(node, ast.BoolOp | ast.IfExp):
            return self._conditional(node)
        if not isinstance(node, _IN_ORDER) or (isinstance(node, ast.Compare) and node.ops[1:]):
            self.refuse(node, "a yield cannot stand here. Give its value to a variable first.")
        node = copy.deepcopy(node)
        places = _operands(node)
        last = max(n for n, (holder, key) in enumerate(places) if has_yield(holder[key]))
        for position, (holder, key) in enumerate(places[: last + 1]):
            holder[key] = self.value(holder[key]) if position == last else self._kept(holder[key])
        return node

    def _kept(self, node: Any) -> Any:
        node = self.value(node)
        if not isinstance(node, _WRAPPERS):
            return self.keep(node)
        node = copy.deepcopy(node)
        for holder, key in _operands(node):
            holder[key] = self._kept(holder[key])
        return node

    def _conditional(self, node: ast.BoolOp | ast.IfExp) -> ast.expr:
        result, done = self.temporary(), self.new_block()
        if isinstance(node, ast.IfExp):
            otherwise = self.new_block()
            self.branch(self.value(node.test), otherwise)
            self.write(f"{result} = VALUE", VALUE=self.value(node.body))
            self.jump(done)
            self.block = otherwise
            self.write(f"{result} = VALUE", VALUE=self.value(node.orelse))
        else:
            goes_on = result if isinstance(node.op, ast.And) else f"not {result}"
            for operand in node.values:
                self.write(f"{result} = VALUE", VALUE=self.value(operand))
                if operand is not node.values[-1]:
                    self.branch(expression(goes_on, node), done)
        self.begin(done)
        return expression(result, node)

    def wait(self, node: ast.Yield | ast.YieldFrom, result: str | None) -> None:
        if node.value is None:
            self.refuse(node, "a process yields what it waits for, such as ctx.timeout(0).")
        awaited, outer = self.value(node.value), self.at
        self.at, (owner, method) = node, method_call(awaited)
        if isinstance(node, ast.YieldFrom):
            self._sub_process(awaited, result)
        elif self.is_context(owner) and method in ("timeout", "move"):
            call: Any = copy.copy(awaited)
            call.func = expression(f"_{method}_", node)
            call.args = [expression(f"{self._site(node)}", node), *call.args]
            if (
                method == "timeout"
                and len(call.args) == 2
                and not call.keywords
                and not isinstance(call.args[1], ast.Starred)
            ):
                call.func, call.args = expression("_scheduler_.timeout", node), call.args[::-1]
            self.write("CALL", CALL=call)
            self.suspend()
            self._if_interrupted("pass")
            self.write(f"{result} = None" if result else "pass")
        else:
            self._wait_for(node, awaited, result)
        self.at = outer

    def _if_interrupted(self, tidy: str) -> None:
        unharmed = self.new_block()
        test = "_scheduler_.is_interrupted" if self.compiled else "_scheduler_.entered < 0"
        self.branch(expression(test, self.at), unharmed)
        self.write(tidy)
        self.throw(self.temporary(expression("_take_interrupt_()", self.at)))
        self.block = unharmed

    def _wait_for(self, node: ast.Yield, awaited: ast.expr, result: str | None) -> None:
        if result and isinstance(awaited, ast.BinOp):
            self.refuse(
                node,
                "a wait with | or & gives no value. Name its parts first, and afterwards read "
                "their triggered and value.",
            )
        is_kept = not _is_anonymous(awaited)
        if isinstance(awaited, ast.Name) and awaited.id in self.variables:
            name = awaited.id
            self.write(f"_awaitable_({name})")
        else:
            name = self.temporary(expression("_awaitable_(VALUE)", node, VALUE=awaited))
        waits, at_once, over = self.new_block(), self.new_block(), self.new_block()
        self.branch(expression(f"not {name}._poll(True)", node), at_once)
        self.begin(waits)
        self.write(f"{name}._watch()\n_scheduler_.suspend({self._site(node)})")
        self.suspend()
        self._if_interrupted(f"{name}._conclude(False, {is_kept})")
        self.branch(expression(f"{name}._poll(False)", node), waits)
        self.jump(over)
        self.block = at_once
        self.write(f"_turns_ += 1\nif _turns_ > {MAX_WAITS_AT_ONCE}: _endless_()")
        self.begin(over)
        if result:
            self.write(f"{result} = {name}._result()")
        self.write(f"{name}._conclude(True, {is_kept})")

    def _sub_process(self, call: ast.expr, result: str | None) -> None:
        """Call another generator's step, and again with the same arguments on each resume."""
        if not isinstance(call, ast.Call):
            self.refuse(call, "yield from takes a call, as in yield from self.helper(ctx).")
        call = copy.deepcopy(call)
        owner, _ = method_call(call)
        if not (isinstance(owner, ast.Name) and self.is_fixed(owner) and self.compiled):
            call.func = self.keep(call.func)
        call.args = list(map(self._kept, call.args))
        call.keywords = list(map(self._kept, call.keywords))
        callee, returned = call.func, self.temporary()
        call.func = expression("_step_of_(CALLEE)", self.at, CALLEE=callee)
        if self.compiled:
            waits = "_scheduler_.is_suspended"
        else:
            frame, waits = self.temporary(expression("[]", self.at)), f"{returned} is _WAITING_"
            call.keywords.append(ast.keyword("_frame_", expression(frame, self.at)))
        again, done = self.new_block(), self.new_block()
        self.begin(again)
        self.write(f"{returned} = CALL", CALL=call)
        self.branch(expression(waits, self.at), done)
        self.suspend()
        self.jump(again)
        self.block = done
        if self.compiled:
            self._if_interrupted("pass")
        if result:
            value = f"_returned_(CALLEE, {returned})" if self.compiled else returned
            self.write(f"{result} = {value}", CALLEE=callee)


def _is_anonymous(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp):
        return _is_anonymous(node.left) and _is_anonymous(node.right)
    return method_call(node)[1] in (*MAY_MAKE_A_WAIT, "spawn")
