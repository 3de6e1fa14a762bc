"""A router that asks a user's function for the next router, and is compiled with it."""

import inspect
from collections.abc import Callable
from typing import Any

import pdes
from pdes.models.network.interconnect.fabric_router import DIRECT, FabricRouter, Packet

RoutingFunction = Callable[[Any, Any], int]

_LEAST_HOP_LIMIT = 255


class OwnRouting(FabricRouter):
    """What a routing function may read of its router, besides `neighbours`."""

    hop_limit: int

    @property
    def id(self) -> int:
        return self._context.id

    @property
    def random(self) -> pdes.Stream:
        return self.choices

    def wait(self, neighbour: int) -> float:
        return self.wait_at(self._context, self.port_to(neighbour))

    def port_to(self, neighbour: int) -> int:
        for port in range(self.degree):
            if self.neighbours[port] == neighbour:
                return port
        raise ValueError(
            f"the routing function named router {neighbour}, to which router {self.id} has no link"
        )


def hop_limit(routers: int) -> int:
    return max(2 * routers, _LEAST_HOP_LIMIT)


def routed_by(function: RoutingFunction, base: type[FabricRouter]) -> type[FabricRouter]:
    """Return a subclass of a router in which the function takes the place of its routes."""
    try:
        if not inspect.isfunction(function):
            raise TypeError
        inspect.signature(function).bind("router", "packet")
    except TypeError:
        raise pdes.InputError(
            "A routing function is a plain function of a router and a packet, as in "
            f"`def route(router, packet)`, and {function!r} is not."
        ) from None

    class RoutedByFunction(OwnRouting, base):  # type: ignore[valid-type, misc]
        def route(self, ctx: pdes.Context, packet: Packet) -> tuple[int, int]:
            if packet.hops >= self.hop_limit:
                raise ValueError(
                    f"the routing function goes in circles: a packet for router {packet.target} "
                    f"has made {packet.hops} hops"
                )
            return self.port_to(function(self, packet)), DIRECT

    return RoutedByFunction
