"""Law's mm1 and mm1alt: the queue that is worked by hand, fed from the book's generator.

Gaps and services share one stream, so the order of the draws matters: an arrival draws the next
gap first, and a service time is drawn only when the service starts.
"""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.models import parameter_checks
from pdes.models.books.generators import LawStream, warn_if_reseeded
from pdes.models.classroom import by_hand

HAND_GAPS = (0.4, 1.2, 0.5, 1.7, 0.2, 1.6, 0.2, 1.4, 1.9)
HAND_SERVICES = (2.0, 0.7, 0.2, 1.1, 3.7, 0.6)


@stored_as("RandomServer")
class RandomServer(by_hand.Server):
    mean_gap: float
    mean_service: float
    numbers: LawStream

    def arrival_time(self, ctx: pdes.Context) -> float:
        return ctx.now + self.numbers.exponential(self.mean_gap)

    def service_time(self) -> float:
        return self.numbers.exponential(self.mean_service)


def build(
    *,
    mean_gap: float = 1.0,
    mean_service: float = 0.5,
    delays: int | None = None,
    end_time: float | None = None,
    stream: int = 1,
    long_stay: float = 4.0,
    hand: bool = False,
    hand_gaps: Sequence[float] = HAND_GAPS,
    hand_services: Sequence[float] = HAND_SERVICES,
) -> pdes.Model:
    """Stop once `delays` customers have started service (mm1), or at `end_time` (mm1alt).

    With neither, that is 1000 customers, or in the hand example as many as have a service time.
    """
    if delays is not None:
        parameter_checks.positive(delays=delays)
    if hand:
        if (mean_gap, mean_service, stream) != (1.0, 0.5, 1):
            raise pdes.InputError("The hand example draws nothing: set hand_gaps or hand_services.")
        parameter_checks.not_negative(**parameter_checks.each("hand_gaps", hand_gaps))
        return by_hand.build(
            arrivals=list(accumulate(hand_gaps)),
            services=hand_services,
            stop_at_start=delays or len(hand_services),
            end_time=end_time,
            long_stay=long_stay,
        )
    if (tuple(hand_gaps), tuple(hand_services)) != (HAND_GAPS, HAND_SERVICES):
        raise pdes.InputError("hand_gaps and hand_services are used only with hand=true.")
    parameter_checks.positive(mean_gap=mean_gap, mean_service=mean_service)
    parameter_checks.not_negative(long_stay=long_stay, end_time=end_time or 0)

    last_customer = delays or (1000 if end_time is None else 0)
    report = partial(warn_if_reseeded, stream=stream)
    model = pdes.Model(until=end_time, stoppable=last_customer > 0, report=report)
    server = model.add("server", RandomServer, init={"numbers.state": LawStream.start(stream)})
    server.set(mean_gap=mean_gap, mean_service=mean_service)
    server.set(stop_at_start=last_customer, long_stay=long_stay)
    return model
