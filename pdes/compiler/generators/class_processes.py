"""The processes of one LP class: their kinds, their steps, and the places at which they wait."""

import ast
import inspect
from functools import cached_property
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from pdes.compiler.code_hash import CodeHash
from pdes.compiler.generators.builder import CONTEXT_NAMES
from pdes.compiler.generators.idioms import unused_calls
from pdes.compiler.generators.steps import lowered
from pdes.compiler.generators.syntax import definition_of, in_body, method_call, refuse
from pdes.compiler.generators.waiting import sites_of
from pdes.errors import ModelError
from pdes.model.containers import Array
from pdes.model.initial import Initial, prepare
from pdes.model.lp import LP, Event, ProcessDefinition, events_of
from pdes.model.processes.entries import HAS_VALUE, MAY_MOVE, SERIAL_BITS
from pdes.model.processes.resources import Resource
from pdes.model.processes.waits import FORGOTTEN_YIELD
from pdes.model.structs.shapes import Shape, StructShape, struct_shape


def has_value(function: Any) -> bool:
    nodes = in_body(definition_of(function))
    returned = (node.value for node in nodes if isinstance(node, ast.Return) and node.value)
    return any(not (isinstance(each, ast.Constant) and each.value is None) for each in returned)


def _moves(tree: ast.FunctionDef) -> bool:
    return any(
        isinstance(n, ast.Yield) and method_call(n.value)[1] == "move" for n in in_body(tree)
    )


def _refuse_timeouts_outside_processes(function: FunctionType) -> None:
    try:
        tree = definition_of(function)
    except ModelError:
        return
    for call in unused_calls(tree):
        owner, method = method_call(call)
        if isinstance(owner, ast.Name) and owner.id in CONTEXT_NAMES and method == "timeout":
            refuse(
                function,
                call,
                f"{FORGOTTEN_YIELD}, in a process or a sub-process. In an event, use ctx.schedule.",
            )


def arrays_of_parts(shape: StructShape, start: int = 0) -> list[tuple[int, int]]:
    """Return the offset and the stride of each, but for those that lie within another."""
    found = []
    for field in shape.fields.values():
        if isinstance(inner := field.shape, StructShape) and not inner.is_a(Array):
            found += arrays_of_parts(inner, start + field.offset)
        elif isinstance(inner, StructShape) and isinstance(inner.arguments[0], StructShape):
            found.append((start + field.offset, inner.arguments[0].size))
    return found


