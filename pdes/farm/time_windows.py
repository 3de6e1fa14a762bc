"""A metric through the day: its totals in each window of time, over all the replications.

A window's estimate is the sum over the runs divided by their weight, so that a mean wait is that
of all the jobs in it. Runs are independent, which gives the interval. A model's cycles are folded
onto one within each run.
"""

import base64
import math
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pdes.analysis.intervals import Estimate, Moments
from pdes.analysis.quantiles import Sketch, pool_quantile, quantile_of
from pdes.analysis.warmup import ROUNDING, Floats
from pdes.errors import InputError
from pdes.farm.profiles import START_UP_REPLICATIONS, profiled_run, whole_cycles
from pdes.farm.steady_state.readings import network_ratios
from pdes.farm.study_spec import Outcome
from pdes.model.output_traits import OutputTraits

if TYPE_CHECKING:
    from pdes.runtime.results.result import Result
    from pdes.runtime.simulation import Simulation

MAX_WINDOWS = 100_000
_MAX_METRICS = 64
_USUAL_COUNT = 24
_MAX_UNASKED = 200  # windows in a run, each of which costs a pause


def usual_window(traits: OutputTraits, start: float, end: float) -> float | None:
    """Return a window for a model that follows a clock, unless it would slow the runs."""
    if not math.isfinite(end) or not (traits.cycle or start < traits.last_change):
        return None
    if traits.cycle:
        window = traits.cycle / _USUAL_COUNT
    else:
        least = (end - start) / _USUAL_COUNT
        power = 10.0 ** math.floor(math.log10(least))
        window = next(n * power for n in (1, 1.5, 2, 3, 5, 6, 10, 20) if n * power >= least)
    return window if (end - start) / window <= _MAX_UNASKED else None


class WindowRecorder:
    """Advances a run, and notes on the way what each metric gains in each window."""

    def __init__(
        self,
        simulation: "Simulation",
        metrics: Sequence[str],
        size: float,
        start: float,
        end: float,
    ) -> None:
        self._simulation, self._size, self._start, self._end = simulation, size, start, end
        if math.isfinite(end) and (end - start) / size > MAX_WINDOWS:
            raise self._too_many()
        kinds, traits = simulation.kinds, simulation.model._traits
        self._ratios = network_ratios(simulation.model.report, kinds) or {}
        parts = {name: quantile_of(name) or (name, 0.0) for name in metrics}
        self._sketched = {
            statistic: Sketch.pooled([])
            for name, (statistic, _) in parts.items()
            if name not in kinds and kinds.get(statistic) in ("tally", "level")
        }
        known = dict.fromkeys([*kinds, *self._ratios])
        named = [name for name in dict.fromkeys([*metrics, *self._sketched]) if name in known]
        # What is split by label comes last, since there may be a great deal of it.
        self._names = named or sorted(known, key=lambda name: "[" in name)[:_MAX_METRICS]
        terms = ([n] if n in kinds else self._ratios[n].metrics for n in self._names)
        self._needed = list(dict.fromkeys(name for each in terms for name in each))
        # Windows lie on the model's clock, so a warm-up may end within the first.
        self._first = self._index = math.floor(start / size + 1e-9)
        repeats = traits.cycle and traits.last_change <= start and end - start > traits.cycle > size
        self._period = whole_cycles(traits.cycle or 0.0, size) if repeats else None
        self._totals = np.zeros((len(self._names), 2))
        self._gains: dict[int, Floats] = {}
        self._sketches: dict[str, dict[int, list[Sketch]]] = {name: {} for name in self._sketched}
        self._is_over = False
        self._afterwards: Floats | None = None

    def _too_many(self) -> InputError:
        return InputError(f"A window of {self._size:g} makes over {MAX_WINDOWS:,} in a run.")

    def advance(self, time: float) -> None:
        """Advance the run to a time, with a pause at the end of each window before it."""
        simulation = self._simulation
        while not self._is_over and (edge := self._next_edge()) <= time:
            simulation.advance(edge)
            has_ended = simulation.now < edge
            is_idle = has_ended and not simulation._stopped
            self._note(edge if is_idle else simulation.now)
            self._is_over = has_ended or edge == self._end
            if is_idle:  # Its levels stay as they are while other runs go on.
                self._afterwards = self._read(edge + self._size) - self._totals
        if math.isfinite(time):
            simulation.advance(time)

    def _next_edge(self) -> float:
        if self._index - self._first > MAX_WINDOWS:
            raise self._too_many()
        edge = (self._index + 1) * self._size
        return self._end if edge > self._end - 1e-9 * self._size else edge

    def _read(self, time: float) -> Floats:
        figures = self._simulation.sampler.totals(self._needed, time)
        totals = dict(zip(self._needed, figures, strict=True))
        span = max(time - self._start, 0.0)
        return np.array(
            [totals[n] if n in totals else self._ratios[n].read(totals, span) for n in self._names]
        ).reshape(-1, 2)

    def _note(self, time: float) -> None:
        place = self._index % self._period if self._period else self._index - self._first
        before, self._totals = self._totals, self._read(time)
        self._gains[place] = self._gains.get(place, 0.0) + self._totals - before
        for name, earlier in self._sketched.items():
            self._sketched[name] = now = Sketch.of(*self._simulation.sampler.sketch(name, time))
            self._sketches[name].setdefault(place, []).append(now.since(earlier))
        self._index += 1

    def kept(self) -> dict[str, Any]:
        """Return what is kept of a run that has ended, as JSON can hold it."""
        places, size = sorted(self._gains), self._size
        return {
            "size": size,
            "from": 0.0 if self._period else self._start,
            "first": 0 if self._period else self._first,
            "to": self._period * size if self._period else min(self._index * size, self._end),
            "is_cycle": bool(self._period),
            "names": self._names,
            "totals": _encode(np.array([self._gains[place] for place in places])),
            "afterwards": None if self._afterwards is None else self._afterwards.tolist(),
            "sketches": {
                name: [_joined(parts[place]).encode() for place in places]
                for name, parts in self._sketches.items()
            },
        }


