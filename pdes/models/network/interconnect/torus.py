"""The torus, or k-ary n-cube. A router is its own endpoint, and its id is its coordinates."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

import pdes
from pdes.checks import require_count
from pdes.model.structs.stored_names import stored_as
from pdes.models.network.interconnect.fabric import (
    DELAY,
    ComputedFabric,
    Ids,
    LinkSettings,
    Theory,
    require_size,
)
from pdes.models.network.interconnect.fabric_model import fabric_model, named_routing
from pdes.models.network.interconnect.fabric_router import Timing
from pdes.models.network.interconnect.own_routing import RoutingFunction
from pdes.models.network.interconnect.route_rules import TorusRouter
from pdes.models.network.interconnect.traffic_options import takes_traffic, traffic_of
from pdes.models.network.router import BANDWIDTH, BUFFER, PACKET_BYTES

_MAX_DIMENSIONS = 30


@takes_traffic
def build(
    radix: int = 8,
    dimensions: int = 2,
    routing: Literal["dimension-order"] | RoutingFunction = "dimension-order",
    bandwidth: float = BANDWIDTH,
    delay: float = DELAY,
    packet_bytes: float = PACKET_BYTES,
    buffer: int = BUFFER,
    **options: Any,
) -> pdes.Model:
    """Packets or flows on a torus. Time is in seconds.

    Args:
        radix: The routers along each dimension.
        dimensions: How many dimensions there are.
        routing: "dimension-order", or a function of your own.
        bandwidth: Bits a second on every link.
        delay: The propagation delay of every link.
        packet_bytes: The size of a packet.
        buffer: The packets that an output queue holds, the one being sent included.
    """
    require_count("radix", radix, 2, 2**31)
    require_count("dimensions", dimensions, 1, _MAX_DIMENSIONS)
    named_routing(routing, "dimension-order")
    torus = Torus(int(radix), int(dimensions), LinkSettings(bandwidth, packet_bytes, buffer), delay)
    require_size("torus", torus.routers, torus.endpoints)
    return fabric_model("torus", torus, routing, traffic_of(options))


@stored_as("Torus")
@dataclass(frozen=True)
class Torus(ComputedFabric):
    router_class = TorusRouter

    radix: int
    dimensions: int
    links: LinkSettings
    delay: float

    @property
    def routers(self) -> int:
        return int(self.radix**self.dimensions)

    @property
    def endpoints(self) -> int:
        return self.routers

    @property
    def _steps(self) -> tuple[int, ...]:
        """The ways along a dimension. With a radix of 2 they are one: that is a hypercube."""
        return (1,) if self.radix == 2 else (1, -1)

    @property
    def link_counts(self) -> dict[str, int]:
        each = self.routers * len(self._steps)
        return {f"dimension {number}": each for number in range(self.dimensions)}

    @property
    def group_size(self) -> int:
        return self.routers // self.radix

    @property
    def most_links(self) -> int:
        return self.dimensions * (self.radix // 2)

    def description(self) -> str:
        return f"A torus of radix {self.radix:,} and dimension {self.dimensions}"

    def first_endpoint(self, ids: Ids) -> Ids:
        return ids

    def neighbours(self, ids: Ids) -> Ids:
        strides = np.repeat(self.radix ** np.arange(self.dimensions), len(self._steps))
        own = ids[:, None] // strides % self.radix
        moved = (own + np.tile(self._steps, self.dimensions)) % self.radix
        return np.asarray(ids[:, None] + (moved - own) * strides)

    def timings(self) -> list[Timing]:
        kinds = range(self.dimensions)
        return [self.links.timing(kind, self.delay) for kind in kinds for _ in self._steps]

    def router_fields(self) -> dict[str, Any]:
        return {"radix": self.radix, "degree": self.dimensions * len(self._steps)}

    def positions(self, ids: Ids) -> NDArray[np.float64]:
        """Draw a ring as a circle, and higher dimensions as tiles of the first two."""
        if self.dimensions == 1:
            angles = 2 * np.pi * ids / self.radix
            return np.column_stack([np.cos(angles), np.sin(angles)])
        places = np.zeros((len(ids), 2))
        for number in range(self.dimensions):
            coordinates = ids // self.radix**number % self.radix
            places[:, number % 2] += coordinates * (self.radix + 1.0) ** (number // 2)
        return places

    def capacity(self) -> float:
        return 8 / self.radix

    def most_offered(self) -> float:
        return self.dimensions * len(self._steps)

    def theory(self, pattern: str) -> Theory | None:
        along = (self.radix**2 // 4) / self.radix  # the mean distance round a ring, 0 included
        ways = len(self._steps)
        if pattern == "uniform":
            along *= self.routers / (self.routers - 1)
            return Theory(self.dimensions * along, ways / along)
        if pattern == "neighbour":
            return Theory(1.0, ways * self.dimensions)
        if pattern == "adversarial":  # One step along the last dimension, and any along the others.
            others = self.dimensions - 1
            return Theory(1 + others * along, min(1.0, ways / along) if others else 1.0)
        return None
