"""Arrivals whose rate follows the clock: closed hours, and a source's `rate` table.

The table is the piecewise-constant Poisson rate of greatest likelihood, less a charge for each
step. It repeats daily or weekly if that explains the log as well with fewer steps.
"""

import math
from datetime import timedelta, timezone
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.analysis.warmup import Floats
from pdes.files.observations import Observations
from pdes.files.time_cells import DAY, HOUR, MINUTE, SECOND, UNITS
from pdes.files.timestamps import MONDAY, WEEK
from pdes.fitting.ranking import MIN_OBSERVATIONS
from pdes.fitting.rate_change import level_changes

_MAX_CELLS = 200
_STEP_CHARGE = 4.0  # in log-likelihood
_CLOSED_BY_CHANCE = 1e-4
_BUSY_DAY = 12  # arrivals, beside which a day with none was closed
_CLOCK_WIDTHS = [n * SECOND for n in (1, 10, 60, 300, 900, 1800, 3600)] + [6 * HOUR, DAY, WEEK]


class RateTable(NamedTuple):
    """A source's `rate` and `period`, and the meaning of their time 0."""

    steps: list[tuple[float, float]]
    period: float | None
    begins: str
    cost: float

    def toml(self, unit: str | None) -> str:
        """Return the lines for a `[source.NAME]` table."""
        pairs = ", ".join(f"[{time:.10g}, {rate:.4g}]" for time, rate in self.steps)
        units = f"times are in {unit}, and " if unit else ""
        lines = [f"# {units}time 0 is {self.begins}", f"rate = [{pairs}]"]
        return "\n".join(lines + ([f"period = {self.period:.10g}"] if self.period else []))


class Arrivals(NamedTuple):
    """The gaps to fit, and the rate over time if one distribution of gaps will not do."""

    gaps: Floats
    closings: int = 0  # gaps left out
    varies: bool = False  # within the open hours
    table: RateTable | None = None


def from_values(values: Floats) -> Arrivals:
    """Treat plain values as gaps, which they may be."""
    if values.min() < 0 or not level_changes(values):
        return Arrivals(values)
    times = np.concatenate([[0.0], values.cumsum()])
    table = _table(times, _round_width(times[-1]), 0, 1.0, "the first arrival", values)
    return Arrivals(values, varies=True, table=table)


