"""A topology, as the builder of a model needs it: sizes, and functions of the routers' ids."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

import pdes
from pdes.checks import require_count, require_positive
from pdes.model.model import MAX_LPS, Group
from pdes.model.structs.stored_names import stored_as
from pdes.models.network.interconnect.fabric_router import FabricRouter, Timing
from pdes.models.network.router import longest_wait

Ids = NDArray[np.int64]

DELAY = 1e-6
MAX_ENDPOINTS = MAX_LPS
MAX_PORTS = 2**16
_MAX_PACKETS_ON_A_LINK = 10_000  # Of one with a delay of a second or more.


class Theory(NamedTuple):
    """What the channel loads of a traffic pattern imply."""

    hops: float  # between routers, for the mean packet
    saturation: float | None  # the load at which the busiest link is always sending


@stored_as("LinkSettings")
@dataclass(frozen=True)
class LinkSettings:
    bandwidth: float
    packet_bytes: float
    buffer: int

    def __post_init__(self) -> None:
        require_positive("bandwidth", self.bandwidth)
        require_positive("packet_bytes", self.packet_bytes)
        if min(self.bandwidth, self.packet_bytes) < 1:
            raise pdes.InputError("bandwidth and packet_bytes must be at least 1.")
        require_count("buffer", self.buffer, 1)

    @property
    def packet_time(self) -> float:
        return 8 * self.packet_bytes / self.bandwidth

    def timing(self, kind: int, delay: float) -> Timing:
        require_positive("A delay", delay, or_zero=True)
        time = self.packet_time
        if delay >= 1 and delay > _MAX_PACKETS_ON_A_LINK * time:
            raise pdes.InputError(
                f"A delay of {delay:g} s would put {delay / time:,.0f} packets on a link at once. "
                f"Times are in seconds: {delay:g} ns is {delay * 1e-9:g}."
            )
        return Timing(kind, time, float(delay), longest_wait(time, self.buffer))


class Fabric(ABC):
    """Routers and links. Endpoints are numbered from 0 in the order of their routers."""

    router_class: ClassVar[type[FabricRouter]]
    links: LinkSettings

    @property
    @abstractmethod
    def routers(self) -> int: ...

    @property
    @abstractmethod
    def endpoints(self) -> int: ...

    @property
    @abstractmethod
    def link_counts(self) -> dict[str, int]:
        """The number of one-way links of each kind, in the order of the kinds' numbers."""

    @property
    @abstractmethod
    def group_size(self) -> int:
        """The endpoints in each of the topology's natural groups."""

    @abstractmethod
    def description(self) -> str: ...

    @abstractmethod
    def longest_trip(self, *, when_full: bool) -> float:
        """Return about the most time that a packet takes, with buffers all empty or all full."""

    @abstractmethod
    def first_endpoint(self, ids: Ids) -> Ids:
        """Return the number of endpoints at routers of lower ids."""

    @abstractmethod
    def wire(self, model: pdes.Model, routers: Group, shortest: float) -> None:
        """Give the routers their links and routes. No packet has a length below `shortest`."""

    def theory(self, pattern: str) -> Theory | None:
        return None

    def capacity(self) -> float:
        """Return about the most uniform load that it can carry, whatever its routing."""
        return 1.0

    def most_offered(self) -> float:
        """Return the most load that can leave any one endpoint."""
        return 1.0

    def least_packet_time(self) -> float:
        return self.links.packet_time

    def for_each_router(self, function: Callable[[Ids], Any]) -> Any:
        """Return a function of ids as an initial value."""
        return pdes.by_id(function)

    def notes(self) -> list[str]:
        return []

    def warnings(self) -> list[str]:
        return []

    def names(self) -> Sequence[object] | None:
        """Return what files call each endpoint, unless that is its number."""
        return None

    def members(self) -> Ids | None:
        """Return the endpoints that can all reach one another, unless those are all."""
        return None

    def neighbour_pairs(self) -> tuple[Ids, Ids] | None:
        """Return the pairs of neighbour traffic, unless the routers can work them out."""
        return None

    def unreachable(self, sources: Ids, destinations: Ids) -> NDArray[np.bool_]:
        return np.zeros(len(sources), bool)


class ComputedFabric(Fabric):
    """A fabric with no array of its own: a rank asks only about its own routers."""

    @abstractmethod
    def neighbours(self, ids: Ids) -> Ids:
        """Return a row of routers for each router, in the order of its ports and padded with -1."""

    @abstractmethod
    def timings(self) -> list[Timing]:
        """Return the ports of each sort of router, one sort after another."""

    @abstractmethod
    def router_fields(self) -> dict[str, Any]: ...

    @abstractmethod
    def positions(self, ids: Ids) -> NDArray[np.float64]: ...

    @property
    @abstractmethod
    def most_links(self) -> int:
        """The links on the longest route, those of the endpoints included."""

    def first_link(self, ids: Ids) -> Ids:
        return np.zeros_like(ids)

    def lookaheads(self, ids: Ids, shortest: float) -> NDArray[np.float64]:
        least = np.array([t.transmission * shortest + t.propagation for t in self.timings()])
        ports = self.first_link(ids)[:, None] + np.arange(self.neighbours(ids[:1]).shape[1])
        return least.take(ports, mode="clip")

    def longest_trip(self, *, when_full: bool) -> float:
        each = (t.transmission + t.propagation + when_full * t.longest_wait for t in self.timings())
        return self.most_links * max(each)

    def by_id(self, method: str, *arguments: Any) -> Any:
        """Name a method in a way that a fingerprint can keep, whatever becomes of its code."""
        return pdes.by_id(partial(_ask, self, method, arguments))

    def endpoint_counts(self, ids: Ids) -> Ids:
        return self.first_endpoint(ids + 1) - self.first_endpoint(ids)

    def wire(self, model: pdes.Model, routers: Group, shortest: float) -> None:
        routers.set(
            timings=self.timings(),
            first_link=self.by_id("first_link"),
            neighbours=self.by_id("neighbours"),
            first_endpoint=self.by_id("first_endpoint"),
            endpoints=self.by_id("endpoint_counts"),
            **self.router_fields(),
        )
        lookaheads = self.by_id("lookaheads", shortest)
        model.connect(routers, self.by_id("neighbours"), lookahead=lookaheads)
        model.positions = self.by_id("positions")


@stored_as("_ask_fabric")
def _ask(fabric: ComputedFabric, method: str, arguments: tuple[Any, ...], ids: Ids) -> Any:
    return getattr(fabric, method)(ids, *arguments)


def require_size(name: str, routers: int, endpoints: int) -> None:
    if routers > MAX_LPS or endpoints > MAX_ENDPOINTS:
        raise pdes.InputError(
            f"This {name} would have {routers:,} routers and {endpoints:,} endpoints, and the "
            f"limit of each is {MAX_LPS:,}."
        )
