"""From a fabric and its traffic to a model."""

import math
from functools import partial
from typing import Any

import pdes
from pdes.checks import require_choice
from pdes.model.structs.stored_names import stored_as
from pdes.models.network.interconnect.fabric import Fabric, Theory
from pdes.models.network.interconnect.own_routing import RoutingFunction, hop_limit, routed_by
from pdes.models.network.interconnect.pattern_fields import pattern_fields
from pdes.models.network.interconnect.traffic_options import Traffic
from pdes.models.network.router import warn_of_packets_in_flight
from pdes.runtime.results.model_name import named

_LIGHT_LOAD = 0.1
_MAX_RECORDED_LINKS = 1_000_000
# A default run lasts this many packet times, or fewer if it has many endpoints, but always this
# many times the longest trip.
_PACKET_TIMES, _ENDPOINT_PACKET_TIMES, _TRIPS = 10_000, 1e7, 20
_FLOW_TIMES = 300
_MAX_UNFINISHED = 0.05
_MAX_OVERLOAD = 100  # Beyond it, a run would do little but drop packets, and might never end.


def named_routing(routing: object, *names: str) -> str:
    """Check a routing, and return its name. A function takes the place of the first."""
    if callable(routing):
        return names[0]
    require_choice("routing", routing, *names)
    return str(routing)


def fabric_model(
    name: str, fabric: Fabric, routing: str | RoutingFunction, traffic: Traffic
) -> pdes.Model:
    links, load = fabric.links, _load(fabric, traffic)
    pattern = pattern_fields(fabric, traffic, is_used=load > 0 or traffic.flows is None)
    router_class, offer_time, shortest = fabric.router_class, links.packet_time, 1.0
    fields: dict[str, Any] = {f"pattern.{field}": value for field, value in pattern.fields.items()}
    until: float | None = _run_length(fabric)
    overload = [_beyond_its_links(fabric, load)] if load > fabric.most_offered() else []
    model = pdes.Model(report=partial(_report, (*fabric.warnings(), *overload)))
    about_flows = []
    if traffic.has_flows:
        # Only here, since the distributions of sizes take long to import.
        from pdes.models.network.interconnect.flow_fields import Transport

        transport = Transport(fabric, traffic)
        router_class, shortest = transport.router_class, transport.ack_length
        fields |= transport.fields()
        about_flows = transport.notes()
        transport.declare_heavy_tail(model)
        if transport.mean_bytes:
            offer_time *= transport.mean_bytes / links.packet_bytes
            flow_time = offer_time + fabric.longest_trip(when_full=False) / 2
            until = max(_run_length(fabric), _rounded(_FLOW_TIMES * flow_time))
        if transport.last_start is not None:
            until = None if load == 0 else (until or 0.0) + transport.last_start
    if callable(routing):
        router_class = routed_by(routing, router_class)
        fields["hop_limit"] = hop_limit(fabric.routers)

    count = sum(fabric.link_counts.values())
    keeps_records = count <= _MAX_RECORDED_LINKS if traffic.records is None else traffic.records
    routers = model.add("router", router_class, count=fabric.routers, init=fields)
    routers.set(
        load=float(load),
        burst=float(traffic.burst) if traffic.arrivals == "on-off" else 0.0,
        offer_time=offer_time,
        packet_share=links.packet_time / pattern.senders,
        keeps_records=bool(keeps_records),
        latency=pdes.Tally(quantiles=() if traffic.quantiles is None else traffic.quantiles),
        utilization=pdes.Array(labels=fabric.link_counts, of=pdes.Tally(name="/link.utilization")),
    )
    fabric.wire(model, routers, shortest)
    model.until = until

    how = f"the function {routing.__name__}" if callable(routing) else routing
    model.notes = [
        f"{fabric.description()}. It has {fabric.routers:,} routers, {fabric.endpoints:,} "
        f"endpoints and {count:,} one-way links. Routing: {how}.",
        *fabric.notes(),
        *_offer_notes(fabric, traffic, load),
        *pattern.notes,
        *about_flows,
        *traffic.unused(),
    ]
    if traffic.records is None and not keeps_records:
        model.notes.append("So large a network keeps no records, unless `records` is true.")
    if not callable(routing) and load > 0 and (theory := _theory(fabric, traffic)):
        if theory.saturation is not None:
            model.notes.append(f"Its busiest link saturates at a load of {theory.saturation:.4g}.")
        if load < (theory.saturation or 1.0):
            model.exact["router.hops"] = theory.hops
    return named(model, name)


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _load(fabric: Fabric, traffic: Traffic) -> float:
    """Choose a default that no pattern or routing changes, so that a sweep of them is fair."""
    if traffic.load is not None:
        if traffic.arrivals == "on-off" and traffic.load > 1:
            raise pdes.InputError(
                f"A burst goes at a link's rate, so on-off load is at most 1, not {traffic.load:g}."
            )
        if traffic.load > _MAX_OVERLOAD * fabric.most_offered():
            raise pdes.InputError(_beyond_its_links(fabric, traffic.load))
        return traffic.load
    if not traffic.has_background:
        return 0.0
    return _rounded(min(_LIGHT_LOAD, fabric.capacity() / 2))


