"""Signs that runs are not what they should be: independent, and the same whenever they are made."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from fractions import Fraction

from pdes.farm.cautions import listed
from pdes.farm.study_spec import Outcome

# A run is repeated if it takes no longer than this, or adds no more than this share to the study.
_CHEAP_SECONDS, _CHEAP_SHARE = 10.0, 0.1
_MIN_SHARE_OF_COPIES = 0.1
_MAX_DENOMINATOR, _VALUES_TRIED = 10_000, 20


def run_to_repeat(runs: Sequence[Outcome], seconds: float, *, is_resumed: bool) -> Outcome | None:
    """Choose the first run, which nothing came before, or a stored one that something did."""
    good = [run for run in runs if run.error is None]
    if len(good) < 2 or any(map(differing_metrics, good)):
        return None
    chosen = good[1] if is_resumed else good[0]
    return chosen if chosen.seconds <= max(_CHEAP_SECONDS, _CHEAP_SHARE * seconds) else None


def compared(first: Outcome, again: Outcome) -> Outcome | None:
    """Return the first with a note of the metrics that its repeat got otherwise, if it did."""
    every = {**first.metrics, **again.metrics}
    names = [name for name in every if not _agree(first.metrics.get(name), again.metrics.get(name))]
    # A newer release may have added metrics since the first was stored.
    names = [name for name in names if name in first.metrics or first.digest is None]
    return first._replace(details=(first.details or {}) | {"differs": names}) if names else None


def _agree(first: float | None, again: float | None) -> bool:
    """Allow for the last digits, which a sum on threads or another machine may change."""
    if first is None or again is None:
        return first is again
    return math.isclose(first, again, rel_tol=1e-12)


def differing_metrics(run: Outcome) -> list[str]:
    return list((run.details or {}).get("differs", ()))


def repeat_warning(run: Outcome) -> str:
    return (
        f"Replication {run.replication} was run again and gave another value of "
        f"{listed(differing_metrics(run))}. Unless that is a timing, the runs depend on more than "
        "their settings and the seed: on something kept from one run to the next, such as a global "
        "list, on something changed since the run was stored, or on a generator with no seed. In "
        "the first two cases the estimates are wrong."
    )


def copy_warnings(runs: Sequence[Outcome], timings: Collection[str]) -> Iterator[str]:
    """Warn of replications that agree in all the metrics that the seed decides."""
    names = [name for name in runs[0].metrics if name not in timings] if len(runs) > 1 else []
    counts = Counter(tuple(map(run.metrics.get, names)) for run in runs) if names else Counter()
    repeated = [values for values, count in counts.items() if count > 1]
    if len(counts) == 1 and any(run.metrics != runs[0].metrics for run in runs):
        yield (
            f"Every replication gave the same values of {listed(names)}. Unless nothing in them is "
            "random, the model may be setting a seed of its own."
        )
    elif len(repeated) > 1 and len(counts) <= (1 - _MIN_SHARE_OF_COPIES) * len(runs):
        columns = zip(names, zip(*repeated, strict=True), strict=True)
        if continuous := [name for name, values in columns if _look_continuous(values)]:
            yield (
                f"Only {len(counts):,} of the {len(runs):,} replications are distinct: the others "
                f"are copies, to the last digit of {listed(continuous)}. Unless the model has few "
                "possible outcomes, it sets a seed of its own, and the intervals are too narrow."
            )


def _look_continuous(values: Sequence[float | None]) -> bool:
    """Say that values are not counts, ratios or steps on a scale, which may agree by chance."""
    distinct = sorted({value for value in values if value is not None})[:_VALUES_TRIED]
    if len(distinct) < 2:
        return False
    origin = distinct[0] if len(distinct) > 2 else 0.0
    span = max(abs(value - origin) for value in distinct)
    steps = [(value - origin) / span for value in distinct]
    squares = [value * value for value in distinct]
    powers = [math.exp(min(value, 50.0)) for value in distinct]
    # The two ends of the steps are simple by construction.
    scales = (distinct, [step for step in steps if abs(step) not in (0, 1)], squares, powers)
    return all(2 * sum(map(_is_simple, scale)) < len(scale) for scale in scales)


def _is_simple(value: float) -> bool:
    if not 1e-9 < abs(value) < 1e9:
        return value == 0 or (math.isfinite(value) and value == round(value) and abs(value) < 2**50)
    nearest = Fraction(value).limit_denominator(_MAX_DENOMINATOR)
    return math.isclose(nearest, value, rel_tol=1e-13)
