"""From the ranks' final state to a result."""

from collections.abc import Mapping
from hashlib import blake2b
from math import isfinite
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from pdes.errors import ModelError
from pdes.kernel.rank import Rank
from pdes.kernel.state_arrays import scramble
from pdes.model.model import Model
from pdes.runtime.results.final_state import FinalState
from pdes.runtime.results.result import Network, Result
from pdes.runtime.stats.columns import ColumnData, merged
from pdes.runtime.stats.metrics import Address
from pdes.runtime.stats.sampling import Sampler


class RankResult(NamedTuple):
    """What one rank leaves when it closes."""

    ids: Any
    hashes: Any
    sent: Any
    column_data: list[ColumnData]
    objects: dict[Address, dict[int, Any]]


def rank_result(rank: Rank, sampler: Sampler) -> RankResult:
    hashes, objects = [], {}
    for number, store in enumerate(rank.stores):
        loose: Any = np.uint64(0)
        if not store.handlers.cls._compiled:
            loose, columns = rank.python_lps_of[store].publish()
            for name, values in columns.items():
                objects[number, name] = dict(zip(store.ids.tolist(), values, strict=True))
        hashes.append(scramble(store.matrix.hashes() + loose))
    ids = np.concatenate([store.ids for store in rank.stores])
    sent = [store.matrix.words[:, store.handlers.shape.word("_sent")] for store in rank.stores]
    column_data = sampler.local_columns(rank, sampler.columns, True)
    return RankResult(ids, np.concatenate(hashes), np.concatenate(sent), column_data, objects)


def by_lp(rank_results: list[RankResult], name: str) -> Any:
    values = np.concatenate([getattr(part, name) for part in rank_results])
    ordered = np.empty_like(values)
    ordered[np.concatenate([part.ids for part in rank_results])] = values
    return ordered


def digest_of(rank_results: list[RankResult]) -> str:
    return blake2b(by_lp(rank_results, "hashes").tobytes(), digest_size=16).hexdigest()


def final_state(
    rank_results: list[RankResult], sampler: Sampler, warmup: float, end: float
) -> FinalState:
    topology, objects = sampler.topology, {}  # type: ignore[var-annotated]
    for part in rank_results:
        for address, values in part.objects.items():
            objects.setdefault(address, {}).update(values)
    column_data = map(merged, zip(*(part.column_data for part in rank_results), strict=True))
    classes = {cls: number for number, cls in enumerate(topology.classes)}
    return FinalState(
        groups={group.name: range(group._first, group._end) for group in topology.groups},
        classes={group.name: (n, classes[group._cls]) for n, group in enumerate(topology.groups)},
        catalogue=sampler.catalogue,
        column_data=dict(zip(sampler.columns, column_data, strict=True)),
        enums={
            address: {member.value: member.name for member in column.shape.cls}  # type: ignore[union-attr]
            for address, column in sampler.columns.items()
            if column.kind == "enum"
        },
        objects=dict(sorted(objects.items())),
        warmup=warmup,
        end=end,
    )


def network_of(
    model: Model, sampler: Sampler, owners: Any, rank_results: list[RankResult]
) -> Network:
    positions = None if model.positions is None else np.asarray(model.positions, np.float64)
    return Network(owners, *sampler.topology.links[:2], positions, by_lp(rank_results, "sent"))


def add_derived_metrics(model: Model, result: Result) -> None:
    derived = model.report(result) if model.report else {}
    if not isinstance(derived, Mapping):
        raise ModelError(
            f"A model's report returns a dict of metrics, not {type(derived).__name__}."
        )
    for name, value in derived.items():
        if not isinstance(name, str) or not isinstance(value, Real | np.bool_ | None):
            raise ModelError(f"A report gives numbers by name, but it gave {name!r}: {value!r}.")
        number = None if value is None or not isfinite(value) else value
        convert = int if isinstance(number, Integral | np.bool_) else float
        result.metrics[name] = None if number is None else convert(number)
