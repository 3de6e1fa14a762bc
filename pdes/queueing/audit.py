"""After a run: the metrics that are ratios, and the checks that every run gets.

Flow balance compares the counters with the jobs that are really there, so any error is a fault.
Little's law compares a time average with an average over departures. Jobs present at either end
of the run count in one and not the other, so a gap means that the run is too short to trust.
"""

from __future__ import annotations

from operator import add, itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import pdes
from pdes.model.structs.stored_names import stored_as, stored_tuple
from pdes.queueing.lps.fcfs import Fcfs
from pdes.queueing.lps.station import STOP_COUNTERS
from pdes.queueing.ratios import Ratio
from pdes.queueing.spec.distributions import DistributionSpec
from pdes.queueing.spec.lints import some
from pdes.queueing.spec.routing_graph import loses, walk
from pdes.queueing.spec.schema import DETOURS, Join, Resource, Source
from pdes.queueing.spec.validators import Floats

if TYPE_CHECKING:
    from pdes.queueing.build.placement import Placement

_EXPONENTIAL = DistributionSpec("exponential", (1.0,))
LITTLE_TOLERANCE = 0.05
LITTLE_WARNING = "Little's law is off"
# Below this many departures a run is plainly a hand example, and its gaps are no news.
_MIN_DEPARTURES = 200
_NEAR_TIES_BY_CHANCE = 0.01  # at most, for each arrival


class StationInfo(NamedTuple):
    """What the audit needs to know of the stations of one name."""

    name: str
    first: int
    members: int
    is_general: bool
    is_resource: bool
    can_lose: bool
    has_shifts: bool
    has_detours: bool
    shares: bool

    def label(self, index: int) -> str:
        return self.name if self.members == 1 else f"{self.name}[{index}]"


