"""The dragonfly of greatest size for its routers (Kim, Dally, Scott and Abts, 2008).

A group's routers are all linked, and have consecutive ids. Its global links are numbered from 0, h
to each router, and link j leads to the group that comes j + 1 later.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

import pdes
from pdes.checks import require_count, require_positive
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
from pdes.models.network.interconnect.route_rules import DragonflyRouter, DragonflyRouting
from pdes.models.network.interconnect.traffic_options import takes_traffic, traffic_of
from pdes.models.network.router import BANDWIDTH, BUFFER, PACKET_BYTES


@takes_traffic
def build(
    p: int = 4,
    a: int = 8,
    h: int = 4,
    routing: Literal["minimal", "valiant", "ugal"] | RoutingFunction = "minimal",
    threshold: float = 5.0,
    bandwidth: float = BANDWIDTH,
    delay: float = DELAY,
    global_delay: float | None = None,
    packet_bytes: float = PACKET_BYTES,
    buffer: int = BUFFER,
    **options: Any,
) -> pdes.Model:
    """Packets or flows on a dragonfly. Time is in seconds.

    Args:
        p: The endpoints of each router.
        a: The routers of each group.
        h: The global links of each router. There are a × h + 1 groups.
        routing: "minimal", "valiant" or "ugal"; or a function of your own.
        threshold: UGAL keeps to the minimal route while it has no more packets waiting than this.
        bandwidth: Bits a second on every link.
        delay: The propagation delay of a link.
        global_delay: That of a link between groups, if it differs.
        packet_bytes: The size of a packet.
        buffer: The packets that an output queue holds, the one being sent included.
    """
    for name, value in ("p", p), ("a", a), ("h", h):
        require_count(name, value, 1, MAX_PORTS)
    require_positive("threshold", threshold, or_zero=True)
    rule = DragonflyRouting[named_routing(routing, "minimal", "valiant", "ugal").upper()]
    links = LinkSettings(bandwidth, packet_bytes, buffer)
    far = delay if global_delay is None else global_delay
    dragonfly = Dragonfly(int(p), int(a), int(h), rule, threshold, links, delay, far)
    require_size("dragonfly", dragonfly.routers, dragonfly.endpoints)
    return fabric_model("dragonfly", dragonfly, routing, traffic_of(options))


@stored_as("Dragonfly")
@dataclass(frozen=True)
class Dragonfly(ComputedFabric):
    router_class = DragonflyRouter

    p: int
    a: int
    h: int
    routing: DragonflyRouting
    threshold: float
    links: LinkSettings
    delay: float
    global_delay: float

    @property
    def groups(self) -> int:
        return self.a * self.h + 1

    @property
    def routers(self) -> int:
        return self.groups * self.a

    @property
    def endpoints(self) -> int:
        return self.routers * self.p

    @property
    def _ports(self) -> dict[str, int]:
        ports = {"local": self.a - 1, "global": self.h, "ejection": self.p, "injection": self.p}
        return {kind: count for kind, count in ports.items() if count}

    @property
    def link_counts(self) -> dict[str, int]:
        return {kind: count * self.routers for kind, count in self._ports.items()}

    @property
    def group_size(self) -> int:
        return self.a * self.p

    @property
    def most_links(self) -> int:
        return 7  # The same under each routing, so that their runs are equally long.

    def description(self) -> str:
        return f"A dragonfly with p = {self.p}, a = {self.a}, h = {self.h}: {self.groups:,} groups"

    def first_endpoint(self, ids: Ids) -> Ids:
        return ids * self.p

    def group_of(self, ids: Ids) -> Ids:
        return ids // self.a

    def neighbours(self, ids: Ids) -> Ids:
        groups, places = np.divmod(ids[:, None], self.a)
        others = np.arange(self.a - 1)
        outward = places * self.h + np.arange(self.h)
        inward = self.groups - 2 - outward  # the same link's number at its other end
        far = (groups + outward + 1) % self.groups * self.a + inward // self.h
        return np.hstack([groups * self.a + others + (others >= places), far])

    def timings(self) -> list[Timing]:
        return [
            self.links.timing(number, self.global_delay if kind == "global" else self.delay)
            for number, (kind, count) in enumerate(self._ports.items())
            for _ in range(count)
        ]

    def router_fields(self) -> dict[str, Any]:
        return {
            "has_access_links": True,
            "degree": self.a - 1 + self.h,
            "a": self.a,
            "h": self.h,
            "groups": self.groups,
            "group": self.by_id("group_of"),
            "routing": self.routing,
            "threshold": self.threshold * self.links.packet_time,
        }

    def positions(self, ids: Ids) -> NDArray[np.float64]:
        groups, places = np.divmod(ids, self.a)
        centres = np.exp(2j * np.pi * groups / self.groups) * max(self.groups / 2, 2)
        points = centres + np.exp(2j * np.pi * places / self.a)
        return np.column_stack([points.real, points.imag])

    def capacity(self) -> float:
        return min(self.h, max(self.a - 1, 1) / 2) / self.p

    def theory(self, pattern: str) -> Theory | None:
        if self.routing == DragonflyRouting.UGAL:
            return None
        p, a, h, groups = self.p, self.a, self.h, self.groups
        detours = (groups - 2) / groups if self.routing == DragonflyRouting.VALIANT else 0.0
        to_a_link = (a - 1) / a  # the chance that a given global link is another router's
        if pattern == "uniform":
            leaves = (self.endpoints - a * p) / (self.endpoints - 1)
            across = detours * (a - 1) * h / max(a * h - 1, 1)  # the group that is passed through
            local = leaves * (2 * to_a_link + across) + (a - 1) * p / (self.endpoints - 1)
            far = leaves * (1 + detours)
            return Theory(local + far, 1 / max(1, p * far / h, p * local / max(a - 1, 1)))
        if pattern == "adversarial" and not detours:
            return Theory(1 + 2 * to_a_link, 1 / (a * p))
        if pattern == "adversarial":
            busiest = max(2 * a, 2 * h + a if a > 1 else 0) * p / groups  # global, or local
            return Theory(1 + detours + 2 * to_a_link + (a - 1) / groups, 1 / max(1, busiest))
        return None
