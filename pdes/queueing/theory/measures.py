"""What theory needs to know of a station, and what it finds, as metrics."""

import math
from dataclasses import dataclass

import numpy as np

from pdes.queueing.spec.distributions import DistributionSpec
from pdes.queueing.spec.routing_graph import Graph
from pdes.queueing.spec.schema import Resource, Station
from pdes.queueing.spec.validators import Floats
from pdes.queueing.theory.scope import unmodelled

_BEYOND_THEORY = ("shifts", "uptime", "scale_by_size")


class Demand:
    """A station's service times. Arrays have a row for each class and a column for each LP."""

    def __init__(self, graph: Graph, name: str, copies: int = 1) -> None:
        station = graph.nodes[name]
        assert isinstance(station, Station)
        self.name, self.station, self.classes = name, station, graph.classes_at[name]
        self.unmodelled = unmodelled(graph, name)
        self.copies, columns = copies, station.members // copies  # One column may stand for all.
        self.servers = np.broadcast_to(station.server_count, columns)
        self.laws: list[DistributionSpec] = [
            station.of_class(each, "service") or DistributionSpec("constant", (0.0,))
            for each in self.classes
        ]
        own = [station.classes[c].speed if c in station.classes else 1.0 for c in self.classes]
        speed = np.outer(own, np.broadcast_to(station.speed, columns))
        speed *= next((server.speed for server in station.named_servers.values()), 1.0)
        moments = np.array([law.moments for law in self.laws]).reshape(-1, 2)
        self.mean, self.mean_square = moments[:, :1] / speed, moments[:, 1:] / speed**2
        classes = graph.description.classes
        self.priorities = np.array([classes[c].priority if classes else 0.0 for c in self.classes])

    @property
    def obstacle(self) -> str | None:
        """Why not even the work that a job brings is known, if it is not."""
        station = self.station
        if isinstance(station, Resource):
            return "is a held resource"
        if self.unmodelled:
            return self.unmodelled
        for key in _BEYOND_THEORY:
            if getattr(station, key):
                return f"has `{key}`"
        if station.has_server_laws or len({s.speed for s in station.named_servers.values()}) > 1:
            return "has servers that differ"
        if station.preemption == "restart":
            return "restarts preempted jobs"
        if not all(law.is_independent for law in self.laws):
            return "has recorded service times"
        return None if np.isfinite(self.mean).all() else "has a service time with no finite mean"

    @property
    def rates(self) -> list[Floats | None]:
        """For each LP, the work done in a unit of time with 1, 2, ... jobs, if it has a queue."""
        speeds, rates = np.array(self.station.speed_by_jobs or [1.0]), []
        for servers in self.servers:
            jobs = np.arange(1, max(servers if servers < math.inf else 0, len(speeds)) + 1)
            speed = speeds[np.minimum(jobs, len(speeds)).astype(int) - 1]
            rates.append(np.minimum(jobs, servers) * speed if servers < math.inf else None)
        return rates

    @property
    def can_lose(self) -> bool:
        station = self.station
        return station.is_bounded or station.uses("baulk") or station.uses("patience")

    @property
    def is_memoryless(self) -> bool:
        """Whether all jobs are served at one exponential rate, in an order blind to their work."""
        return (
            all(law.is_exponential for law in self.laws)
            and bool((self.mean == self.mean[0]).all())
            and self.station.discipline not in ("sjf", "srpt")
        )

    @property
    def is_symmetric(self) -> bool:
        """Whether jobs never wait to begin, so that only the mean service time matters (Kelly)."""
        station = self.station
        if station.discipline == "lcfs" and station.preemption == "resume":
            return bool((self.servers == 1).all())
        return station.discipline == "ps" or bool((self.servers >= station.capacity).all())

    @property
    def has_priorities(self) -> bool:
        return self.station.discipline == "priority" and len(set(self.priorities)) > 1

    @property
    def has_product_form(self) -> bool:
        """Whether this is one of the stations of Baskett, Chandy, Muntz and Palacios."""
        if self.obstacle or self.can_lose:
            return False
        return self.is_symmetric or (self.is_memoryless and not self.has_priorities)


@dataclass
class Figures:
    """Steady-state means, shaped as in `Demand`. Theory may know no more than the throughput."""

    demand: Demand
    throughput: Floats
    present: Floats | None = None
    wait: Floats | None = None
    loss: float | None = None
    times_are_known: bool = True
    serving: float | None = None  # the mean busy servers, where speed depends on the load

    def metrics(self, by_class: bool) -> dict[str, float]:
        name, metrics = self.demand.name, {}
        rows = [(f"[{c}]", slice(i, i + 1)) for i, c in enumerate(self.demand.classes) if by_class]
        for label, row in [("", slice(None)), *rows]:
            for key, value in self._pooled(row).items():
                if math.isfinite(value):
                    metrics[f"{name}.{key}{label}"] = max(float(value), 0.0)
        return metrics | ({} if self.loss is None else {f"{name}.loss": self.loss})

    def _pooled(self, row: slice) -> dict[str, float]:
        demand, flows = self.demand, self.throughput[row]
        station, busy, flow = demand.station, flows * demand.mean[row], flows.sum()
        if station.speed_by_jobs:
            is_known = self.serving is not None and len(flows) == len(self.throughput)
            busy = np.full((1, 1), self.serving if is_known else math.nan)
        share = np.where(np.isfinite(demand.servers), 1 / demand.servers, 1.0)
        pooled = {
            "throughput": flow * demand.copies,
            "utilization": (busy * share).sum(axis=0).mean(),
        }
        if self.present is None:
            return pooled
        present = self.present[row].sum()
        waiting = 0.0 if station.discipline == "ps" else present - busy.sum()
        waiting = 0.0 if waiting <= 1e-12 * present else waiting
        columns = len(demand.servers)
        pooled |= {"in_station": present / columns, "in_queue": waiting / columns}
        if flow > 0 and self.times_are_known:
            pooled["response"] = present / flow
            if self.wait is not None:
                pooled["wait"] = (self.wait[row] * flows).sum() / flow
            elif station.preemption == "none" and station.discipline != "round-robin":
                pooled["wait"] = waiting / flow
        return pooled
