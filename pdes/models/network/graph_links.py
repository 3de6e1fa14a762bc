"""From a graph, whatever its origin, to one-way links, with a note of all that was assumed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.errors import InputError
from pdes.files.graphs import release_arrow_memory
from pdes.files.graphs.graph import Graph, Ids
from pdes.models.network.attributes import (
    BANDWIDTH,
    DELAY,
    LENGTH,
    Choice,
    EdgeAttributes,
    node_places,
)
from pdes.models.network.link_arrays import KM_PER_SECOND, Floats, Topology, best_links, pieces

_EARTH_RADIUS_KM = 6371.0
_DELAY_WHEN_NONE_IS_KNOWN = 0.001


class Reading(NamedTuple):
    """How to read a graph. `packet_network` explains each."""

    delay: Choice = Choice()
    length: Choice = Choice()
    bandwidth: Choice = Choice()
    position: str | None = None
    directed: bool | None = None
    default_delay: float | None = None


def topology_of(graph: Graph, reading: Reading) -> Topology:
    """Work out every link's direction, delay and bandwidth."""
    if reading.directed not in (None, True, False):
        raise InputError(f"directed must be true or false, not {reading.directed!r}.")
    kept = graph.source != graph.target
    if not kept.any():
        lack = "no link between two nodes" if graph.size else "no nodes"
        raise InputError(f"{graph.name}: there is nothing to simulate, as it has {lack}.")
    source, target = graph.source[kept], graph.target[kept]
    places = node_places(graph, reading.position)
    attributes = EdgeAttributes(graph, kept)
    bandwidth = attributes.read(BANDWIDTH, reading.bandwidth)
    delay = attributes.read(LENGTH, reading.length) / KM_PER_SECOND
    if reading.delay != Choice() or reading.length == Choice():
        stated = attributes.read(DELAY, reading.delay)
        np.copyto(delay, stated, where=~np.isnan(stated))
    for part in pieces(0 if np.isnan(places).all() else len(delay)):
        flight = _flight_time(places[source[part]], places[target[part]])
        np.copyto(delay[part], flight, where=np.isnan(delay[part]))
    has_no_delay = bool(np.isnan(delay).all())
    notes = [*graph.notes, *_fill_unknown_delays(delay, reading.default_delay)]
    if graph.why_one_way and reading.directed is None:
        notes.append(graph.why_one_way)
    notes += attributes.notes(has_no_delay)
    if loops := len(kept) - len(source):
        notes.append(f"Links from a node to itself are left out ({loops:,}).")

    one_way = graph.one_way if reading.directed is None else bool(reading.directed)
    one_way = one_way[kept] if isinstance(one_way, np.ndarray) else one_way
    size, positions, warnings = graph.size, _positions(places, source, target), graph.warnings
    names = graph.node_names
    del graph, attributes  # A large file's text is in them.
    release_arrow_memory()
    starts, ends, edge = _directions(size, source, target, one_way, delay, bandwidth, notes)
    return Topology(
        size, starts, ends, delay[edge], bandwidth[edge], positions, notes, warnings, names
    )


def _directions(
    size: int,
    source: Ids,
    target: Ids,
    one_way: NDArray[np.bool_] | bool | None,
    delay: Floats,
    bandwidth: Floats,
    notes: list[str],
) -> tuple[Ids, Ids, Ids]:
    """Return the ends of each one-way link, sorted, and its edge. Add to the notes.

    If the graph does not say which edges are one-way, an edge also gives the link back unless that
    has an edge of its own.
    """
    edges = np.arange(len(source), dtype=np.int32)
    two_way = edges if one_way is None else edges[~np.broadcast_to(one_way, len(edges))]
    edge = np.concatenate([edges, two_way])
    # The last bit marks a link that is only implied, so that it sorts after any that is listed.
    starts, keys, kept = best_links(
        size,
        np.concatenate([source, target[two_way]]),
        np.concatenate([target << 1, source[two_way] << 1 | (one_way is None)]),
        lambda links: (delay[edge[links]], bandwidth[edge[links]]),
    )
    if parallel := len(edge) - len(kept):
        left = f"{parallel // 2:,} edges" if one_way is None else f"{parallel:,} one-way links"
        notes.append(
            "Of parallel links only the one of least delay carries traffic, "
            f"which leaves {left} out."
        )
    edge, ends = edge[kept], keys >> 1
    repeats = np.flatnonzero((ends[1:] == ends[:-1]) & (starts[1:] == starts[:-1])) + 1
    if repeats.size:
        starts, ends, edge = (np.delete(each, repeats) for each in (starts, ends, edge))
        others = len(edge) - len(repeats)
        notes.append(
            f"Where a pair of nodes is listed in both directions ({len(repeats) // 2:,}), each "
            "direction has its own delay and bandwidth."
            + f" The other {others // 2:,} links are two-way, unless directed=true."
            * (others > 0)
        )
    return starts, ends, edge


def _flight_time(start: Floats, end: Floats) -> Floats:
    """Return the time along the great circle, by the haversine formula."""
    (lon1, lat1), (lon2, lat2) = np.radians(start).T, np.radians(end).T
    h = (
        np.sin((lat2 - lat1) / 2) ** 2
        + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    )
    seconds: Floats = 2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(h.clip(0, 1))) / KM_PER_SECOND
    # The last bits of a sine vary with the processor. Whole nanoseconds hide that.
    return seconds.round(9)


def _fill_unknown_delays(delay: Floats, default: float | None) -> list[str]:
    unknown = np.isnan(delay)
    if not unknown.any():
        return ["`delay` has no effect, since every link has its own."] * (default is not None)
    if default is not None:
        origin = "the parameter `delay`"
    elif unknown.all():
        default, origin = _DELAY_WHEN_NONE_IS_KNOWN, "the default of the parameter `delay`"
    else:
        default, origin = float(np.median(delay[~unknown])), "the median link's delay"
    delay[unknown] = default
    return [
        f"{unknown.sum():,} of {len(delay):,} links have neither a delay nor a latitude and "
        f"longitude at both ends. They take {origin}, {default:.6g} s."
    ]


def _positions(places: Floats, source: Ids, target: Ids) -> Floats | None:
    """Return where to draw the routers: one without coordinates goes beside a neighbour."""
    known = ~np.isnan(places.sum(axis=1))
    if 2 * known.sum() < len(known):
        return None
    positions = np.where(known[:, None], places, places[known].mean(axis=0))
    for here, there in ((source, target), (target, source)):
        beside = ~known[here] & known[there]
        positions[here[beside]] = places[there[beside]]
    return positions
