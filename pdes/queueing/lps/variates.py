"""Drawing from a distribution that is data: each that an LP uses is a row in a shared table."""

from collections.abc import Callable, Iterable
from typing import Any, cast

import pdes
from pdes.model.structs.memory import inline
from pdes.model.structs.stored_names import stored_as
from pdes.queueing.spec.distribution_families import (
    FAMILIES,
    DistributionRow,
    Exponential,
    Listed,
    Lists,
    Logged,
)

NO_DISTRIBUTION = -1

_Draw = Callable[[DistributionRow, pdes.Stream, Lists, int], float]


def _dispatcher(names: Iterable[str]) -> _Draw:
    """Write the function with a branch for each family. Compiled code has no table of functions."""
    lines = ["def draw(row, stream, lists, index):", "    code = row.code"]
    scope: dict[str, Any] = {"__name__": __name__}
    for name in names:
        family = FAMILIES[name]
        arguments = "row, stream, lists, index" if issubclass(family, Listed) else "row, stream"
        lines.append(f"    if code == {family.code}: return {name}({arguments})")
        scope[name] = family.draw
    lines.append("    raise ValueError('no family of distributions has this code')")
    exec(compile("\n".join(lines), "<pdes distributions>", "exec"), scope)
    return cast(_Draw, scope["draw"])


_EXPONENTIAL, _LOGGED = Exponential.code, Logged.code
_LISTED = [name for name, family in FAMILIES.items() if issubclass(family, Listed)]
BASIC_FAMILIES = ("exponential", "constant", "uniform", *_LISTED)

_draw_any, _draw_basic = _dispatcher(FAMILIES), _dispatcher(BASIC_FAMILIES)


@stored_as("Laws", renamed={"rows": "recipes"})
class Variates(Lists):
    rows: pdes.Table[DistributionRow]

    @inline
    def draw(self, index: int, stream: pdes.Stream) -> float:
        row = self.rows[index]
        if row.code == _EXPONENTIAL:  # the commonest by far, so it is spared a call
            return row.shift + stream.exponential(row.a)
        return self.draw_by_family(index, stream)

    def draw_by_family(self, index: int, stream: pdes.Stream) -> float:
        row = self.rows[index]
        return row.shift + _draw_any(row, stream, self, index)

    def draw_for(self, log_row: int, index: int, stream: pdes.Stream) -> float:
        """Draw for one job, or look its own value up if the distribution is a log's column."""
        if log_row == 0 or self.rows[index].code != _LOGGED:
            return self.draw(index, stream)
        value = self.values[self.rows[index].first + log_row - 1]
        if value != value:
            raise ValueError(f"logged arrival number {log_row} has no time in this column")
        return value


class BasicVariates(Variates):
    """Draws from `BASIC_FAMILIES` alone, which spares compiling all the others."""

    def draw_by_family(self, index: int, stream: pdes.Stream) -> float:
        row = self.rows[index]
        return row.shift + _draw_basic(row, stream, self, index)
