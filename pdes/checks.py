"""Checks of an argument's value. Each raises an `InputError` that names the argument."""

import math
from numbers import Integral, Real

from pdes.errors import InputError, did_you_mean


def require_choice(name: str, value: object, *choices: str) -> None:
    if value not in choices:
        raise InputError(f"There is no {name} {value!r}.{did_you_mean(str(value), choices)}")


def require_count(name: str, value: object, least: int, most: float = math.inf) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or not least <= int(value) <= most:  # type: ignore[call-overload]
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {bounds}, not {value!r}.")


def require_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    """Refuse anything but a finite number above 0."""
    finite = isinstance(value, Real) and math.isfinite(value)
    if not finite or not (float(value) > 0 or (or_zero and value == 0)):  # type: ignore[arg-type]
        bound = "of 0 or more" if or_zero else "above 0"
        raise InputError(f"{name} must be a finite number {bound}, not {value!r}.")


def require_time(name: str, value: object) -> float:
    """Refuse anything but a number from 0 to infinity, and return it as a float."""
    if not isinstance(value, Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a number, 0 or more, not {value!r}.")
    return float(value)
