"""The text of a generator function, from which it is lowered.

It is read when the function is defined, since its file may be edited later, and it travels with the
function to ranks and workers that lack the file.
"""

import inspect
import sys
from typing import Any

SOURCE = "_source_text"


def source_of(function: Any) -> str | None:
    """Return the text from the function's first line on, or None if Python has not kept it."""
    code = function.__code__
    kept = vars(function).get(SOURCE)
    if kept is not None and kept[0] == code:
        return str(kept[1])
    if code.co_filename == "<string>" and "-c" in sys.orig_argv[:-1]:
        lines = sys.orig_argv[sys.orig_argv.index("-c") + 1].splitlines(keepends=True)
        return "".join(inspect.getblock(lines[code.co_firstlineno - 1 :])) or None
    try:
        return "".join(inspect.getsourcelines(code)[0])
    except (OSError, SyntaxError):
        return None


def source_attribute(function: Any) -> dict[str, Any]:
    text = source_of(function)
    return {} if text is None else {SOURCE: (function.__code__, text)}


def keep_source(function: Any) -> None:
    if inspect.isfunction(function):
        vars(function).update(source_attribute(function))
