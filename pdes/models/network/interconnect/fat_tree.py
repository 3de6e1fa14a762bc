"""The three-layer fat tree of k-port switches (Al-Fares, Loukissas and Vahdat, 2008).

Ids run through a pod's edge switches and then its aggregation switches. Between each even pod and
the next lie k/2 core switches, so any block of ids has whole pods and its share of the core.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

import pdes
from pdes.checks import require_count
from pdes.model.structs.stored_names import stored_as
from pdes.models.network.interconnect.fabric import (
    DELAY,
    MAX_PORTS,
    ComputedFabric,
    Ids,
    LinkSettings,
    Theory,
    require_size,
)
from pdes.models.network.interconnect.fabric_model import fabric_model, named_routing
from pdes.models.network.interconnect.fabric_router import Timing
from pdes.models.network.interconnect.own_routing import RoutingFunction
from pdes.models.network.interconnect.route_rules import FatTreeRouter, Layer
from pdes.models.network.interconnect.traffic_options import takes_traffic, traffic_of
from pdes.models.network.router import BANDWIDTH, BUFFER, PACKET_BYTES

_KINDS = ("injection", "edge up", "aggregation up", "core down", "aggregation down", "ejection")
# The five runs of k/2 ids in a pair of pods.
_LAYER_OF_RUN = np.array([Layer.EDGE, Layer.AGGREGATION, Layer.CORE, Layer.EDGE, Layer.AGGREGATION])
_FIRST_RUN_OF_PORTS: Ids = np.array([0, 3, 5])  # of each layer, in `timings`
_CORE_RUN, _ODD_POD_RUN, _RUNS = 2, 3, 5


@takes_traffic
def build(
    k: int = 8,
    routing: Literal["flow", "packet"] | RoutingFunction = "flow",
    bandwidth: float = BANDWIDTH,
    delay: float = DELAY,
    packet_bytes: float = PACKET_BYTES,
    buffer: int = BUFFER,
    **options: Any,
) -> pdes.Model:
    """Packets or flows on a fat tree. Time is in seconds.

    Args:
        k: The ports of a switch, an even number. There are k pods and k³/4 endpoints.
        routing: Choose among equal-cost paths by "flow" or by "packet"; or a function of your own.
        bandwidth: Bits a second on every link.
        delay: The propagation delay of every link.
        packet_bytes: The size of a packet.
        buffer: The packets that an output queue holds, the one being sent included.
    """
    require_count("k", k, 2, MAX_PORTS)
    if k % 2:
        raise pdes.InputError(f"k must be even, since half of a switch's ports lead up; not {k}.")
    sprays = named_routing(routing, "flow", "packet") == "packet"
    links, traffic = LinkSettings(bandwidth, packet_bytes, buffer), traffic_of(options)
    tree = FatTree(int(k) // 2, sprays, traffic.pattern_seed, links, delay)
    require_size("fat tree", tree.routers, tree.endpoints)
    return fabric_model("fat-tree", tree, routing, traffic)


@stored_as("FatTree")
@dataclass(frozen=True)
class FatTree(ComputedFabric):
    router_class = FatTreeRouter

    half: int  # of k
    sprays: bool
    hash_seed: int
    links: LinkSettings
    delay: float

    @property
    def routers(self) -> int:
        return _RUNS * self.half**2

    @property
    def endpoints(self) -> int:
        return 2 * self.half**3

    @property
    def link_counts(self) -> dict[str, int]:
        return dict.fromkeys(_KINDS, self.endpoints)

    @property
    def group_size(self) -> int:
        return self.half**2

    @property
    def most_links(self) -> int:
        return len(_KINDS)

    def description(self) -> str:
        return f"A fat tree with k = {2 * self.half:,}"

    def _split(self, ids: Ids) -> tuple[Ids, Ids, Ids]:
        """Return each switch's pair of pods, its run within that, and its place in the run."""
        runs, places = np.divmod(ids, self.half)
        return runs // _RUNS, runs % _RUNS, places

    def _first_of_pod(self, pods: Ids) -> Ids:
        return (pods // 2 * _RUNS + pods % 2 * _ODD_POD_RUN) * self.half

    def layers(self, ids: Ids) -> Ids:
        return _LAYER_OF_RUN[self._split(ids)[1]]

    def pods(self, ids: Ids) -> Ids:
        pairs, runs, _ = self._split(ids)
        return np.where(runs == _CORE_RUN, -1, 2 * pairs + (runs >= _ODD_POD_RUN))

    def degrees(self, ids: Ids) -> Ids:
        return np.where(self.layers(ids) == Layer.EDGE, self.half, 2 * self.half)

    def first_link(self, ids: Ids) -> Ids:
        return _FIRST_RUN_OF_PORTS[self.layers(ids)] * self.half

    def first_endpoint(self, ids: Ids) -> Ids:
        pairs, runs, places = self._split(ids)
        whole_pods = 2 * pairs + (runs > 0) + (runs > _ODD_POD_RUN)
        edges: Ids = whole_pods * self.half + places * (self.layers(ids) == Layer.EDGE)
        return edges * self.half

    def neighbours(self, ids: Ids) -> Ids:
        """Aggregation switch j of each pod is linked to the core switches of pair j."""
        half, along = self.half, np.arange(self.half)
        pairs, _, places = (each[:, None] for each in self._split(ids))
        edges = self._first_of_pod(self.pods(ids))[:, None] + along
        by_layer = [
            np.hstack([edges + half, np.full_like(edges, -1)]),
            np.hstack([edges, (places * _RUNS + _CORE_RUN) * half + along]),
            self._first_of_pod(np.arange(2 * half)) + half + pairs,
        ]
        return np.choose(self.layers(ids)[:, None], by_layer)

    def timings(self) -> list[Timing]:
        edge, aggregation = (
            ("edge up", "ejection", "injection"),
            ("aggregation down", "aggregation up"),
        )
        kinds = map(_KINDS.index, (*edge, *aggregation, "core down", "core down"))
        return [self.links.timing(kind, self.delay) for kind in kinds for _ in range(self.half)]

    def router_fields(self) -> dict[str, Any]:
        return {
            "has_access_links": True,
            "degree": self.by_id("degrees"),
            "layer": self.by_id("layers"),
            "pod": self.by_id("pods"),
            "half": self.half,
            "sprays": self.sprays,
            "hash_seed": self.hash_seed,
        }

    def positions(self, ids: Ids) -> NDArray[np.float64]:
        pairs, _, places = self._split(ids)
        layers = self.layers(ids)
        across = np.where(layers == Layer.CORE, 2 * pairs + 0.5, self.pods(ids))
        return np.column_stack([across + places / (self.half + 1), layers * self.half / 2])

    def theory(self, pattern: str) -> Theory | None:
        """By packet, the endpoints' own links fill first. By flow, that depends on the hash."""
        half, others = self.half, self.endpoints - 1
        hops = {
            "uniform": (2 * (half**2 - half) + 4 * (self.endpoints - half**2)) / others,
            "neighbour": 2 / half + 2 / half**2,
            "adversarial": 4.0,
        }
        return Theory(hops[pattern], 1.0 if self.sprays else None) if pattern in hops else None
