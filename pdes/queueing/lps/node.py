"""What every LP of a network has: the shared tables, and a way to pick the next stop."""

from enum import IntEnum
from typing import ClassVar, NamedTuple

import pdes
from pdes.model.structs.memory import inline
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.variates import BasicVariates, Variates

EXIT = -1
SAME_CLASS = -1

# The order of one instant's events. Arrivals have the default priority, 0.
SHIFT_CHANGES, BREAKDOWNS, SERVICE_ENDS, PATIENCE_ENDS = 3, 2, 1, -1


class Stage(IntEnum):
    """What follows the shifts and the ends of service within one instant: see `ties`."""

    MOVE = 0  # room is granted, and jobs fork and join
    CHOOSE = 1  # jobs pick among stations by their load
    ARRIVE = 2  # free servers take waiting jobs, and then new jobs are let in
    START = 3  # those get idle servers
    RENEGE = 4
    CONFIRM = 5  # the starts that nothing has preempted count


class Entry(IntEnum):
    """How a job gets into the LP that a route leads to."""

    PLAIN = 0  # as its time of birth alone
    WHOLE = 1
    RESERVED = 2  # only once it has a place


@stored_as("Route", added=["regions"])
class Route(NamedTuple):
    """A way to any of `span` LPs from `target` on. `up_to` is the cumulative probability."""

    up_to: float
    target: int
    span: int
    job_class: int
    entry: Entry
    regions: int = 0  # a bit for each that the target lies in


class Routes(pdes.Part):
    table: pdes.Table[Route]
    routing_stream: pdes.Stream

    def pick(self, first: int, last: int) -> Route:
        """Choose among the routes `first` to `last`, by bisection."""
        if first < last:
            uniform = self.routing_stream.random()
            while first < last:
                middle = (first + last) >> 1
                if uniform < self.table[middle].up_to:
                    last = middle
                else:
                    first = middle + 1
        return self.table[first]

    def target(self, route: Route) -> int:
        if route.span == 1:
            return route.target
        return route.target + self.routing_stream.integers(0, route.span)


@stored_as("Node")
class Node(pdes.LP):
    STAGED: ClassVar[bool] = False

    laws: Variates
    routes: Routes
    transit: float
    sojourn: pdes.Tally = pdes.Tally(name="/system.response")
    # Jobs sent less jobs received. Over all LPs, that is the jobs in transit.
    outstanding: int

    @pdes.event
    def arrive(self, ctx: pdes.Context, born: float) -> None:
        """Take in a job of which only its time of birth matters."""
        raise ValueError("only a station takes plain jobs")

    def exact_time(self, ctx: pdes.Context, time: float) -> float:
        """Return a time that was worked out, less any error of rounding."""
        return time

    def exact_span(self, span: float, scale: float) -> float:
        """Do the same for a length of time, or work, that came from numbers as large as `scale`."""
        return span

    def wake(self, ctx: pdes.Context, stage: Stage) -> None:
        """Have `run_stage` called at this stage of the present instant. Only if `STAGED`."""

    def run_stage(self, ctx: pdes.Context, stage: Stage) -> None:
        """Do what was put off until a stage."""

    @inline
    def send_plain(self, ctx: pdes.Context, target: int, born: float) -> None:
        ctx.send(target, self.transit, Node.arrive, born)


class BasicDistributions(Node):
    laws: BasicVariates
