"""One station with Poisson arrivals: Erlang, Pollaczek-Khinchine, Cobham, and birth and death."""

import numpy as np

from pdes.queueing.spec.validators import Floats
from pdes.queueing.theory.measures import Demand, Figures

MAX_STATES = 2_000_000
_NEGLIGIBLE = 1e-18


def erlang_c(load: Floats, servers: Floats) -> Floats:
    """Return the chance of waiting in M/M/c, by the stable recursion for Erlang B."""
    lost = np.where(np.isfinite(servers), 1.0, 0.0)
    count = 0
    while (growing := (count < servers) & (lost > 1e-300)).any():
        count += 1
        lost = np.where(growing, load * lost / (count + load * lost), lost)
    return np.asarray(lost / (1 - load / servers * (1 - lost)))


def unbounded(demand: Demand, flows: Floats) -> Figures | None:
    """Solve a stable station that loses no job, or return None if no formula fits."""
    station, servers, busy = demand.station, demand.servers, flows * demand.mean
    load = busy.sum(axis=0)
    if demand.has_product_form:
        stretch = 1 + erlang_c(load, servers) / (servers - load)
        return Figures(demand, flows, busy * stretch)
    if station.discipline not in ("fcfs", "lcfs", "random", "priority"):
        return None
    priorities = demand.priorities if demand.has_priorities else np.zeros(len(flows))
    above = (priorities[None, :] > priorities[:, None]).astype(float)
    level_or_above = (priorities[None, :] >= priorities[:, None]).astype(float)
    free = 1 - above @ busy / servers
    slack = free * (1 - level_or_above @ busy / servers)
    preempts = station.preemption != "none"
    if (servers == 1).all() and np.isfinite(demand.mean_square).all():
        residual = flows * demand.mean_square / 2
        wait = (level_or_above @ residual if preempts else residual.sum(axis=0)) / slack
    elif demand.is_memoryless and not preempts:
        wait = erlang_c(load, servers) * demand.mean / servers / slack
    else:
        return None
    return Figures(demand, flows, flows * wait + (busy / free if preempts else busy), wait)


def lossy(demand: Demand, flows: Floats) -> Figures | None:
    """Solve a station with a capacity, baulking or reneging as a birth-and-death process."""
    station, patience = demand.station, demand.station.patience
    overrides = (own.model_fields_set for own in station.classes.values())
    if station.members > 1 or any(keys & {"baulk", "patience"} for keys in overrides):
        return None
    if patience is None:
        fits = demand.is_symmetric or (demand.is_memoryless and not demand.has_priorities)
    else:
        fits = patience.is_exponential and demand.is_memoryless
        fits &= station.discipline in ("fcfs", "lcfs", "random") and station.preemption == "none"
    busy = flows * demand.mean
    rate, load, servers = flows.sum(), busy.sum(), demand.servers[0]
    if not fits or load == 0:
        return None
    for size in (200, 20_000, MAX_STATES):
        present = np.arange(min(size, station.capacity.item()) + 1)
        joins = (1 - _baulking(station.baulk, present)) * (present < station.capacity)
        serving = np.minimum(present, servers)
        leaves = serving * rate / load + (present - serving) / (
            patience.mean if patience else np.inf
        )
        with np.errstate(divide="ignore"):
            logs = np.append(0.0, np.cumsum(np.log(rate * joins[:-1] / leaves[1:])))
        chances = np.exp(logs - logs.max())
        chances /= chances.sum()
        if chances[-1] * joins[-1] < _NEGLIGIBLE:
            served = chances @ serving / load
            loss = chances @ (1 - joins) + (chances @ leaves / rate - served if patience else 0)
            in_station = busy / load * (chances @ present)
            return Figures(demand, flows * served, in_station, None, float(loss), patience is None)
    return None


def _baulking(baulk: int | tuple[float, ...] | None, present: Floats) -> Floats:
    if isinstance(baulk, tuple):
        return np.take(np.array(baulk), present.astype(int), mode="clip")
    return (present >= (np.inf if baulk is None else baulk)).astype(float)
