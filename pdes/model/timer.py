"""The handle by which an LP cancels or moves an event that it scheduled."""

from typing import NamedTuple


class Timer(NamedTuple):
    """A handle on an event that an LP scheduled for itself. `Timer()` refers to no event.

    It is opaque: its members are the kernel's business, and `place` differs from run to run.
    """

    ticket: int = 0
    place: int = 0

    def __bool__(self) -> bool:
        """Only `Timer()` is false. Whether the event is still to come, `ctx.pending` says."""
        return self.ticket != 0

    def __repr__(self) -> str:
        return f"Timer({self.ticket or ''})"
