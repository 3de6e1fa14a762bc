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
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.queueing.spec.validators import Floats

# Each keeps the building of a model within a few seconds.
MAX_JOBS = 100_000
MAX_MVA_STEPS = 2e7
MAX_CONVOLUTION_STEPS = 3e7
# Beyond this many servers that open jobs share, a tail that matters could underflow.
MAX_RATES = 600

Solution = tuple[Floats, Floats]


class MixedSolution(NamedTuple):
    rounds: Floats
    present: Floats
    stretch: Floats  # the mean stay of an open job at each station, for a unit of its work
    marginals: Floats | None = None  # each station's distribution of the number of closed jobs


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
    counts = np.arange(1, sum(populations) + 1)
    factors = [-_log_products(np.minimum(counts, each)) for each in servers]
    return _by_convolution(demands, factors, populations)[:2]


def solve_mixed(
    demands: Floats, rates: Sequence[Floats | None], loads: Floats, populations: Sequence[int]
) -> MixedSolution | None:
    """Solve for stations whose rate depends on the jobs present, and which open jobs share.

    `rates[k]` is the work done in a unit of time with 1, 2, ... jobs present, the last holding from
    there on, or None where there is no queue. `loads[k]` is the work that open jobs bring in that
    time.
    """
    points, total = math.prod(count + 1 for count in populations), sum(populations)
    if points * (points + 500) * len(rates) > MAX_CONVOLUTION_STEPS:
        return None
    if any(
        r is not None and (load >= r[-1] or (load and len(r) > MAX_RATES))
        for r, load in zip(rates, loads, strict=True)
    ):
        return None
    factors = [_log_factors(r, load, total + 1) for r, load in zip(rates, loads, strict=True)]
    rounds, present, marginals = _by_convolution(demands, factors, populations)
    stretches = np.arange(1, total + 2) * np.exp(np.diff(factors))
    return MixedSolution(rounds, present, (marginals * stretches).sum(axis=1), marginals)


def _log_products(rates: Floats | NDArray[np.integer]) -> Floats:
    return np.append(0.0, np.cumsum(np.log(rates)))


def _log_factors(rates: Floats | None, load: float, most: int) -> Floats:
    """Return the weight of 0 to `most` closed jobs at a station, summed over the open jobs there.

    That of n closed and m open jobs is C(n + m, n) load^m over the product of the first n + m
    rates. Once the rate is constant, the sum over m is the tail of a negative binomial.
    """
    from scipy.special import betainc

    if rates is None:
        return -_log_products(np.arange(1, most + 1))
    steady, closed = len(rates), np.arange(most + 1)
    products = _log_products(np.append(rates, np.full(most, rates[-1])))
    if load == 0:
        return -products[closed]
    share, first = load / rates[-1], np.maximum(steady - closed, 0)
    with np.errstate(divide="ignore"):
        tail = np.log(np.where(first > 0, betainc(np.maximum(first, 1), closed + 1, share), 1.0))
    logs: Floats = tail - (closed + 1) * math.log1p(-share) - products[steady]
    logs += (steady - closed) * math.log(rates[-1])
    factorials = _log_products(np.arange(1, steady + 1))
    for n in range(min(steady, most + 1)):
        m = np.arange(steady - n)
        head = factorials[n + m] - factorials[n] - factorials[m] + m * math.log(load)
        logs[n] = np.logaddexp.reduce(head - products[n + m], initial=logs[n])
    return logs


def _by_convolution(
    demands: Floats, factors: Sequence[Floats], populations: Sequence[int]
) -> tuple[Floats, Floats, Floats]:
    """Return also each station's distribution of the number of closed jobs."""
    shape = tuple(count + 1 for count in populations)
    lattice = np.indices(shape)
    weights = [_log_weights(*station, lattice) for station in zip(demands.T, factors, strict=True)]
    nothing = np.where(lattice.sum(axis=0) == 0, 0.0, -np.inf)
    before = list(accumulate(weights, _convolve, initial=nothing))
    after = list(accumulate(reversed(weights[1:]), _convolve, initial=nothing))[::-1]
    constant = before[-1][tuple(populations)]
    fewer = np.array(populations) - np.eye(len(shape), dtype=int)
    rounds = np.exp(before[-1][tuple(fewer.T)] - constant)
    present, marginals = np.empty_like(demands), []
    for station, own in enumerate(weights):
        joint = np.exp(own + np.flip(_convolve(before[station], after[station])) - constant)
        present[:, station] = (lattice * joint).reshape(len(shape), -1).sum(axis=1)
        marginals.append(np.bincount(lattice.sum(axis=0).ravel(), joint.ravel()))
    return rounds, present, np.array(marginals)


def _log_weights(demands: Floats, factors: Floats, lattice: NDArray[np.integer]) -> Floats:
    totals = lattice.sum(axis=0)
    factorials = _log_products(np.arange(1, totals.max() + 1))
    logs: Floats = factorials[totals] + factors[totals]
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
