"""Groups' final state as columns: read from the ranks or from a folder, and written to one."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np

from pdes.errors import InputError
from pdes.model.initial import Words
from pdes.model.topology import Topology
from pdes.runtime.results.final_state import FinalState
from pdes.runtime.results.parts import TABLES, Part, PartWriter, arrow_table, opened, read_rows
from pdes.runtime.results.rank_results import RankResult, Ranks
from pdes.runtime.stats.columns import Columns

LP_ID = "lp id"  # No field has a space in its name.
BLOCK_LPS = 2**15
_VALUES_IN_A_ROW_GROUP = 2**20

Fields = Sequence[str] | None


class Tables(Protocol):
    @property
    def groups(self) -> dict[str, range]:
        """Each group's LP ids."""

    def columns(self, group: str, fields: Fields, lps: range) -> Columns:
        """Return, for some of a group's LPs, all its columns or at least those named."""


def _in_id_order(pieces: list[tuple[Words, Columns]], lps: range) -> Columns:
    """Join pieces that have each of the LPs once, into arrays that are the caller's own."""
    if (found := sum(len(ids) for ids, _ in pieces)) != len(lps):
        raise InputError(f"The result is damaged: a table has {found:,} of {len(lps):,} rows.")
    joined = {name: np.empty(len(lps), values.dtype) for name, values in pieces[0][1].items()}
    for ids, columns in pieces:
        rows = slice(None) if len(ids) == len(lps) else ids - lps.start
        for name, values in columns.items():
            joined[name][rows] = values
    return joined


@dataclass
class RankTables:
    groups: dict[str, range]
    ranks: Ranks

    def columns(self, group: str, fields: Fields, lps: range) -> Columns:
        pieces = self.ranks(partial(_own_columns, group, fields, lps))
        return _in_id_order([piece for piece in pieces if piece is not None], lps)


def _own_columns(
    group: str, fields: Fields, lps: range, rank: RankResult
) -> tuple[Words, Columns] | None:
    ids = rank.state.own(group, lps)
    return (ids, rank.state.columns(group, fields, lps)) if len(ids) or not lps else None


class TablePart(NamedTuple):
    part: Part
    first: int  # No LP in it has a lower id,
    last: int  # or a higher.


@dataclass
class StoredTables:
    groups: dict[str, range]
    folder: Path
    parts: dict[str, list[TablePart]]  # By group.

    def columns(self, group: str, fields: Fields, lps: range) -> Columns:
        parts, pieces = self.parts[group], []
        some = [each for each in parts if each.first < lps.stop and lps.start <= each.last]
        for part, _, _ in some or parts[:1]:
            with opened(self.folder / part.name, part) as file:
                known = [name for name in file.schema_arrow.names if name != LP_ID]
                names = [name for name in known if fields is None or name in fields]
                table = read_rows(file, [LP_ID, *names], LP_ID, lps)
            pieces.append((table[LP_ID].to_numpy(), {n: table[n].to_numpy() for n in names}))
        return _in_id_order(pieces, lps)


@dataclass
class Absent:
    """Stands for the tables or the records of a result that does not have them, and says why."""

    groups: dict[str, range]
    reason: Exception

    def columns(self, *_: object) -> NoReturn:
        raise self.reason.with_traceback(None)

    names = frame = columns


def table_kinds(topology: Topology, state: FinalState) -> dict[str, str]:
    """Return each group's folder, named for its class and shared by groups of like columns."""
    labels: dict[int, list[Any]] = {}
    for (_, number), naming in state.catalogue.namings.items():
        labels.setdefault(number, []).append((naming.kind, naming.labels, naming.quantiles))
    names: dict[Any, str] = {}
    taken, kinds = set[str](), {}
    for number, group in enumerate(topology.groups):
        layout = group._cls, tuple(labels.get(number, ()))
        if layout not in names:
            stem = re.sub(r"\W", "_", group._cls.__name__)[:50]
            choices = (f"{stem}-{n}" if n > 1 else stem for n in count(1))
            names[layout] = next(name for name in choices if name.casefold() not in taken)
            taken.add(names[layout].casefold())
        kinds[group.name] = f"{TABLES}/{names[layout]}"
    return kinds


class Block(NamedTuple):
    group: str
    ids: Words
    columns: Columns


def own_blocks(state: FinalState, groups: dict[str, range], *, with_empty: bool) -> Iterator[Block]:
    """Yield a rank's rows. `with_empty` includes the groups that have no LP on any rank."""
    for group, lps in groups.items():
        own = state.own(group, lps)
        if with_empty and not lps:
            yield Block(group, own, state.columns(group, None, lps))
        for start in range(0, len(own), BLOCK_LPS):
            ids = own[start : start + BLOCK_LPS]
            yield Block(group, ids, state.columns(group, None, range(ids[0], ids[-1] + 1)))


def all_blocks(tables: Tables) -> Iterator[Block]:
    for group, lps in tables.groups.items():
        for start in range(0, max(1, len(lps)), BLOCK_LPS):
            some = lps[start : start + BLOCK_LPS]
            yield Block(group, np.arange(some.start, some.stop), tables.columns(group, None, some))


class TableWriter:
    """Writes one rank's blocks, which come in the order of ids, as a part of each kind."""

    def __init__(self, folder: Path, rank: int, token: str) -> None:
        self._folder, self._rank, self._token = folder, rank, token
        self._waiting: dict[str, list[Columns]] = {}
        self._writers: dict[str, PartWriter] = {}
        self._bounds: dict[str, tuple[int, int]] = {}

    def write(
        self, blocks: Iterable[Block], kinds: dict[str, str], as_repr: dict[str, set[str]]
    ) -> list[TablePart]:
        """Write them all. `as_repr` names each group's columns of objects that are not text."""
        try:
            values = 0
            for group, ids, columns in blocks:
                for name in as_repr[group]:
                    columns[name] = np.array(list(map(repr, columns[name])), object)
                self._waiting.setdefault(kinds[group], []).append({LP_ID: ids} | columns)
                if len(ids):
                    first = self._bounds.get(kinds[group], (int(ids[0]),))[0]
                    self._bounds[kinds[group]] = first, int(ids[-1])
                if (values := values + len(ids) * (1 + len(columns))) > _VALUES_IN_A_ROW_GROUP:
                    self._flush()
                    values = 0
            self._flush()
            return [
                TablePart(self._writers.pop(kind).close(), *self._bounds.get(kind, (0, -1)))
                for kind in list(self._writers)
            ]
        finally:
            for writer in self._writers.values():
                writer.abandon()

    def _flush(self) -> None:
        while self._waiting:
            kind, blocks = self._waiting.popitem()
            table = arrow_table({n: np.concatenate([b[n] for b in blocks]) for n in blocks[0]})
            if kind not in self._writers:
                place = self._folder, kind, 0, self._rank, self._token
                self._writers[kind] = PartWriter(*place, table.schema)
            self._writers[kind].write(table)
