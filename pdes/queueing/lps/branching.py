"""Choosing among functions by number in compiled code, which has no table of functions."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

T = TypeVar("T")


def by_code(functions: Mapping[int, Callable[[T], float]]) -> Callable[[int, T], float]:
    """Write the function that has a branch for each code, and passes its argument on."""
    lines = ["def call(code, argument):"]
    lines += [f"    if code == {code}: return function{code}(argument)" for code in functions]
    lines.append("    raise ValueError('no rule has this code')")
    scope: dict[str, Any] = {f"function{code}": each for code, each in functions.items()}
    scope["__name__"] = __name__
    exec(compile("\n".join(lines), "<pdes rules>", "exec"), scope)
    return cast(Callable[[int, T], float], scope["call"])
