"""What batch means can follow. Each metric is read as a running (sum, weight), its mean's parts.

A statistic has those of its own, and a queueing network's ratios are made of its statistics'. A
metric from a model's `report` is worked out for the whole run so far and weighted by the time. The
differences of that product add up to the whole run's value, so short batches do not bias a ratio.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from pdes.analysis.quantiles import Sketch, quantile_of
from pdes.analysis.warmup import Floats
from pdes.compiler.handlers import handlers_of
from pdes.errors import InputError, did_you_mean

if TYPE_CHECKING:
    from pdes.queueing.ratios import Ratio
    from pdes.runtime.simulation import Simulation

Totals = dict[str, tuple[float, float]]

_LOST = "system.lost"
_NO_SUCH_MEAN = "The model has no such mean; a variance or an extreme needs replications."


def network_ratios(report: object, kinds: dict[str, str]) -> "dict[str, Ratio] | None":
    """Return the means that a queueing network derives, or None for any other model."""
    from pdes.queueing.audit import Audit
    from pdes.queueing.ratios import Ratio, Term

    if not isinstance(report, Audit):
        return None
    ratios, lost = dict(report.ratios), []
    for books in report.stations:
        ways = (f"{books.name}.{way}" for way in ("dropped", "baulked", "reneged"))
        own = [Term(name, "events") for name in ways if name in kinds]
        lost += [Term(f"{books.name}.lost", "events")] if books.has_detours else own
        if books.can_lose:
            ratios[f"{books.name}.loss"] = Ratio(
                (*own,), (Term(f"{books.name}.arrivals", "events"),)
            )
        if books.has_shifts:
            busy, on_duty = f"{books.name}.busy", f"{books.name}.on_duty"
            ratios[f"{books.name}.utilization"] = Ratio(
                (Term(busy, "area"),), (Term(on_duty, "area"),)
            )
    present = [f"{books.name}.in_station" for books in report.stations if not books.is_resource]
    return ratios | {
        "system.throughput": Ratio((Term("system.response", "count"),)),
        "system.in_station": Ratio(tuple(Term(name, "area") for name in present)),
        _LOST: Ratio(tuple(lost)),
    }


class _Unavailable(Exception):
    """A report needs what only a finished run has."""


class _Means(dict[str, float | None]):
    def __missing__(self, name: str) -> NoReturn:
        raise _Unavailable(f"the metric {name!r}")

    def get(self, name: str, default: Any = None) -> Any:
        return self[name]


class _RunSoFar:
    """Stands for a `Result` before a model's report, with every total multiplied by `scale`."""

    def __init__(self, kinds: dict[str, str], totals: Totals, time: float, scale: int) -> None:
        self.warmup, self.end, self.metrics = 0.0, time * scale, _Means()
        for name, (total, weight) in totals.items():
            mean = total / weight if weight else None
            self.metrics[name] = total * scale if kinds[name] == "counter" else mean
            if kinds[name] == "tally":
                self.metrics[f"{name}.count"] = weight * scale

    def warn(self, text: str) -> None:
        """Ignore it: a report's warnings are about a finished run."""

    def __getattr__(self, name: str) -> NoReturn:
        raise _Unavailable("result.column" if name.startswith("_") else f"result.{name}")


