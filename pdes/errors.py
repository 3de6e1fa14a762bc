"""The errors that pdes raises. Each message stands alone: the command prints nothing else."""

from collections.abc import Iterable
from difflib import get_close_matches

_MAX_CHOICES_LISTED = 12


class InputError(ValueError):
    """An option, parameter or file is wrong. The command exits with status 2."""


class ModelError(InputError):
    """A model cannot be built or compiled as written."""


class RunError(RuntimeError):
    """A run began and failed. The command exits with status 1."""


def did_you_mean(name: str, choices: Iterable[str]) -> str:
    """Return a sentence, with a leading space, that offers the nearest valid names."""
    valid = list(choices)
    if nearest := get_close_matches(name, valid, n=1):
        return f" Did you mean {nearest[0]!r}?"
    if not valid:
        return ""
    more = ", ..." if len(valid) > _MAX_CHOICES_LISTED else "."
    return f" Choose from: {', '.join(valid[:_MAX_CHOICES_LISTED])}{more}"