def _beyond_its_links(fabric: Fabric, load: float) -> str:
    return (
        f"A load of {load:g} is more than any endpoint's links can carry, which is "
        f"{fabric.most_offered():g}. It is a share of a link's capacity, not a percentage or a "
        "rate: 0.5 is half."
    )


def _run_length(fabric: Fabric) -> float:
    packet_times = min(_PACKET_TIMES, _ENDPOINT_PACKET_TIMES / fabric.endpoints)
    trips = _TRIPS * fabric.longest_trip(when_full=False)
    return _rounded(max(packet_times * fabric.links.packet_time, trips))


def _theory(fabric: Fabric, traffic: Traffic) -> Theory | None:
    has_own_groups = traffic.traffic == "adversarial" and traffic.group_size is not None
    return None if traffic.has_flows or has_own_groups else fabric.theory(traffic.pattern)


def _offer_notes(fabric: Fabric, traffic: Traffic, load: float) -> list[str]:
    if load == 0 and traffic.flows is not None:
        return []
    who = "The busiest endpoint" if traffic.pattern == "matrix" else "Each endpoint"
    bursts = f"in bursts of {traffic.burst:g}" if traffic.arrivals == "on-off" else "Poisson"
    return [
        f"Traffic: {traffic.pattern}, {bursts}. {who} offers {load:g} of "
        f"{fabric.links.bandwidth:,.0f} bits a second."
    ]


@stored_as("_fabric_report")
def _report(warnings: tuple[str, ...], result: pdes.Result) -> dict[str, float | None]:
    for warning in warnings:
        result.warn(warning)
    metrics = result.metrics
    warn_of_packets_in_flight(result)
    if "flow.started" in metrics:
        _warn_of_unfinished_flows(result)
    if metrics["router.dropped"]:  # The packets that remain are then no fair sample.
        result.exact.pop("router.hops", None)
    sent = metrics["router.sent"]
    return {"router.loss": metrics["router.dropped"] / sent if sent else math.nan}


def _warn_of_unfinished_flows(result: pdes.Result) -> None:
    started, completed, mean, variance = (
        result.metrics[f"flow.{name}"] or 0
        for name in ("started", "completed", "completion_time", "completion_time.variance")
    )
    # A flow is cut off with a chance in proportion to its time, so a few long ones can matter.
    weighted_mean = mean + variance / mean if mean else 0.0
    unfinished = started - completed
    if unfinished > 0 and max(unfinished / started, weighted_mean / result.end) > _MAX_UNFINISHED:
        result.warn(
            f"{unfinished:,} of {started:,} flows were unfinished at the end, so the completion "
            "times favour the quick ones. Run for longer, or lower the load."
        )
