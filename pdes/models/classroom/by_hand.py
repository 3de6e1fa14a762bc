"""The single-server queues that a course works by hand, with their times given as data.

`--trace` prints the hand simulation's table: the state and the running totals after each event.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.models import parameter_checks


@stored_as("Server")
class Server(pdes.LP):
    arrival_times: pdes.Table[float]
    service_times: pdes.Table[float]
    stop_at_start: int  # the customer whose start of service ends the run; 0 for none
    long_stay: float

    arrived: int
    started: int
    line: pdes.Queue[float]  # when each waiting customer arrived
    next_arrival: float
    next_departure: float = math.inf

    in_queue: pdes.Level
    longest_line: int
    utilization: pdes.Level
    wait: pdes.Tally
    waited: pdes.Counter
    response: pdes.Tally
    long_stays: pdes.Counter
    departures: pdes.Counter

    TRACE_COLUMNS: ClassVar[dict[str, str]] = {
        "busy": "utilization.value",
        "waiting": "in_queue.value",
        "arrival": "next_arrival",
        "departure": "next_departure",
        "started": "started",
        "waits": "wait.total",
        "line_area": "in_queue.area",
        "busy_time": "utilization.area",
        "longest": "longest_line",
        "left": "departures.total",
        "responses": "response.total",
        "long_stays": "long_stays.total",
        "line": "line",
    }

    def start(self, ctx: pdes.Context) -> None:
        self.expect_arrival(ctx)

    @pdes.event
    def arrive(self, ctx: pdes.Context) -> None:
        self.arrived += 1
        self.expect_arrival(ctx)
        if self.utilization.value == 0:
            self.serve(ctx, ctx.now)
        else:
            self.line.append(ctx.now)
            self.in_queue.add(1)
            self.longest_line = max(self.longest_line, len(self.line))

    @pdes.event
    def depart(self, ctx: pdes.Context, arrived_at: float) -> None:
        self.departures.add()
        self.response.add(ctx.now - arrived_at)
        if ctx.now - arrived_at >= self.long_stay:
            self.long_stays.add()
        if self.line:
            self.in_queue.add(-1)
            self.serve(ctx, self.line.popleft())
        else:
            self.utilization.set(0)
            self.next_departure = math.inf

    def expect_arrival(self, ctx: pdes.Context) -> None:
        self.next_arrival = self.arrival_time(ctx)
        if self.next_arrival < math.inf:
            ctx.schedule_at(self.next_arrival, Server.arrive, priority=1)  # before a departure

    def serve(self, ctx: pdes.Context, arrived_at: float) -> None:
        self.utilization.set(1)
        self.wait.add(ctx.now - arrived_at)
        if ctx.now > arrived_at:
            self.waited.add()
        self.next_departure = ctx.now + self.service_time()
        ctx.schedule_at(self.next_departure, Server.depart, arrived_at)
        self.started += 1
        if self.started == self.stop_at_start:
            ctx.stop()

    def arrival_time(self, ctx: pdes.Context) -> float:
        if self.arrived == len(self.arrival_times):
            return math.inf
        return self.arrival_times[self.arrived]

    def service_time(self) -> float:
        return self.service_times[self.started]


def build(
    *,
    arrivals: Sequence[float],
    services: Sequence[float],
    stop_at_start: int = 0,
    end_time: float | None = None,
    long_stay: float = 4.0,
) -> pdes.Model:
    """Run to `end_time`, to the start of service number `stop_at_start`, or until empty."""
    parameter_checks.not_negative(long_stay=long_stay, end_time=end_time or 0)
    parameter_checks.rising(**parameter_checks.each("arrivals", arrivals))
    parameter_checks.not_negative(**parameter_checks.each("services", services))
    parameter_checks.within(0, len(arrivals), stop_at_start=stop_at_start)
    customers = stop_at_start or len(arrivals)
    if len(services) < customers:
        raise pdes.InputError(
            f"{customers} customers need service, but services has {len(services)} times."
        )

    model = pdes.Model(until=end_time, stoppable=stop_at_start > 0)
    server = model.add("server", Server)
    server.set(arrival_times=arrivals, service_times=services)
    server.set(stop_at_start=stop_at_start, long_stay=long_stay)
    return model


grocery = partial(build, arrivals=(0, 8, 14, 15, 23), services=(4, 1, 4, 3, 5), end_time=60.0)
bank = partial(build, arrivals=(5, 6, 9, 12), services=(2, 4, 3, 1))
trace = partial(build, arrivals=(1, 3, 6, 11, 15), services=(3, 5, 1, 6), stop_at_start=4)
