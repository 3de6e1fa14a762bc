"""The model of a network."""

from collections.abc import Callable
from copy import copy

import pdes
from pdes.model.model import GroupLink
from pdes.model.pair_links import Links
from pdes.queueing.lps.ties import LOOKAHEAD_SHARE


class NetworkModel(pdes.Model):
    """A model that can say why theory leaves some of its stations without exact figures."""

    _unsolved: list[str]
    # For a file that release 0.1.0 read otherwise: from this model to the one that it built.
    _first_reading: Callable[[pdes.Model], pdes.Model] | None = None
    _warnings: tuple[str, ...] = ()  # for every run and study of it
    _replays: dict[str, float]  # The time of a pass through each list of values that repeats.
    _transit_links: tuple[list[Links], list[GroupLink]] = [], []

    def _allow_for_rounding(self) -> None:
        """Shorten the lookaheads, since an arrival is sent for a time that may be rounded down."""
        self._transit_links = self._links, self._group_links
        self._links = [
            links._replace(lookaheads=links.lookaheads * LOOKAHEAD_SHARE) for links in self._links
        ]
        self._group_links = [
            link._replace(lookahead=link.lookahead * LOOKAHEAD_SHARE) for link in self._group_links
        ]

    def _as_first_released(self) -> pdes.Model:
        earlier = self._first_reading(self) if self._first_reading else self
        return pdes.Model._as_first_released(earlier)

    def _as_stored(self) -> pdes.Model:
        """Leave out the clocks and the shortened lookaheads, which follow from the rest."""
        stored, (links, group_links) = copy(self), self._transit_links
        stored._links = [*links, *self._links[len(links) :]]
        stored._group_links = [*group_links, *self._group_links[len(group_links) :]]
        stored._groups = {name: copy(group) for name, group in self._groups.items()}
        for group in stored._groups.values():
            values = group._values.items()
            group._values = {path: each for path, each in values if not path.startswith("clock.")}
        return stored
