"""`warmup="auto"`: choose each setting's warm-up from pilot replications (Welch's method).

The pilots start their statistics at time 0, and have a seed of their own, so the choice does not
depend on the replications that are then averaged. MSER reads the settling point off their average.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from pdes.analysis.batches import window_means
from pdes.analysis.intervals import Moments
from pdes.analysis.warmup import Floats, mser, start_up_bias
from pdes.errors import InputError
from pdes.farm.execution.job import Job
from pdes.farm.profiles import followed_statistics, totals_at
from pdes.farm.study_spec import Outcome, StudySpec
from pdes.model.model import Model
from pdes.runtime.run import drive
from pdes.runtime.simulation import Simulation

PILOTS = 10
_WINDOWS = 64
_SEED_BIT = 1 << 61
# A bias too small for the pilots to see can still matter to many replications, and a transient
# lingers below the noise. So some warm-up is always taken, and twice what MSER finds.
_MIN_SHARE, _MAX_SHARE, _MARGIN = 1 / 16, 1 / 2, 2
_FALSE_ALARM = 0.2


def pilot_spec(spec: StudySpec) -> StudySpec:
    return StudySpec(
        "replicate",
        spec.model,
        spec.fixed,
        spec.settings,
        spec.seed ^ _SEED_BIT,
        spec.common_random_numbers,
        spec.until,
        warmup=0.0,
        metrics=spec.metrics,
        replications=PILOTS,
        keep_going=spec.keep_going,
    )


def require_room(model: Model, until: float | None) -> None:
    """Refuse a run of which no part could be left out as warm-up."""
    if until is None or until == math.inf:
        raise InputError("An automatic warm-up is a part of the run, so it needs an `until`.")
    if (cycle := model._traits.cycle) and until < 2 * cycle:
        raise InputError(
            f"An automatic warm-up is whole cycles of {cycle:g}, so it needs an `until` of at "
            f"least {2 * cycle:g}, not {until:g}."
        )


class PilotJob(Job):
    def _simulate(self, run: Outcome, settings: dict[str, Any]) -> Outcome:
        assert self.models is not None
        model = self.models.model(run.setting)
        until = self.spec.until or model.until
        assert until is not None
        watch = partial(_watch, metrics=self.spec.metrics, until=until)
        options = {"seed": run.seed, "replication": run.replication, **self.engine}
        details = drive(model, watch, until=until, warmup=0.0, **options)
        return run._replace(metrics=dict.fromkeys(self.spec.metrics), details=details)


def _watch(simulation: Simulation, metrics: tuple[str, ...], until: float) -> dict[str, Any]:
    traits, size = simulation.model._traits, until / _WINDOWS
    if cycle := traits.cycle:
        size = cycle * math.ceil(size / cycle)
    times = size * np.arange(1, int(until / size * (1 + 1e-12)) + 1)
    names = followed_statistics(simulation, metrics)
    totals = totals_at(simulation, names, times.tolist()).swapaxes(0, 1)
    by_name = dict(zip(names, np.nan_to_num(totals).tolist(), strict=True))
    return {"size": size, "last_change": traits.last_change, "totals": by_name}


def choose_warmup(pilots: list[Outcome], confidence: float) -> dict[str, Any]:
    """Return the warm-up, and Welch's plot of each statistic, in a form that JSON can hold."""
    kept = [run.details for run in pilots if run.error is None and run.details]
    if not kept:
        raise InputError(f"No warm-up can be chosen, as every pilot failed: {pilots[0].error}")
    size, names = kept[0]["size"], kept[0]["totals"]
    totals = {name: np.array([each["totals"][name] for each in kept]) for name in names}
    windows = next((each.shape[1] for each in totals.values()), _WINDOWS)
    needed = [_MIN_SHARE * windows, kept[0]["last_change"] / size]
    needed += [_MARGIN * _settling(each, _FALSE_ALARM / len(totals)) for each in totals.values()]
    return {
        "warmup": size * min(math.ceil(max(needed)), int(_MAX_SHARE * windows)),
        "replications": len(kept),
        "size": size,
        "metrics": {name: _welch(each, confidence) for name, each in totals.items()},
    }


def _settling(totals: Floats, chance: float) -> int:
    """Return the windows of a transient. MSER alone would find one in any noise."""
    windows = totals.shape[1]
    edges = [2**power - 1 for power in range(windows.bit_length() - 1)]
    if start_up_bias(totals[:, [*edges, -1]], chance) is None:
        return 0
    sums, weights = np.diff(totals.sum(axis=0), axis=0, prepend=0).T
    return mser(sums, weights)


def _welch(totals: Floats, confidence: float) -> dict[str, list[float | None]]:
    by_run = [window_means(*each.T) for each in np.diff(totals, axis=1, prepend=0)]
    estimates = [
        Moments(mean for mean in window if mean is not None).estimate(confidence)
        for window in zip(*by_run, strict=True)
    ]
    return {"means": [e.mean for e in estimates], "half_widths": [e.half_width for e in estimates]}
