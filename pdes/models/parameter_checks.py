"""Checks of a model's parameters, passed by keyword so that the message can name them."""

import math
from collections.abc import Iterable
from itertools import pairwise

import pdes


def positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise pdes.InputError(f"{name} must be finite and above 0, not {value}.")


def within(low: float, high: float, /, **values: float) -> None:
    for name, value in values.items():
        if not low <= value <= high:
            limits = f"at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
            raise pdes.InputError(f"{name} must be {limits}, not {value}.")


def not_negative(**values: float) -> None:
    for name, value in values.items():
        if not 0 <= value < math.inf:
            raise pdes.InputError(f"{name} must be finite and at least 0, not {value}.")


def rising(**values: float) -> None:
    """Check the ends of a range: none negative, and none above the next."""
    not_negative(**values)
    for (name, value), (next_name, next_value) in pairwise(values.items()):
        if value > next_value:
            raise pdes.InputError(f"{name} ({value}) is above {next_name} ({next_value}).")


def policy(s: int, S: int, lag_low: float, lag_high: float) -> None:
    """Check an (s, S) policy whose reviews look at the level alone, not at orders under way."""
    if s > S:
        raise pdes.InputError(f"s ({s}) is above S ({S}).")
    rising(lag_low=lag_low, lag_high=lag_high)
    if lag_high > 1:
        raise pdes.InputError(
            f"lag_high must be at most 1, not {lag_high}: an order arrives by the next review."
        )


def each(name: str, values: Iterable[float]) -> dict[str, float]:
    """Name the items of a list, for the checks above."""
    return {f"{name}[{index}]": value for index, value in enumerate(values)}
