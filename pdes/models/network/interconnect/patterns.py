"""Where an endpoint's packets or flows go."""

from enum import IntEnum

import numpy as np

import pdes
from pdes.model.structs.stored_names import stored_as


@stored_as("PatternRule")
class Rule(IntEnum):
    UNIFORM = 0
    NEIGHBOUR = 1  # The router draws this one, since it knows its links.
    PERMUTATION = 2
    HOT_SPOT = 3
    ADVERSARIAL = 4
    MATRIX = 5


@stored_as("Pattern")
class Pattern(pdes.Part):
    """A rule among the endpoints that take part, each of which has a place from 0 to `size`."""

    rule: Rule
    size: int
    members: pdes.Table[np.int32]  # by place; empty if all take part
    places: pdes.Table[np.int32]  # by endpoint, and -1 for one that is left out; or else empty
    hot_place: int
    hot_share: float
    group_size: int
    partners: pdes.Table[np.int32]  # a permutation's, by place; or those of each row of a matrix
    row_starts: pdes.Table[int]
    cumulative: pdes.Table[float]  # of the demands in a row, where the largest row sums to 1

    def place_of(self, endpoint: int) -> int:
        return int(self.places[endpoint]) if len(self.places) > 0 else endpoint

    def share_of(self, endpoint: int) -> float:
        """Return how much an endpoint sends, as a share of what the busiest does."""
        if self.rule == Rule.MATRIX:
            end = self.row_starts[endpoint + 1]
            return self.cumulative[end - 1] if end > self.row_starts[endpoint] else 0.0
        return 1.0 if self.place_of(endpoint) >= 0 else 0.0

    def draw(self, endpoint: int, random: pdes.Stream) -> int:
        """Return a destination, which is never the endpoint itself."""
        if self.rule == Rule.MATRIX:
            return self._draw_from_row(endpoint, random)
        place = self._draw_place(self.place_of(endpoint), random)
        return int(self.members[place]) if len(self.members) > 0 else place

    def _draw_place(self, own: int, random: pdes.Stream) -> int:
        if self.rule == Rule.PERMUTATION:
            return int(self.partners[own])
        if self.rule == Rule.ADVERSARIAL:
            first = own - own % self.group_size + self.group_size
            first = first if first < self.size else 0
            return random.integers(first, min(first + self.group_size, self.size))
        may_be_hot = self.rule == Rule.HOT_SPOT and own != self.hot_place
        if may_be_hot and random.random() < self.hot_share:
            return self.hot_place
        other = random.integers(0, self.size - 1)
        return other + 1 if other >= own else other

    def _draw_from_row(self, endpoint: int, random: pdes.Stream) -> int:
        low, high = self.row_starts[endpoint], self.row_starts[endpoint + 1] - 1
        point = random.random() * self.cumulative[high]
        while low < high:
            middle = (low + high) // 2
            if point < self.cumulative[middle]:
                high = middle
            else:
                low = middle + 1
        return int(self.partners[low])
