"""A station's servers: which are idle, which of them is chosen, and what each has done.

A selection rule is the key under which a server joins the heap of idle ones, so a choice among
c servers takes O(log c).
"""

from enum import IntEnum
from typing import NamedTuple

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.variates import NO_DISTRIBUTION

NO_VISIT = 0


class Selection(IntEnum):
    IN_ORDER = 0
    RANDOM = 1
    CYCLIC = 2
    LONGEST_IDLE = 3
    LEAST_UTILIZED = 4
    PRIORITY = 5


class ServerParams(NamedTuple):
    """What sets a named server apart."""

    service: int
    speed: float
    priority: float


@stored_as("Server", renamed={"visit": "ticket"})
class Server(pdes.Part):
    visit: int  # of the job that it serves, or that is blocked in it
    worked: float
    is_off: bool
    is_broken: bool
    is_idle: bool
    is_on_duty: bool

    def can_start(self) -> bool:
        return not self.is_off and not self.is_broken


@stored_as("Pool", renamed={"named": "skills"})
class Pool(pdes.Part):
    servers: pdes.Array[Server]
    idle: pdes.PriorityQueue[int]
    is_endless: bool  # then one server, always idle, stands for them all
    selection: Selection
    cursor: int
    selection_stream: pdes.Stream
    named: pdes.Table[ServerParams]  # empty if the servers are alike
    busy: int
    _on_duty: pdes.Level
    # Empty unless the servers are told apart.
    _utilization: pdes.Array[pdes.Level]
    _departures: pdes.Array[pdes.Counter]

    def params(self, index: int) -> ServerParams:
        return self.named[index] if len(self.named) > 0 else ServerParams(NO_DISTRIBUTION, 1.0, 0.0)

    def has_idle(self) -> bool:
        return self.is_endless or len(self.idle) > 0

    def take_idle(self) -> int:
        if self.is_endless:
            return 0
        if self.selection == Selection.RANDOM:
            position = self.selection_stream.integers(0, len(self.idle))
            index = self.idle[position]
            del self.idle[position]
        else:
            self.cursor = int(self.idle.peek_key()) + 1 if self.is_cyclic() else 0
            index = self.idle.pop()
        self.servers[index].is_idle = False
        return index

    def is_cyclic(self) -> bool:
        return self.selection == Selection.CYCLIC

    def key(self, index: int, now: float) -> float:
        if self.is_cyclic():
            return float(self.cursor + (index - self.cursor) % len(self.servers))
        if self.selection == Selection.LONGEST_IDLE:
            return now
        if self.selection == Selection.LEAST_UTILIZED:
            return self.servers[index].worked
        if self.selection == Selection.PRIORITY:
            return -self.params(index).priority
        return float(index)

    def review(self, index: int, now: float) -> None:
        """Bring the idle heap and the count on duty into line with one server's state."""
        server = self.servers[index]
        is_idle = server.visit == NO_VISIT and server.can_start()
        if is_idle and not server.is_idle:
            self.idle.push(self.key(index, now), index)
        elif server.is_idle and not is_idle:
            position = 0
            while self.idle[position] != index:
                position += 1
            del self.idle[position]
        server.is_idle = is_idle
        is_on_duty = not server.is_off or server.visit != NO_VISIT
        if is_on_duty != server.is_on_duty:
            self._on_duty.add(1.0 if is_on_duty else -1.0)
            server.is_on_duty = is_on_duty

    def set_working(self, index: int, is_working: bool, worked: float) -> None:
        self.busy += 1 if is_working else -1
        self.servers[index].worked = worked
        if len(self._utilization) > 0:
            self._utilization[index].set(1.0 if is_working else 0.0)
