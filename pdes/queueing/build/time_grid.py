"""Whether a network's times can tie, and the grid on which its exact times lie.

With continuous times two events never coincide, so such a network is spared all the care that
`lps.ties` takes, and its times are never rounded.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdes.queueing.lps.node import Stage
from pdes.queueing.lps.ties import Stride
from pdes.queueing.spec.distributions import DistributionSpec
from pdes.queueing.spec.routing_graph import Graph, loses
from pdes.queueing.spec.schema import DETOURS, Fork, Resource, Source, Station
from pdes.queueing.spec.validators import Floats

_MAX_TICKS, _MAX_DENOMINATOR = 10**12, 10_000
# Short decimals, and then the milliseconds in a day, for logs in minutes, hours or days.
_USUAL_TICKS = (*(10**decimals for decimals in range(10)), 86_400_000)
# Sharing divides times by the number of jobs, again and again. These are its common divisors.
_SUBTICKS = 2**6 * 3**4 * 5**2 * 7 * 11
_MAX_SUBTICKS, _FINEST_TICKS = 2**24, 10**9
# An event's depth has 31 bits: some for the messages of one step, and the rest for the stages.
_MESSAGE_BITS, _STAGE_BITS, _MAX_BITS_OF_A_STAGE = 4, 26, 20
_SHARES = {Stage.MOVE: 3, Stage.CHOOSE: 4, Stage.ARRIVE: 3, Stage.START: 1, Stage.RENEGE: 1}
_NEVER = 2**62


def exact_values(distribution: DistributionSpec | None) -> Floats | None:
    """Return values of which all that can be drawn are multiples, or None if it is continuous."""
    if distribution is None:
        return None
    mean, square = distribution.moments
    if distribution.values and distribution.family != "empirical":
        return np.asarray(np.add(distribution.values, distribution.shift))
    if math.isfinite(mean) and math.isclose(square, mean * mean, rel_tol=1e-15):
        return np.array([mean])
    is_whole = DistributionSpec(distribution.family, distribution.parameters).is_whole
    return np.array([1.0, distribution.shift]) if is_whole else None


def denominator(values: ArrayLike) -> int | None:
    """Return the least common denominator of short decimals and simple fractions, if all are."""
    numbers = np.unique(np.asarray(values, np.float64))
    numbers = numbers[np.isfinite(numbers)]
    for per_unit in _USUAL_TICKS:
        ticks = np.rint(numbers * per_unit)
        if ticks.max(initial=0) <= 2**50 and _are_multiples(numbers, per_unit).all():
            return int(per_unit // np.gcd.reduce(ticks.astype(np.int64), initial=per_unit))
    common = 1
    while numbers.size:  # Each turn takes out all the multiples of one fraction.
        each = Fraction(numbers[0]).limit_denominator(_MAX_DENOMINATOR).denominator
        are_multiples = _are_multiples(numbers, each)
        if not are_multiples[0]:
            return None
        common, numbers = math.lcm(common, each), numbers[~are_multiples]
    return common


def _are_multiples(numbers: Floats, per_unit: int) -> NDArray[np.bool_]:
    return np.isclose(np.rint(numbers * per_unit) / per_unit, numbers, rtol=1e-15, atol=0)


def _common(denominators: Iterable[int | None]) -> int:
    """Return the least common multiple, less the finest denominators if it would be too large."""
    common = 1
    for each in sorted(filter(None, denominators)):
        common = math.lcm(common, each) if math.lcm(common, each) <= _MAX_TICKS else common
    return common


def _of_any_class(station: Station, key: str) -> list[DistributionSpec]:
    servers = station.named_servers.values() if key == "service" else ()
    tables = (station, *station.classes.values(), *servers)
    return [value for table in tables if (value := getattr(table, key, None)) is not None]


def _exact(distributions: Iterable[DistributionSpec | None]) -> list[Floats]:
    return [values for values in map(exact_values, distributions) if values is not None]


def _subticks(stations: list[Station]) -> int:
    """Return the parts of a tick that come of changing a service's speed, again and again."""
    if any(station.discipline == "ps" for station in stations):
        return _SUBTICKS
    ratios = [
        Fraction(speed / speeds[0]).limit_denominator(_MAX_DENOMINATOR)
        for station in stations
        for speeds in (
            station.speed_by_jobs or (),
            [e.speed for e in station.named_servers.values()],
        )
        for speed in speeds
    ]
    factor, subticks = math.lcm(*(each.numerator * each.denominator or 1 for each in ratios)), 1
    while 1 < factor <= _MAX_SUBTICKS // subticks:
        subticks *= factor
    return subticks if factor <= _MAX_SUBTICKS else _SUBTICKS


