"""A generator's flow of control as blocks, and which variables must outlast each wait."""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from pdes.compiler.generators.syntax import bound_by, read_by


@dataclass(eq=False)
class Block:
    """Statements with no wait, and then a jump, a branch, a suspension or nothing."""

    at: Any  # A node, for the line of what is generated.
    handler: "Block | None"  # Where an exception goes.
    statements: list[ast.stmt] = field(default_factory=list)
    test: ast.expr | None = None
    following: list["Block"] = field(default_factory=list)
    suspends: bool = False


def in_reverse_postorder(entry: Block, with_handlers: bool) -> list[Block]:
    """Return the blocks that can be reached, each after those that must run before it."""

    def successors(block: Block) -> Iterator[Block]:
        caught = [block.handler] if with_handlers and block.handler else []
        return iter([*caught, *reversed(block.following)])

    order, seen, stack = [], {entry}, [(entry, successors(entry))]
    while stack:
        block = next(stack[-1][1], None)
        if block is None:
            order.append(stack.pop()[0])
        elif block not in seen:
            seen.add(block)
            stack.append((block, successors(block)))
    return order[::-1]


def _live_before(statements: Sequence[ast.stmt], live: set[str]) -> set[str]:
    for node in reversed(statements):
        if isinstance(node, ast.Return | ast.Raise):
            live = read_by(node) | (live if isinstance(node, ast.Raise) else set())
        elif isinstance(node, ast.If):
            live = (
                read_by(node.test) | _live_before(node.body, live) | _live_before(node.orelse, live)
            )
        elif isinstance(node, ast.For):
            inside = _live_before(node.body, set()) - set(bound_by(node.target))
            live = (
                live
                | inside
                | read_by(node.iter)
                | read_by(node.target)
                | _live_before(node.orelse, set())
            )
        elif isinstance(node, ast.While):
            live = (
                live
                | read_by(node.test)
                | _live_before(node.body, set())
                | _live_before(node.orelse, set())
            )
        elif isinstance(node, ast.Assign | ast.AnnAssign) and node.value is not None:
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            live = live - {name for target in targets for name in bound_by(target)}
            live = live.union(read_by(node.value), *map(read_by, targets))
        elif not isinstance(node, ast.AnnAssign):
            live = live | read_by(node)
    return live


def live_variables(blocks: list[Block], with_handlers: bool) -> dict[Block, set[str]]:
    """Return the names that each block, or one after it, may read before it sets them."""
    live: dict[Block, set[str]] = {block: set() for block in blocks}
    # A block's effect is found once: what it reads, and which of all the names it lets through.
    reads = {
        block: _live_before(block.statements, read_by(block.test) if block.test else set())
        for block in blocks
    }
    every = set[str]().union(*reads.values())
    passes = {block: _live_before(block.statements, every) for block in blocks}
    grew = True
    while grew:
        grew = False
        for block in reversed(blocks):
            found = reads[block] | passes[block] & set[str]().union(
                *(live[each] for each in block.following)
            )
            found |= live[block.handler] if with_handlers and block.handler else set()
            if not found <= live[block]:
                live[block], grew = found, True
    return live
