"""Ending a run that only `stop_at_start` or `stop_at_departure` could end, when neither will."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from pdes.errors import RunError
from pdes.kernel.rank import Rank
from pdes.queueing.lps.station import STOP_COUNTERS
from pdes.queueing.monitor.prospects import Prospects
from pdes.queueing.monitor.wait_graph import Fields
from pdes.queueing.spec.lints import some
from pdes.queueing.spec.schema import Source

if TYPE_CHECKING:
    from pdes.queueing.build.placement import Placement

# Events with no step towards a stop: while one is still possible, and once it is not. In the
# second case the run may yet end by itself, for want of events.
MAX_FUTILE_EVENTS, MAX_HOPELESS_EVENTS = 10**9, 10**7
_ADVICE = "Give the run an `until`."


class StopWatch:
    def __init__(self, placement: Placement) -> None:
        stations = placement.stations
        self.by_start = [name for name, each in stations.items() if each.stop_at_start]
        self.by_departure = [name for name, each in stations.items() if each.stop_at_departure]
        sources = placement.description.all(Source).values()
        self.never_runs_dry = bool(
            placement.feeds
            or any(not each.ends and each.when_blocked != "pause" for each in sources)
            or any(each.uptime or each.period for each in stations.values())
        )
        self._progress, self._events_by_then = -1, 0

    def count(self, rank: Rank) -> int:
        """Return the starts and departures that count towards a stop."""
        return sum(
            int(np.sum(lps.numbers(counter), where=lps.numbers(key) > 0))
            for lps in map(Fields, rank.stores)
            for key, counter in STOP_COUNTERS.items()
        )

    def check(
        self, progress: int, events: int, prospects: Prospects, closed: Collection[str]
    ) -> None:
        """Raise `RunError` if the run would go on for ever."""
        if progress != self._progress:
            self._progress, self._events_by_then = progress, events
        futile, names = events - self._events_by_then, [*{*self.by_start, *self.by_departure}]
        is_possible = prospects.arrivals.intersection(names) or prospects.departures.intersection(
            self.by_departure
        )
        where = some(sorted(names))
        if not is_possible and (self.never_runs_dry or futile > MAX_HOPELESS_EVENTS):
            cause = f" Closed for good: {some(sorted(closed))}." if closed else ""
            raise RunError(
                f"The run would never stop, as no further job can be served at {where}.{cause} "
                + _ADVICE
            )
        if futile > MAX_FUTILE_EVENTS:
            raise RunError(
                f"The run may never stop: over {MAX_FUTILE_EVENTS:,} events have brought it no "
                f"nearer to the stop at {where}. {_ADVICE}"
            )
