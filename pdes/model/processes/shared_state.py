"""The fields of resources, stores, containers and signals, which the scheduler works on."""

import math
from typing import ClassVar

from pdes.model.processes.entries import Line
from pdes.model.processes.pools import Unhashed
from pdes.model.statistics import Level, Tally
from pdes.model.structs.memory import Part


class Waitable(Part):
    """A part that processes can wait at."""

    _ALIASES: ClassVar[dict[str, str]] = {}
    """The private fields that `init`, tables and metrics know by a public name."""


class SignalState(Waitable):
    _fired: int
    _watchers: int


class Supply(Waitable):
    wait: Tally
    in_queue: Level
    _takers: Line


class ResourceState(Supply):
    _ALIASES: ClassVar[dict[str, str]] = {"capacity": "_capacity", "preemptive": "_preemptive"}

    utilization: Level
    _capacity: int = 1
    _preemptive: bool
    _count: int
    _holders: int  # A ring, kept only if it is preemptive.


class Stock(Supply):
    """A store or a container. To the scheduler, each of a store's items is an amount of 1."""

    _ALIASES: ClassVar[dict[str, str]] = {"capacity": "_capacity", "level": "_level"}

    _level: Level
    _capacity: float = math.inf
    _givers: Line
    _boxes: Unhashed[int]
    _puts: int
    _chooser: int  # The filtered get whose process has been woken to look at the items.
    _next_unserved: int  # 0 unless it is in the scheduler's list of those.
