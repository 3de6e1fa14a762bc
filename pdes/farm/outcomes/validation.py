"""A model's output against observations of the real system."""

import os
from typing import Any

from pdes.analysis.intervals import Estimate, Goal, Moments, combine, t_quantile
from pdes.errors import InputError, did_you_mean
from pdes.farm.outcomes.study import Study, read_study
from pdes.files.observations import ReadOptions, read_observations
from pdes.files.text import FilePath


def validate(
    study: Study | FilePath,
    *,
    history: Any,
    metric: str,
    column: str | None = None,
    confidence: float = 0.95,
    unit: str | None = None,
    sheet: str | None = None,
) -> Estimate:
    """Return Welch's interval for a study's mean minus the mean of historical values.

    An interval that does not hold 0 shows the model to be off.

    Args:
        study: A study of one setting, or its folder.
        history: Independent values of the real system, such as each day's mean wait: a CSV or
            .xlsx file, a DataFrame, or a sequence.
        metric: The study's metric to compare with them.
        column: The column of `history`. By default the one named like the metric, or the only one.
        confidence: The level of the interval.
        unit: The model's unit of time, such as "minutes", if `history` holds times like 0:04:30.
        sheet: The sheet of a workbook, if several hold a table.
    """
    Goal(confidence)
    if not isinstance(study, Study | str | os.PathLike):
        kind = type(study).__name__
        raise InputError(f"History is compared with a study or its folder, not with a {kind}.")
    study = study if isinstance(study, Study) else read_study(study)
    if len(study.settings) > 1:
        raise InputError("History is compared with a study of one setting, and not with a sweep.")
    if metric not in study.metrics:
        hint = did_you_mean(metric, study.metrics)
        raise InputError(f"The study has no metric {metric!r}.{hint}")
    found = read_observations(history, ReadOptions(column, "durations", unit, sheet), likely=metric)
    name, values = found.name, found.values
    if unit is None and (found.unit or found.doubts):
        raise InputError(f"{name} holds lengths of time. Set `unit` to the model's unit of time.")
    mean, half_width, n = study.metrics[metric]
    if half_width is None or len(values) < 2:
        raise InputError(f"An interval needs two values or more, in the study and in {name}.")
    half_width *= t_quantile(confidence, n - 1) / t_quantile(study.confidence, n - 1)
    observed = Moments(values.tolist()).estimate(confidence)
    return combine([(1, Estimate(mean, half_width, n)), (-1, observed)], confidence)
