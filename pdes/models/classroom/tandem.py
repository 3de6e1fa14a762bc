"""Stages in a row: leaving one is arriving at the next.

A file lists its stations one by one. Here their number is a parameter, so the network is built in
Python, with the same words.
"""

import pdes
from pdes.models import parameter_checks
from pdes.queueing import Network

MAX_STAGES = 10_000


def build(
    *,
    stages: int = 3,
    interarrival: str = "exponential(mean=1)",
    service: str = "exponential(mean=0.7)",
    servers: int = 1,
    transit: float = 0.0,
) -> pdes.Model:
    parameter_checks.within(1, MAX_STAGES, stages=stages)
    names = [f"stage{number}" for number in range(1, stages + 1)]
    network = Network(until=100_000, warmup=1_000)
    network.source("door", interarrival=interarrival, to=names[0])
    for name, after in zip(names, [*names[1:], "exit"], strict=True):
        network.station(name, servers=servers, service=service, transit=transit, to=after)
    return network.build()
