"""Which rank each LP goes to.

A conservative run advances by the shortest link that is cut, so short links must stay inside a
rank. METIS minimises only the sum of what is cut. So LPs joined by short links are first merged
into clusters, as far as still leaves enough pieces to balance, and METIS divides the clusters.
"""

import heapq
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdes.errors import InputError
from pdes.model.topology import Topology

_CLUSTERS_PER_RANK = 8
_HEAVIEST = 1000

Owners = NDArray[np.int32]


@dataclass(frozen=True)
class Weights:
    """What a pilot run counted: events by LP, and sends by link."""

    events: NDArray[Any]
    traffic: NDArray[Any]


@dataclass(frozen=True)
class Partition:
    owners: Owners
    lookaheads: NDArray[np.float64]  # The shortest link from each rank to each other one.
    cut: float  # The share of the declared links that join two ranks.

    def neighbours(self, rank: int) -> list[int]:
        """Return the ranks that have a link to or from this one."""
        linked = np.minimum(self.lookaheads[rank], self.lookaheads[:, rank]) < math.inf
        return [int(other) for other in np.flatnonzero(linked)]


def partition_lps(
    topology: Topology, ranks: int, method: Any, conservative: bool, weights: Weights | None = None
) -> Partition:
    """Partition by a method's name, or by an array that gives each LP's rank."""
    owners: NDArray[Any]
    if not isinstance(method, str):
        owners = _own(method, topology.size, ranks)
    elif ranks == 1:
        owners = np.zeros(topology.size, np.int32)
    elif method in ("block", "round-robin"):
        ids = np.arange(topology.size)
        owners = ids * ranks // topology.size if method == "block" else ids % ranks
        if conservative:
            cluster = clusters(topology, 0.0)
            owners = owners[np.unique(cluster, return_index=True)[1][cluster]]
    else:
        owners = _metis(topology, ranks, conservative, weights)
    return _measured(topology, ranks, owners.astype(np.int32))


def _own(given: Any, size: int, ranks: int) -> Owners:
    owners = np.asarray(given)
    if owners.shape != (size,) or owners.dtype.kind not in "iu":
        raise InputError(
            f"A partition is a method's name, or a whole number for each of {size} LPs."
        )
    if (outside := np.flatnonzero((owners < 0) | (owners >= ranks))).size:
        lp = outside[0]
        raise InputError(f"The partition puts LP {lp} on rank {owners[lp]}, but there are {ranks}.")
    return owners


def zero_link(topology: Topology, owners: Owners | None = None) -> str | None:
    """Name a link of no lookahead: one that the partition cuts, if one is given."""
    side = np.arange(topology.size) if owners is None else owners
    sources, targets, lookaheads = topology.links
    found = np.flatnonzero((lookaheads == 0) & (side[sources] != side[targets]))[:1]
    pairs = [(sources[index], targets[index]) for index in found]
    for source, target, lookahead in topology.group_links:
        for one, others in ((source._first, target.ids), (target._first, source.ids)):
            if lookahead == 0 and (apart := others[side[others] != side[one]]).size:
                pairs.append((one, apart[0]) if one == source._first else (apart[0], one))
    if not pairs:
        return None
    return "the link from {} to {}".format(*(topology.describe(int(lp)) for lp in pairs[0]))


def clusters(topology: Topology, longest: float) -> NDArray[np.int32]:
    """Number the sets of LPs that links no longer than `longest` hold together."""
    links = topology.links
    short = links.lookaheads <= longest
    ends: list[tuple[Any, Any]] = [(links.sources[short], links.targets[short])]
    for source, target, lookahead in topology.group_links:
        if lookahead == 0:
            members = np.concatenate([source.ids, target.ids])
            ends.append((np.full(len(members), source._first), members))
    sources, targets = map(np.concatenate, zip(*ends, strict=True))
    if not len(sources):
        return np.arange(topology.size, dtype=np.int32)
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(sources), bool), (sources, targets)), (topology.size,) * 2)
    return csgraph.connected_components(graph, directed=False)[1]


