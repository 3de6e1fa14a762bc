"""Changes to a generator's source before it is lowered, and the mistakes that show there."""

import ast
import builtins
from types import FunctionType
from typing import Any

from pdes.compiler.generators.builder import Builder
from pdes.compiler.generators.syntax import (
    FUNCTIONS,
    YIELDS,
    expression,
    in_body,
    in_scope,
    method_call,
    parameters_of,
    read_by,
    rebuilt,
)
from pdes.model.processes.waits import FORGOTTEN_YIELD

MAY_MAKE_A_WAIT = ("request", "get", "put", "wait", "timeout")


def refuse_mistakes(builder: Builder) -> None:
    tree = builder.tree
    read = set[str]().union(*map(read_by, tree.body))
    for node in in_body(tree):
        made = getattr(node, "value", None)
        owner, method = method_call(made)
        is_a_wait = builder.is_context(owner) and method in ("timeout", "move")
        is_joined = isinstance(made, ast.BinOp) and isinstance(made.op, ast.BitOr | ast.BitAnd)
        if isinstance(node, ast.Expr) and (is_a_wait or is_joined):
            builder.refuse(node, f"{FORGOTTEN_YIELD}.")
        if isinstance(node, ast.Assign) and is_a_wait:
            if method == "move" or all(
                isinstance(t, ast.Name) and t.id not in read for t in node.targets
            ):
                builder.refuse(node, f"{FORGOTTEN_YIELD}.")
        elif isinstance(node, ast.Global | ast.Nonlocal):
            builder.refuse(node, "a variable outside this function cannot be set. Use a field.")
        elif isinstance(node, FUNCTIONS) and any(
            isinstance(each, YIELDS) for each in ast.walk(node)
        ):
            builder.refuse(node, "a generator cannot be defined in a process. Make it a method.")


def _uses(tree: ast.AST) -> set[str]:
    """Return the variables that are read for anything but a release."""
    releases = [n for n in ast.walk(tree) if method_call(n)[1] == "release"]
    released = {id(argument) for call in releases for argument in call.args}  # type: ignore[attr-defined]
    names = (n for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in released)
    return {name.id for name in names if isinstance(name.ctx, ast.Load)}


def unused_calls(tree: ast.FunctionDef) -> list[ast.Call]:
    """Return the calls whose values nothing could wait for."""
    used, found = _uses(tree), list[tuple[Any, list[Any], set[str]]]()
    for node in in_body(tree):
        if isinstance(node, ast.With):
            found += [
                (i.context_expr, [i.optional_vars] if i.optional_vars else [], _uses(node))
                for i in node.items
            ]
        elif isinstance(node, ast.Assign | ast.Expr):
            found.append((node.value, getattr(node, "targets", []), used))
    return [
        made
        for made, targets, read in found
        if isinstance(made, ast.Call)
        and all(isinstance(t, ast.Name) and t.id not in read for t in targets)
    ]


class Idioms(ast.NodeTransformer):
    """Makes each `where=lambda` a function by itself, and has unused calls checked."""

    def __init__(self, builder: Builder) -> None:
        self.builder, self.unused = builder, set(unused_calls(builder.tree))
        self.helpers: dict[str, FunctionType] = {}

    def visit_Expr(self, node: ast.Expr) -> ast.AST:
        owner, method = method_call(node.value)
        if self.builder.is_context(owner) and method == "spawn":
            node.value.func.attr = "_spawn_and_forget"  # type: ignore[attr-defined]
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        method = method_call(node)[1]
        if method == "get":
            if len(node.args) == 1 and not node.keywords:
                node.args[0] = self._lifted(node.args[0])
            for keyword in node.keywords:
                keyword.value = (
                    self._lifted(keyword.value) if keyword.arg == "where" else keyword.value
                )
        may_be_a_generator = not self.builder.compiled and any(
            map(self.builder.is_context, node.args)
        )
        if node in self.unused and (method in MAY_MAKE_A_WAIT or may_be_a_generator):
            return expression("_drop_(CALL)", node, CALL=node)
        return node

    def _lifted(self, node: ast.expr) -> ast.expr:
        if not isinstance(node, ast.Lambda):
            return node
        own = parameters_of(node.args)
        if len(own) != 1 + len(node.args.defaults):
            self.builder.refuse(node, "the function after where= takes one item.")
        # It may stand in a comprehension, whose variables it then uses too.
        loops = (
            n
            for n in ast.walk(self.builder.tree)
            if isinstance(n, ast.ListComp | ast.GeneratorExp) and node in ast.walk(n)
        )
        visible = self.builder.variables.union(
            *(
                {n.id for g in c.generators for n in ast.walk(g.target) if isinstance(n, ast.Name)}
                for c in loops
            )
        )
        captured = sorted(read_by(node.body) & visible - set(own))
        name = f"_filter_{len(self.helpers)}_"
        tree: Any = ast.parse(f"def where({', '.join([*own, *captured])}): return 0").body[0]
        for each in ast.walk(tree):
            ast.copy_location(each, node)
        tree.body[0].value = node.body
        self.helpers[name] = rebuilt(self.builder.function, tree, {})
        values = "".join(f"{each}, " for each in (*map(ast.unparse, node.args.defaults), *captured))
        return expression(f"_Filter_({name}, ({values}))", node)


