"""What is known of a model's output before it runs, and a study could not find out in time.

None of it changes a run, so none of it is in a fingerprint.
"""

import math
from dataclasses import dataclass, field
from fractions import Fraction

# A study, or a network's default run, is to expect this many of each rare event.
MIN_RARE_EVENTS = 30
_MAX_COMMON_MULTIPLE = 1000


@dataclass
class OutputTraits:
    cycles: list[float] = field(default_factory=list)
    rare_events: dict[str, float] = field(default_factory=dict)  # The mean time between two.
    last_change: float = 0.0  # Of those that are scheduled and do not repeat.
    heavy_tails: dict[str, str] = field(default_factory=dict)  # By metric, the cause.
    has_light_tails: bool = False  # Every metric is known to have a finite variance.
    constants: list[str] = field(default_factory=list)  # The metrics that cannot vary.

    @property
    def cycle(self) -> float | None:
        """The time after which all the cycles repeat together; failing that, the longest."""
        if not self.cycles:
            return None
        longest, multiple = max(self.cycles), 1
        for length in self.cycles:
            ratio = Fraction(longest / length).limit_denominator(_MAX_COMMON_MULTIPLE)
            common = math.lcm(multiple, ratio.denominator)
            if math.isclose(ratio, longest / length) and common <= _MAX_COMMON_MULTIPLE:
                multiple = common
        return longest * multiple


def heavy_tail_cause(heavy_tails: dict[str, str], metric: str) -> str | None:
    """Look up a metric, or the one that pools it with those of other labels."""
    return heavy_tails.get(metric.partition("[")[0] if metric.endswith("]") else metric)