@stored_as("Audit")
class Audit:
    def __init__(self, placement: Placement, overloads: dict[str, float]) -> None:
        self.stations = [
            StationInfo(
                name,
                placement.first[name],
                station.members,
                is_general=placement.bases[name] is not Fcfs,
                is_resource=isinstance(station, Resource),
                can_lose=loses(station) or station.is_bounded,
                has_shifts=station.shifts is not None,
                has_detours=any(map(station.uses, DETOURS.values())),
                shares=station.discipline == "ps",
            )
            for name, station in placement.stations.items()
        ]
        self.groups = placement.names
        self.joins = {placement.first[name]: name for name in placement.description.all(Join)}
        self.overloads = overloads
        self.paced = [
            name for name, load in overloads.items() if _keeps_pace(placement, name, load)
        ]
        self.can_tie = placement.grid.can_tie
        self.are_times_exact = placement.grid.are_all_exact
        self.has_transit = any(
            placement.graph.nodes[name].transit.any() for name in placement.names
        )
        self.stops = [
            (name, counter, limit)
            for name, station in placement.stations.items()
            for key, counter in STOP_COUNTERS.items()
            if (limit := getattr(station, key))
        ]
        self.can_stop = bool(self.stops)
        self.on_deadlock = placement.description.run.on_deadlock
        self.ratios: dict[
            str, Ratio
        ] = {}  # further metrics, such as those that a JMT file asks for

    def _stored_state(self) -> dict[str, Any]:
        """What a study's fingerprint holds of this. Its keys and order are a stored format."""
        stations = [
            stored_tuple(
                "Books",
                s.name,
                s.first,
                s.members,
                s.is_general,
                s.is_resource,
                s.can_lose,
                s.has_shifts,
            )
            for s in self.stations
        ]
        return {
            "books": stations,
            "groups": self.groups,
            "joins": self.joins,
            "overloads": self.overloads,
            "has_transit": self.has_transit,
            "can_stop": self.can_stop,
            "on_deadlock": self.on_deadlock,
        }

    def __call__(self, result: pdes.Result) -> dict[str, float | None]:
        self._warn_of_leftovers(result)
        self._warn_of_ties(result)
        metrics: dict[str, float | None] = {}
        stations = [_totals(result, info) for info in self.stations]
        for station in stations:
            metrics |= station.ratios()
        metrics |= {name: ratio.of_run(result) for name, ratio in self.ratios.items()}
        span = result.end - result.warmup
        exits = sum(result._sum(name, "sojourn.count") for name in self.groups)
        visited = [station for station in stations if not station.info.is_resource]
        present = sum(station.area for station in visited)
        self._warn_of_overload(result, stations)
        return metrics | {
            "system.throughput": float(exits / span) if span > 0 else None,
            "system.in_station": float(present / span) if span > 0 else None,
            "system.lost": float(sum(station.gone for station in stations)),
            "system.flow_error": self._check_flow(result, stations),
            "system.little_error": _check_little(result, stations),
        }

    def _warn_of_leftovers(self, result: pdes.Result) -> None:
        if result.metrics.get("system.deadlock_time") is not None:
            return
        if any(result._sum(name, counter) >= limit for name, counter, limit in self.stops):
            return
        general = (info.name for info in self.stations if info.is_general)
        if stranded := [name for name in general if result._sum(name, "stranded")]:
            result.warn(f"The events ran out with jobs that can never leave {some(stranded)}.")

    def _warn_of_ties(self, result: pdes.Result) -> None:
        staged = self.groups if self.can_tie else ()
        if overrun := [name for name in staged if result._sum(name, "overran")]:
            result.warn(
                f"One instant had too many steps at {some(overrun)}, so its events may not have "
                "kept the order that the manual gives for ties."
            )
        # Among numbers with all their digits, a few are close by chance.
        share = 0.0 if self.are_times_exact else _NEAR_TIES_BY_CHANCE
        if near := [
            name
            for name in (info.name for info in self.stations if self.can_tie)
            if result._sum(name, "clock.near_ties") > share * result._sum(name, "meter.arrivals")
        ]:
            result.warn(
                f"Some times at {some(near)} differ only by rounding. They may be equal on paper, "
                "but were not taken as one instant, so ties may have gone the wrong way."
            )

    def _check_flow(self, result: pdes.Result, stations: list[_Totals]) -> float:
        error = sum(station.unaccounted for station in stations)
        moving = sum(result._sum(name, "outstanding") for name in self.groups)
        if moving < 0 or not (self.has_transit or self.can_stop):
            error += abs(moving)
        if error:
            result.warn(f"Flow balance fails by {error:,.0f} jobs. This is a fault in pdes.")
        return float(error)

    def _warn_of_overload(self, result: pdes.Result, stations: list[_Totals]) -> None:
        overloaded = []
        for station in stations:
            if (
                load := self.overloads.get(station.info.name)
            ) and station.info.name not in self.paced:
                overloaded.append(f"{station.info.name} (load {load:.3g})")
            elif station.growing is not None:
                _, index, size = station.growing
                overloaded.append(f"{station.info.label(index)} (grown to {size:,} jobs)")
        if overloaded:
            result.warn(
                f"Overloaded: {some(overloaded)}. Work comes at least as fast as it can be done, "
                "so waits grow with the length of the run."
            )


def _keeps_pace(placement: Placement, name: str, load: float) -> bool:
    """Say whether a load of just 1 is harmless, as nothing that leads to it is random."""
    if load > 1 + 1e-9:
        return False
    graph = placement.graph
    for other, node in graph.nodes.items():
        if name in walk([other], graph.targets):
            tables = [node, *node.classes.values()]
            times = [v for table in tables for _, v in table if isinstance(v, DistributionSpec)]
            if isinstance(node, Source):
                times += [node.gaps or _EXPONENTIAL]
                times += [_EXPONENTIAL] * (len(graph.class_mix(node)) > 1)
            if any(each.is_independent and each.family != "constant" for each in times):
                return False
            if node.members > 1 or np.any(getattr(node, "arrival_rate", 0)):
                return False
            for job_class in graph.classes_at[other]:
                is_drawn = node.of_class(job_class, "routing") == "random" and node.KIND != "fork"
                if is_drawn and len(graph.hops(other, job_class)) > 1:
                    return False
    return True


