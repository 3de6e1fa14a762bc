"""The read-only tables of distributions and routes that the LPs of one name share."""

import math
from functools import cache
from itertools import accumulate, pairwise
from typing import Any, get_type_hints

import numpy as np
from numpy.typing import NDArray

from pdes.queueing.build.placement import Placement
from pdes.queueing.lps.detours import Detour
from pdes.queueing.lps.fcfs import Fcfs
from pdes.queueing.lps.job_routing import Choice
from pdes.queueing.lps.node import EXIT, SAME_CLASS, Entry, Route
from pdes.queueing.lps.schedule import Step
from pdes.queueing.lps.variates import NO_DISTRIBUTION
from pdes.queueing.spec import schema
from pdes.queueing.spec.distribution_families import FAMILIES, DistributionRow, Listed
from pdes.queueing.spec.distributions import DistributionSpec
from pdes.queueing.spec.routing_graph import Hop
from pdes.queueing.spec.routing_rules import ROUTING_RULES, Cyclic
from pdes.queueing.spec.validators import Ints, Matrix

Fields = dict[str, Any]

ENDLESS = 2**62


def rows(record: type, *columns: Any) -> NDArray[Any]:
    """Return a table of records from its columns, which broadcast."""
    table = np.empty(np.broadcast(*columns).size, _dtype(record))
    for name, column in zip(table.dtype.names or (), columns, strict=True):
        table[name] = column
    return table


@cache
def _dtype(record: type) -> np.dtype[Any]:
    kinds = get_type_hints(record).items()
    return np.dtype([(name, "f8" if kind is float else "i8") for name, kind in kinds])


class DistributionTable:
    def __init__(self) -> None:
        self._rows: list[DistributionRow] = []
        self._values: list[float] = []
        self._indexes: dict[tuple[DistributionSpec, int], int] = {}

    def add_values(self, values: tuple[float, ...]) -> int:
        self._values += values
        return len(self._values) - len(values)

    def add(self, distribution: DistributionSpec | None) -> int:
        """Return a distribution's row."""
        if distribution is None:
            return NO_DISTRIBUTION
        # An LP keeps one place in each row, so equal recordings for two purposes need two rows.
        key = (distribution, 0 if distribution.is_independent else id(distribution))
        if key not in self._indexes:
            family = FAMILIES[distribution.family]
            listing = (
                family.listing(distribution.values, distribution.weights)
                if issubclass(family, Listed)
                else ()
            )
            first = self.add_values(listing)
            a, b, c = (*distribution.parameters, 0.0, 0.0, 0.0)[:3]
            self._indexes[key] = len(self._rows)
            self._rows.append(
                DistributionRow(
                    family.code, a, b, c, first, len(distribution.values), distribution.shift
                )
            )
        return self._indexes[key]

    def fields(self) -> dict[str, Any]:
        fields = {"laws.rows": self._rows, "laws.values": np.array(self._values, np.float64)}
        if not all(distribution.is_independent for distribution, _ in self._indexes):
            fields["laws.used"] = [0] * len(self._rows)
        return fields