def windowed_run(
    simulation: "Simulation",
    metrics: Sequence[str],
    size: float,
    start: float,
    end: float,
    replication: int,
) -> "tuple[Result, dict[str, Any]]":
    """Run to the end, keeping the windows besides whatever any replication keeps."""
    recorder = WindowRecorder(simulation, metrics, size, start, end)
    if replication < START_UP_REPLICATIONS and math.isfinite(end):
        result, details = profiled_run(
            simulation, metrics, start, end, replication, recorder.advance
        )
    else:
        recorder.advance(end)
        result, details = simulation.finish(), {}
    return result, details | {"windows": recorder.kept()}


def _joined(sketches: list[Sketch]) -> Sketch:
    return sketches[0] if len(sketches) == 1 else Sketch.pooled(sketches)


def _encode(totals: Floats) -> str:
    return base64.b64encode(zlib.compress(totals.astype("<f8").tobytes())).decode()


def _decode(kept: dict[str, Any], metric: str, count: int) -> Floats:
    """Return one run's sum and weight in each of `count` windows."""
    packed = np.frombuffer(zlib.decompress(base64.b64decode(kept["totals"])), "<f8")
    column = kept["names"].index(metric)
    totals = packed.reshape(-1, len(kept["names"]), 2)[:, column]
    after = kept["afterwards"][column] if kept["afterwards"] else [0.0, 0.0]
    return np.vstack([totals, np.tile(after, (count - len(totals), 1))])


def windows_of(runs: Sequence[Outcome]) -> list[dict[str, Any]]:
    """Return what each run kept of its windows."""
    return [run.details["windows"] for run in runs if run.details and "windows" in run.details]


def windowed_metrics(runs: Sequence[Outcome]) -> list[str]:
    """Return the metrics that can be given by window."""
    kept = windows_of(runs)
    names = dict.fromkeys(name for each in kept for name in each["names"])
    sketched = {name for each in kept for name in each["sketches"]}
    quantiles = (
        n for run in runs[:1] for n in run.metrics if (quantile_of(n) or [n])[0] in sketched
    )
    return list(dict.fromkeys([*names, *quantiles]))


def by_window(
    runs: Sequence[Outcome], metric: str, confidence: float
) -> list[tuple[float, float, Estimate]]:
    """Return the start, the end and the estimate of each window, for one setting."""
    statistic, share = quantile_of(metric) or (metric, 0.0)
    every = windows_of(runs)
    is_mean = any(metric in each["names"] for each in every)
    kept = [e for e in every if (metric in e["names"] if is_mean else statistic in e["sketches"])]
    if not kept:
        return []
    longest = max(kept, key=lambda each: float(each["to"]))
    size, first = longest["size"], longest["first"]
    count = math.ceil(longest["to"] / size - 1e-9) - first
    if is_mean:
        totals = np.array([_decode(each, metric, count) for each in kept])
        estimates = [_ratio(totals[:, window], confidence) for window in range(count)]
        estimates = _bound_the_unvaried(estimates, totals, confidence)
    else:
        sketches = [each["sketches"][statistic] for each in kept]
        parts = ([run[window] for run in sketches if window < len(run)] for window in range(count))
        estimates = [_quantile(each, share, confidence) for each in parts]
    edges = np.clip((first + np.arange(count + 1)) * size, longest["from"], longest["to"]).tolist()
    return list(zip(edges, edges[1:], estimates, strict=False))


def _ratio(totals: Floats, confidence: float) -> Estimate:
    sums, weights = totals.T
    n = int(np.count_nonzero(weights > 0))
    mean = float(sums.sum() / weights.sum()) if n else math.nan
    if not math.isfinite(mean):
        return Estimate(None, None, 0)
    residuals = (sums - mean * weights)[weights > 0] / (weights.sum() / n)
    return Estimate(mean, Moments(residuals.tolist()).adjusted(confidence).half_width, n)


def _bound_the_unvaried(
    estimates: list[Estimate], totals: Floats, confidence: float
) -> list[Estimate]:
    """Give a width to a window in which all runs agree, if they do not in every window.

    Up to about 3 / n of all runs may differ there, and by as much as runs do in the calmest window
    that shows it.
    """
    steps = []
    for window, (mean, half_width, _) in enumerate(estimates):
        if mean is not None and (half_width or 0.0) > ROUNDING * abs(mean):
            sums, weights = totals[totals[:, window, 1] > 0, window].T
            steps.append(float(np.abs(sums / weights - mean).max()))
    unseen = -math.log(1 - confidence) * min(steps, default=0.0)
    return [
        Estimate(mean, max(half_width, unseen / n), n)
        if mean is not None and half_width is not None and half_width <= ROUNDING * abs(mean)
        else Estimate(mean, half_width, n)
        for mean, half_width, n in estimates
    ]


def _quantile(sketches: list[str], share: float, confidence: float) -> Estimate:
    """An interval that reaches beyond the values seen would be too narrow, so it is left out."""
    pooled = pool_quantile(sketches, share, confidence)
    return pooled.estimate if pooled.is_resolved else pooled.estimate._replace(half_width=None)
