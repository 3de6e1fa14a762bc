"""Synchronisers, which decide when a rank may run its events, and the transports beneath them.

A rank may run an event only if no earlier one can still arrive, or if it can undo it when one does.
A *conservative* synchroniser waits until lookahead proves the first; an *optimistic* one runs ahead
and relies on the second. Each is a subclass of `synchroniser.Synchroniser`, in a file of its own
that cites its paper, and a line in `SYNCHRONISERS`.
"""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pdes.sync.synchroniser import Synchroniser

# By path, so that the command can list them without importing the kernel.
SYNCHRONISERS = {
    "null-message": "pdes.sync.null_message:NullMessage",
    "window": "pdes.sync.window:Window",
    "time-warp": "pdes.sync.time_warp:TimeWarp",
}
PARTITIONS = ("metis", "pilot", "block", "round-robin")


def synchroniser_class(name: str) -> "type[Synchroniser]":
    return resolve_name(SYNCHRONISERS[name])  # type: ignore[no-any-return]


def is_optimistic(name: str) -> bool:
    return name in SYNCHRONISERS and synchroniser_class(name).optimistic
