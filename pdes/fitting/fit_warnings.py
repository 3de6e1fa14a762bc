"""Reasons to doubt that draws from the best fit will behave like the observations."""

import math
from collections.abc import Iterator

import numpy as np

from pdes.analysis.warmup import Floats, lag_one
from pdes.files.column_choice import names_identifiers
from pdes.files.observations import Observations
from pdes.files.timestamps import direction, from_serials
from pdes.fitting.arrival_rates import Arrivals, irregularity
from pdes.fitting.ranking import Candidate

_REJECTED_BELOW = 0.05
_CORRELATED_BEYOND = 3.0  # standard errors
_MEAN_OFF_BY = 0.05  # of the data's mean; a queue at 90% load then waits up to twice as long
_MIN_BEHIND = 8
_LIKE_POISSON = (0.6, 1.6)  # squared coefficients of variation


def doubts(found: Observations, arrivals: Arrivals, best: Candidate, step: float) -> list[str]:
    """Return the warnings about the reading, the order of the values, and the fit."""
    return [
        *_of_reading(found),
        *_of_order(found, arrivals, step),
        *_of_fit(arrivals.gaps, best, 0 if found.are_instants else step),
    ]


def _of_reading(found: Observations) -> Iterator[str]:
    yield from found.doubts
    if found.may_lack_colons:
        yield (
            "No value ends in 60 to 99, so they seem to be times such as 930 or 9.30 for 9:30. "
            "They were taken as they stand, which is then wrong: write them with colons."
        )
    is_dated = found.stamps is not None and found.stamps.is_dated
    if found.are_instants and not is_dated and (row := _restart(found.values)) is not None:
        yield (
            f"The times go back at value {row + 1}, and were sorted. If several days or runs are "
            "laid over each other so, the gaps are too short: give dates, or count on."
        )
    if found.missing:
        longer = " If they were arrivals, some gaps are too long." if found.are_instants else ""
        yield f"{found.missing} empty cells were left out.{longer}"
    if (
        found.unit is None
        and names_identifiers(found.column or "")
        and not (found.values % 1).any()
    ):
        yield f"Column {found.column!r} seems to hold labels, not measurements."
    may_be_dates = found.are_instants or direction(found.values)
    if may_be_dates and found.unit is None and from_serials(found.values):
        yield (
            "These may be a spreadsheet's serial dates, which count days. Put 'date' in the "
            "column's name to have them read as dates."
        )
    if found.stamps and not found.stamps.is_dated and not direction(found.values):
        yield "The clock times are in no order and have no dates, so they were taken as one day's."


def _restart(times: Floats) -> int | None:
    """Return where times that are in order go back and stay behind, as no late entry does."""
    ordered = times * direction(times)
    is_behind = ordered < np.maximum.accumulate(ordered)
    runs = np.convolve(is_behind, np.ones(_MIN_BEHIND), "valid") == _MIN_BEHIND
    return int(runs.argmax()) if runs.any() else None


def _of_order(found: Observations, arrivals: Arrivals, step: float) -> Iterator[str]:
    gaps = arrivals.gaps
    if arrivals.closings:
        yield (
            f"{arrivals.closings} gaps span hours in which nothing ever arrives, and were left "
            "out. The `rate` table has those hours."
        )
    if arrivals.table and arrivals.varies:
        rates = [rate for _, rate in arrivals.table.steps if rate > 0]
        extent = f", from {min(rates):.3g} to {max(rates):.3g}" if len(rates) > 1 else ""
        opening = "The" if found.are_instants else (
            "The mean changes along the data. If these are gaps between arrivals, the"
        )  # fmt: skip
        yield (
            f"{opening} rate varies with time{extent}, and one distribution would hide the "
            "peaks. Give the source the `rate` table instead."
        )
    if arrivals.table and found.are_instants and len(gaps) > 200 and step < gaps.mean() / 4:
        low, high = _LIKE_POISSON
        if not low < (squared := irregularity(gaps)) < high:
            how = "more" if squared < 1 else "less"
            yield (
                f"A `rate` gives Poisson arrivals, and these are {how} "
                f"regular (squared coefficient of variation {squared:.2g}, not 1). Consider "
                "replaying the log, with `times`."
            )
    correlation = lag_one(gaps)
    is_explained = found.are_instants and (arrivals.varies or step > gaps.std() / 2)
    if abs(correlation) * math.sqrt(len(gaps)) > _CORRELATED_BEYOND and not is_explained:
        hint = " If they are points in time, set `kind` to timestamps." * bool(direction(gaps))
        yield (
            f"Each value is correlated with the next ({correlation:.2f}). Unless they are just "
            f"sorted, independent draws will not behave like them.{hint}"
        )


def _of_fit(values: Floats, best: Candidate, step: float) -> Iterator[str]:
    if best.p_value is None:
        yield "There are too few values, or too few different ones, to test the fit."
    elif best.p_value < _REJECTED_BELOW:
        yield (
            f"Even the best fit is rejected (p = {best.p_value:.2g}). Look at the plot, and "
            "consider drawing from the observations themselves, with `empirical`."
        )
    below = values[values < 0]
    if len(below) > 1 and not np.ptp(below) and not (values == 0).any():
        yield f"{len(below)} values are {below[0]:g}. If that stands for none, leave them empty."
    (mean, variance), observed = best.moments(), float(values.mean())
    error = float(values.std()) / math.sqrt(len(values))
    # Rounding itself moves the mean of the data.
    allowed = max(_MEAN_OFF_BY * abs(observed), error) + step**2 / (12 * max(abs(observed), 1e-300))
    if not abs(mean - observed) <= allowed:
        yield (
            f"The best fit has a mean of {mean:.4g}, and the data {observed:.4g}. A model with it "
            "would have another load. Take a later fit, or `empirical`."
        )
    if not math.isfinite(variance):
        yield "The best fit has an infinite variance, so a queue with it has no finite mean wait."
    if values.min() >= 0 and (negative := float(best.cdf(np.array(-1e-300)))) > 1e-4:
        yield f"{best.name} is negative {negative:.2%} of the time; no value is."
