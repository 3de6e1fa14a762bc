"""A model against the world: distributions for its inputs, and a check of its output."""

import math
import os
import re
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pdes.analysis.intervals import Estimate, Goal, Moments, combine, t_quantile
from pdes.analysis.warmup import Floats, lag_one
from pdes.errors import InputError, did_you_mean
from pdes.farm.study import Study, read_study
from pdes.files.csv import Table, read_table
from pdes.files.numerals import is_number
from pdes.files.text import FilePath

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_PLOTTED = 3
_REJECTED_BELOW = 0.05
_CORRELATED_BEYOND = 3.0  # standard errors
_MOST_POINTS_PLOTTED = 1000
_FOOTER_ROWS = 8
_LARGEST = 1e100
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|avg):?", re.IGNORECASE)


class Fit:
    """Distributions fitted to observations. `best` is the string to put in a model."""

    def __init__(self, name: str, values: Floats, warnings: list[str]) -> None:
        from pdes.analysis.fitting import rank, resolution

        self._name, self._values, self._step = name, np.sort(values), resolution(values)
        self._candidates = rank(values)
        if not self._candidates:
            raise InputError(f"{name}: no distribution can be fitted to values this extreme.")
        first = self._candidates[0]
        self.best = first.text
        self.warnings = warnings
        if abs(correlation := lag_one(values)) * math.sqrt(len(values)) > _CORRELATED_BEYOND:
            warnings.append(
                f"Each value is correlated with the next ({correlation:.2f}). Unless they are just "
                "sorted, independent draws will not behave like them. Are they clock times, where "
                "the gaps are wanted?"
            )
        if first.p_value is None:
            warnings.append("There are too few values, or too few different ones, to test the fit.")
        elif first.p_value < _REJECTED_BELOW:
            warnings.append(
                f"Even the best fit is rejected (p = {first.p_value:.2g}). Look at the plot, and "
                "consider drawing from the observations themselves, with `empirical`."
            )
        if values.min() >= 0 and (negative := float(first.cdf(np.array(-1e-300)))) > 1e-4:
            warnings.append(f"{first.name} is negative {negative:.2%} of the time; no value is.")

    @property
    def summary(self) -> "pd.DataFrame":
        """A row per distribution, the best first, with its figures of fit."""
        import pandas as pd

        return pd.DataFrame(self.to_json()["fits"]).drop(columns=["name", "parameters"])

    def to_json(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        fits = [
            {"distribution": each.text} | {k: v for k, v in each._asdict().items() if k != "text"}
            for each in self._candidates
        ]
        values = self._values
        sample = {"n": len(values), "mean": float(values.mean()), "sd": float(values.std(ddof=1))}
        return {"format": 1, **sample, "best": self.best, "fits": fits, "warnings": self.warnings}

    def _histogram(self, bins: int) -> tuple[Floats, Floats, list[Floats]]:
        """Return edges, counts, and the counts that each of the leading fits expects."""
        values, step = self._values, self._step
        low, high = values[0] - step / 2, values[-1] + step / 2
        width = (high - low) / bins
        if step:  # whole cells to a bin, or the bars would alternate
            width = step * math.ceil(width / step - 1e-9)
            bins = math.ceil((high - low) / width - 1e-9)
        edges = low + width * np.arange(bins + 1)
        edges[-1] = max(edges[-1], high)
        expected = [len(values) * np.diff(each.cdf(edges)) for each in self._candidates[:_PLOTTED]]
        return edges, np.histogram(values, edges)[0].astype(float), expected

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw the histogram and a probability plot with the leading fits; save it if asked."""
        from matplotlib.figure import Figure

        values, n = self._values, len(self._values)
        figure = Figure(figsize=(11, 4.5), layout="constrained")
        figure.suptitle(f"{self._name}: {n:,} observations", parse_math=False)
        bars, dots = figure.subplots(1, 2)
        edges, counts, expected = self._histogram(min(round(2 * n**0.4), 60))
        bars.stairs(counts, edges, fill=True, color="0.85", label="observed")
        points = np.unique(values[:: n // _MOST_POINTS_PLOTTED + 1])
        seen = np.searchsorted(values, points, side="right") / n
        for candidate, line in zip(self._candidates, expected, strict=False):
            bars.plot((edges[:-1] + edges[1:]) / 2, line, ".-", label=candidate.text)
            dots.plot(seen, candidate.cdf(points + self._step / 2), ".", markersize=3)
        dots.axline((0, 0), (1, 1), color="0.5", linewidth=0.8)
        bars.set(xlabel="value", ylabel="observations")
        dots.set(xlabel="observed probability", ylabel="fitted probability")
        bars.legend()
        if path is not None:
            try:
                figure.savefig(Path(path), format=Path(path).suffix[1:] or "png")
            except (OSError, ValueError, RuntimeError) as error:
                raise InputError(f"{path}: the plot cannot be written: {error}") from None
        return figure

    def __repr__(self) -> str:
        warnings = [f"Warning: {text}" for text in self.warnings]
        return "\n".join([self.summary.to_string(index=False), *warnings])

    def _repr_html_(self) -> str:
        lines = [f"<p>{escape(self._name)}: <code>{escape(self.best)}</code></p>"]
        lines.append(self.summary.to_html(index=False))
        return "\n".join(lines + [f"<p><b>Warning:</b> {escape(w)}</p>" for w in self.warnings])


def fit(observations: Any, *, column: str | None = None) -> Fit:
    """Fit distributions to a sequence of numbers, or to a column of a CSV file or DataFrame."""
    from pdes.analysis.fitting import FEWEST_OBSERVATIONS

    name, values, blanks = _read(observations, column)
    if len(values) < FEWEST_OBSERVATIONS:
        raise InputError(f"{name}: {len(values)} values; a fit needs {FEWEST_OBSERVATIONS}.")
    if values.min() == values.max():
        raise InputError(f"{name}: every value is {values[0]:g}. Use that constant in the model.")
    return Fit(name, values, [f"{blanks} empty cells were left out."] if blanks else [])


def validate(
    study: Study | FilePath,
    *,
    history: Any,
    metric: str,
    column: str | None = None,
    confidence: float = 0.95,
) -> Estimate:
    """Return Welch's interval for a study's mean minus the mean of historical values.

    The values are to be independent, such as each day's mean wait. They are given as to `fit`.
    An interval that does not hold 0 shows the model to be off.
    """
    Goal(confidence)
    if not isinstance(study, Study | str | os.PathLike):
        found = type(study).__name__
        raise InputError(f"History is compared with a study or its folder, not with a {found}.")
    study = study if isinstance(study, Study) else read_study(study)
    if len(study.settings) > 1:
        raise InputError("History is compared with a study of one setting, and not with a sweep.")
    if metric not in study.metrics:
        hint = did_you_mean(metric, study.metrics)
        raise InputError(f"The study has no metric {metric!r}.{hint}")
    name, values, _ = _read(history, column, likely=metric)
    mean, half_width, n = study.metrics[metric]
    if half_width is None or len(values) < 2:
        raise InputError(f"An interval needs two values or more, in the study and in {name}.")
    half_width *= t_quantile(confidence, n - 1) / t_quantile(study.confidence, n - 1)
    observed = Moments(values.tolist()).estimate(confidence)
    return combine([(1, Estimate(mean, half_width, n)), (-1, observed)], confidence)


def _read(data: Any, column: str | None, likely: str = "") -> tuple[str, Floats, int]:
    """Return a name for messages, the values, and how many were missing."""
    if isinstance(data, str | os.PathLike):
        table = read_table(data, expect=[name for name in (column, likely) if name])
        column = column or table.find(likely) or _only_column(table)
        name = f"{data}, column {table.find(column)}" if table.has_header else str(data)
        data = table.numbers(column, blank=math.nan)
        _refuse_summaries(table, data)
    else:
        name = column or "the data"
        if column is not None:
            if column not in getattr(data, "columns", ()):
                raise InputError(f"There is no column {column!r} in the data.")
            data = data[column]
    try:
        if np.asarray(data).dtype.kind in "mM":  # which NumPy would read in units of its own
            raise TypeError("give durations a unit, as with `.dt.total_seconds()`")
        values = np.asarray(data, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}.") from None
    if values.ndim == 0 or values.size != len(values):
        raise InputError(f"{name} must be one sequence of numbers. Choose one with `column`.")
    if (huge := np.abs(values) > _LARGEST).any():
        raise InputError(f"{name}: value {huge.argmax() + 1} is infinite, or beyond {_LARGEST:g}.")
    missing = np.isnan(values)
    return name, values[~missing], int(missing.sum())


def _refuse_summaries(table: Table, values: list[float]) -> None:
    """A spreadsheet's last rows often hold a total or a mean, which would pass for observations."""
    for row in range(len(values))[-_FOOTER_ROWS:]:
        is_labelled = any(map(_SUMMARY.fullmatch, table.rows[row]))
        above = [value for value in values[:row] if value > 0]
        is_sum = len(above) >= _FOOTER_ROWS and math.isclose(values[row], sum(above), rel_tol=1e-9)
        if is_labelled or is_sum:
            raise InputError(f"{table.where(row)} looks like a total or a mean. Delete that row.")


def _only_column(table: Table) -> str:
    numeric = [name for name in table.columns if any(map(is_number, table.texts(name)))]
    if len(choices := numeric or table.columns) > 1:
        raise InputError(f"{table.name}: choose a column with --column: {', '.join(choices)}.")
    return choices[0]
