"""What is taken from the ranks before they close: final state, the digest and the network."""

import operator
from collections.abc import Sequence
from functools import partial
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdes.kernel.lp_store import LpStore
from pdes.kernel.rank import Rank
from pdes.kernel.state_arrays import scramble
from pdes.model.pair_links import joined_links
from pdes.model.structs.payloads import label_of
from pdes.model.structs.shapes import number_of
from pdes.runtime.collective import Collective
from pdes.runtime.lp_blocks import blocks_of, moved_out
from pdes.runtime.results.final_state import FinalState
from pdes.runtime.results.result import MAX_LINKS_KEPT, MAX_LPS_IN_NETWORK, Network
from pdes.runtime.stats.columns import ColumnData
from pdes.runtime.stats.key_order import Arrays, Keyed, in_key_order
from pdes.runtime.stats.metrics import Address
from pdes.runtime.stats.sampling import Sampler


def publish_attributes(
    collective: Collective, ranks: Sequence[Rank]
) -> tuple[dict[LpStore, Any], set[Address]]:
    """Return hashes of plain-Python attributes, and the fields that hold objects on any rank."""
    hashes, fields = {}, set[Address]()

    def publish() -> None:
        for rank in ranks:
            for number, store in enumerate(rank.stores):
                if not store.handlers.cls._compiled:
                    hashes[store], columns = rank.python_lps_of[store].publish()
                    fields.update((number, name) for name in columns)

    if all(store.handlers.cls._compiled for store in ranks[0].stores):
        return hashes, fields
    collective.on_all(publish)
    return hashes, collective.reduce(fields, operator.or_)


def digest_of(collective: Collective, ranks: Sequence[Rank], loose: dict[LpStore, Any]) -> str:
    """Return, on the leader, a hash of the hashes of all LPs in the order of their ids."""
    keyed = []
    for store in (store for rank in ranks for store in rank.stores):
        hashes = np.empty(len(store.ids), np.uint64)
        for rows, matrix in blocks_of(store):
            hashes[rows] = scramble(matrix.hashes() + (loose[store][rows] if store in loose else 0))
        keyed.append(Keyed(store.ids, partial(_rows, hashes)))
    digest = blake2b(digest_size=16)
    for (piece,) in in_key_order(collective, keyed):
        digest.update(piece.tobytes())
    return digest.hexdigest()


def _rows(array: NDArray[Any], rows: slice) -> Arrays:
    return (array[rows],)


def final_state(rank: Rank, sampler: Sampler, objects: set[Address], end: float) -> FinalState:
    """Take the state out of a rank, which can then only be closed."""
    topology = sampler.topology
    classes = {cls: number for number, cls in enumerate(topology.classes)}

    def values(number: int, name: str) -> NDArray[Any]:
        lps = rank.python_lps_of[rank.stores[number]].lps.values()
        return np.fromiter((getattr(lp, name) for lp in lps), object, len(lps))

    column_data: dict[Address, ColumnData] = {}
    for number, store in enumerate(rank.stores):
        addresses = [address for address in sampler.columns if address[0] == number]
        columns = sampler.local_columns(rank, addresses, True)
        column_data |= zip(addresses, moved_out(store, columns), strict=True)
    return FinalState(
        classes={group.name: (n, classes[group._cls]) for n, group in enumerate(topology.groups)},
        catalogue=sampler.catalogue,
        ids=[store.ids for store in rank.stores],
        column_data=column_data,
        enums={
            address: {number_of(member): label_of(member) for member in column.shape.cls}  # type: ignore[union-attr]
            for address, column in sampler.columns.items()
            if column.kind == "enum"
        },
        objects={address: values(*address) for address in sorted(objects)},
        warmup=rank.settings.warmup,
        end=end,
    )


def network_of(collective: Collective, ranks: Sequence[Rank]) -> Network | None:
    """Return, on the leader, the network of a model that is small enough to draw."""
    size, world = ranks[0].topology.size, collective.world
    if size > MAX_LPS_IN_NETWORK:
        return None
    if world.allreduce([len(rank.links.targets) for rank in ranks], operator.add) > MAX_LINKS_KEPT:
        return None
    by_rank = world.to_leader(collective.on_all(lambda: list(map(_own_network, ranks))))
    if not collective.leader:
        return None
    ids, sent, positions, links = zip(*by_rank, strict=True)
    order = np.concatenate(ids).argsort(kind="stable")
    owners = np.arange(len(ids), dtype=np.int32).repeat(list(map(len, ids)))
    places = None if positions[0] is None else np.concatenate(positions)[order]
    pairs = joined_links(list(links))
    sources, targets, _ = pairs.take(pairs.sources.argsort(kind="stable"))
    return Network(owners[order], sources, targets, places, np.concatenate(sent)[order])


def _own_network(rank: Rank) -> tuple[Any, ...]:
    ids = np.concatenate([store.ids for store in rank.stores])
    sent = [store.matrix.words[:, store.handlers.shape.word("_sent")] for store in rank.stores]
    return ids, np.concatenate(sent), rank.topology.positions_of(ids), rank.links.pairs()
