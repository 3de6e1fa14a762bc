"""`pdes.fit`: distributions for a model's inputs."""

import math
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pdes.analysis.warmup import lag_one
from pdes.errors import InputError
from pdes.files.text import FilePath
from pdes.fitting.observations import read_observations
from pdes.queueing.spec.validators import Floats

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_PLOTTED = 3
_REJECTED_BELOW = 0.05
_CORRELATED_BEYOND = 3.0  # standard errors
_MAX_POINTS_PLOTTED = 1000


class Fit:
    """Distributions fitted to observations. `best` is the string to put in a model."""

    def __init__(self, name: str, values: Floats, warnings: list[str]) -> None:
        from pdes.fitting.ranking import rank, resolution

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
        points = np.unique(values[:: n // _MAX_POINTS_PLOTTED + 1])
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
    from pdes.fitting.ranking import MIN_OBSERVATIONS

    name, values, blanks = read_observations(observations, column)
    if len(values) < MIN_OBSERVATIONS:
        raise InputError(f"{name}: {len(values)} values; a fit needs {MIN_OBSERVATIONS}.")
    if values.min() == values.max():
        raise InputError(f"{name}: every value is {values[0]:g}. Use that constant in the model.")
    return Fit(name, values, [f"{blanks} empty cells were left out."] if blanks else [])
