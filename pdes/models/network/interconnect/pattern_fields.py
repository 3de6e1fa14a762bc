"""The initial values of a `Pattern`, from the traffic's options."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.checks import require_count
from pdes.errors import InputError
from pdes.models.network.interconnect.demands import Endpoints, read_demands
from pdes.models.network.interconnect.fabric import Fabric, Ids
from pdes.models.network.interconnect.patterns import Rule
from pdes.models.network.interconnect.traffic_options import Traffic


class PatternFields(NamedTuple):
    fields: dict[str, Any]
    senders: float  # each weighted by its share of the load
    notes: list[str]


def pattern_fields(fabric: Fabric, traffic: Traffic, *, is_used: bool) -> PatternFields:
    if traffic.demands is not None:
        return _from_demands(fabric, traffic)
    if not is_used:
        return PatternFields({}, fabric.endpoints, [])
    members = fabric.members()
    size = fabric.endpoints if members is None else len(members)
    if size < 2:
        raise InputError(
            "No two routers can reach each other both ways, which a traffic pattern needs. "
            "List who sends to whom in `demands`."
        )
    notes = []
    rule = Rule[traffic.pattern.upper().replace("-", "_")]
    fields: dict[str, Any] = {"rule": rule, "size": size}
    if members is not None:
        places = np.full(fabric.endpoints, -1)
        places[members] = np.arange(size)
        fields |= {"members": members, "places": places}
        notes.append(
            f"Traffic is among the largest set of routers that can all reach one another: "
            f"{size:,} of {fabric.endpoints:,}."
        )
    if rule == Rule.NEIGHBOUR and (pairs := fabric.neighbour_pairs()) is not None:
        if not len(pairs[0]):
            raise InputError("No two of the endpoints are neighbours.")
        shares = 1 / np.bincount(pairs[0])[pairs[0]]
        return PatternFields(_matrix(fabric, *pairs, shares), shares.sum(), notes)
    if rule == Rule.PERMUTATION:
        fields["partners"] = _derangement(size, traffic.pattern_seed)
    elif rule == Rule.HOT_SPOT:
        hot = _hot_place(fabric, traffic, members)
        fields |= {"hot_place": hot, "hot_share": float(traffic.hot_share)}
        if size > 2:
            draws = (size - 1) * traffic.hot_share + 1 - traffic.hot_share
            notes.append(f"The hot spot is sent {draws:,.4g} times what an endpoint offers.")
    elif rule == Rule.ADVERSARIAL:
        group_size = fabric.group_size if traffic.group_size is None else traffic.group_size
        require_count("group_size", group_size, 1, size - 1)
        fields["group_size"] = group_size
        notes.append(f"Each group of {group_size:,} endpoints sends to the next.")
    return PatternFields(fields, size, notes)


def _derangement(size: int, seed: int) -> NDArray[np.int32]:
    """Draw uniformly from the permutations that leave nothing in its place."""
    random = np.random.RandomState(seed)  # NumPy promises that its streams never change.
    while ((partners := random.permutation(size)) == np.arange(size)).any():
        pass
    return partners.astype(np.int32)


def _hot_place(fabric: Fabric, traffic: Traffic, members: Ids | None) -> int:
    if traffic.hot_spot is None:
        return 0
    endpoint = Endpoints(fabric).number(traffic.hot_spot, "hot_spot")
    if members is None:
        return endpoint
    if endpoint not in members:
        raise InputError(f"The hot spot {traffic.hot_spot!r} is cut off from most of the network.")
    return int(members.searchsorted(endpoint))


def _from_demands(fabric: Fabric, traffic: Traffic) -> PatternFields:
    needs_acks = traffic.flow_bytes is not None
    sources, destinations, demands = read_demands(traffic.demands, fabric, both_ways=needs_acks)
    notes = []
    if (own := sources == destinations).any():
        notes.append(f"Demands from an endpoint to itself are left out ({own.sum():,}).")
        sources, destinations, demands = sources[~own], destinations[~own], demands[~own]
    if not len(sources):
        raise InputError("`demands` has no demand above 0 from one endpoint to another.")
    busiest = np.bincount(sources, demands).max()
    if not np.isfinite(busiest):
        raise InputError("The demands are too large to add up. Only their proportions matter.")
    notes.append(
        f"The demands of {len(sources):,} pairs count only in proportion. If they are bits a "
        f"second, the load that gives them is {busiest / fabric.links.bandwidth:.6g}."
    )
    shares = demands / busiest
    return PatternFields(_matrix(fabric, sources, destinations, shares), shares.sum(), notes)


def _matrix(
    fabric: Fabric, sources: Ids, destinations: Ids, shares: NDArray[np.float64]
) -> dict[str, Any]:
    order = np.lexsort((shares, destinations, sources))
    starts = sources[order].searchsorted(np.arange(fabric.endpoints + 1))
    cumulative = shares[order]
    for row in np.flatnonzero(np.diff(starts) > 1):  # Row by row, so a small one loses no digits.
        part = cumulative[starts[row] : starts[row + 1]]
        part.cumsum(out=part)
    return {
        "rule": Rule.MATRIX,
        "row_starts": starts,
        "partners": destinations[order],
        "cumulative": cumulative.clip(max=1.0),
    }