def _coarsest(topology: Topology, ranks: int, load: NDArray[Any], conservative: bool) -> Any:
    """Merge along ever longer links, until a cluster would be too large to balance."""
    best = clusters(topology, 0.0) if conservative else np.arange(topology.size)
    lookaheads = topology.links.lookaheads
    if len(lookaheads):
        steps = np.quantile(lookaheads, np.linspace(0, 0.9, 10), method="lower")
        for longest in np.unique(steps[steps < lookaheads.max()]):
            merged = clusters(topology, longest)
            if np.bincount(merged, load).max() > load.sum() / (ranks * _CLUSTERS_PER_RANK):
                break
            best = merged
    return best


def _metis(topology: Topology, ranks: int, conservative: bool, weights: Weights | None) -> Any:
    sources, targets, lookaheads = topology.links
    load = np.ones(topology.size) if weights is None else weights.events + 0.1
    cluster = _coarsest(topology, ranks, load, conservative)
    loads = np.bincount(cluster, load)
    between = cluster[sources] != cluster[targets]
    if len(loads) == topology.size and not between.any() and weights is None:
        return _spread(topology, ranks)
    if len(loads) < 4 * ranks or not between.any():
        return _greedy(loads, ranks)[cluster]
    import pymetis
    from scipy.sparse import coo_array

    if weights is None:
        typical = np.median(lookaheads[between]) or 1.0
        cost = 10 * typical / np.maximum(lookaheads[between], 10 * typical / _HEAVIEST)
    else:
        cost = weights.traffic[between] * _HEAVIEST / max(1, weights.traffic.max())
    ends = cluster[sources[between]], cluster[targets[between]]
    graph = coo_array((np.ceil(cost + 1e-9).astype(np.int64), ends), (len(loads),) * 2)
    both_ways = (graph + graph.T).tocsr()
    result = pymetis.part_graph(
        ranks,
        pymetis.CSRAdjacency(both_ways.indptr, both_ways.indices),
        vweights=np.ceil(loads * (100 / loads.mean())).astype(np.int64),
        eweights=both_ways.data,
        recursive=True,
        options=pymetis.Options(seed=1, ncuts=4 if len(loads) < 50_000 else 1),
    )
    return np.asarray(result.vertex_part)[cluster]


def _spread(topology: Topology, ranks: int) -> Any:
    """With no graph to go by, give each rank an equal share of each group."""
    shares = [
        np.arange(len(group)) * ranks // len(group) if len(group) >= ranks else group.ids % ranks
        for group in topology.groups
    ]
    return np.concatenate(shares)


def _greedy(loads: NDArray[Any], ranks: int) -> Any:
    """Deal out clusters from the largest, each to the rank that has least."""
    owners, totals = np.empty(len(loads), np.int32), [(0.0, rank) for rank in range(ranks)]
    for cluster in np.argsort(-loads, kind="stable").tolist():
        total, owners[cluster] = totals[0]
        heapq.heapreplace(totals, (total + loads[cluster], totals[0][1]))
    return owners


def _measured(topology: Topology, ranks: int, owners: Owners) -> Partition:
    shortest = np.full((ranks, ranks), math.inf)
    if ranks == 1:
        return Partition(owners, shortest, 0.0)
    sources, targets, lookaheads = topology.links
    np.minimum.at(shortest, (owners[sources], owners[targets]), lookaheads)
    links, cut = len(sources), int((owners[sources] != owners[targets]).sum())
    for source, target, lookahead in topology.group_links:
        senders, receivers = (
            np.bincount(owners[group._first : group._end], minlength=ranks)
            for group in (source, target)
        )
        pairs = np.ix_(senders > 0, receivers > 0)
        shortest[pairs] = np.minimum(shortest[pairs], lookahead)
        links += len(source) * len(target)
        cut += len(source) * len(target) - int(senders @ receivers)
    np.fill_diagonal(shortest, math.inf)
    return Partition(owners, shortest, cut / links if links else 0.0)
