"""`pdes replicate`, `sweep` and `batch-means`. Their flags are their functions' keywords."""

from typing import Annotated, Any

import pdes
from pdes.cli.flags import ModelName, option, with_flags
from pdes.cli.study_flags import DESIGNS, EVERY_STUDY, GOAL, REPLICATIONS, STOP, run_study


def _flag(kind: Any, panel: str, metavar: str, help: str, default: Any = None) -> tuple[Any, Any]:
    return Annotated[kind | None, option(panel, metavar, help)], default


_COMPARE, _BATCH = "Comparison", "Batches"
_COMPARISON = {
    "compare": _flag(
        str, _COMPARE, "WITH", "Compare each setting with the 'first', or with 'all'.", "first"
    ),
    "best": _flag(str, _COMPARE, "min|max", "Run until the best in --metric is found."),
    "indifference": _flag(
        float, _COMPARE, "D", "For --best: the smallest difference that matters."
    ),
    "where": _flag(
        list[str], _COMPARE, "TARGET", "For --best: a target such as 'wait <= 20'. Repeatable."
    ),
}
_BATCHES = {
    "max_events": _flag(int, STOP, "N", "The budget of a run (a billion); so is --until."),
    "method": _flag(str, _BATCH, "NAME", "auto or classic.", "auto"),
    "by": _flag(str, _BATCH, "count|time", "Count if every metric is a Tally."),
    "batch_size": _flag(float, _BATCH, "M", "Classic: batch size (2,000)."),
    "discard": _flag(float, _BATCH, "D", "Classic: warm-up (M / 10)."),
    "min_batches": _flag(int, _BATCH, "K", "Classic: fewest batches (10)."),
    "runs": _flag(int, _BATCH, "N", "Independent runs of each setting, pooled.", 1),
}


@with_flags(**GOAL, **REPLICATIONS, **EVERY_STUDY)
def replicate(model: ModelName, **given: Any) -> None:
    """Run independent replications: a fixed number, or until a precision is met."""
    run_study(pdes.replicate, model, given)


@with_flags(**DESIGNS, **_COMPARISON, **GOAL, **REPLICATIONS, **EVERY_STUDY)
def sweep(model: ModelName, **given: Any) -> None:
    """Replicate a model at many settings, compare them, or select the best."""
    run_study(pdes.sweep, model, given)


@with_flags(**GOAL, **_BATCHES, **DESIGNS, **EVERY_STUDY)
def batch_means(model: ModelName, **given: Any) -> None:
    """Estimate a steady-state mean from a long run, extended until a precision (5%) is met."""
    run_study(pdes.batch_means, model, given)
