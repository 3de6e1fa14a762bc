"""Finding simultaneous events whose order matters, from the traces of two runs.

Events that tie in time and priority run in the order of their senders' ids, and so of the calls of
`Model.add`. The second run has that order reversed.
"""

import re
from collections import defaultdict

REVERSING_MASK = 2**31 - 1

Instants = dict[tuple[float, str], list[tuple[str, str]]]
"""By time and LP, each event and the state that it left."""


def _instants(trace: list[str]) -> Instants:
    found: Instants = defaultdict(list)
    for line in trace:
        if parts := re.match(r"\s*([\d.e+-]+)  (.+?)  (.+?)(?:  (.*))?$", line):
            event = re.sub(r"^(\w+)#\d+.*", r"\1", parts[3])  # A process's number may differ.
            found[float(parts[1]), parts[2]].append((event, parts[4] or ""))
    return found


def telling_ties(usual: list[str], reversed_: list[str]) -> list[str]:
    """Describe the first tie after which the runs part. Any later one cannot be judged."""
    one, other, suspect = _instants(usual), _instants(reversed_), None
    for time, lp in sorted(one.keys() | other.keys(), key=lambda key: key[0]):
        first, second = one[time, lp], other[time, lp]
        events, swapped = ([event for event, _ in each] for each in (first, second))
        are_alike = sorted(events) == sorted(swapped)
        parted = not are_alike or first[-1][1] != second[-1][1]
        if len(events) > 1 and (events != swapped or parted):
            suspect = time, lp, events
        if parted:
            time, lp, events = suspect or (time, lp, events or swapped)
            return [
                f"At time {time:.9g}, {lp} has {' and '.join(dict.fromkeys(events))} at once, and "
                "the run depends on their order. That follows their senders' ids, and so the order "
                "in which the LPs were added. To decide it, give one a priority."
            ]
    return []
