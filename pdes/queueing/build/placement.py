"""The decisions that shape a model: which class each node gets, its LP ids, and its feed."""

from collections.abc import Iterable
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

import pdes
from pdes.queueing.build.features import features_of
from pdes.queueing.build.time_grid import TimeGrid
from pdes.queueing.lps.composition import composed
from pdes.queueing.lps.fcfs import Fcfs
from pdes.queueing.lps.fork_join import Fork as ForkLP
from pdes.queueing.lps.fork_join import Join as JoinLP
from pdes.queueing.lps.multi_server import Served
from pdes.queueing.lps.node import Node as NodeLP
from pdes.queueing.lps.processor_sharing import Shared
from pdes.queueing.lps.source import Source as SourceLP
from pdes.queueing.spec.arrival_log import first_row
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
    """Arrivals that a station makes for itself, after `gaps` times `scale`."""

    gaps: DistributionSpec
    scale: Floats
    job_class: str
    source: str = ""


class Placement:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.description = description = graph.description
        self.stations = description.all(Station)
        self.class_numbers = {name: number for number, name in enumerate(graph.classes)}
        priorities = sorted({each.priority for each in description.classes.values()}, reverse=True)
        self.class_orders = {
            n: priorities.index(c.priority) for n, c in description.classes.items()
        }
        self.source_numbers = {name: number for number, name in enumerate(description.all(Source))}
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
        self._jobs_are_plain = not (
            len(graph.classes) > 1
            or description.run.records
            or self.resources
            or description.all(Fork)
            or any(
                source.size or first_row(source.times)
                for source in description.all(Source).values()
            )
        )
        self.grid = TimeGrid(graph)
        self.bases = {name: self._choose_base(name) for name in self.names}
        by_base = {
            base: features_of(
                graph,
                [graph.nodes[n] for n in self.names if self.bases[n] is base],
                self.grid.can_tie,
            )
            for base in set(self.bases.values())
        }
        self.features = {name: by_base[base] for name, base in self.bases.items()}
        classes = {base: composed(base, features) for base, features in by_base.items()}
        self.lp_classes = {name: classes[base] for name, base in self.bases.items()}

    def bits(self, resources: Iterable[str]) -> int:
        """Return the mask of some resources and regions."""
        return sum(1 << self.resources.index(name) for name in set(resources))

    def tally(self, name: str | None = None) -> pdes.Tally:
        return pdes.Tally(name=name, quantiles=self.description.run.quantiles)

    def by_class(self, name: str, statistic: Any) -> pdes.Array[Any]:
        return pdes.Array(labels=self.graph.classes, of=statistic, name=name)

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
            or self.graph.regions_of(hops[0].target)
            or source.gaps is None
            or source.ends
        ):
            return False
        job_class = hops[0].becomes or next(iter(mix))
        self.feeds[hops[0].target] = Feed(source.gaps, np.array(1.0), job_class, name)
        return True

    def _choose_base(self, name: str) -> type[NodeLP]:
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
            and name not in self.graph.polled
        )
        return Fcfs if is_plain else Served
