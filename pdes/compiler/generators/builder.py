"""What every part of the lowering shares: the block being written, and the statements around it."""

import ast
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FunctionType
from typing import Any, NoReturn

from pdes.compiler.generators.blocks import Block
from pdes.compiler.generators.syntax import bound_by, filled, parameters_of, refuse
from pdes.model.processes.waits import UNCAUGHT

CONTEXT_NAMES = ("ctx", "context", "env")


@dataclass
class Loop:
    again: Block
    done: Block


@dataclass
class Cleanup:
    """A `finally` or a `with`. Its statements are written once for each way out."""

    write: Callable[[], None]


@dataclass
class Catch:
    block: Block
    error: str  # The variable that holds the exception.


@dataclass
class Handling:
    """The body of an `except`, in which a bare `raise` means this exception."""

    error: str
    name: str | None


Enclosure = Loop | Cleanup | Catch | Handling


class Builder:
    def __init__(
        self, function: FunctionType, tree: ast.FunctionDef, compiled: bool, is_process: bool
    ) -> None:
        self.function, self.tree, self.compiled, self.is_process = (
            function,
            tree,
            compiled,
            is_process,
        )
        self.parameters = parameters_of(tree.args)
        self.bindings = Counter(name for statement in tree.body for name in bound_by(statement))
        self.variables = {*self.parameters, *self.bindings}
        given = self.parameters[:2] if is_process else self.parameters
        self.supplied = {name for name in given if name not in self.bindings}
        """The parameters that every step is given again, so that no frame need keep them."""
        self.enclosures: list[Enclosure] = []
        self.at: Any = tree
        self.entry = self.block = self.new_block()
        self._serial = itertools.count()

    def refuse(self, node: Any, message: str) -> NoReturn:
        refuse(self.function, node, message)

    def catch(self) -> Catch | None:
        return next((each for each in self.enclosures[::-1] if isinstance(each, Catch)), None)

    def new_block(self) -> Block:
        catch = self.catch()
        return Block(self.at, catch.block if catch else None)

    def write(self, template: str, **parts: Any) -> None:
        self.block.statements += filled(template, self.at, **parts)

    def temporary(self, value: ast.expr | None = None) -> str:
        name = f"_{next(self._serial)}_"
        self.variables.add(name)
        if value is not None:
            self.write(f"{name} = VALUE", VALUE=value)
        return name

    def jump(self, target: Block) -> None:
        """End the block. What follows cannot be reached, unless another block is begun."""
        self.block.following = [target]
        self.block = self.new_block()

    def begin(self, block: Block) -> None:
        self.jump(block)
        self.block = block

    def end(self) -> None:
        self.block = self.new_block()

    def branch(self, test: ast.expr, otherwise: Block) -> None:
        """Go on in a new block if a test holds."""
        chosen = self.new_block()
        self.block.test, self.block.following = test, [chosen, otherwise]
        self.block = chosen

    def suspend(self) -> None:
        resumed = self.new_block()
        self.block.suspends, self.block.following = True, [resumed]
        self.block = resumed

    @contextmanager
    def within(self, *enclosures: Enclosure) -> Iterator[None]:
        with self.enclosed_by([*self.enclosures, *enclosures]):
            yield

    @contextmanager
    def enclosed_by(self, enclosures: list[Enclosure]) -> Iterator[None]:
        outer, at, self.enclosures = self.enclosures, self.at, enclosures
        self._follow_handler()
        yield
        self.enclosures, self.at = outer, at
        self._follow_handler()

    def _follow_handler(self) -> None:
        if (block := self.new_block()).handler is not self.block.handler:
            self.begin(block)

    def clean_up(self, depth: int) -> None:
        """Write the cleanups on the way out to a depth of enclosure."""
        for position in range(len(self.enclosures) - 1, depth - 1, -1):
            if isinstance(enclosure := self.enclosures[position], Cleanup):
                outer, at, self.enclosures = self.enclosures, self.at, self.enclosures[:position]
                self._follow_handler()
                enclosure.write()
                self.enclosures, self.at = outer, at

    def throw(self, error: str) -> None:
        """Raise an exception that a variable holds."""
        catch = self.catch()
        if not self.compiled:
            self.write(f"raise {error}")
        elif catch is not None:
            self.write(f"{catch.error} = {error}")
            self.jump(catch.block)
        elif self.is_process:
            self.write(f"raise _Interrupt_(f'{UNCAUGHT} {{{error}.cause}}')")
        else:
            self.write(f"_pass_on_({error})\nreturn None")
        self.end()

    def is_context(self, node: Any) -> bool:
        if not (isinstance(node, ast.Name) and node.id in self.parameters):
            return False
        hint = str(self.function.__annotations__.get(node.id)).rstrip("'>")
        is_second = self.is_process and node.id == self.parameters[1]
        return is_second or node.id in CONTEXT_NAMES or hint.endswith("Context")

    def is_fixed(self, node: ast.expr) -> bool:
        """Say whether an expression has the same value after a wait, so need not be kept."""
        if isinstance(node, ast.Name):
            return node.id in self.supplied or node.id not in self.variables
        if isinstance(node, ast.Attribute) and self.compiled:  # There, globals are constants.
            root = node.value
            return self.is_fixed(root) and not (
                isinstance(root, ast.Name) and root.id in self.variables
            )
        return isinstance(node, ast.Constant)

    def keep(self, node: ast.expr) -> ast.expr:
        """Work out an expression now, and return one that has its value later."""
        if self.is_fixed(node):
            return node
        return ast.copy_location(ast.Name(self.temporary(node), ast.Load()), node)
