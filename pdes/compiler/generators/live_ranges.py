"""Giving each separate use of a name a variable of its own.

A compiled step keeps one type for a variable that outlasts a wait. Without this, `get` could not
name the get of one store and later that of another, as it can in any other compiled function.
"""

import ast
import copy
from collections.abc import Iterator
from typing import Any

from pdes.compiler.generators.blocks import Block

Version = tuple[str, int, int]
"""A name, a block's number, and the position of the assignment there; -1 for the value on entry."""


class _Ranges:
    """Versions that may hold the same value, joined into sets."""

    def __init__(self) -> None:
        self._parents: dict[Version, Version] = {}

    def find(self, version: Version) -> Version:
        while version in self._parents:
            version = self._parents[version]
        return version

    def join(self, one: Version, other: Version) -> None:
        first, second = sorted((self.find(one), self.find(other)))
        if first != second:
            self._parents[second] = first


def _names_in(node: ast.AST | None) -> list[ast.Name]:
    return [each for each in ast.walk(node) if isinstance(each, ast.Name)] if node else []


def _versions(
    block: Block, number: int, latest: dict[str, int]
) -> Iterator[tuple[ast.Name, Version]]:
    """Yield each mention of a name with its version, and leave the last ones in `latest`."""
    parts: list[Any] = [*block.statements, block.test]
    for position, part in enumerate(parts):
        targets = part.targets if isinstance(part, ast.Assign) else []
        assigned = [n for t in targets for n in _names_in(t) if isinstance(n.ctx, ast.Store)]
        for node in _names_in(part):
            at = position if node in assigned else latest.get(node.id, -1)
            yield node, (node.id, number, at)
        latest |= {node.id: position for node in assigned}


def split_live_ranges(
    blocks: list[Block], live: dict[Block, set[str]], names: set[str]
) -> set[str]:
    """Rename all but the first range of each of some names, and return the new names."""
    ranges, mentions = _Ranges(), list[tuple[ast.Name, Version]]()
    numbers = {block: number for number, block in enumerate(blocks)}
    for block, number in numbers.items():
        block.statements, block.test = copy.deepcopy((block.statements, block.test))
        latest: dict[str, int] = {}
        mentions += _versions(block, number, latest)
        for following in block.following:
            for name in live[following] & names:
                ranges.join((name, number, latest.get(name, -1)), (name, numbers[following], -1))
    found: dict[str, list[Version]] = {}
    for node, version in mentions:
        if node.id in names:
            own = found.setdefault(node.id, [(node.id, 0, -1)] * (node.id in live[blocks[0]]))
            if (first := ranges.find(version)) not in own:
                own.append(first)
            node.id += f"__{own.index(first)}" if own.index(first) else ""
    return {f"{name}__{n}" for name, own in found.items() for n in range(1, len(own))}