class RouteTable:
    def __init__(self, placement: Placement, name: str) -> None:
        self.placement, self.name, self.node = placement, name, placement.graph.nodes[name]
        self._blocks: list[NDArray[Any]] = []
        self._length = 0

    def for_plain_station(self) -> dict[str, Any]:
        first, last = self._add_routes("")
        table = np.concatenate(self._blocks)
        return {"routes.table": table, "first_route": first, "last_route": last}

    def for_sender(self) -> dict[str, Any]:
        """Give each class its choice. Under a matrix, each LP has its own run of choices."""
        graph = self.placement.graph
        owners = [graph.owner(self.name, job_class) for job_class in graph.classes]
        ranges = {owner: self._add_routes(owner) for owner in dict.fromkeys(owners)}
        rules = [ROUTING_RULES[self.node.of_class(owner, "routing")].code for owner in owners]
        ends = np.broadcast_arrays(*(end for owner in owners for end in ranges[owner]))
        firsts, lasts = np.stack(ends[0::2], axis=-1), np.stack(ends[1::2], axis=-1)
        columns = np.broadcast_arrays(rules, firsts, lasts, [owners.index(o) for o in owners])
        return self._add_detours() | {
            "routes.table": np.concatenate(self._blocks),
            "choices": rows(Choice, *(column.ravel() for column in columns)),
            "first_choice": np.arange(0, firsts.size, len(owners)).reshape(firsts.shape[:-1]),
            "turns": [0] * len(owners) if Cyclic.code in rules else [],
        }

    def _add_detours(self) -> Fields:
        if not any(map(self.node.uses, schema.DETOURS.values())):
            return {}
        graph, detours = self.placement.graph, []
        for job_class in graph.classes:
            for way in schema.DETOURS:
                first = self._length
                self._add_hops(graph.detours(self.name, job_class, way), one_by_one=False)
                detours.append(Detour(first, self._length - 1))
        return {"detours": detours}

    def _append(self, *columns: Any) -> int:
        self._blocks.append(rows(Route, *columns))
        self._length += len(self._blocks[-1])
        return self._length - len(self._blocks[-1])

    def _add_routes(self, job_class: str) -> tuple[Ints, Ints]:
        """Add the routes of one class, and return the first and last: for all LPs, or for each."""
        if isinstance(to := self.node.of_class(job_class, "to"), Matrix):
            return self._add_matrix(to)
        first, hops = self._length, self.placement.graph.hops(self.name, job_class)
        one_by_one = self.node.of_class(job_class, "routing") != "random"
        self._add_hops(hops, one_by_one=one_by_one)
        return np.array(first), np.array(self._length - 1)

    def _add_hops(self, hops: list[Hop], *, one_by_one: bool) -> None:
        for hop, up_to in zip(hops, accumulate(hop.probability for hop in hops), strict=True):
            self._add_hop(hop, up_to, one_by_one=one_by_one)

    def _add_hop(self, hop: Hop, up_to: float, *, one_by_one: bool) -> None:
        becomes = SAME_CLASS if hop.becomes is None else self.placement.class_numbers[hop.becomes]
        if hop.target == schema.EXIT:
            self._append(up_to, EXIT, 1, becomes, Entry.WHOLE, 0)
            return
        first, entry = self.placement.first[hop.target], self._entry(hop.target)
        regions = self._regions(hop.target)
        if one_by_one:
            self._append(up_to, self.placement.ids(hop.target), 1, becomes, entry, regions)
        else:
            count = self.placement.graph.nodes[hop.target].members
            self._append(up_to, first, count, becomes, entry, regions)

    def _regions(self, name: str) -> int:
        return self.placement.bits(self.placement.graph.regions_of(name))

    def _entry(self, name: str) -> Entry:
        if self.placement.bases[name] is Fcfs:
            return Entry.PLAIN
        station = self.placement.stations.get(name)
        return Entry.RESERVED if station is not None and station.blocks else Entry.WHOLE

    def _add_matrix(self, matrix: Matrix) -> tuple[Ints, Ints]:
        leaving, offset = matrix.leaving, self.placement.first[self.name]
        leavers = np.flatnonzero(leaving)
        senders = np.concatenate([matrix.rows, leavers])
        order = np.argsort(senders, kind="stable")
        targets = np.append(matrix.columns + offset, np.full(len(leavers), EXIT))
        totals = np.cumsum(np.append(matrix.probabilities, leaving[leavers])[order])
        counts = np.bincount(senders, minlength=matrix.size)
        firsts = np.cumsum(counts) - counts
        up_to = totals - np.repeat(np.append(0.0, totals)[firsts], counts)
        entries = np.where(targets == EXIT, Entry.WHOLE, self._entry(self.name))
        regions = np.where(targets == EXIT, 0, self._regions(self.name))
        firsts += self._append(up_to, targets[order], 1, SAME_CLASS, entries[order], regions[order])
        return firsts, firsts + counts - 1


def timetable(
    field: str, steps: tuple[tuple[float, float], ...] | None, period: float | None
) -> Fields:
    steps = steps or ()
    spans = pairwise([*steps, (period or 0.0, 0.0)])
    return {
        f"{field}.steps": [Step(*step) for step in steps],
        f"{field}.period": period or 0.0,
        f"{field}.area": math.fsum(level * (end - begin) for (begin, level), (end, _) in spans),
    }


def constant_name(word: str) -> str:
    """Return the name that a word of the file format has in an enum."""
    return word.upper().replace("-", "_")