class ClassProcesses:
    def __init__(self, cls: type[LP], code_hash: CodeHash) -> None:
        self.cls, self.shape = cls, struct_shape(cls)
        self.definitions = [each for each in events_of(cls) if isinstance(each, ProcessDefinition)]
        self.arrivals = {each: each.arrival(cls) for each in self.definitions}
        self.trees: dict[FunctionType, ast.FunctionDef] = {}
        """Of the processes, and of the generators that they reach, which may be sub-processes."""
        for definition in self.definitions:
            function: Any = definition.function
            self.trees[function] = definition_of(function)
            lowered(function, cls._compiled, True)
        for function in filter(inspect.isgeneratorfunction, code_hash.functions):
            if function not in self.trees:
                try:
                    self.trees[function] = definition_of(function)
                except ModelError:
                    continue  # If it is a sub-process, that is said when it is called.
        for function, tree in self.trees.items():
            self._refuse_forgotten_yields(function, tree)
        for function in code_hash.functions:
            if "timeout" in function.__code__.co_names and function not in self.trees:
                _refuse_timeouts_outside_processes(function)
        self.valued = {each for each in self.definitions if has_value(each.function)}
        self.movers = [each for each in self.definitions if self._may_move(each)]

    @property
    def events(self) -> list[Event]:
        """Those that the scheduler sends."""
        return [each.resume for each in self.definitions] + self.arriving

    @property
    def arriving(self) -> list[Event]:
        return [self.arrivals[each] for each in self.movers]

    def _may_move(self, definition: ProcessDefinition) -> bool:
        own = self.trees[definition.function]  # type: ignore[index]
        if not any(isinstance(node, ast.YieldFrom) for node in in_body(own)):
            return _moves(own)
        helpers = (
            t
            for f, t in self.trees.items()
            if not hasattr(f, "_event") or f.__name__ in self._delegated
        )
        return _moves(own) or any(map(_moves, helpers))

    @cached_property
    def _delegated(self) -> set[str | None]:
        nodes = (node for tree in self.trees.values() for node in in_body(tree))
        return {method_call(n.value)[1] for n in nodes if isinstance(n, ast.YieldFrom)}

    def defaults(self) -> dict[str, Initial]:
        """Return the scheduler's tables."""
        scheduler = self.shape.fields["_processes"]
        assert isinstance(scheduler.shape, StructShape)
        kinds = [
            (
                each.resume.kind << SERIAL_BITS
                | (each in self.movers) * MAY_MOVE
                | (each in self.valued) * HAS_VALUE,
                self.arrivals[each].kind,
            )
            for each in self.definitions
        ]
        arrays = arrays_of_parts(self.shape, -scheduler.offset)
        layout = [self.shape.size - scheduler.offset, *(n for pair in arrays for n in pair)]
        tables = {"kinds": np.array(kinds, np.int64).reshape(-1, 2), "layout": np.array(layout)}
        fields = scheduler.shape.fields
        return {f"_processes.{n}": prepare(fields[n].shape, t, 1, n) for n, t in tables.items()}

    def describe(self, site: int, *, whole_path: bool = True) -> str:
        """Say where a process waits, and for what."""
        if site not in self._sites:
            return "in a sub-process that its class does not name"
        file, line, text = self._sites[site]
        return f"at {file if whole_path else Path(file).name}, line {line}: {text}"

    @cached_property
    def _sites(self) -> dict[int, tuple[str, int, str]]:
        """The file, line and text of each `yield`."""
        return {
            site: (function.__code__.co_filename, node.lineno, _text(node))
            for function, tree in self.trees.items()
            for site, node in sites_of(tree, function.__code__.co_qualname).items()
        }

    @cached_property
    def functions(self) -> list[FunctionType]:
        """Those that a frame may refer to, in an order that is the same in every process."""
        found = list(self.trees)
        for function in self.trees:
            for is_process in (True, False) if hasattr(function, "_event") else (False,):
                try:
                    found += lowered(function, False, is_process).filters.values()
                except ModelError:
                    continue  # An ordinary generator, and no sub-process.
        return found

    def _refuse_forgotten_yields(self, function: FunctionType, tree: ast.FunctionDef) -> None:
        """Refuse what only the class can tell, given that the first parameter is the LP."""
        if not any(vars(base).get(function.__name__) is function for base in self.cls.__mro__):
            return
        own = tree.args.args[0].arg if tree.args.args else ""
        for call in unused_calls(tree):
            shape = self._field(method_call(call)[0], own)
            if (
                isinstance(shape, StructShape)
                and shape.is_a(Resource)
                and method_call(call)[1] == "request"
            ):
                refuse(function, call, f"{FORGOTTEN_YIELD}, or name it and yield that.")
        for node in in_body(tree):
            owner, name = (
                method_call(node.value) if isinstance(node, (ast.Expr, ast.Yield)) else (None, None)
            )
            is_own = isinstance(owner, ast.Name) and owner.id == own
            if is_own and inspect.isgeneratorfunction(getattr(self.cls, name or "", None)):
                refuse(
                    function,
                    node,
                    f"calling {name} runs none of it. Write yield from {own}.{name}(...), or "
                    f"start a process with ctx.spawn({self.cls.__name__}.{name}).",
                )

    def _field(self, node: Any, own: str) -> Shape | None:
        if isinstance(node, ast.Name):
            return self.shape if node.id == own else None
        owner = (
            self._field(node.value, own)
            if isinstance(node, ast.Attribute | ast.Subscript)
            else None
        )
        if not isinstance(owner, StructShape):
            return None
        if isinstance(node, ast.Subscript):
            return owner.arguments[0] if owner.is_a(Array) else None
        return owner.fields[node.attr].shape if node.attr in owner.fields else None


def _text(node: Any) -> str:
    return ast.unparse(node)[1:-1]
