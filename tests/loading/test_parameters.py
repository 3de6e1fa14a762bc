import math
from collections.abc import Sequence
from enum import Enum
from pathlib import Path
from typing import Any, Literal

import pytest

from pdes.loading.parameters import parse_value


class Rule(Enum):
    FIRST = 0
    LAST = 1


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [
        ("1e6", int, 1_000_000),
        ("100_000", int, 100_000),
        ("9007199254740993", int, 2**53 + 1),
        (" 2 ", float, 2.0),
        ("inf", float, math.inf),
        ("False", bool, False),
        ("007", str, "007"),
        ("None", float | None, None),
        ("3", str | int, 3),
        ("0.5", int | float, 0.5),
        ("hops", Literal["delay", "hops"], "hops"),
        ("Last", Rule, Rule.LAST),
        ("a/b", Path, Path("a/b")),
        ("1,2.5", Sequence[float], [1.0, 2.5]),
        ("1 2", tuple[int, ...], (1, 2)),
        ("4", list[int], [4]),
        ("[[1, 2], [3]]", list[list[int]], [[1, 2], [3]]),
        ("1,a", tuple[int, str], (1, "a")),
        ("[1, 2]", Any, [1, 2]),
        ("print(1)", Any, "print(1)"),
    ],
)
def test_text_becomes_the_declared_type(text, kind, value):
    parsed = parse_value(text, kind)
    assert (parsed, type(parsed)) == (value, type(value))


@pytest.mark.parametrize(
    ("text", "kind", "expected"),
    [
        ("2.5", int, "a whole number"),
        ("inf", int, "a whole number"),
        ("1e999999999", int, "a whole number"),
        ("nan", float, "a number"),
        ("0,5", float, "a number"),
        ("", float | None, "a number or 'none'"),
        ("maybe", bool, "true or false"),
        ("hop", Literal["delay", "hops"], "'delay' or 'hops'"),
        ("1,x", list[int], "each item is a whole number"),
        ("1", tuple[int, int], "a list of 2 values"),
    ],
)
def test_other_text_says_what_was_expected(text, kind, expected):
    with pytest.raises(ValueError, match=expected):
        parse_value(text, kind)
