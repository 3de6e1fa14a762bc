"""Names that differ so little that they may be one node, typed in two ways."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

_AT_AN_END = " .,;:'\""
_ACCENT_OR_INVISIBLE = re.compile("[\u0300-\u036f\u00ad\u200b-\u200f\u2060\ufeff]")
_WHOLE_NUMBER = re.compile(r"\+?(\d+|\d{1,3}(,\d{3})+)", re.ASCII)

NEEDS_FOLDING = rf"[^ -~]|  |^[{_AT_AN_END}+0]|[{_AT_AN_END}]$|^\d+,"
"""Of any name that this does not match, `folded` is just the lower case."""


def folded(name: str) -> str:
    """Leave out case, accents, width, spacing, stray punctuation and leading zeros."""
    plain = _ACCENT_OR_INVISIBLE.sub("", unicodedata.normalize("NFKD", name).casefold())
    plain = " ".join(plain.split()).strip(_AT_AN_END)
    return plain.replace(",", "").lstrip("+0") or "0" if _WHOLE_NUMBER.fullmatch(plain) else plain


def lookalike_warnings(names: Iterable[Hashable]) -> list[str]:
    firsts: dict[str, str] = {}
    texts = (name for name in names if isinstance(name, str))
    twins = [name for name in texts if firsts.setdefault(folded(name), name) != name]
    if not twins:
        return []
    first, second = firsts[folded(twins[0])], twins[0]
    how = "differ only in case" if first.casefold() == second.casefold() else "are nearly alike"
    more = f", and {len(twins) - 1:,} more names are nearly those of others" * (len(twins) > 1)
    return [f"The nodes {first!r} and {second!r} {how}{more}. They are taken as different routers."]
