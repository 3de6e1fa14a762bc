"""A model's output against observations of the real system."""

import os
from typing import TYPE_CHECKING, Any

from pdes.analysis.intervals import Estimate, Goal, Moments, combine, t_quantile
from pdes.errors import InputError, did_you_mean
from pdes.farm.study import Study, read_study
from pdes.files.text import FilePath
from pdes.fitting.observations import read_observations

if TYPE_CHECKING:
    pass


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
    name, values, _ = read_observations(history, column, likely=metric)
    mean, half_width, n = study.metrics[metric]
    if half_width is None or len(values) < 2:
        raise InputError(f"An interval needs two values or more, in the study and in {name}.")
    half_width *= t_quantile(confidence, n - 1) / t_quantile(study.confidence, n - 1)
    observed = Moments(values.tolist()).estimate(confidence)
    return combine([(1, Estimate(mean, half_width, n)), (-1, observed)], confidence)
