"""Changes to a generator's source before it is lowered, and the mistakes that show there."""

import ast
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

_MAY_MAKE_A_WAIT = ("request", "get", "put", "wait", "timeout")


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


def unawaited_requests(tree: ast.FunctionDef) -> list[ast.expr]:
    """Return the calls of `request` whose results are only ever released."""
    releases = [n for n in ast.walk(tree) if method_call(n)[1] == "release"]
    released = {id(argument) for call in releases for argument in call.args}  # type: ignore[attr-defined]
    names = (n for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in released)
    read = {name.id for name in names if isinstance(name.ctx, ast.Load)}
    found = []
    for node in in_body(tree):
        if isinstance(node, ast.withitem):
            made, targets = node.context_expr, [node.optional_vars] if node.optional_vars else []
        elif isinstance(node, ast.Assign | ast.Expr):
            made, targets = node.value, getattr(node, "targets", [])
        else:
            continue
        is_unread = all(isinstance(each, ast.Name) and each.id not in read for each in targets)
        found += [made] if method_call(made)[1] == "request" and is_unread else []
    return found


class Idioms(ast.NodeTransformer):
    """Makes each `where=lambda` a function by itself, and checks what a bare call leaves undone."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self.helpers: dict[str, FunctionType] = {}

    def visit_Expr(self, node: ast.Expr) -> ast.Expr:
        self.generic_visit(node)
        call: Any = node.value
        owner, method = method_call(call)
        if self.builder.is_context(owner) and method == "spawn":
            call.func.attr = "_spawn_and_forget"
        elif isinstance(call, ast.Call):
            may_be_a_generator = any(map(self.builder.is_context, call.args))
            if method in _MAY_MAKE_A_WAIT or (may_be_a_generator and not self.builder.compiled):
                node.value = expression("_drop_(CALL)", node, CALL=call)
        return node

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        if method_call(node)[1] == "get":
            if len(node.args) == 1 and not node.keywords:
                node.args[0] = self._lifted(node.args[0])
            for keyword in node.keywords:
                keyword.value = (
                    self._lifted(keyword.value) if keyword.arg == "where" else keyword.value
                )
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
