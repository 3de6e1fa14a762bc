"""Queueing disciplines. Each gives a job a sort key, and the lowest key is served next.

Preemption needs nothing more: a job displaces one in service whose key is higher. To add a
discipline, write a subclass here with a code that no other has had. Nothing else lists them.
"""

from typing import ClassVar, NamedTuple

DISCIPLINES: dict[str, type["Discipline"]] = {}

# Above any count of arrivals, and times 1,000 classes still exact in a float.
_CLASS_STRIDE = 2.0**42


class Entrant(NamedTuple):
    """What a discipline may know of a job that joins the line."""

    number: float  # 1 for the first to join
    class_order: int  # 0 for the classes of highest priority
    work: float


class Discipline:
    """First come, first served, until a subclass says otherwise. `sort_key` is compiled."""

    name: ClassVar[str]
    code: ClassVar[int]  # in stored data, so it never changes

    def __init_subclass__(cls) -> None:
        if any(other.code == cls.code for other in DISCIPLINES.values()):
            raise TypeError(f"{cls.__name__} needs a code of its own, and {cls.code} is taken.")
        DISCIPLINES[cls.name] = cls

    @staticmethod
    def sort_key(job: Entrant) -> float:
        return job.number


class FirstComeFirstServed(Discipline):
    name, code = "fcfs", 0


class LastComeFirstServed(Discipline):
    name, code = "lcfs", 1

    @staticmethod
    def sort_key(job: Entrant) -> float:
        return -job.number


class RandomOrder(Discipline):
    """The line draws the next job, whatever its key."""

    name, code = "random", 2


class ByPriority(Discipline):
    name, code = "priority", 3

    @staticmethod
    def sort_key(job: Entrant) -> float:
        return job.class_order * _CLASS_STRIDE + job.number


class ShortestJobFirst(Discipline):
    name, code = "sjf", 4

    @staticmethod
    def sort_key(job: Entrant) -> float:
        return job.work


class ShortestRemainingTime(ShortestJobFirst):
    """The key of a job in service falls with its work."""

    name, code = "srpt", 5


class RoundRobin(Discipline):
    """A job joins the line anew after each turn."""

    name, code = "round-robin", 6
