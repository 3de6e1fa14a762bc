"""The initial values of the transport, from the traffic's options."""

import math
from functools import partial
from typing import Any

import numpy as np

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.models.network.interconnect.demands import read_flows
from pdes.models.network.interconnect.fabric import Fabric, Ids
from pdes.models.network.interconnect.flows import MAX_FLOW_BYTES, with_flows
from pdes.models.network.interconnect.traffic_options import Traffic
from pdes.queueing.build.tables import DistributionTable
from pdes.queueing.spec.distributions import DistributionSpec, read_distribution

ACK_BYTES = 64
_QUANTILES = (0.5, 0.95, 0.99)


class Transport:
    def __init__(self, fabric: Fabric, traffic: Traffic) -> None:
        self._fabric, self._traffic = fabric, traffic
        self.router_class = with_flows(fabric.router_class)
        self.ack_length = min(ACK_BYTES / fabric.links.packet_bytes, 1.0)
        self._sizes = None if traffic.flow_bytes is None else _sizes(traffic.flow_bytes)
        self.mean_bytes = None if self._sizes is None else self._sizes.mean
        self._listed = None if traffic.flows is None else read_flows(traffic.flows, fabric)
        self.last_start = None if self._listed is None else float(self._listed["start"].max())
        self._full_trip = 2 * fabric.longest_trip(when_full=True)
        self._min_timeout = float(traffic.min_timeout or self._full_trip)

    def fields(self) -> dict[str, Any]:
        traffic, links = self._traffic, self._fabric.links
        quantiles = _QUANTILES if traffic.quantiles is None else traffic.quantiles
        fields: dict[str, Any] = {
            "packet_bytes": float(links.packet_bytes),
            "packet_time": self._fabric.least_packet_time(),
            "ack_length": self.ack_length,
            "first_window": float(min(traffic.window, traffic.max_window or math.inf)),
            "max_window": float(traffic.max_window or 0),
            "spare_window": links.buffer / 2,
            "reordering": traffic.reordering,
            "first_timeout": max(self._full_trip, self._min_timeout),
            "min_timeout": self._min_timeout,
            "completion_time": pdes.Tally(quantiles=quantiles, name="/flow.completion_time"),
        }
        if self._sizes is not None:
            table = DistributionTable()
            table.add(self._sizes)
            fields |= table.fields()
        if self._listed is not None:
            rows = partial(_listed_rows, self._fabric, self._listed["source"].copy())
            fields |= {
                "listed": self._listed,
                "first_listed": self._fabric.for_each_router(partial(rows, 0)),
                "end_listed": self._fabric.for_each_router(partial(rows, 1)),
            }
        return fields

    def notes(self) -> list[str]:
        kinds = [] if self.mean_bytes is None else [f"{self.mean_bytes:,.0f} bytes on average"]
        kinds += [] if self._listed is None else [f"{len(self._listed):,} listed"]
        return [f"Flows: {', and '.join(kinds)}. The least timeout is {self._min_timeout:.3g} s."]

    def declare_heavy_tail(self, model: pdes.Model) -> None:
        if self._sizes is not None and self._sizes.moments[1] == math.inf:
            cause = "the sizes of the flows have no finite variance"
            affected = ("flow.completion_time", "router.offered", "router.throughput")
            model._traits.heavy_tails |= dict.fromkeys(affected, cause)


@stored_as("_listed_rows")
def _listed_rows(fabric: Fabric, sources: Ids, offset: int, ids: Ids) -> Ids:
    return np.searchsorted(sources, fabric.first_endpoint(ids + offset))


def _sizes(flow_bytes: Any) -> DistributionSpec:
    try:
        sizes = read_distribution(flow_bytes)
    except ValueError as error:
        raise pdes.InputError(f"flow_bytes: {error}") from None
    if not sizes.is_independent:  # A list of sizes, which each router would play from its start.
        sizes = DistributionSpec("discrete", values=sizes.values)
    if not 1 <= sizes.mean <= MAX_FLOW_BYTES:
        raise pdes.InputError(
            f"flow_bytes needs a finite mean of at least 1, and its mean is {sizes.mean:g}."
        )
    return sizes