def refuse_stale_closures(builder: Builder) -> None:
    """A function that is stored sees the variables of the step that made it, and no later one's."""
    tree, at_once = builder.tree, set[int]()
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        is_built_in = isinstance(call.func, ast.Name) and hasattr(builtins, call.func.id)
        given = call.args if is_built_in or method_call(call)[1] == "get" else []
        at_once |= {
            id(call.func),
            *map(id, given),
            *(id(k.value) for k in call.keywords if k.arg in ("key", "where")),
        }
    stored = {
        n.id
        for n in ast.walk(tree)
        if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Load) and id(n) not in at_once
    }
    names = {
        id(n.value): getattr(n.targets[0], "id", None)
        for n in in_body(tree)
        if isinstance(n, ast.Assign)
    }
    changing = {
        name for name, count in builder.bindings.items() if count + (name in builder.parameters) > 1
    }
    for node in in_body(tree):
        if isinstance(node, FUNCTIONS) and id(node) not in at_once:
            name = getattr(node, "name", None) or names.get(id(node))
            if (name is None or name in stored) and (
                seen := (read_by(node) - read_by(node.args)) & changing
            ):
                builder.refuse(
                    node,
                    f"this function is kept, and would not see {min(seen)} change after a yield. "
                    "Pass that as an argument, or keep it in a field.",
                )


def take_out_closures(builder: Builder) -> dict[str, ast.stmt]:
    """Remove the functions that a generator defines once. Each step defines them again."""
    found: dict[str, ast.stmt] = {}
    for node in in_body(builder.tree):
        function: Any = node.value if isinstance(node, ast.Assign) else node
        if isinstance(node, ast.Assign) and isinstance(function, ast.Lambda):
            name = getattr(node.targets[0], "id", "") if len(node.targets) == 1 else ""
        else:
            name = (
                node.name if isinstance(node, ast.FunctionDef) and not node.decorator_list else ""
            )
        if (
            name
            and builder.bindings[name] == 1
            and not (function.args.defaults or function.args.kw_defaults)
        ):
            found[name] = node  # type: ignore[assignment]
    for statement in list(in_body(builder.tree)) + [builder.tree]:  # noqa: RUF005
        for part in ("body", "orelse", "finalbody"):
            if isinstance(body := getattr(statement, part, None), list):
                body[:] = [
                    ast.copy_location(ast.Pass(), n) if n in found.values() else n for n in body
                ]
    return found


def closures_made(tree: ast.FunctionDef, variables: set[str]) -> dict[str, ast.AST]:
    """Return each function or generator that uses other variables, by the one that holds it."""
    found: dict[str, ast.AST] = {}
    for node in (each for statement in tree.body for each in in_scope(statement)):
        if isinstance(node, ast.FunctionDef) and read_by(node) & variables:
            found[node.name] = node
        elif isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name):
            is_lazy = isinstance(node.value, ast.GeneratorExp)
            if is_lazy or (isinstance(node.value, ast.Lambda) and read_by(node.value) & variables):
                found[node.targets[0].id] = node
    return found
