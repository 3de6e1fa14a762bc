"""The initial values of the general station's fields, part by part."""

import math
from typing import Any

import numpy as np

import pdes
from pdes.queueing.build.placement import Placement
from pdes.queueing.build.tables import ENDLESS, DistributionTable, Fields, constant_name, timetable
from pdes.queueing.lps.aging import Ascent
from pdes.queueing.lps.gated_line import BY_SIZE
from pdes.queueing.lps.multi_server import Preemption, Served
from pdes.queueing.lps.servers import Selection, ServerParams
from pdes.queueing.lps.station import ClassParams
from pdes.queueing.spec.disciplines import DISCIPLINES
from pdes.queueing.spec.distributions import DistributionSpec
from pdes.queueing.spec.schema import DETOURS, Resource

_ZERO = DistributionSpec("constant", (0.0,))
# A key, and the counter that is a metric only where the key is used.
_LOSSES = {"baulk": "baulked", "patience": "reneged"}


class StationFields:
    """The order in which distributions join `laws` is part of a network's fingerprint."""

    def __init__(self, placement: Placement, name: str, laws: DistributionTable) -> None:
        self.placement, self.name, self.laws = placement, name, laws
        self.station, self.classes = placement.stations[name], placement.graph.classes

    def all(self) -> Fields:
        fields = self.general() | self.speeds_and_load()
        if self.placement.bases[self.name] is Served:
            return fields | self.served() | self.pool() | self.gated() | self.aging()
        return fields | self.shared()

    def each_class(self, key: str) -> list[Any]:
        return [self.station.of_class(job_class, key) for job_class in self.classes]

    def general(self) -> Fields:
        placement, station = self.placement, self.station
        feed = placement.feeds.get(self.name)
        fields = {
            "class_params": [self.class_params(job_class) for job_class in self.classes],
            "reserves": station.blocks,
            "scale_by_size": station.scale_by_size,
            "keeps_records": placement.description.run.records,
            "feed_class": placement.class_numbers[feed.job_class] if feed else 0,
            "stop_at_start": int(station.stop_at_start or 0),
            "stop_at_departure": int(station.stop_at_departure or 0),
            "releases": placement.bits(station.release),
        }
        if station.uses("reference"):
            fields["is_reference"] = self.each_class("reference")
        losses = [counter for key, counter in _LOSSES.items() if station.uses(key)]
        fields |= {f"_{counter}": pdes.Counter(name=counter) for counter in losses}
        if any(map(station.uses, DETOURS.values())):
            fields["_lost"] = pdes.Counter(name="lost")
        if not station.blocked_keep_place:
            fields["yields_places"] = True
        if placement.graph.is_blocked(self.name):
            fields["_blocked"] = pdes.Level(name="blocked")
        return fields | (self.class_meter(losses) if len(self.classes) > 1 else {})

    def class_params(self, job_class: str) -> ClassParams:
        station = self.station
        own, baulk = station.classes.get(job_class), station.of_class(job_class, "baulk")
        probabilities = baulk if isinstance(baulk, tuple) else () if baulk is None else (1.0,)
        first = self.laws.add_values(probabilities)
        return ClassParams(
            service=self.laws.add(station.of_class(job_class, "service") or _ZERO),
            speed=own.speed if own else 1.0,
            patience=self.laws.add(station.of_class(job_class, "patience")),
            class_order=self.placement.class_orders.get(job_class, 0),
            jobs=int(own.jobs) if own else 0,
            baulk_from=ENDLESS if baulk is None else baulk if isinstance(baulk, int) else 0,
            first_probability=first,
            last_probability=first + len(probabilities) - 1,
        )

    def class_meter(self, losses: list[str]) -> Fields:
        statistics = {
            **dict.fromkeys(("wait", "response"), self.placement.tally()),
            **dict.fromkeys(("in_queue", "in_station", "utilization"), pdes.Level()),
            **dict.fromkeys(("arrivals", "departures", "dropped", *losses), pdes.Counter()),
            "throughput": pdes.Counter(rate=True),
        }
        renamed = {"utilization": "busy"} if self.station.shifts else {}
        return {"classes.is_kept": True, "classes.serving": [0] * len(self.classes)} | {
            f"classes._{key}": self.placement.by_class(renamed.get(key, key), statistic)
            for key, statistic in statistics.items()
        }

    def speeds_and_load(self) -> Fields:
        graph, fields = self.placement.graph, {}
        if self.station.speed_by_jobs:
            fields["speed_by_jobs"] = list(self.station.speed_by_jobs)
        if graph.polled.get(self.name, set()) - {"shortest-queue"}:
            fields["mean_work"] = [self.mean_work(job_class) for job_class in self.classes]
        return fields

    def mean_work(self, job_class: str) -> float:
        """Return the mean service time of a server of average rate, at a station speed of 1."""
        if isinstance(self.station, Resource):
            return 1.0  # Resources are compared only with each other, as if held equally long.
        own, service = (
            self.station.classes.get(job_class),
            self.station.of_class(job_class, "service"),
        )
        servers = self.station.named_servers.values()
        means = [(each.service or service or _ZERO).mean / each.speed for each in servers]
        with np.errstate(divide="ignore"):
            mean = 1 / np.mean(1 / np.array(means or [(service or _ZERO).mean]))
        return min(float(mean) / (own.speed if own else 1.0), 1e300)

    def outages(self, on_duty: str) -> Fields:
        station = self.station
        fields = timetable("shifts", station.shifts, station.period)
        fields |= {"uptime": self.laws.add(station.uptime), "repair": self.laws.add(station.repair)}
        if station.shifts:
            fields["meter.utilization"] = pdes.Level(name="busy")
            fields[on_duty] = pdes.Level(name="on_duty")
        if station.uptime:
            fields["_broken"] = pdes.Level(name="broken")
        return fields

    def shared(self) -> Fields:
        features = self.placement.features[self.name]
        fields = self.outages("_on_duty") if "interruptions" in features else {}
        if "weights" in features:
            weights = self.each_class("weight")
            order = sorted(range(len(weights)), key=weights.__getitem__, reverse=True)
            fields |= {"weights": weights, "heaviest_first": order}
        return fields

    def served(self) -> Fields:
        station = self.station
        preemption = "resume" if station.discipline == "srpt" else station.preemption
        fields = self.outages("pool._on_duty") | {
            "line.discipline": DISCIPLINES[station.discipline].code,
            "preemption": Preemption["FINISH" if preemption == "none" else preemption.upper()],
            "quantum": station.quantum or math.inf,
            "on_shift_end": Preemption[station.on_shift_end.upper()],
            "on_breakdown": Preemption[station.on_breakdown.upper()],
        }
        if isinstance(station, Resource):
            fields["resource_bit"] = self.placement.bits([self.name])
        if station.uptime or station.is_preemptive or station.on_shift_end != "finish":
            fields["_interrupted"] = pdes.Counter(name="interrupted")
        return fields

    def pool(self) -> Fields:
        station, named = self.station, self.station.named_servers
        fields = {
            "pool.is_endless": np.isinf(station.server_count),
            "pool.selection": Selection[constant_name(station.selection)],
            "pool.named": [
                ServerParams(self.laws.add(own.service), own.speed, own.priority)
                for own in named.values()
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

    def gated(self) -> Fields:
        station = self.station
        if station.uses("take"):
            takes = [BY_SIZE if take == "size" else take for take in self.each_class("take")]
            return {"is_gated": True, "takes": takes}
        if not station.serves_batches:
            return {}
        return {
            "is_gated": True,
            "batch_min": 1 if station.batch_timeout == 0 else int(station.batch_min),
            "batch_max": int(station.batch_max or station.batch_min),
            "batch_timeout": station.batch_timeout or math.inf,
            "_batch_size": pdes.Tally(name="batch_size"),
        }

    def aging(self) -> Fields:
        if not self.placement.graph.ages_at(self.station):
            return {}
        classes = self.placement.description.classes.values()
        return {"ascents": [Ascent(each.priority, each.aging) for each in classes]}
