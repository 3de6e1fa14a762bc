"""Find the totals and means that a spreadsheet keeps among its rows, which pass for data."""

import math
import re
from collections import Counter
from collections.abc import Sequence

from pdes.errors import InputError
from pdes.files.csv import Table

_FOOTER_ROWS = 8
_MIN_SUMMED = 8  # fewer values add up to the next one by chance
_LABEL = re.compile(
    r"(.+ )?(sub-? ?)?totals?( .+)?|sum( of .+)?|mean|average|avg\.?|median|std\.? ?dev\.?"
    r"|summe|gesamt(summe|ergebnis)?|mittelwert|somme|moyenne|suma|promedio|totaal|totale|итого|合[計计]",
    re.IGNORECASE,
)


def refuse_footer(table: Table) -> None:
    """Refuse a last row, or one near it, that is labelled as a summary.

    A label that recurs is taken for a category, such as an "average" customer, and a phrase such
    as "total loss" counts only at the start of a row.
    """
    for row in range(len(table.rows))[-_FOOTER_ROWS:]:
        for column, cell in _labels(table.rows[row]):
            if Counter(cells[column] for cells in table.rows)[cell] == 1:
                raise _refusal(table, row)


def refuse_sums(table: Table, rows: Sequence[int], values: Sequence[float], step: float) -> None:
    """Refuse a row whose value sums up those above it, where that is unlikely to be chance.

    `values` stand in `rows`, and were rounded to `step` after the spreadsheet added them.
    """
    labelled = [i for i, row in enumerate(rows) if _labels(table.rows[row])]
    starts = [0, *(i + 1 for i in labelled)]
    subtotals = [
        i
        for start, i in zip(starts, labelled, strict=False)
        if _is_sum(values[i], values[start:i], step) or _is_mean(values[i], values[start:i], 0)
    ]
    if 2 * len(subtotals) > len(labelled):
        raise _refusal(table, rows[subtotals[0]])
    footer = range(len(values))[-_FOOTER_ROWS:]
    for i in footer:
        above, filled = values[:i], sum(map(bool, table.rows[rows[i]]))
        is_bare = i > 1 and all(sum(map(bool, table.rows[row])) > filled for row in rows[:i])
        is_long = sum(value > 0 for value in above) >= _MIN_SUMMED
        if (is_long or is_bare) and _is_sum(values[i], above, step):
            raise _refusal(table, rows[i])
        if is_bare and filled == 1 and _is_mean(values[i], above, step):
            raise _refusal(table, rows[i])


def _labels(cells: list[str]) -> list[tuple[int, str]]:
    return [
        (column, cell)
        for column, cell in enumerate(cells)
        if cell[-1:].isalpha() or cell[:1].isalpha()
        if _LABEL.fullmatch(cell.rstrip(": ")) and (" " not in cell or not any(cells[:column]))
    ]


def _is_sum(value: float, above: Sequence[float], step: float) -> bool:
    if len(above) < 2 or value < 1.5 * max(above):
        return False
    rounding = min(step * math.sqrt(len(above)), value / 100)
    return math.isclose(value, math.fsum(above), rel_tol=1e-9, abs_tol=rounding)


def _is_mean(value: float, above: Sequence[float], step: float) -> bool:
    if len(above) < 2 or min(above) == max(above):
        return False
    return math.isclose(value, math.fsum(above) / len(above), rel_tol=1e-3, abs_tol=step / 2)


def _refusal(table: Table, row: int) -> InputError:
    return InputError(f"{table.where(row)} looks like a total or a mean. Delete that row.")
