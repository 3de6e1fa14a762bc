"""The cores on which this process may run."""

import os


def allowed_cores() -> set[int]:
    """Return their numbers: all of the machine's, where the system cannot confine a process."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))
