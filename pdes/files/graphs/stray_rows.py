"""Rows of a table that are no edges, such as units, rules and totals, and doubtful names.

Any two words make an edge, so such a row shows only by how unlike the others it is.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pdes.files.csv_layout import SAMPLE_ROWS
from pdes.files.graphs.graph import NOT_A_NUMBER, Ids, as_number
from pdes.files.graphs.node_names import NEEDS_FOLDING, folded, lookalike_warnings
from pdes.files.numerals import is_number

if TYPE_CHECKING:
    from pdes.files.graphs.arrow_columns import ArrowColumns

_NO_NAME = r"^(|NaN|nan|#(N/A|[A-Z/0]+[!?]))$"
_MAY_BE_MISSING = r"(?i)^(n/?a|<na>|null|none|nil|unknown|\\n)$"
_MARKS_ALONE = r"^[[:punct:]\s\p{Pd}\p{Sm}\x{2500}-\x{257f}]+$"
_WITH_A_COMMENT = r"\s(#|//)(\s|$)"
_MAX_STRAYS = 3  # More rows or names of one odd sort are a part of the graph.


def matching(names: Any, pattern: str) -> NDArray[np.bool_]:
    found = pc.match_substring_regex(names, pattern)
    return np.asarray(found.to_numpy(zero_copy_only=False), bool)


class NamedEdges:
    """The rows of a table, with each end as a position in `names`, which are text."""

    def __init__(self, table: ArrowColumns, names: Any, source: Ids, target: Ids) -> None:
        self._table, self._names, self._source, self._target = table, names, source, target
        self._is_number = matching(names, r"^-?\d+$")

    def check(self, ends: tuple[str, str], order: NDArray[Any]) -> list[str]:
        """Refuse a row that is certainly no edge, and return warnings of what is in doubt.

        `order` lists the names' positions by their first mention.
        """
        table, names, source, target = self._table, self._names, self._source, self._target
        missing = matching(names, _NO_NAME)
        for row in np.flatnonzero(missing[source] | missing[target])[:1].tolist():
            end, code = ("source", source[row]) if missing[source[row]] else ("target", target[row])
            problem = f"missing ({names[code]})" if names[code].as_py() else "empty"
            raise table.error(row, f"the {end} is {problem}")
        titles = [np.asarray(pc.equal(pc.utf8_lower(names), end.lower())) for end in ends]
        if not ends[0].isdecimal():
            for row in np.flatnonzero(titles[0][source] & titles[1][target])[:1].tolist():
                raise table.error(row, "the header is repeated here")
        lone = self._lone_rows()
        if lone[:1] == [0] and (sign := self._sign_of_a_heading(ends)):
            raise table.error(
                0,
                f"this row is no edge, since {sign} and its nodes are in no other row. Remove it, "
                "or begin it with #. delay_unit, length_unit and bandwidth_unit give units",
            )
        return self._lookalikes(order) + (self._lone_warnings(lone) or self._odd_names())

    @cached_property
    def _is_in_one_row(self) -> NDArray[np.bool_]:
        rows = np.zeros(len(self._names), np.int32)
        np.add.at(rows, self._source, np.int32(1))
        np.add.at(rows, self._target, (self._source != self._target).astype(np.int32))
        return np.asarray(rows == 1)

    def _lone_rows(self) -> list[int]:
        """Return the rows whose nodes are in no other, unless they are numbered."""
        if self._is_number.all():
            return []
        source, target, once = self._source, self._target, self._is_in_one_row
        lone = np.flatnonzero(once[source] & once[target])
        numbered = self._is_number[source[lone]] & self._is_number[target[lone]]
        return list(lone[~numbered][: _MAX_STRAYS + 1].tolist())

    def _sign_of_a_heading(self, ends: tuple[str, str]) -> str | None:
        table = self._table
        if matching(self._names.take([self._source[0], self._target[0]]), _MARKS_ALONE).all():
            return "it names no node"
        for name in (name for name in table.names if name not in ends):
            first, *below = (str(cell).strip() for cell in table.sample(name, SAMPLE_ROWS))
            filled = [cell for cell in below if not np.isnan(as_number(cell))]
            is_word = as_number(first) == NOT_A_NUMBER and not is_number(first)
            if is_word and filled and all(map(is_number, filled)):
                return f"it has {first!r:.40} above numbers"
        return None

    def _lone_warnings(self, lone: list[int]) -> list[str]:
        if not 0 < len(lone) <= min(_MAX_STRAYS, (len(self._source) - 1) // 2):
            return []
        one, other = (self._names[end[lone[0]]].as_py() for end in (self._source, self._target))
        return [
            f"{self._table.place(lone[0]).capitalize()} is taken as a link from {one!r:.40} to "
            f"{other!r:.40}, which are in no other row. If it is no edge, remove it or begin it "
            "with #."
        ]

    def _odd_names(self) -> list[str]:
        names, words = self._names, ~self._is_number
        odd = matching(names, f"{_MARKS_ALONE}|{_WITH_A_COMMENT}")
        if 0 < words.sum() <= min(_MAX_STRAYS, len(names) // 2):  # A few words among numbers.
            odd |= words & (self._is_in_one_row | matching(names, _MAY_BE_MISSING))
        rows = np.flatnonzero(odd[self._source] | odd[self._target])[:1].tolist()
        codes = (end[row] for row in rows for end in (self._source, self._target) if odd[end[row]])
        return [
            f"{self._table.place(row).capitalize()} has a node {names[code].as_py()!r:.40}, which "
            "is unlike the others. It is taken as a router. source_from and target_from choose "
            "the columns of the ends, and a comment needs a line of its own."
            for row, code in zip(rows, codes, strict=False)
        ]

    def _lookalikes(self, order: NDArray[Any]) -> list[str]:
        names = self._names
        unusual = pc.match_substring_regex(names, NEEDS_FOLDING)
        few = pa.array(map(folded, names.filter(unusual).to_pylist()), names.type)
        keys = pc.replace_with_mask(pc.ascii_lower(names), unusual, few)
        is_distinct = pc.count_distinct(keys).as_py() == len(names)
        return [] if is_distinct else lookalike_warnings(names.take(order).to_pylist())
