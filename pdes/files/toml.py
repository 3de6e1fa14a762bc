"""TOML, within limits that keep its parser quick and its readers' recursion shallow."""

import re
import tomllib
from typing import Any

from pdes.files.nesting import MAX_NESTING, nests_too_deep

MAX_KEY_PARTS = 32

_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?)"""
_COMMENT_OR_LONG_TEXT = r'''#.*|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"*|''' r"'''(?:[^']|'(?!''))*+'*"
_TOKEN = re.compile(rf"{_COMMENT_OR_LONG_TEXT}|({_PART}(?:[ \t]*+\.[ \t]*+{_PART})++)|{_PART}")


def parse_toml(text: str) -> dict[str, Any]:
    """Return a document's tables, or raise a `ValueError` that says what is wrong."""
    for token in _TOKEN.finditer(text):  # The parser's time grows as the square of a key's parts.
        if token[1] and len(re.findall(_PART, token[1])) > MAX_KEY_PARTS:
            line = text.count("\n", 0, token.start()) + 1
            raise ValueError(
                f"a key has more than the limit of {MAX_KEY_PARTS} parts (line {line})"
            )
    too_deep = ValueError(f"it nests deeper than the limit of {MAX_NESTING}")
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    if nests_too_deep(tables):
        raise too_deep
    return tables