class MetricReader:
    KEPT = ("_origin", "_latest")  # In a checkpoint.

    def __init__(self, simulation: "Simulation", names: Sequence[str]) -> None:
        self._simulation, self._kinds = simulation, simulation.kinds
        # By name, the statistic and the share. `read` gives the statistic's mean for them.
        self.quantiles = {
            name: parts
            for name in names
            if name not in self._kinds
            and (parts := quantile_of(name))
            and self._kinds.get(parts[0]) in ("tally", "level")
        }
        self._names = names = [self.quantiles.get(name, [name])[0] for name in names]
        self._report: Callable[[Any], Any] | None = simulation.model.report
        derived = [name for name in names if name not in self._kinds]
        ratios = network_ratios(self._report, self._kinds) if derived else None
        self._ratios = ratios or {}
        self._reported = [name for name in derived if name not in self._ratios]
        if self._reported and (ratios is not None or self._report is None):
            self._refuse(self._reported[0])
        groups = simulation.model._groups.values()
        if self._reported and any(handlers_of(group._cls).has_finish for group in groups):
            self._refuse(
                self._reported[0],
                "The model's report may depend on `finish`, which only replications run.",
            )
        needed = [name for name in names if name in self._kinds]
        for ratio in (self._ratios[name] for name in derived if name in self._ratios):
            needed += ratio.metrics
        self._needed = list(self._kinds if self._reported else dict.fromkeys(needed))
        self._origin: tuple[Floats, float] | None = None
        self._latest = dict.fromkeys(self._reported, (0.0, 0.0))

    def is_tally(self, name: str) -> bool:
        return self._kinds.get(name) == "tally"

    def is_count(self, name: str) -> bool:
        """Say whether a metric is a total in a run, and so is followed per unit of time."""
        return self._kinds.get(name) == "counter" or (name == _LOST and name in self._ratios)

    def start_sketches(self) -> None:
        """Have the quantiles' statistics keep sketches, whether or not the model asks for them."""
        for statistic, _ in self.quantiles.values():
            self._simulation.sampler.keep_sketch(statistic)

    def sketches(self) -> dict[str, Sketch]:
        """Return the running sketch behind each quantile."""
        sampler, now = self._simulation.sampler, self._simulation.now
        statistics = dict.fromkeys(statistic for statistic, _ in self.quantiles.values())
        read = {name: Sketch.of(*sampler.sketch(name, now)) for name in statistics}
        return {name: read[statistic] for name, (statistic, _) in self.quantiles.items()}

    def read(self) -> Floats:
        """Return a row for each metric: a sum and a weight, whose increases are a batch's."""
        now = self._simulation.now
        figures = np.reshape(self._simulation.totals(self._needed), (-1, 2))
        self._origin = self._origin or (figures, now)
        totals = dict(zip(self._needed, map(tuple, figures.tolist()), strict=True))
        found = {name: totals[name] for name in self._names if name in self._kinds}
        for name in self._ratios.keys() & self._names:
            found[name] = self._ratios[name].read(totals, now)
        if self._reported:
            since = map(tuple, (figures - self._origin[0]).tolist())
            totals = dict(zip(self._needed, since, strict=True))
            found |= self._from_report(totals, now - self._origin[1])
        return np.array([found[name] for name in self._names], float)

    def _from_report(self, totals: Totals, time: float) -> Totals:
        """A metric that has no value now keeps its last reading, and so an empty batch."""
        found = self._latest
        if time == 0:
            return found
        try:
            values, doubled = (self._call_report(totals, time, scale) for scale in (1, 2))
        except (ArithmeticError, TypeError):
            if all(total and weight for total, weight in totals.values()):
                raise
            return found  # it divides by, or adds, what has not been observed yet
        for name in self._reported:
            if name not in values:
                self._refuse(name, known=list(values))
            value = values[name]
            if not isinstance(value, Real) or not math.isfinite(value):
                continue
            if not math.isclose(value, doubled[name], rel_tol=1e-6):
                raise InputError(
                    f"{name!r} grows or shrinks with the length of the run, so it has no steady "
                    "state. In the report, divide totals by `result.end - result.warmup`."
                )
            found[name] = float(value) * time, time
        return found

    def _call_report(self, totals: Totals, time: float, scale: int) -> Any:
        assert self._report is not None
        try:
            return self._report(_RunSoFar(self._kinds, totals, time, scale))
        except _Unavailable as needed:
            self._refuse(
                self._reported[0],
                f"The model's report needs {needed}, which only replications have.",
            )

    def _refuse(
        self, name: str, reason: str = _NO_SUCH_MEAN, known: Sequence[str] = ()
    ) -> NoReturn:
        hint = did_you_mean(name, [*self._kinds, *self._ratios, *known])
        raise InputError(f"Batch means cannot follow {name!r}. {reason}{hint}")
