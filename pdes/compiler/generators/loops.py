"""A `for` loop that waits, in compiled code: its iterator becomes numbers that a frame can hold."""

import ast
import builtins
import itertools
from enum import EnumType
from typing import Any, NamedTuple

from pdes.compiler.generators.syntax import expression
from pdes.compiler.generators.waiting import Waiting


class Walk(NamedTuple):
    """Expressions in the number of turns so far."""

    has_more: str
    item: str


class Loops(Waiting):
    def constant(self, node: ast.expr) -> Any:
        """Return what a global name stands for, or an attribute of one; otherwise None."""
        if isinstance(node, ast.Attribute):
            return getattr(self.constant(node.value), node.attr, None)
        if not isinstance(node, ast.Name) or node.id in self.variables:
            return None
        code, closure = self.function.__code__, self.function.__closure__ or ()
        if node.id in code.co_freevars:
            try:
                return closure[code.co_freevars.index(node.id)].cell_contents
            except ValueError:
                return None
        return self.function.__globals__.get(node.id, getattr(builtins, node.id, None))

    def _text(self, node: ast.expr) -> str:
        """Keep a value. A field of `self` is read again, since it may be a constant array."""
        is_own = isinstance(node, ast.Attribute) and self.is_fixed(node.value)
        is_constant = is_own and node.attr.isupper()  # type: ignore[attr-defined]
        return f"({ast.unparse(node if is_constant else self.keep(node))})"

    def walk(self, node: ast.expr, turn: str) -> Walk:
        function = self.constant(node.func) if isinstance(node, ast.Call) else None
        given: list[Any] = [*node.args, *(k.value for k in node.keywords)] if function else []  # type: ignore[attr-defined]
        if function is range and 1 <= len(given) <= 3:
            texts = list(map(self._text, given))
            start, stop, step = ["0", *texts, "1"] if len(texts) == 1 else [*texts, "1"][:3]
            return Walk(
                f"{turn} < len(range({start}, {stop}, {step}))", f"{start} + {turn} * {step}"
            )
        if function is itertools.count and not node.keywords and len(given) <= 2:  # type: ignore[attr-defined]
            start, step = [*map(self._text, given), *["0", "1"][len(given) :]]
            return Walk("True", f"{start} + {turn} * {step}")
        if function is enumerate and 1 <= len(given) <= 2:
            inner, start = self.walk(given[0], turn), self._text(given[1]) if given[1:] else "0"
            return Walk(inner.has_more, f"({start} + {turn}, {inner.item})")
        if function is zip and node.args:  # type: ignore[attr-defined]
            walks = [self.walk(each, turn) for each in node.args]  # type: ignore[attr-defined]
            more = " and ".join(each.has_more for each in walks)
            if any(ast.unparse(k.value) != "False" for k in node.keywords):  # type: ignore[attr-defined]
                more = f"_in_step_(({''.join(f'{each.has_more}, ' for each in walks)}))"
            return Walk(more, f"({''.join(f'{each.item}, ' for each in walks)})")
        if function is reversed and len(given) == 1:
            return self._backwards(given[0], turn)
        if isinstance(members := self.constant(node), EnumType):
            names = (f"{ast.unparse(node)}.{member.name}" for member in members)  # type: ignore[var-annotated]
            return Walk(f"{turn} < {len(members)}", f"({', '.join(names)},)[{turn}]")
        if isinstance(node, ast.List):
            node = ast.copy_location(ast.Tuple(node.elts, ast.Load()), node)
        items = self._text(node)
        return Walk(f"{turn} < len({items})", f"_item_at_({items}, {turn})")

    def _backwards(self, node: ast.expr, turn: str) -> Walk:
        position = self.temporary(expression("0", self.at))
        forwards, counting, counted = self.walk(node, position), self.new_block(), self.new_block()
        self.begin(counting)
        self.branch(expression(forwards.has_more, self.at), counted)
        self.write(f"{position} += 1")
        self.jump(counting)
        self.block = counted
        return Walk(
            f"{turn} < {position}", forwards.item.replace(position, f"({position} - 1 - {turn})")
        )
