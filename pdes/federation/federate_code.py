"""What can be told from a federate's code: the names that it observes, and what it shares."""

import dis
from collections.abc import Iterator, Sequence
from itertools import pairwise
from types import CodeType, FunctionType
from typing import Any

from pdes.compiler.bytecode_scan import Reference
from pdes.compiler.code_hash import CodeHash
from pdes.federation.roles import Role
from pdes.model.library_generators import global_generators
from pdes.ownership import is_installed


class _OwnCode(CodeHash):
    """Stops at libraries, and at the global generators, of which each federate has its own."""

    def _bound(self, space: Any, name: str) -> Any:
        return name if is_installed(getattr(space, "owner", None)) else super()._bound(space, name)

    def _visit(self, value: Any) -> list[Any]:
        if is_installed(value) or any(value is each for each in global_generators()):
            return []
        return super()._visit(value)


def outside_names(role: Role) -> list[tuple[FunctionType, Reference, Any]]:
    """Return each use of a global or a closure variable in a group's code, with its value."""
    return _OwnCode(role.recipe, role.settings).uses


def shared_state(role: Role) -> dict[str, str]:
    """Hash each global and closure variable that a group's code uses, and then all together."""
    code = _OwnCode(role.recipe, role.settings)
    found = {}
    for function, reference, value in code.uses:
        if not callable(value) or isinstance(value, type):
            is_global = reference.name not in function.__code__.co_freevars
            kind = "class" if isinstance(value, type) else "global" if is_global else "variable"
            place = f"{function.__code__.co_filename}, line {reference.line}"
            name = f"the {kind} {reference.name} (used in {function.__qualname__}, {place})"
            found[name] = kind == "class", _OwnCode(value).semantic
    # A class counts as changed if a global that it uses is, so globals are the better answer.
    hashes = {name: each[1] for name, each in sorted(found.items(), key=lambda item: item[1][0])}
    return hashes | {"a class or a default argument of its code": code.semantic}


def observed_names(*roots: Any) -> list[str]:
    """Return the names that are written out in calls of `observe`, in the code that roots reach."""
    functions = _OwnCode(*roots).functions
    names = {name for function in functions for name in _names_in(function.__code__)}
    return sorted(name for name in names if name and not name.startswith("/"))


def _names_in(code: CodeType) -> Iterator[str]:
    ignored = ("PUSH_NULL", "EXTENDED_ARG")
    steps = [step for step in dis.get_instructions(code) if step.opname not in ignored]
    for at, (callee, name) in enumerate(pairwise(steps)):
        is_observe = callee.argval == "observe" and callee.opname != "LOAD_CONST"
        is_text = name.opname == "LOAD_CONST" and isinstance(name.argval, str)
        if is_observe and is_text and _is_whole_argument(steps[at + 2 :]):
            yield name.argval
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _is_whole_argument(following: Sequence[dis.Instruction]) -> bool:
    """Say whether the text on top of the stack reaches a call as it is, unlike an f-string's."""
    above = 0
    for step in following:
        if above == 0 and step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            return False
        above += dis.stack_effect(step.opcode, step.arg, jump=False)
        if above <= 0:
            return "CALL" in step.opname or "JUMP" in step.opname
    return False
