"""The jobs that wait for a server, in the order of the station's discipline."""

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.lps.branching import by_code
from pdes.queueing.lps.station import JobState
from pdes.queueing.spec.disciplines import DISCIPLINES, Entrant, RandomOrder, ShortestRemainingTime

_sort_key = by_code({each.code: each.sort_key for each in DISCIPLINES.values()})
_RANDOM, _SRPT = RandomOrder.code, ShortestRemainingTime.code
_FEW = 32


@stored_as("Line", renamed={"discipline": "order"})
class Line(pdes.Part):
    discipline: int
    # Visits. One whose job has reneged stays until it comes up, or until they are many.
    heap: pdes.PriorityQueue[int]
    waiting: int
    joined: float
    discipline_stream: pdes.Stream

    def sort_key(self, work: float, class_order: int) -> float:
        self.joined += 1.0
        return _sort_key(self.discipline, Entrant(self.joined, class_order, work))

    def key_in_service(self, sort_key: float, left: float) -> float:
        return left if self.discipline == _SRPT else sort_key

    def take_from(self, heap: pdes.PriorityQueue[int], has_choice: bool) -> int:
        """Remove and return the visit that the discipline picks from a heap."""
        index = 0
        if has_choice and self.discipline == _RANDOM:
            index = self.discipline_stream.integers(0, len(heap))
        visit = heap[index]
        del heap[index]
        return visit

    def take(self, stays: pdes.Map[int, JobState]) -> int:
        """Remove and return the next visit. Somebody must be waiting."""
        while True:
            visit = self.take_from(self.heap, True)
            if visit in stays:
                return visit

    def first(self, stays: pdes.Map[int, JobState]) -> int:
        """Return the visit with the lowest key. Somebody must be waiting."""
        while self.heap[0] not in stays:
            del self.heap[0]
        return self.heap[0]

    def sweep(self, stays: pdes.Map[int, JobState]) -> None:
        """Drop the visits that are no longer in `stays`, if they are many."""
        if len(self.heap) > 2 * self.waiting + _FEW:
            for index in range(len(self.heap) - 1, -1, -1):
                if self.heap[index] not in stays:
                    del self.heap[index]
