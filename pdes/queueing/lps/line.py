"""Queueing disciplines. Each is a rank given to a job, and the lowest rank is served next.

Preemption needs nothing more: a job displaces one in service that ranks after it. To add a
discipline, add its name to `Order` and to `spec.schema.DISCIPLINES`, and its rank to `Line.rank`.
"""

from enum import IntEnum

import pdes
from pdes.queueing.lps.station import Stay

# Above any count of arrivals, and times 1,000 classes still exact in a float.
_CLASS_STRIDE = 2.0**42
_FEW = 32


class Order(IntEnum):
    FCFS = 0
    LCFS = 1
    RANDOM = 2
    PRIORITY = 3
    SJF = 4
    SRPT = 5
    ROUND_ROBIN = 6


class Line(pdes.Part):
    order: Order
    # Tickets. One whose job has reneged stays until it comes up, or until they are many.
    heap: pdes.PriorityQueue[int]
    waiting: int
    joined: float
    discipline_stream: pdes.Stream

    def rank(self, work: float, class_rank: int) -> float:
        self.joined += 1.0
        if self.order == Order.LCFS:
            return -self.joined
        if self.order == Order.PRIORITY:
            return class_rank * _CLASS_STRIDE + self.joined
        if self.order == Order.SJF or self.order == Order.SRPT:
            return work
        return self.joined

    def rank_in_service(self, rank: float, left: float) -> float:
        return left if self.order == Order.SRPT else rank

    def add(self, ticket: int, rank: float) -> None:
        self.heap.push(rank, ticket)
        self.waiting += 1

    def take(self, stays: pdes.Map[int, Stay]) -> int:
        """Remove and return the next ticket. Somebody must be waiting."""
        self.waiting -= 1
        while True:
            if self.order == Order.RANDOM:
                index = self.discipline_stream.integers(0, len(self.heap))
                ticket = self.heap[index]
                del self.heap[index]
            else:
                ticket = self.heap.pop()
            if ticket in stays:
                return ticket

    def forget_one(self, stays: pdes.Map[int, Stay]) -> None:
        """Note that a waiting job is no longer in `stays`."""
        self.waiting -= 1
        if len(self.heap) > 2 * self.waiting + _FEW:
            for index in range(len(self.heap) - 1, -1, -1):
                if self.heap[index] not in stays:
                    del self.heap[index]
