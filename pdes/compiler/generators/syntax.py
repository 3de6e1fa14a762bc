"""Reading a function's source, and small tools for its syntax tree."""

import ast
import copy
from collections.abc import Iterator
from itertools import pairwise
from types import CellType, CodeType, FunctionType
from typing import Any, NoReturn, TypeVar

from pdes.compiler.lp_checks import located
from pdes.errors import ModelError
from pdes.model.lp import place_of
from pdes.model.source_text import source_of

Node = TypeVar("Node", bound=ast.AST)

FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
YIELDS = (ast.Yield, ast.YieldFrom)


def definition_of(function: FunctionType) -> ast.FunctionDef:
    """Return a function's tree, with the lines of its file."""
    code, text = function.__code__, source_of(function)
    if text is not None:
        is_indented = text[0] in " \t"
        try:
            tree: Any = ast.parse(f"if 1:\n{text}" if is_indented else text).body[0]
        except SyntaxError:
            tree = None
        tree = tree.body[0] if is_indented and tree else tree
        if isinstance(tree, ast.FunctionDef):
            ast.increment_lineno(tree, code.co_firstlineno - 1 - is_indented)
            if "@pytest_ar" in code.co_names or _outline(
                rebuilt(function, tree, {}).__code__
            ) == _outline(code):
                return tree
    raise ModelError(
        f"{place_of(function)}: a process is made from its source, and that of {function.__name__} "
        "is missing or has changed since it was run. Define it with def, in a file or a notebook."
    )


def _outline(code: CodeType) -> tuple[Any, ...]:
    numbers = [each for each in code.co_consts if isinstance(each, int | float)]
    return code.co_name, set(code.co_names), code.co_varnames, numbers


def rebuilt(function: FunctionType, tree: ast.FunctionDef, helpers: dict[str, Any]) -> Any:
    """Compile a tree as if it stood in a function's place, with more variables to close over."""
    code, tree = function.__code__, copy.copy(tree)
    tree.decorator_list = []
    cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    cells |= {name: CellType(value) for name, value in helpers.items()}
    # The innermost class around it decides how `__private` names are spelled.
    scopes = code.co_qualname.split(".")
    classes = [n for n, after in pairwise(scopes) if "<locals>" not in (n, after)]
    outer: Any = ast.parse(f"def outer({', '.join(cells)}):\n class {(classes or ['_'])[-1]}: pass")
    outer.body[0].body[0].body = [tree]
    outer.body[0].body.insert(0, ast.Global([outer.body[0].body[0].name]))
    if outer.body[0].body[1].name in cells:
        del outer.body[0].body[0]
    inner = compile(ast.fix_missing_locations(outer), code.co_filename, "exec", dont_inherit=True)
    for _ in range(3):
        inner = [each for each in inner.co_consts if isinstance(each, CodeType)][-1]
    inner = inner.replace(co_qualname=code.co_qualname)
    closure = tuple(cells[name] for name in inner.co_freevars)
    return FunctionType(inner, function.__globals__, None, None, closure)


def refuse(function: FunctionType, node: Any, message: str) -> NoReturn:
    raise ModelError(located(function.__code__.co_filename, node.lineno, message))


def in_scope(node: ast.AST) -> Iterator[ast.AST]:
    """Walk a tree, but not into the functions and classes that it defines."""
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        if not isinstance(node, (*FUNCTIONS, ast.ClassDef, ast.Name)):
            waiting += reversed(list(ast.iter_child_nodes(node)))


def in_body(tree: ast.FunctionDef) -> Iterator[ast.AST]:
    for statement in tree.body:
        yield from in_scope(statement)


def has_yield(node: ast.AST | None) -> bool:
    return node is not None and any(isinstance(each, YIELDS) for each in in_scope(node))


def parameters_of(arguments: ast.arguments) -> list[str]:
    every = [*arguments.posonlyargs, *arguments.args, arguments.vararg]
    return [each.arg for each in (*every, *arguments.kwonlyargs, arguments.kwarg) if each]


def bound_by(node: ast.AST) -> Iterator[str]:
    """Yield the name of each variable that a tree may set, as often as it does."""
    if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
        yield node.id
    elif isinstance(node, ast.alias):
        yield node.asname or node.name.partition(".")[0]
    elif name := getattr(node, "name", None) or getattr(node, "rest", None):
        yield name  # A function, a class, an exception or a part of a pattern.
    if isinstance(node, COMPREHENSIONS):
        yield from (n.target.id for n in in_scope(node) if isinstance(n, ast.NamedExpr))
    elif not isinstance(node, (*FUNCTIONS, ast.ClassDef)):
        for child in ast.iter_child_nodes(node):
            yield from bound_by(child)


def read_by(node: ast.AST) -> set[str]:
    """Return the names that a tree reads from the scope around it."""
    if isinstance(node, ast.Name):
        return set() if isinstance(node.ctx, ast.Store) else {node.id}
    names = set[str]().union(*map(read_by, ast.iter_child_nodes(node)))
    if isinstance(node, ast.AugAssign) and isinstance(node.target, ast.Name):
        names.add(node.target.id)
    elif isinstance(node, COMPREHENSIONS):
        names -= {name for loop in node.generators for name in bound_by(loop.target)}
        names |= read_by(node.generators[0].iter)
    elif isinstance(node, FUNCTIONS):
        body: list[Any] = node.body if isinstance(node.body, list) else [node.body]
        own = {name for each in body for name in bound_by(each)} | {*parameters_of(node.args)}
        shared = {
            n for each in ast.walk(node) if isinstance(each, ast.Nonlocal) for n in each.names
        }
        names = names - own | shared | read_by(node.args)
    return names


def filled(template: str, at: Any, **parts: Any) -> list[ast.stmt]:
    """Parse statements at another node's line. A name in capitals stands for one of `parts`."""

    class Filling(ast.NodeTransformer):
        def generic_visit(self, node: ast.AST) -> ast.AST:
            if isinstance(node, ast.Name) and node.id in parts:
                return copy.deepcopy(parts[node.id])  # type: ignore[no-any-return]
            if "lineno" in node._attributes:
                ast.copy_location(node, at).end_lineno = at.lineno  # type: ignore[attr-defined]
                node.end_col_offset = node.col_offset  # type: ignore[attr-defined]
            return super().generic_visit(node)

    return Filling().visit(ast.parse(template)).body  # type: ignore[no-any-return]


def expression(template: str, at: Any, **parts: Any) -> ast.expr:
    return filled(template, at, **parts)[0].value  # type: ignore[attr-defined, no-any-return]


def method_call(node: Any) -> tuple[ast.expr, str] | tuple[None, None]:
    """Return the owner and the method's name, if a node is a call such as `a.b(...)`."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return node.func.value, node.func.attr
    return None, None
