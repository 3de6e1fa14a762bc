"""Closed product-form networks, with any number of chains.

Mean value analysis (Reiser and Lavenberg) serves where each station has one server or no queue.
Its extension to several servers subtracts nearly equal numbers and fails at large populations, so
those networks go to Buzen's convolution, in logarithms, which only ever adds.

`demands[r, k]` is the work that a job of chain r brings to station k in one round. Each method
returns the chains' rounds per unit of time, and the mean number of each chain at each station.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from pdes.queueing.spec.validators import Floats

# Each keeps the building of a model within a few seconds.
MAX_JOBS = 100_000
MAX_MVA_STEPS = 2e7
MAX_CONVOLUTION_STEPS = 3e7

Solution = tuple[Floats, Floats]


def solve_closed(demands: Floats, servers: Floats, populations: Sequence[int]) -> Solution | None:
    """Return None if the network is too large to solve."""
    points = math.prod(count + 1 for count in populations)
    queues = servers < sum(populations)
    if (servers[queues] == 1).all():
        if sum(populations) <= MAX_JOBS and points * demands.size <= MAX_MVA_STEPS:
            return mean_values(demands, queues, populations)
    elif points * (points + 500) * len(servers) <= MAX_CONVOLUTION_STEPS:
        return convolution(demands, servers, populations)
    return None


def mean_values(demands: Floats, queues: NDArray[np.bool_], populations: Sequence[int]) -> Solution:
    """An arrival sees the network's means with one job fewer. Go up from no jobs to all."""
    shape = tuple(count + 1 for count in populations)
    lattice = np.indices(shape).reshape(len(shape), -1).T
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
    totals = lattice.sum(axis=1)
    seen = np.zeros((len(lattice), demands.shape[1]))
    for points in np.split(np.argsort(totals), np.cumsum(np.bincount(totals)))[1:-1]:
        counts = lattice[points]
        fewer = np.where(counts > 0, points[:, None] - strides, 0)
        stays = demands * (1 + seen[fewer] * queues)
        rounds = counts / stays.sum(axis=2)
        present = rounds[:, :, None] * stays
        seen[points] = present.sum(axis=1)
    return rounds[0], present[0]


def convolution(demands: Floats, servers: Floats, populations: Sequence[int]) -> Solution:
    shape = tuple(count + 1 for count in populations)
    lattice = np.indices(shape)
    weights = [_log_weights(*station, lattice) for station in zip(demands.T, servers, strict=True)]
    nothing = np.where(lattice.sum(axis=0) == 0, 0.0, -np.inf)
    before = list(accumulate(weights, _convolve, initial=nothing))
    after = list(accumulate(reversed(weights[1:]), _convolve, initial=nothing))[::-1]
    constant = before[-1][tuple(populations)]
    fewer = np.array(populations) - np.eye(len(shape), dtype=int)
    rounds = np.exp(before[-1][tuple(fewer.T)] - constant)
    present = np.empty_like(demands)
    for station, own in enumerate(weights):
        chances = np.exp(own + np.flip(_convolve(before[station], after[station])) - constant)
        present[:, station] = (lattice * chances).reshape(len(shape), -1).sum(axis=1)
    return rounds, present


def _log_weights(demands: Floats, servers: float, lattice: NDArray[np.integer]) -> Floats:
    totals = lattice.sum(axis=0)
    counts = np.arange(1, totals.max() + 1)
    factorials = np.append(0.0, np.cumsum(np.log(counts)))
    rates = np.append(0.0, np.cumsum(np.log(np.minimum(counts, servers))))
    logs: Floats = factorials[totals] - rates[totals]
    for demand, jobs in zip(demands, lattice, strict=True):
        work = jobs * math.log(demand) if demand > 0 else np.where(jobs > 0, -np.inf, 0.0)
        logs = logs + work - factorials[jobs]
    return logs


def _convolve(first: Floats, second: Floats) -> Floats:
    total = np.full(first.shape, -np.inf)
    for point in np.argwhere(first > -np.inf).tolist():
        high = tuple(slice(index, None) for index in point)
        low = tuple(slice(0, size - index) for size, index in zip(first.shape, point, strict=True))
        total[high] = np.logaddexp(total[high], first[tuple(point)] + second[low])
    return total
