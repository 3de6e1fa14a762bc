"""The benchmark's models in other Python simulators, each in the style of its own documentation.

A module has `phold`, `network`, `machine_shop` or `fat_tree`. Each returns a `Done`. Where pdes
keeps every statistic of a station, the peers keep only a count and the total response time.
"""

from typing import NamedTuple


class Done(NamedTuple):
    work: int  # Events or services completed.
    seconds: float  # Of the run alone: neither building nor compiling.
    mean_response: float = 0.0  # For one visit to a station.


class Queues(NamedTuple):
    """Like single servers. A job that stays after its service goes to any one of them."""

    stations: int
    arrival_rate: float  # From outside, at each station.
    mean_service: float
    stay_chance: float


class Workshop(NamedTuple):
    """Machines that break down, and one repairer who leaves other jobs to mend them."""

    machines: int
    mean_part: float  # The time to make one is normal.
    sd_part: float
    mean_life: float  # Exponential.
    repair: float
    other_job: float


class FatTree(NamedTuple):
    """Uniform Poisson traffic with a path for each pair of hosts, and no propagation delay."""

    k: int
    load: float
    bandwidth: float
    packet_bytes: int
    buffer: int