def takes_no_time(station: Station) -> bool:
    return all(service.mean == 0 for service in _of_any_class(station, "service"))


class TimeGrid:
    """`ticks` is 0 if no time needs rounding. The rest is as in `lps.ties.Clock`."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.stations = stations = list(graph.description.all(Station).values())
        self.sources = sources = list(graph.description.all(Source).values())
        self.arrivals = _exact(source.times or source.gaps for source in sources)
        self.services = [work for work in self._exact_at_stations("service") if work.any()]
        self.uptimes = self._exact_at_stations("uptime")
        self.can_tie = bool(
            self.arrivals
            or self.uptimes
            or (self.services and not self._is_one_plain_queue())
            or self._has_choice_among_newcomers()
            or any(station.serves_batches or station.uses("take") for station in stations)
        )
        self.ticks, self.subticks, self.rounds_all = 0, 1, False
        self.least_gap, self.are_all_exact = 0.0, True
        if self.can_tie:
            self._choose_ticks()

    def _exact_at_stations(self, key: str) -> list[Floats]:
        return _exact(each for station in self.stations for each in _of_any_class(station, key))

    def _is_one_plain_queue(self) -> bool:
        """Say whether each service begins at a random time, or as the one before it ends."""
        (name, station), *others = self.graph.description.all(Station).items()
        return not (
            others
            or station.members > 1
            or self.graph.targets(name)
            or any(map(station.uses, ("jobs", "shifts", "uptime", "patience", "quantum")))
            or any(source.batch for source in self.sources)
            or self.graph.description.all(Fork)
        )

    def _has_choice_among_newcomers(self) -> bool:
        """Say whether a batch, or a job's tasks, come together to where their order matters."""
        for name, node in self.graph.nodes.items():
            is_uneven = isinstance(node, Fork) and (node.tasks or node.tasks_to)
            if (isinstance(node, Source) and node.batch) or is_uneven:
                reached = [*self._reached_at_once(name)] * 2
            else:
                reached = [*self._reached_at_once(name)] if isinstance(node, Fork) else []
            for target in (each for each, count in Counter(reached).items() if count > 1):
                if getattr(self.graph.nodes[target], "discipline", "fcfs") not in ("fcfs", "ps"):
                    return True
        return False

    def _reached_at_once(self, name: str) -> Iterator[str]:
        """Yield each node that a job comes to with no service on the way, once for each route."""
        passed, frontier = {name}, [name]
        for sender in frontier:
            node = self.graph.nodes[sender]
            for target in node.to if isinstance(node, Fork) else self.graph.targets(sender):
                target = target if target in self.graph.nodes else target.rpartition(":")[0]
                if (onward := self.graph.nodes.get(target)) is None:
                    continue
                yield from (target, *self.graph.regions_of(target))
                is_instant = not isinstance(onward, Station) or takes_no_time(onward)
                if is_instant and target not in passed:
                    passed.add(target)
                    frontier.append(target)

    def _choose_ticks(self) -> None:
        stations, sources = self.stations, self.sources
        spans = [*self._exact_at_stations("patience"), *self._exact_at_stations("repair")]
        spans += [np.atleast_1d(node.transit) for node in self.graph.nodes.values()]
        spans += [np.array([s.quantum or 0.0, s.batch_timeout or 0.0]) for s in stations]
        schedules = [[*(t for t, _ in s.shifts), s.period or 0.0] for s in stations if s.shifts]
        edges = [[source.open, source.close] for source in sources]
        plain = [denominator(times) for times in (*self.arrivals, *self.uptimes, *spans)]
        scale = _common(denominator(size) for size in _exact(source.size for source in sources))
        work = _common(map(denominator, self.services))
        speeds = [
            work * self._speed_divisor(s) * (scale if s.scale_by_size else 1) for s in stations
        ]
        ticks = _common([*plain, *map(denominator, (*schedules, *edges)), work, *speeds])
        subticks = _subticks(stations)
        divides = subticks > 1
        if not self._is_random:
            self.least_gap = 0.25 / min(ticks, _FINEST_TICKS)
            self.are_all_exact = None not in (*plain, *map(denominator, self.services))
        is_binary = ticks & (ticks - 1) == 0  # Then floating point is exact as it is.
        self.rounds_all = not is_binary and self._constants_follow_chance(spans)
        clocked = sum(denominator(times) is not None for times in self.arrivals)
        begins_exactly = (
            clocked or self.uptimes or schedules or any(s.uses("jobs") for s in stations)
        )
        can_meet = (
            clocked + len(self.services) + len(self.uptimes) + bool(schedules) > 1
            or self.services
            or any(span.any() for span in spans)
            or any(source.close < math.inf for source in sources)
            or any(len(gaps) == 1 for gaps in self.arrivals)
        )
        if self.rounds_all or (begins_exactly and can_meet and (divides or not is_binary)):
            self.ticks, self.subticks = ticks, subticks

    @staticmethod
    def _speed_divisor(station: Station) -> int:
        """Return the whole number by which a station's speeds can divide a job's work."""
        levels = (
            [station.speed],
            [own.speed for own in station.classes.values()],
            [server.speed for server in station.named_servers.values()],
            [station.speed_by_jobs or 1.0],
        )
        return math.prod(_common(denominator(1 / np.asarray(s)) for s in level) for level in levels)

    @cached_property
    def _is_random(self) -> bool:
        """Whether any time is continuous."""
        times = [source.times or source.gaps for source in self.sources]
        for key in ("service", "patience", "uptime", "repair"):
            times += [each for station in self.stations for each in _of_any_class(station, key)]
        return any(exact_values(each) is None for each in times) or any(
            station.arrival_rate.any() for station in self.stations
        )

    def _constants_follow_chance(self, spans: list[Floats]) -> bool:
        """Say whether unlike constants, added to a random time, can decide what a job finds."""
        lengths = np.unique(np.concatenate([*self.services, *spans, [0.0]]))
        speeds = {speed for station in self.stations for speed in np.unique(station.speed)}
        is_sensitive = bool(self.graph.polled) or any(
            loses(station)
            or station.blocks
            or station.serves_batches
            or station.discipline not in ("fcfs", "ps")
            for station in self.stations
        )
        are_unlike = len(lengths) > 2 or len(speeds) > 1
        return bool(self._is_random and self.services and are_unlike and is_sensitive)

    @cached_property
    def passes_jobs_on(self) -> bool:
        """Whether a job can come to a station and go on to another within one instant."""
        return any(
            isinstance(station, Resource)
            or any(map(station.uses, DETOURS.values()))
            or any(not work.all() for work in _exact(_of_any_class(station, "service")))
            or (
                station.scale_by_size
                and any(not s.all() for s in _exact(e.size for e in self.sources))
            )
            for station in self.stations
        )

    @cached_property
    def strides(self) -> list[Stride]:
        """The bits of an event's depth, shared among the stages that the network uses."""
        is_used = {
            Stage.MOVE: any(s.blocks for s in self.stations) or self.graph.description.all(Fork),
            Stage.CHOOSE: self.graph.polled,
            Stage.ARRIVE: True,
            Stage.START: self.passes_jobs_on,
            Stage.RENEGE: any(station.uses("patience") for station in self.stations),
        }
        shares = {stage: share * bool(is_used[stage]) for stage, share in _SHARES.items()}
        strides, depths = [], 2**_MESSAGE_BITS
        for share in shares.values():
            bits = min(_STAGE_BITS * share // sum(shares.values()), _MAX_BITS_OF_A_STAGE)
            strides.append(Stride(depths, depths << bits if bits else _NEVER))
            depths <<= bits
        return [*strides, Stride(depths, _NEVER)]
