"""The benchmark's models in other Python simulators, each in the style of its own documentation.

A module has `phold`, `network` or `fat_tree`. Each returns a `Done`. Where pdes keeps
every statistic of a station, the peers keep only a count and the total response time.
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


class FatTree(NamedTuple):
    """Uniform Poisson traffic with a path for each pair of hosts, and no propagation delay."""

    k: int
    load: float
    bandwidth: float
    packet_bytes: int
    buffer: int
