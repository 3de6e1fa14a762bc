"""Dates and times that were written without their separators, and so pass for numbers."""

import re

import numpy as np
from numpy.typing import NDArray

_DATE_AND_TIME = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    r"(?:[t _-]?([01]\d|2[0-3]):?([0-5]\d)(?::?([0-5]\d)([.,]\d+)?)?(z| ?[-+]\d\d:?\d\d)?)?",
    re.ASCII | re.IGNORECASE,
)
_MIN_DIFFERENT = 25  # so many values all end below 60 with a chance of 3 in a million
_MIN_IN_EACH_THIRD = 3


def with_separators(text: str) -> str | None:
    """Return 20260105, 202601050930 or 20260105T093000 as 2026-01-05 09:30:00, or else None."""
    if (found := _DATE_AND_TIME.fullmatch(text)) is None:
        return None
    year, month, day, hours, minutes, seconds, fraction, zone = found.groups("")
    time = f" {hours}:{minutes}:{seconds or '00'}{fraction}{zone}" if hours else ""
    return f"{year}-{month}-{day}{time}"


def counts_in_sixties(values: NDArray[np.float64]) -> bool:
    """Say whether numbers end in 00 to 59 and never above, as 930 and 9.30 do for 9:30."""
    if not len(values) or not 0 <= values.min() <= values.max() < 1e13:
        return False
    digits = np.unique(values) * (100 if (values % 1).any() else 1)
    if (np.abs(digits - np.round(digits)) > 1e-6).any():
        return False
    # Ordinary numbers may all lie below 60, so only those from 100 on are evidence.
    wholes, endings = np.divmod(np.round(digits).astype(np.int64), 100)
    thirds = np.bincount(endings[wholes > 0] // 20, minlength=3)
    return bool(
        endings.max() < 60
        and thirds.sum() >= _MIN_DIFFERENT
        and thirds.min() >= _MIN_IN_EACH_THIRD
        and (np.diff(np.unique(wholes)) == 1).sum() >= 2
    )
