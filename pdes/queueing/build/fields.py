"""The initial value of every field of every LP class, from a node's keys."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

import pdes
from pdes.queueing.build.placement import Placement
from pdes.queueing.build.tables import DistributionTable, RouteTable, constant_name
from pdes.queueing.lps.fcfs import Fcfs
from pdes.queueing.lps.line import Order
from pdes.queueing.lps.multi_server import Served, Upset
from pdes.queueing.lps.schedule import Step
from pdes.queueing.lps.servers import Selection, Skill
from pdes.queueing.lps.station import Treatment
from pdes.queueing.spec.arrival_log import LoggedClasses
from pdes.queueing.spec.distributions import DistributionSpec
from pdes.queueing.spec.schema import Fork, Resource, Source, Station
from pdes.queueing.spec.validators import Floats, Ints

Fields = dict[str, Any]

_ENDLESS = 2**62
_ZERO, _ONE = DistributionSpec("constant", (0.0,)), DistributionSpec("constant", (1.0,))
# A key, and the counter that is a metric only where the key is used.
_LOSSES = {"baulk": "baulked", "patience": "reneged"}


def fields_of(placement: Placement, name: str) -> Fields:
    node, lp_class = placement.graph.nodes[name], placement.lp_classes[name]
    maker, routes = _Maker(placement, name), RouteTable(placement, name)
    fields = {"transit": node.transit, "sojourn": maker.tally("/system.response")}
    fields |= (
        routes.for_plain_station() if lp_class is Fcfs else routes.for_sender() | maker.sender()
    )
    if isinstance(node, Source):
        fields |= maker.source(node)
    elif isinstance(node, Fork):
        fields["join"] = placement.first[node.join]
    elif isinstance(node, Station):
        fields |= maker.any_station(node)
        fields |= (
            {"service": maker.laws.add(node.service)} if lp_class is Fcfs else maker.general(node)
        )
        if lp_class is Served:
            fields |= maker.served(node) | maker.pool(node)
    return fields | maker.laws.fields()


class _Maker:
    """A method for each LP class, or part of one."""

    def __init__(self, placement: Placement, name: str) -> None:
        self.placement, self.name, self.laws = placement, name, DistributionTable()
        self.classes = placement.graph.classes

    def tally(self, name: str | None = None) -> pdes.Tally:
        return pdes.Tally(name=name, quantiles=self.placement.description.run.quantiles)

    def by_class(self, name: str, statistic: Any) -> pdes.Array[Any]:
        return pdes.Array(labels=self.classes, of=statistic, name=name)

    def sender(self) -> Fields:
        placement = self.placement
        fields = {
            "resources": [placement.first[name] for name in placement.resources],
            "network_size": placement.size,
        }
        if len(self.classes) > 1:
            fields["_class_sojourn"] = self.by_class("/system.response", self.tally())
        return fields

    def source(self, source: Source) -> Fields:
        laws, remaining = self.laws, source.limit
        recording = source.times or source.interarrival
        if recording is not None and recording.family == "recorded":
            remaining = min(remaining, len(recording.values))
        mix = self.placement.graph.class_mix(source)
        numbers = tuple(float(self.placement.class_numbers[job_class]) for job_class in mix)
        classes = DistributionSpec("discrete", values=numbers, weights=tuple(mix.values()))
        if isinstance(source.job_class, LoggedClasses):
            logged = (float(self.placement.class_numbers[n]) for n in source.job_class.names)
            classes = DistributionSpec("recorded", values=tuple(logged))
        return {
            "gaps": laws.add(source.gaps),
            "times": laws.add(source.times),
            **_timetable("rates", source.rate, source.period),
            "opens": source.open,
            "closes": source.close,
            "remaining": _whole(remaining),
            "batch": laws.add(source.batch or _ONE),
            "size": laws.add(source.size or _ONE),
            "job_class": laws.add(classes),
        }

    def any_station(self, station: Station) -> Fields:
        servers = station.server_count
        fields = {
            "servers": _whole(servers),
            "capacity": _whole(station.capacity),
            "speed": station.speed,
            "jobs": _whole(station.jobs),
            "meter.wait": self.tally("wait"),
            "meter.response": self.tally("response"),
            "meter.share": 1.0
            if station.shifts
            else np.where(servers < math.inf, 1 / servers, 1.0),
        }
        if feed := self.placement.feeds.get(self.name):
            fields |= {"feed": self.laws.add(feed.law), "feed_scale": feed.scale}
        return fields

    def general(self, station: Station) -> Fields:
        placement, feed = self.placement, self.placement.feeds.get(self.name)
        fields = {
            "treatments": [self.treatment(station, job_class) for job_class in self.classes],
            "reserves": station.blocks,
            "scale_by_size": station.scale_by_size,
            "keeps_records": placement.description.run.records,
            "feed_class": placement.class_numbers[feed.job_class] if feed else 0,
            "stop_at_start": int(station.stop_at_start or 0),
            "stop_at_departure": int(station.stop_at_departure or 0),
            "releases": sum(1 << placement.resources.index(held) for held in set(station.release)),
        }
        if station.uses("reference"):
            fields["is_reference"] = [station.of_class(each, "reference") for each in self.classes]
        losses = [counter for key, counter in _LOSSES.items() if station.uses(key)]
        fields |= {f"_{counter}": pdes.Counter(name=counter) for counter in losses}
        if placement.graph.is_blocked(self.name):
            fields["_blocked"] = pdes.Level(name="blocked")
        return fields | (self.class_meter(station, losses) if len(self.classes) > 1 else {})

    def treatment(self, station: Station, job_class: str) -> Treatment:
        own, baulk = station.classes.get(job_class), station.of_class(job_class, "baulk")
        chances = baulk if isinstance(baulk, tuple) else () if baulk is None else (1.0,)
        first = self.laws.add_values(chances)
        return Treatment(
            service=self.laws.add(station.of_class(job_class, "service") or _ZERO),
            speed=own.speed if own else 1.0,
            patience=self.laws.add(station.of_class(job_class, "patience")),
            rank=self.placement.class_ranks.get(job_class, 0),
            jobs=int(own.jobs) if own else 0,
            baulk_from=_ENDLESS if baulk is None else baulk if isinstance(baulk, int) else 0,
            first_chance=first,
            last_chance=first + len(chances) - 1,
        )

    def class_meter(self, station: Station, losses: list[str]) -> Fields:
        statistics = {
            **dict.fromkeys(("wait", "response"), self.tally()),
            **dict.fromkeys(("in_queue", "in_station", "utilization"), pdes.Level()),
            **dict.fromkeys(("arrivals", "departures", "dropped", *losses), pdes.Counter()),
            "throughput": pdes.Counter(rate=True),
        }
        renamed = {"utilization": "busy"} if station.shifts else {}
        return {"classes.is_kept": True, "classes.serving": [0] * len(self.classes)} | {
            f"classes._{key}": self.by_class(renamed.get(key, key), statistic)
            for key, statistic in statistics.items()
        }

    def served(self, station: Station) -> Fields:
        preemption = "resume" if station.discipline == "srpt" else station.preemption
        fields = {
            "line.order": Order[constant_name(station.discipline)],
            "preemption": Upset["FINISH" if preemption == "none" else preemption.upper()],
            "quantum": station.quantum or math.inf,
            **_timetable("shifts", station.shifts, station.period),
            "on_shift_end": Upset[station.on_shift_end.upper()],
            "uptime": self.laws.add(station.uptime),
            "repair": self.laws.add(station.repair),
            "on_breakdown": Upset[station.on_breakdown.upper()],
        }
        if isinstance(station, Resource):
            fields["resource_bit"] = 1 << self.placement.resources.index(self.name)
        if station.shifts:
            fields["meter.utilization"] = pdes.Level(name="busy")
            fields["pool._on_duty"] = pdes.Level(name="on_duty")
        if station.uptime:
            fields["_broken"] = pdes.Level(name="broken")
        if station.uptime or preemption != "none" or station.on_shift_end != "finish":
            fields["_interrupted"] = pdes.Counter(name="interrupted")
        return fields

    def pool(self, station: Station) -> Fields:
        named = station.named_servers
        fields = {
            "pool.is_endless": np.isinf(station.server_count),
            "pool.selection": Selection[constant_name(station.selection)],
            "pool.skills": [
                Skill(self.laws.add(own.service), own.speed, own.priority) for own in named.values()
            ],
        }
        if station.has_server_metrics:
            labels = list(named or range(1, int(station.server_count) + 1))
            for key, statistic in (("utilization", pdes.Level()), ("departures", pdes.Counter())):
                array: pdes.Array[Any] = pdes.Array(
                    labels=labels, of=statistic, name=f"server_{key}"
                )
                fields[f"pool._{key}"] = array
        return fields


def _whole(values: Floats | float) -> Ints:
    return np.asarray(np.minimum(values, _ENDLESS)).astype(np.int64)


def _timetable(
    field: str, steps: tuple[tuple[float, float], ...] | None, period: float | None
) -> Fields:
    steps = steps or ()
    spans = pairwise([*steps, (period or 0.0, 0.0)])
    return {
        f"{field}.steps": [Step(*step) for step in steps],
        f"{field}.period": period or 0.0,
        f"{field}.area": math.fsum(level * (end - begin) for (begin, level), (end, _) in spans),
    }
