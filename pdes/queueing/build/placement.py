"""The decisions that shape a model: which class each node gets, its LP ids, and its feed."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

import pdes
from pdes.queueing.lps.fcfs import Fcfs
from pdes.queueing.lps.fork_join import Fork as ForkLP
from pdes.queueing.lps.fork_join import Join as JoinLP
from pdes.queueing.lps.multi_server import Served
from pdes.queueing.lps.processor_sharing import Shared
from pdes.queueing.lps.source import Source as SourceLP
from pdes.queueing.spec.distributions import DistributionSpec
from pdes.queueing.spec.routing_graph import Graph
from pdes.queueing.spec.schema import Fork, Join, Resource, Source, Station
from pdes.queueing.spec.validators import Floats, Ints

_PLAIN_STATION_KEYS = {
    *("service", "speed", "servers", "discipline", "preemption", "capacity", "when_full"),
    *("jobs", "arrival_rate", "sample_every", "sample_random", "count"),
    *("to", "routing", "transit"),
}
_PLAIN_SOURCE_KEYS = {"interarrival", "rate", "job_class", "to"}


class Feed(NamedTuple):
    """Arrivals that a station makes for itself, after gaps of `law` times `scale`."""

    law: DistributionSpec
    scale: Floats
    job_class: str


class Placement:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.description = description = graph.description
        self.stations = description.all(Station)
        self.class_numbers = {name: number for number, name in enumerate(graph.classes)}
        priorities = sorted({each.priority for each in description.classes.values()}, reverse=True)
        self.class_ranks = {n: priorities.index(c.priority) for n, c in description.classes.items()}
        self.feeds: dict[str, Feed] = {}
        for name, station in self.stations.items():
            if station.arrival_rate.any():
                rate = station.arrival_rate
                scale = np.divide(1.0, rate, out=np.zeros_like(rate), where=rate > 0)
                self.feeds[name] = Feed(
                    DistributionSpec("exponential", (1.0,)), scale, graph.classes[0]
                )
        sources = [name for name, node in description.all(Source).items() if not self._absorb(name)]
        # Stations come first, so that their random streams outlive a change to the sources.
        self.names = [*self.stations, *description.all(Fork), *description.all(Join), *sources]
        ends = list(accumulate(graph.nodes[name].members for name in self.names))
        self.first = dict(zip(self.names, [0, *ends], strict=False))
        self.size = ends[-1]
        self.resources = list(description.all(Resource))
        self._polled = {
            hop.target
            for name, job_class in graph.states
            if graph.nodes[name].of_class(job_class, "routing") == "shortest-queue"
            for hop in graph.hops(name, job_class)
        }
        self._jobs_are_plain = not (
            len(graph.classes) > 1
            or description.run.records
            or self.resources
            or description.all(Fork)
            or any(source.size for source in description.all(Source).values())
        )
        self.lp_classes = {name: self._choose_class(name) for name in self.names}

    def ids(self, name: str) -> Ints:
        return np.arange(self.first[name], self.first[name] + self.graph.nodes[name].members)

    def _absorb(self, name: str) -> bool:
        """Make a simple source its station's feed, which saves an LP and an event for each job."""
        source = self.graph.nodes[name]
        assert isinstance(source, Source)
        hops, mix = self.graph.hops(name, ""), self.graph.class_mix(source)
        target = self.stations.get(hops[0].target)
        if (
            target is None
            or len(hops) * len(mix) * target.members > 1
            or hops[0].target in self.feeds
            or not source.model_fields_set <= _PLAIN_SOURCE_KEYS
            or source.gaps is None
            or source.ends
        ):
            return False
        job_class = hops[0].becomes or next(iter(mix))
        self.feeds[hops[0].target] = Feed(source.gaps, np.array(1.0), job_class)
        return True

    def _choose_class(self, name: str) -> type[pdes.LP]:
        node = self.graph.nodes[name]
        if not isinstance(node, Station):
            return {"source": SourceLP, "fork": ForkLP, "join": JoinLP}[node.KIND]
        if node.discipline == "ps":
            return Shared
        is_plain = (
            self._jobs_are_plain
            and node.model_fields_set <= _PLAIN_STATION_KEYS
            and (node.discipline, node.routing) == ("fcfs", "random")
            and not (node.named_servers or node.blocks or self.graph.is_blocked(name))
            and name not in self._polled
        )
        return Fcfs if is_plain else Served
