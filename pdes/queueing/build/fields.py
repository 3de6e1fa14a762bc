"""The initial value of every field of every LP class, from a node's keys."""

import math

import numpy as np

import pdes
from pdes.queueing.build.placement import Placement
from pdes.queueing.build.station_fields import StationFields
from pdes.queueing.build.tables import ENDLESS, DistributionTable, Fields, RouteTable, timetable
from pdes.queueing.build.time_grid import takes_no_time
from pdes.queueing.lps.fcfs import Fcfs
from pdes.queueing.lps.ties import JOBS_PER_ORIGIN
from pdes.queueing.spec.arrival_log import LoggedClasses, first_row
from pdes.queueing.spec.distributions import DistributionSpec
from pdes.queueing.spec.schema import Fork, Join, Region, Source, Station
from pdes.queueing.spec.validators import Floats, Ints

_ONE = DistributionSpec("constant", (1.0,))


def fields_of(placement: Placement, name: str) -> Fields:
    node, is_plain = placement.graph.nodes[name], placement.bases[name] is Fcfs
    maker, routes = _NodeFields(placement, name), RouteTable(placement, name)
    fields = {"transit": node.transit, "sojourn": placement.tally("/system.response")}
    fields |= routes.for_plain_station() if is_plain else routes.for_sender() | maker.sender()
    if placement.grid.can_tie:
        fields |= maker.clock()
    if isinstance(node, Source):
        fields |= maker.source(node)
    elif isinstance(node, Fork):
        fields |= maker.fork(node)
    elif isinstance(node, Join):
        fields["wait_for"] = int(node.wait_for or 0)
    elif isinstance(node, Station):
        fields |= maker.any_station(node)
        fields |= (
            {"service": maker.laws.add(node.service)}
            if is_plain
            else StationFields(placement, name, maker.laws).all()
        )
    return fields | maker.laws.fields()


class _NodeFields:
    """A method for each LP class, or part of one."""

    def __init__(self, placement: Placement, name: str) -> None:
        self.placement, self.name, self.laws = placement, name, DistributionTable()
        self.classes = placement.graph.classes

    def sender(self) -> Fields:
        placement = self.placement
        fields: Fields = {
            "resources": [placement.first[name] for name in placement.resources],
            "network_size": placement.size,
        }
        if len(self.classes) > 1:
            fields["_class_sojourn"] = placement.by_class("/system.response", placement.tally())
        if "regions" in placement.features[self.name]:
            regions = placement.description.all(Region)
            fields["all_regions"] = placement.bits(regions)
            fields["class_regions"] = [
                placement.bits(name for name, region in regions.items() if region.counts(job_class))
                for job_class in self.classes
            ]
        return fields

    def clock(self) -> Fields:
        placement, grid = self.placement, self.placement.grid
        station, feed = placement.stations.get(self.name), placement.feeds.get(self.name)
        origin = placement.source_numbers.get(feed.source if feed else self.name, 0)
        return {
            "clock.ticks": float(grid.ticks),
            "clock.subticks": float(grid.subticks),
            "clock.rounds_all": grid.rounds_all,
            "clock.least_gap": grid.least_gap,
            "clock.strides": grid.strides,
            "clock.first_seniority": origin * JOBS_PER_ORIGIN,
            "clock.starts_at_once": not grid.passes_jobs_on
            or not station
            or takes_no_time(station),
        }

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
        fields = {
            "gaps": laws.add(source.gaps),
            "times": laws.add(source.times),
            **timetable("rates", source.rate, source.period),
            "opens": source.open,
            "closes": source.close,
            "remaining": _whole(remaining),
            "batch": laws.add(source.batch or _ONE),
            "size": laws.add(source.size or _ONE),
            "job_class": laws.add(classes),
        }
        if row := first_row(source.times):
            fields["first_row"] = row
        if source.when_blocked != "drop":
            fields |= {"waits": True, "pauses": source.when_blocked == "pause"}
            fields["_blocked"] = pdes.Level(name="blocked")
        return fields

    def fork(self, fork: Fork) -> Fields:
        fields: Fields = {"join": self.placement.first[fork.join]}
        if "uneven" in self.placement.features[self.name]:
            fields["branches"] = self.laws.add(fork.branches)
            tasks = (fork.tasks_to.get(name) or fork.tasks or _ONE for name in fork.to)
            fields["tasks"] = [self.laws.add(each) for each in tasks]
        return fields

    def any_station(self, station: Station) -> Fields:
        servers = station.server_count
        share = 1.0 if station.shifts else np.where(servers < math.inf, 1 / servers, 1.0)
        fields = {
            "servers": _whole(servers),
            "capacity": _whole(station.capacity),
            "speed": station.speed,
            "jobs": _whole(station.jobs),
            "meter.wait": self.placement.tally("wait"),
            "meter.response": self.placement.tally("response"),
            "meter.share": share,
        }
        if feed := self.placement.feeds.get(self.name):
            fields |= {"feed": self.laws.add(feed.gaps), "feed_scale": feed.scale}
        return fields


def _whole(values: Floats | float) -> Ints:
    return np.asarray(np.minimum(values, ENDLESS)).astype(np.int64)