class _Totals(NamedTuple):
    """Sums over some of the stations of one name."""

    info: StationInfo
    growing: tuple[float, int, int] | None  # The most growth, that station's index, and its jobs.
    arrivals: float
    departures: float
    lost: float
    gone: float  # those of them that left the network
    area: float
    stays: float
    unaccounted: float
    busy: float
    on_duty: float

    def joined(self, later: _Totals) -> _Totals:
        growing = max(filter(None, (self.growing, later.growing)), key=itemgetter(0), default=None)
        return _Totals(self.info, growing, *map(add, self[2:], later[2:]))

    def ratios(self) -> dict[str, float | None]:
        name, metrics = self.info.name, {}
        if self.info.can_lose:
            metrics[f"{name}.loss"] = _ratio(self.lost, self.arrivals)
        if self.info.has_shifts:
            metrics[f"{name}.utilization"] = _ratio(self.busy, self.on_duty)
        return metrics


def _totals(result: pdes.Result, info: StationInfo) -> _Totals:
    return result._fold(info.name, lambda lps: _Figures(result, info, lps).totals(), _Totals.joined)


class _Figures:
    """The totals of some of the stations of one name, each as an array."""

    def __init__(self, result: pdes.Result, info: StationInfo, lps: range) -> None:
        self.result, self.info, self.lps = result, info, lps
        self.span = max(result.end - result.warmup, 0.0)
        self.arrivals = self.column("meter.arrivals")
        self.departures = self.column("meter.departures")
        self.lost = self.column("meter.dropped")
        self.at_end = self.column("meter.at_end")
        self.area = np.nan_to_num(self.column("meter.in_station")) * self.span
        self.stays = self.column("meter.response.total")
        if info.is_general:
            self.lost = self.lost + self.column("_baulked") + self.column("_reneged")
            self.stays = self.stays + self.column("_abandoned.total")
        self.gone = self.column("_lost") if info.has_detours else self.lost

    def column(self, field: str) -> Floats:
        return self.result.column(f"{self.info.name}.{field}", lps=self.lps)

    def totals(self) -> _Totals:
        growing, shifts = None, [0.0, 0.0]
        if (row := self.find_growing()) is not None:
            growing = self.growth()[row], self.lps[row] - self.info.first, self.at_end[row]
        if self.info.has_shifts:
            on_duty = "_on_duty" if self.info.shares else "pool._on_duty"
            shifts = [self.column(field).sum() for field in ("meter.utilization", on_duty)]
        summed = self.arrivals, self.departures, self.lost, self.gone, self.area, self.stays
        sums = (each.sum() for each in (*summed, np.abs(self.unaccounted())))
        return _Totals(self.info, growing, *sums, *shifts)

    def growth(self) -> Floats:
        return self.at_end - self.column("meter.at_warmup")

    def unaccounted(self) -> Floats:
        return self.arrivals - self.departures - self.lost - self.growth()

    def find_growing(self) -> int | None:
        """Return a station whose line has grown steadily, and by far more than chance would."""
        growth = self.growth()
        growing = (
            (self.departures >= _MIN_DEPARTURES)
            & (growth > 5 * np.sqrt(self.arrivals))
            & (growth * self.span > 1.2 * (self.area - (self.at_end - growth) * self.span))
            & (self.column("meter.in_queue") > growth / 4)
        )
        return int(np.argmax(growth * growing)) if growing.any() else None


def _check_little(result: pdes.Result, stations: list[_Totals]) -> float | None:
    gaps, doubtful = [], []
    for station in stations:
        if (area := station.area) > 0:
            gaps.append(float(abs(area - station.stays) / area))
            enough = station.departures >= _MIN_DEPARTURES
            if enough and gaps[-1] > LITTLE_TOLERANCE:
                doubtful.append(f"{station.info.name} ({gaps[-1]:.0%})")
    if doubtful:
        result.warn(
            f"{LITTLE_WARNING} at {some(doubtful)}: jobs present at the end, or at the end of "
            "the warm-up, weigh too much. Mean times are biased unless the run is longer."
        )
    return max(gaps, default=None)


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole > 0 else None
