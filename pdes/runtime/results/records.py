"""Reading the rows that handlers recorded, from the ranks' memory or from their parts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pdes.errors import InputError, did_you_mean
from pdes.kernel.state_arrays import leaves
from pdes.model.structs.shapes import shape_of
from pdes.runtime.results.parts import ORDER, Part, Table, opened, read_rows
from pdes.runtime.results.rank_output import Layouts, with_time_and_lp
from pdes.runtime.results.rank_results import MappedFile, RankResult, Ranks
from pdes.runtime.stats.columns import Columns

if TYPE_CHECKING:
    import pandas as pd

Names = Sequence[str] | None


class Records(Protocol):
    def names(self) -> list[str]: ...

    def frame(self, name: str, columns: Names, lps: range | None) -> "pd.DataFrame":
        """Return some columns of the rows of some LPs, in the order of events."""


def chosen_columns(asked: Names, known: Sequence[str]) -> list[str]:
    for name in asked or ():
        if name not in known:
            raise InputError(f"There is no column {name!r}.{did_you_mean(name, known)}")
    return list(known if asked is None else dict.fromkeys(asked))


def empty_frame(record: type, columns: Names) -> "pd.DataFrame":
    """Return the table of a record class of which a run wrote no row."""
    import pandas as pd

    kinds = {leaf.path: getattr(leaf.shape, "cls", None) for leaf in leaves(shape_of(record))}
    fields: Columns = {
        name: np.empty(0, kind if kind in (int, float, bool) else object)
        for name, kind in (kinds or dict.fromkeys(record._fields)).items()  # type: ignore[attr-defined]
    }
    every = with_time_and_lp(np.empty(0, [("time", float), ("lp", int)]), fields)
    return pd.DataFrame({name: every[name] for name in chosen_columns(columns, list(every))})


def event_order(keys: Sequence[NDArray[Any]]) -> NDArray[Any] | None:
    """Return the order of rows by their time and `ORDER`, or None if they are in it.

    The sort is stable, and the rows of one event are one rank's, so they stay as they were written.
    """
    return None if (np.diff(keys[0]) > 0).all() else np.lexsort(keys[::-1])


@dataclass
class RecordsInMemory:
    ranks: Ranks
    layouts: Layouts

    def names(self) -> list[str]:
        return sorted(self.layouts)

    def frame(self, name: str, columns: Names, lps: range | None) -> "pd.DataFrame":
        import pandas as pd

        time, lp = self.layouts[name][:2]
        wanted = chosen_columns(columns, self.layouts[name])
        by_rank = [own for own in self.ranks(partial(_rows, name, {time, *wanted}, lp, lps)) if own]
        rows, order = _joined(by_rank), None
        if len(by_rank) > 1:
            order = event_order([rows[key] for key in (time, *ORDER)])
        ordered = {key: rows[key] if order is None else rows[key][order] for key in wanted}
        return pd.DataFrame(ordered, index=pd.RangeIndex(len(rows[time]))).infer_objects()


def _rows(name: str, wanted: set[str], lp: str, lps: range | None, rank: RankResult) -> Columns:
    found = []
    for chunk in rank.records.get(name, ()):
        chosen = slice(None) if lps is None else (lps.start <= chunk[lp]) & (chunk[lp] < lps.stop)
        found.append({key: v[chosen] for key, v in chunk.items() if key in wanted or key in ORDER})
    return _joined(found) if found else {}


def _joined(chunks: list[Columns]) -> Columns:
    if len(chunks) == 1:
        return chunks[0]
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


@dataclass
class StoredRecords:
    folder: Path
    parts: dict[str, list[Part]]  # By the name of the record, each rank's in the order written.
    held: dict[Part, MappedFile] = field(default_factory=dict)

    def hold(self, *, once_unpickled: bool) -> None:
        """Keep the parts' contents, so that they outlast the files."""
        for part in (part for parts in self.parts.values() for part in parts):
            self.held[part] = MappedFile(self.folder / part.name)
            if not once_unpickled:
                self.held[part].hold()

    def names(self) -> list[str]:
        return sorted(self.parts)

    def frame(self, name: str, columns: Names, lps: range | None) -> "pd.DataFrame":
        import pandas as pd
        import pyarrow as pa

        tables, wanted, keys = self.read(name, columns, lps)
        try:
            frame = pa.concat_tables(tables, promote_options="permissive").to_pandas()
        except pa.ArrowException:  # A column holds values of several types.
            frame = pd.concat([table.to_pandas() for table in tables], ignore_index=True)
        order = event_order([frame[key].to_numpy() for key in keys]) if keys else None
        frame = frame[wanted] if order is None else frame[wanted].take(order)
        return frame.reset_index(drop=True)  # type: ignore[no-any-return]

    def read(
        self, name: str, columns: Names, lps: range | None
    ) -> tuple[list[Table], list[str], list[str]]:
        """Return a table from each part, the columns asked for, and those to sort by if need be."""
        tables, wanted, keys = [], list[str](), list[str]()
        is_in_order = written_by_one_rank(self.parts[name])
        for part in self.parts[name]:
            contents = self.held[part].contents if part in self.held else None
            with opened(self.folder / part.name, part, contents) as file:
                known = [each for each in file.schema_arrow.names if each not in ORDER]
                wanted = chosen_columns(columns, known)
                keys = [] if is_in_order else [known[0], *ORDER]
                needed = list(dict.fromkeys([*wanted, *keys, known[1]]))
                tables.append(read_rows(file, needed, known[1], lps))
        return tables, wanted, keys


def written_by_one_rank(parts: list[Part]) -> bool:
    # In format 1, whose parts have no counts, the leader wrote them all.
    return len({part.rows is not None and part.serial_and_rank[1] for part in parts}) <= 1
