"""What every LP of a network has: the shared tables, and a way to pick the next stop."""

from enum import IntEnum
from typing import NamedTuple

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.variates import Variates

EXIT = -1
SAME_CLASS = -1

# The order of one instant's events. Arrivals have the default priority, 0.
SHIFT_CHANGES, SERVICE_ENDS, PATIENCE_ENDS = 2, 1, -1


class Entry(IntEnum):
    """How a job gets into the LP that a route leads to."""

    PLAIN = 0  # as its time of birth alone
    WHOLE = 1
    RESERVED = 2  # only once it has a place


class Route(NamedTuple):
    """A way to any of `span` LPs from `target` on. `up_to` is the cumulative probability."""

    up_to: float
    target: int
    span: int
    job_class: int
    entry: Entry


class Routes(pdes.Part):
    table: pdes.Table[Route]
    routing_stream: pdes.Stream

    def pick(self, first: int, last: int) -> Route:
        """Choose among the routes `first` to `last`, by bisection."""
        if first < last:
            chance = self.routing_stream.random()
            while first < last:
                middle = (first + last) >> 1
                if chance < self.table[middle].up_to:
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