def from_instants(found: Observations) -> Arrivals:
    """Take the gaps between timestamps, without those across hours that are always empty."""
    gaps = found.gaps()
    if len(gaps) < 2 or not gaps.any():
        return Arrivals(gaps)
    if found.stamps is None or found.unit is None:
        if not level_changes(gaps):
            return Arrivals(gaps)
        times = np.sort(found.values)
        cell = _round_width(float(np.ptp(times)))
        zero = times[0] // cell * cell
        table = _table(times - zero, cell, 0, 1.0, f"{zero:.10g} in the log", gaps)
        return Arrivals(gaps, varies=True, table=table)
    stamps, unit = found.stamps, UNITS[found.unit]
    clock = np.sort(stamps.instants) + (stamps.offset or 0) - MONDAY
    step, span = int(np.gcd.reduce(np.diff(clock))), int(np.ptp(clock))
    periods = [DAY] if span > DAY and step < DAY else []
    periods += [WEEK] if span > 1.5 * WEEK and stamps.is_dated and step < WEEK else []
    is_open = np.ones(len(gaps), dtype=bool)
    for period in periods:
        is_open &= ~_spans_closing(clock, period, step)
    if is_open.sum() < MIN_OBSERVATIONS:  # as with one delivery each morning
        is_open[:] = True
    varies = level_changes(gaps[is_open], clock[:-1][is_open].astype(float), periods)
    if not varies and is_open.all():
        return Arrivals(gaps)
    fitting = (w for w in _CLOCK_WIDTHS if w >= max(step, span / _MAX_CELLS))
    brief = math.ceil(max(_round_width(span), step))
    width = next(fitting, brief) if span > MINUTE else brief
    start = int(clock[0]) // width * width
    begins = stamps.spell(start + MONDAY - (stamps.offset or 0))
    tables = [_table((clock - start).astype(float), width, 0, unit, begins, gaps[is_open])]
    tables += [_periodic(clock, period, step, unit, gaps[is_open]) for period in periods]
    best = min(tables, key=lambda table: table.cost)
    if stamps.offset is not None:
        zone = timezone(timedelta(microseconds=stamps.offset // 1000))
        best = best._replace(begins=f"{best.begins}; the clock is {zone}")
    return Arrivals(gaps[is_open], int((~is_open).sum()), varies, best)


def irregularity(gaps: Floats) -> float:
    """Return the squared coefficient of variation among neighbours: 1 for any Poisson process.

    For two gamma gaps of shape k, the mean square of (a - b) / (a + b) is 1 / (2k + 1).
    """
    sums = gaps[1:] + gaps[:-1]
    contrast = float(((np.diff(gaps)[sums > 0] / sums[sums > 0]) ** 2).mean()) if sums.any() else 0
    return 2 * contrast / max(1 - contrast, 0.01)


def _spans_closing(clock: NDArray[np.int64], period: int, step: int) -> NDArray[np.bool_]:
    """Mark the gaps across a part of the period that is too long to be empty by chance."""
    phases = np.unique(clock % period)
    empty = np.diff(phases, append=phases[0] + period)
    # Arrivals may come in bursts, so each stretch of time that has some counts once.
    visits = len(np.unique(clock // (period // 96)))
    chance = visits * (1 - np.maximum(empty - step, 0) / period) ** (visits - 1.0)
    marked = np.zeros(len(clock) - 1, dtype=bool)
    for middle in (phases + empty // 2)[(chance < _CLOSED_BY_CHANCE) & (empty > period // 32)]:
        marked |= np.diff((clock - middle) // period) > 0
    return marked


def _round_width(span: float) -> float:
    power = 10.0 ** math.floor(math.log10(span / _MAX_CELLS))
    return next(n * power for n in (1, 2, 5, 10, 20) if n * power >= span / _MAX_CELLS)


def _periodic(
    clock: NDArray[np.int64], period: int, step: int, unit: int, gaps: Floats
) -> RateTable:
    least = max(step, 15 * MINUTE if period == DAY else HOUR)
    width = next(w for w in _CLOCK_WIDTHS if w >= least)
    begins = "midnight" if period == DAY else "the start of Monday"
    days, counts = np.unique(clock // DAY, return_inverse=True)
    if period == DAY and np.median(np.bincount(counts)) >= _BUSY_DAY and len(days) <= np.ptp(days):
        clock = counts * DAY + clock % DAY
        begins += "; days with no arrivals are left out"
    times = (clock - clock[0] // period * period).astype(float)
    return _table(times, width, period // width, unit, begins, gaps, step)


def _table(
    times: Floats, width: float, cycle: int, unit: float, begins: str, gaps: Floats, step: int = 0
) -> RateTable:
    """Fit rates to cells of this `width`, of which `cycle` make a period; 0 if there is none."""
    cells = (times // width).astype(np.int64)
    edges = np.arange(cells[-1] + 2) * float(width)
    # The log was kept for about a gap before its first entry, and after its last.
    margin = float(gaps.mean()) * unit
    watched = np.diff(np.clip(edges, times[0] - margin, times[-1] + max(margin, step)))
    size = cycle or len(watched)
    counts = np.bincount(cells % size, minlength=size).astype(float)
    exposure = np.bincount(np.arange(len(watched)) % size, watched, minlength=size).astype(float)
    usual = _STEP_CHARGE * min(max(irregularity(gaps), 1.0), 10.0)
    for charge in (usual, usual / 2, usual / 4):  # a change that was found has to show
        cuts, likelihood = _best_cuts(counts, exposure, charge)
        if len(cuts) > 1:
            break
    rates = np.add.reduceat(counts, cuts) / np.maximum(np.add.reduceat(exposure, cuts), 1e-300)
    steps = [(cut * width / unit, float(r * unit)) for cut, r in zip(cuts, rates, strict=True)]
    return RateTable(steps, cycle * width / unit or None, begins, usual * len(cuts) - likelihood)


def _best_cuts(counts: Floats, exposure: Floats, charge: float) -> tuple[list[int], float]:
    """Return the cells at which the best steps begin, by dynamic programming, and their fit."""
    arrived, watched = (np.concatenate([[0.0], each.cumsum()]) for each in (counts, exposure))
    best, last = np.zeros(len(arrived)), [0]
    for end in range(1, len(arrived)):
        n, time = arrived[end] - arrived[:end], np.maximum(watched[end] - watched[:end], 1e-300)
        scores = best[:end] + n * (np.log(np.maximum(n, 1)) - np.log(time)) - charge
        last.append(int(scores.argmax()))
        best[end] = scores.max()
    cuts = [last[-1]]
    while cuts[0]:
        cuts.insert(0, last[cuts[0]])
    return cuts, float(best[-1]) + charge * len(cuts)
