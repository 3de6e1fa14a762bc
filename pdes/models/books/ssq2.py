"""The single-server queue in the process view: a job's life is one function.

It has the streams, the door and the names of `ssq3`, which is the same queue in the event view. So
a job's *wait* is its whole time in the node, and its *delay* is the time in line.
"""

from collections.abc import Generator
from typing import Any

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.models.books.generators import LeemisParkStream
from pdes.models.books.ssq3 import model_of


@stored_as("ProcessNode")
class ProcessNode(pdes.LP):
    mean_gap: float
    service_low: float
    service_high: float
    close: float
    gaps: LeemisParkStream
    services: LeemisParkStream
    server: pdes.Resource

    jobs: pdes.Counter
    interarrival: pdes.Tally
    wait: pdes.Tally
    delay: pdes.Tally
    service: pdes.Tally

    def start(self, ctx: pdes.Context) -> None:
        ctx.spawn(ProcessNode.door)

    @pdes.process
    def door(self, ctx: pdes.Context) -> Generator[Any, Any, None]:
        while ctx.now + (gap := self.gaps.exponential(self.mean_gap)) <= self.close:
            yield ctx.timeout(gap)
            self.interarrival.add(gap)
            ctx.spawn(ProcessNode.job)

    @pdes.process
    def job(self, ctx: pdes.Context) -> Generator[Any, Any, None]:
        arrived = ctx.now
        with self.server.request() as turn:
            yield turn
            service = self.services.uniform(self.service_low, self.service_high)
            self.delay.add(ctx.now - arrived)
            self.service.add(service)
            yield ctx.timeout(service)
        self.jobs.add()
        self.wait.add(ctx.now - arrived)


def build(
    *,
    mean_gap: float = 2.0,
    service_low: float = 1.0,
    service_high: float = 2.0,
    close: float = 20_000.0,
    book_seed: int = 123456789,
) -> pdes.Model:
    return model_of(ProcessNode, mean_gap, service_low, service_high, close, book_seed)
