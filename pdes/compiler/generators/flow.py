"""Lowering statements. One with no wait in it, and no jump out of it, is left as it is."""

import ast
import copy
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

from pdes.compiler.generators.builder import Catch, Cleanup, Handling, Loop
from pdes.compiler.generators.loops import Loops
from pdes.compiler.generators.syntax import (
    FUNCTIONS,
    YIELDS,
    expression,
    filled,
    has_yield,
    in_scope,
    method_call,
)
from pdes.compiler.lp_checks import PLAIN_WAY_OUT
from pdes.model.processes.waits import Interrupt


def _jumps_out(node: ast.AST) -> bool:
    if isinstance(node, ast.Break | ast.Continue):
        return True
    if isinstance(node, ast.For | ast.While):
        return any(map(_jumps_out, node.orelse))
    return not isinstance(node, FUNCTIONS) and any(map(_jumps_out, ast.iter_child_nodes(node)))


def _mentions_in(tree: ast.AST) -> Counter[str]:
    return Counter(node.id for node in ast.walk(tree) if isinstance(node, ast.Name))


class Flow(Loops):
    def statements(self, nodes: Sequence[ast.stmt]) -> None:
        for node in nodes:
            self.at = node
            if not self._needs_lowering(node):
                self.block.statements.append(copy.deepcopy(node))
                if isinstance(node, ast.Return | ast.Raise):
                    self.end()
            elif lower := getattr(self, f"_lower_{type(node).__name__.lower()}", None):
                lower(node)
            else:
                self.refuse(node, "a process cannot wait inside this statement. Wait before it.")

    def _needs_lowering(self, statement: ast.stmt) -> bool:
        has_cleanup = any(isinstance(each, Cleanup) for each in self.enclosures)
        return _jumps_out(statement) or any(
            isinstance(node, YIELDS)
            or (isinstance(node, ast.Return) and has_cleanup)
            or (isinstance(node, ast.Raise) and self._raised_again(node) is not None)
            or (isinstance(node, ast.Try | ast.With) and self.compiled)
            for node in in_scope(statement)
        )

    def _raised_again(self, node: ast.Raise) -> str | None:
        name = node.exc.id if isinstance(node.exc, ast.Name) and self.compiled else ""
        handled = (each for each in self.enclosures[::-1] if isinstance(each, Handling))
        return next((h.error for h in handled if node.exc is None or h.name == name), None)

    def _lower_raise(self, node: ast.Raise) -> None:
        if (error := self._raised_again(node)) is None:
            self.refuse(node, "a process cannot wait inside raise. Wait before it.")
        self.throw(error)

    def _lower_expr(self, node: ast.Expr) -> None:
        if isinstance(node.value, YIELDS):
            self.wait(node.value, None)
        else:
            self.write("VALUE", VALUE=self.value(node.value))

    def _lower_assign(self, node: ast.Assign | ast.AnnAssign) -> None:
        targets: list[Any] = node.targets if isinstance(node, ast.Assign) else [node.target]
        if node.value is None or any(map(has_yield, targets)):
            self.refuse(node, "a yield cannot stand here. Give its value to a variable first.")
        value = self.value(node.value)
        self.block.statements.append(
            ast.copy_location(ast.Assign(copy.deepcopy(targets), value), node)
        )

    _lower_annassign = _lower_assign

    def _lower_augassign(self, node: ast.AugAssign) -> None:
        """Python reads the target before the wait, and writes it afterwards."""
        target: Any = copy.deepcopy(node.target)
        if has_yield(target):
            self.refuse(node, "a yield cannot stand here. Give its value to a variable first.")
        if isinstance(target, ast.Name):
            total = target.id
        else:
            target.value = self.keep(target.value)
            if isinstance(target, ast.Subscript):
                target.slice = self._kept(target.slice)
            total = self.temporary(expression(ast.unparse(target), node))
        change = ast.AugAssign(ast.Name(total, ast.Store()), node.op, self.value(node.value))
        self.block.statements.append(ast.copy_location(change, node))
        if not isinstance(target, ast.Name):
            self.write(f"TARGET = {total}", TARGET=target)

    def _lower_return(self, node: ast.Return) -> None:
        value = self.keep(self.value(node.value)) if node.value else None
        self.clean_up(0)
        self.write("return VALUE" if value else "return", VALUE=value)
        self.end()

    def _leave_loop(self, target: Callable[[Loop], Any]) -> None:
        depth, loop = [pair for pair in enumerate(self.enclosures) if isinstance(pair[1], Loop)][-1]
        self.clean_up(depth)
        self.jump(target(loop))  # type: ignore[arg-type]

    def _lower_break(self, node: ast.Break) -> None:
        self._leave_loop(lambda loop: loop.done)

    def _lower_continue(self, node: ast.Continue) -> None:
        self._leave_loop(lambda loop: loop.again)

    def _lower_if(self, node: ast.If) -> None:
        self._choose([(self.value(node.test), node.body)], node.orelse)

    def _choose(self, cases: list[tuple[ast.expr, list[ast.stmt]]], rest: list[ast.stmt]) -> None:
        done = self.new_block()
        for test, body in cases:
            self.branch(test, otherwise := self.new_block())
            self.statements(body)
            self.jump(done)
            self.block = otherwise
        self.statements(rest)
        self.begin(done)

    def _lower_match(self, node: ast.Match) -> None:
        if any(has_yield(case.guard) for case in node.cases):
            self.refuse(node, "a process cannot wait inside a case's condition. Wait before it.")
        subject, choice = self.value(node.subject), self.temporary(expression("-1", node))
        cases = [
            ast.match_case(case.pattern, case.guard, filled(f"{choice} = {number}", case.pattern))
            for number, case in enumerate(node.cases)
        ]
        self.block.statements.append(ast.copy_location(ast.Match(subject, cases), node))
        self._choose(
            [(expression(f"{choice} == {n}", node), c.body) for n, c in enumerate(node.cases)], []
        )

    def _loop(
        self,
        node: ast.While | ast.For,
        test: Callable[[], ast.expr],
        begin_turn: str = "pass",
        **parts: Any,
    ) -> None:
        loop, exhausted = Loop(self.new_block(), self.new_block()), self.new_block()
        self.begin(loop.again)
        goes_on = test()
        if not (isinstance(goes_on, ast.Constant) and goes_on.value):
            self.branch(goes_on, exhausted)
        self.write(begin_turn, **parts)
        with self.within(loop):
            self.statements(node.body)
        self.jump(loop.again)
        self.block = exhausted
        self.statements(node.orelse)
        self.begin(loop.done)

    def _lower_while(self, node: ast.While) -> None:
        self._loop(node, lambda: self.value(node.test))

    def _lower_for(self, node: ast.For) -> None:
        items = self.value(node.iter)
        if self.compiled:
            turn = self.temporary(expression("0", node))
            walk = self.walk(items, turn)
            test, begin_turn = walk.has_more, f"TARGET = {walk.item}\n{turn} += 1"
            self._loop(node, partial(expression, test, node), begin_turn, TARGET=node.target)
            return
        cursor, item = (
            self.temporary(expression("_iter_(ITEMS)", node, ITEMS=items)),
            self.temporary(),
        )

        def has_more() -> ast.expr:
            self.write(f"{item} = _next_({cursor}, _WAITING_)")
            return expression(f"{item} is not _WAITING_", node)

        self._loop(node, has_more, f"TARGET = {item}", TARGET=node.target)

    def _guarded(
        self, body: Callable[[], None], on_error: Callable[[str], None], *more: Cleanup
    ) -> None:
        """Write a body, and apart from it what an exception in it leads to."""
        catch = Catch(self.new_block(), self.temporary())
        with self.within(*more, catch):
            body()
        unharmed, self.block = self.block, catch.block
        if not self.compiled:
            self.write(f"{catch.error} = _caught_")
        on_error(catch.error)
        self.block = unharmed

    def _lower_try(self, node: ast.Try) -> None:
        if not node.finalbody:
            self._try_except(node)
            return

        def on_error(error: str) -> None:
            with self.within(Handling(error, None)):
                self.statements(node.finalbody)
            self.throw(error)

        cleanup = Cleanup(partial(self.statements, node.finalbody))
        self._guarded(partial(self._try_except, node), on_error, cleanup)
        cleanup.write()

    def _try_except(self, node: ast.Try) -> None:
        if not node.handlers:
            self.statements(node.body)
            return
        done = self.new_block()

        def on_error(error: str) -> None:
            for handler in node.handlers:
                self.at, otherwise = handler, self.new_block()
                if self.compiled and not (
                    handler.type and self.constant(handler.type) is Interrupt
                ):
                    self.refuse(
                        handler,
                        f"a compiled process can catch only pdes.Interrupt. Test for the error "
                        f"first, {PLAIN_WAY_OUT}.",
                    )
                if handler.type and not self.compiled:
                    self.branch(
                        expression(f"_isinstance_({error}, KINDS)", handler, KINDS=handler.type),
                        otherwise,
                    )
                self.write(f"{handler.name} = {error}" if handler.name else "pass")
                with self.within(Handling(error, handler.name)):
                    self.statements(handler.body)
                self.jump(done)
                self.block = otherwise
            self.throw(error)

        self._guarded(partial(self.statements, node.body), on_error)
        self.statements(node.orelse)
        self.begin(done)

    def _lower_with(self, node: ast.With) -> None:
        item, rest = node.items[0], node.items[1:]
        body = [ast.copy_location(ast.With(rest, node.body), node)] if rest else node.body
        target = item.optional_vars
        name = target.id if isinstance(target, ast.Name) else ""
        made, is_request = (
            self.value(item.context_expr),
            method_call(item.context_expr)[1] == "request",
        )
        is_kept = not is_request or (target is not None and self._outlives(name, node))
        if self.compiled:
            made = expression("_as_request_(VALUE)", node, VALUE=made)
        if self.compiled and self.bindings[name] == 1 and name not in self.parameters:
            self.write(f"{(manager := name)} = VALUE", VALUE=made)
        else:
            manager = self.temporary(made)
            entered = manager if self.compiled else f"{manager}.__enter__()"
            self.write(f"TARGET = {entered}" if target else entered, TARGET=target)
        done = self.new_block()

        def leave() -> None:
            self.at = node
            self.write(f"_leave_({manager}, {is_kept})")

        def on_error(error: str) -> None:
            if self.compiled:
                leave()
            else:
                self.branch(expression(f"not _leave_({manager}, {is_kept}, {error})", node), done)
            self.throw(error)

        self._guarded(partial(self.statements, body), on_error, Cleanup(leave))
        leave()
        self.begin(done)

    @cached_property
    def _mentions(self) -> Counter[str]:
        return _mentions_in(self.tree)

    def _outlives(self, name: str, block: ast.With) -> bool:
        """Say whether anything could ask about a `with` statement's request after its end."""
        stored = (node.value for node in in_scope(block) if isinstance(node, ast.Assign))
        is_stored = any(isinstance(value, ast.Name) and value.id == name for value in stored)
        return not name or is_stored or _mentions_in(block)[name] < self._mentions[name]
