"""Ties, decimal times, deadlocks and the newer features, in runs that are worked out by hand."""

import math
from datetime import datetime, timedelta
from itertools import accumulate

import numpy as np
import pytest
from queueing.support import single, visits

import pdes
from pdes.queueing import Network

pytestmark = pytest.mark.own_classes


def run(network, **options):
    return pdes.run(network.build(), compile=False, **options)


def metrics_of(network, *names):
    metrics = run(network).metrics
    return [metrics[name] for name in names]


def test_a_blocking_station_that_never_fills_drops_nothing_upstream():
    network = single(source={"interarrival": 1, "limit": 100}, service=1, capacity=1, to="pack")
    network.station("pack", service=0.5, capacity=1000, when_full="block")
    assert metrics_of(network, "desk.dropped", "pack.departures") == [0, 100]


@pytest.mark.parametrize(("gap", "service"), [(0.1, 0.3), ("constant(value=1/3)", 1), (0.7, 2.1)])
def test_three_servers_keep_pace_with_a_third_of_their_time(gap, service):
    source = {"interarrival": gap, "limit": 300}
    assert metrics_of(
        single(source=source, service=service, servers=3, capacity=3), "desk.dropped"
    ) == [0]


def test_they_do_so_behind_a_paced_station_with_random_arrivals():
    network = single(source={"rate": 9, "limit": 600}, service=0.1, to="line")
    network.station("line", service=0.3, servers=3, capacity=3)
    assert metrics_of(network, "line.dropped") == [0]


@pytest.mark.parametrize(
    ("unit", "seconds", "gap"), [("minutes", 60, 7), ("hours", 3600, 0.7), ("days", 86400, 7)]
)
def test_they_do_so_through_a_long_log_in_any_unit(unit, seconds, gap):
    dates = [datetime(2026, 1, 7) + timedelta(seconds=gap) * row for row in range(1100)]
    source = {"times": {"values": dates, "unit": unit}}
    network = single(source=source, service=3 * gap / seconds, servers=3, capacity=3)
    assert metrics_of(network, "desk.dropped") == [0]


def test_they_do_so_through_a_long_list_of_sevenths():
    source = {"times": [row / 7 for row in range(1200)]}
    network = single(source=source, service=3 / 7, servers=3, capacity=3)
    assert metrics_of(network, "desk.dropped") == [0]


def test_a_blocked_job_gives_up_its_place_when_times_tie():
    """The second job is blocked from 2 to 11. The third gets its place, the fourth finds none."""
    keys = {"capacity": 1, "blocked_keep_place": False, "records": True, "to": "slow"}
    network = single(source={"times": [0, 1, 3, 4]}, service=1, **keys)
    result = run(network.station("slow", service=10, capacity=1, when_full="block"))
    assert list(visits(result)["left"]) == [1, 11, 21, 4]


def test_a_transit_from_a_random_time_keeps_its_lookahead_where_times_can_tie():
    network = single(source={"rate": 1, "limit": 99, "transit": 0.5}, service=1, to="pack")
    assert metrics_of(network.station("pack", service=2), "pack.departures") == [99]


def test_a_lone_decimal_gap_meets_the_closing_time():
    source = {"interarrival": 0.1, "close": 1}
    assert metrics_of(single(source=source, service="exponential(mean=1)"), "desk.arrivals") == [9]


def test_forty_services_of_a_fifth_fit_a_shift_of_eight():
    shifts = {"shifts": [[0, 1], [8, 0], [24, 1]], "on_shift_end": "resume"}
    network = Network().station("desk", jobs=40, service=0.2, **shifts)
    assert metrics_of(network, "desk.response.max", "desk.interrupted") == [8, 0]


def test_jobs_present_together_are_chosen_by_the_discipline():
    network = Network().station("desk", jobs=3, service=[9, 1, 2], discipline="sjf")
    assert metrics_of(network, "desk.wait") == [pytest.approx(4 / 3)]


@pytest.mark.parametrize("together", [{"jobs": 5}, {"source": {"rate": 1, "limit": 1, "batch": 5}}])
def test_that_holds_with_continuous_times_too(together):
    keys = {"source": {"rate": 1, "limit": 0}} | together
    rows = visits(
        run(single(service="exponential(mean=1)", discipline="sjf", records=True, **keys))
    )
    assert (rows["left"] - rows["started"])[
        rows["started"].sort_values().index
    ].is_monotonic_increasing


@pytest.mark.parametrize(("patience", "expected"), [({"patience": 8}, [None, 0]), ({}, [19, 0])])
def test_a_service_that_is_preempted_as_it_starts_has_not_started(patience, expected):
    network = Network().job_class("high", priority=1).job_class("low")
    network.source("booked", times=[0, 5, 10, 15], job_class="high", to="desk")
    network.source("walk_in", times=[1], job_class="low", to="desk")
    keys = {"discipline": "priority", "preemption": "resume", "classes": {"low": patience}}
    network.station("desk", service=5, **keys)
    assert metrics_of(network, "desk.wait[low]", "desk.interrupted") == expected


def test_a_freed_resource_comes_before_patience():
    network = Network().source("door", times=[0, 1], to="table")
    network.resource("table", units=1, patience=4, to="eat")
    network.station("eat", servers=math.inf, service=5, release="table")
    assert metrics_of(network, "table.reneged") == [0]


@pytest.mark.parametrize("transit", [0, 1])
def test_an_arrival_comes_before_patience(transit):
    source = {"times": [0, 1, 5], "transit": transit}
    network = single(source=source, service=10, patience=4, capacity=2)
    assert metrics_of(network, "desk.dropped", "desk.reneged") == [1, 1]


@pytest.mark.parametrize(("gaps", "warns"), [(1, False), ("exponential(mean=1)", True)])
def test_a_load_of_one_is_an_overload_only_with_chance(gaps, warns):
    result = run(single(until=24, source={"interarrival": gaps}, service=1))
    assert any("Overloaded" in warning for warning in result.warnings) == warns


@pytest.mark.parametrize("rule", ["free-server", "least-wait"])
def test_a_closed_station_is_skipped(rule):
    network = Network().source("door", times=[1, 2, 3, 4], to=["closed", "open"], routing=rule)
    network.station("closed", shifts=[[0, 0], [100, 1]], service=1.5).station("open", service=1.5)
    assert metrics_of(network, "closed.arrivals", "open.wait") == [0, 0.75]


@pytest.mark.parametrize(
    ("rule", "arrivals"),
    [("fastest-service", [4, 1]), ("least-response", [3, 2]), ("least-utilized", [3, 2])],
)
def test_routing_by_what_a_station_has_seen(rule, arrivals):
    """`a` serves three jobs in 2 each, with responses of 2, 4 and 6; `b` serves one in 3."""
    network = Network(warmup=0).source("door", times=[10], to=["a", "b"], routing=rule)
    network.station("a", service=2, jobs=3).station("b", service=3, jobs=1)
    assert metrics_of(network, "a.arrivals", "b.arrivals") == arrivals


def lenders(rule, **small):
    network = Network().source("door", times=[0] * 12, to=["small", "large"], routing=rule)
    network.resource("small", units=2, to="use", **small).resource("large", units=10, to="use")
    return network.station("use", servers=math.inf, service=3)


@pytest.mark.parametrize("rule", ["free-server", "least-wait"])
def test_no_job_is_sent_to_wait_for_a_resource_while_another_is_free(rule):
    assert metrics_of(lenders(rule), "small.arrivals", "system.response.max") == [2, 3]
    assert (
        "counts the jobs at small, and ignores its `take`" in lenders(rule, take=2).build().notes[0]
    )


def test_a_batch_goes_when_it_is_full_enough_or_has_waited_long_enough():
    keys = {"batch_min": 3, "batch_max": 4, "batch_timeout": 5, "records": True}
    result = run(single(source={"times": [0, 1, 2, 3, 3, 3, 3, 3, 40]}, service=10, **keys))
    assert list(visits(result)["started"]) == [2] * 3 + [12] * 4 + [22, 45]
    assert result.metrics["desk.batch_size"] == 9 / 4


def test_nobody_passes_a_job_that_waits_for_several_units():
    network = Network(records=True).source("door", times=[0, 1, 2], size=[2, 3, 1], to="seats")
    network.resource("seats", units=4, take="size", to="eat")
    network.station("eat", servers=math.inf, service=10)
    assert list(visits(run(network))["started"]) == [0, 10, 10]


def test_sharing_waits_out_a_shift():
    keys = {"discipline": "ps", "shifts": [[0, 0], [2, 1], [4, 0], [9, 2]], "records": True}
    rows = visits(run(single(source={"times": [0, 3]}, service=3, **keys)))
    assert (list(rows["started"]), list(rows["left"])) == ([2, 3], [10.5, 11.5])


def test_unfinished_jobs_get_records_on_request():
    def outcomes(**keys):
        network = Network(until=4, records=True, **keys).source("door", times=[0, 1, 2], to="desk")
        return visits(run(network.station("desk", service=3)))

    assert len(outcomes()) == 1
    rows = outcomes(record_unfinished=True)
    assert [str(each).lower() for each in rows["outcome"]] == ["served", "unfinished", "unfinished"]
    assert (list(rows["started"].isna()), list(rows["left"].isna())) == ([0, 0, 1], [0, 1, 1])


def test_too_many_steps_in_one_instant_give_a_warning():
    network = Network().source("door", times=[1], batch=300, to="lane", routing="shortest-queue")
    network.station(
        "lane", count=2, service=[0, 1] * 150, patience=1, capacity=999, when_full="block"
    )
    assert any("too many steps" in warning for warning in run(network).warnings)


def two_that_block(stop=None, **run_keys):
    network = Network(**run_keys).source("door", rate=1, to="a")
    keys = {"service": "exponential(mean=0.5)", "capacity": 2, "when_full": "block"}
    network.station("a", to={"b": 0.5, "exit": 0.5}, stop_at_departure=stop, **keys)
    return network.station("b", to={"a": 0.5, "exit": 0.5}, **keys).build()


@pytest.mark.parametrize("keys", [{"stop": 5000}, {"until": 1e15}])
def test_a_deadlock_ends_a_run_that_would_go_on_for_ever(keys):
    with pytest.raises(pdes.RunError, match=r"Deadlock from time 119\.274: a -> b -> a"):
        pdes.run(two_that_block(**keys))


@pytest.mark.parametrize(
    "ranks", [{}, {"ranks": 2, "sync": "time-warp", "transport": "in-process"}]
)
def test_a_tolerated_deadlock_ends_a_run_that_only_a_stop_could(ranks):
    result = pdes.run(two_that_block(5000, on_deadlock="warn"), **ranks)
    assert result.end == result.metrics["system.deadlock_time"] == pytest.approx(119.274, abs=1e-3)
    assert "a -> b -> a" in result.warnings[0]


@pytest.mark.parametrize("on_deadlock", ["fail", "warn"])
def test_batch_means_names_a_deadlock(on_deadlock):
    with pytest.raises(pdes.RunError, match=r"Deadlock from time [\d.]+: a -> b -> a"):
        pdes.batch_means(two_that_block(on_deadlock=on_deadlock), metric="a.loss", workers=0)


def test_a_job_that_needs_more_units_than_can_come_free_is_in_a_deadlock():
    network = Network().job_class("small").job_class("large")
    network.source("one", times=[0], job_class="small", to="cores")
    network.source("two", times=[1], job_class="large", to="disk")
    network.resource("cores", units=3, to="work", classes={"large": {"take": 3, "to": "exit"}})
    network.resource("disk", to="cores", classes={"small": {"to": "exit"}})
    with pytest.raises(pdes.RunError, match="from time 5: cores -> disk -> cores"):
        run(network.station("work", service=5, to="disk"))


def test_regions_entered_in_opposite_orders_deadlock():
    network = Network().job_class("east").job_class("west")
    network.source("one", times=[0], job_class="east", to="a")
    network.source("two", times=[1], job_class="west", to="b")
    network.station("a", service=5, to="both").station("b", service=5, to="both")
    network.station("both", service=1).region("left", stations=["a", "both"], limit=1)
    with pytest.raises(pdes.RunError, match="from time 6: left -> right -> left"):
        run(network.region("right", stations=["b", "both"], limit=1))


def forked(**lift):
    network = Network().source("door", times=[0], to="crane").resource("crane", to="split")
    network.fork("split", to=["lift", "cure"], join="merge").join("merge")
    return network.station("lift", service=7, to="merge", **lift).station(
        "cure", service=9, to="merge"
    )


def redial(**keys):
    network = single(source={"times": [0, 1]}, service=5, **keys)
    return network.station("phone", service=0, to="desk")


def oven(to="trays", units=2, take=1, **keys):
    network = Network().source("door", times=[0, 1, 2], to=to, routing="cyclic")
    network.resource("trays", units=units, take=take, to="oven")
    return network.station("oven", service=10, batch_min=3, **keys)


def test_what_is_like_those_refused_and_can_work_is_run():
    assert run(redial(capacity=1, when_full="block", drop_to="phone")).end == 10
    assert run(redial(patience=3, renege_to="phone")).end == 10
    assert run(oven(units=6, take=2)).end == 12
    assert run(oven(batch_timeout=4)).end == 28
    assert run(oven(to=["trays", "oven"])).end == 12


def in_region(**keys):
    return single(service=1, **keys).region("room", stations="desk", limit=1)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (lambda: forked(release="crane"), "a task cannot release 'crane', which its job holds"),
        (lambda: forked(capacity=1, drop_to="exit"), "a task can leave the network"),
        (
            lambda: single(service=1, capacity=1, drop_to="desk"),
            "round for ever within one instant",
        ),
        (
            lambda: single(service=1, patience=0, renege_to="desk"),
            "renege_to: can send a job round",
        ),
        (lambda: redial(capacity=1, drop_to="phone"), "drop_to: can send a job round"),
        (lambda: redial(baulk=1, baulk_to="phone"), "baulk_to: can send a job round"),
        (lambda: in_region(batch_min=2), "more jobs than the region 'room' lets in"),
        (lambda: oven(units=5, take=2), "more jobs than the resource 'trays' lets in"),
        (
            lambda: (
                redial(capacity=1, drop_to="f").fork("f", to=["j"], join="j").join("j", to="phone")
            ),
            "drop_to: can send a job round",
        ),
        (lambda: oven(), "more jobs than the resource 'trays' lets in"),
        (lambda: single(service=1, renege_to="desk"), "renege_to: needs `patience`"),
        (lambda: single(service=1, batch_min=3, capacity=2), "a `capacity` that holds a batch"),
        (lambda: single(service=1, batch_min=3, batch_max=2), "`batch_min` or more"),
        (lambda: single(service=1, batch_max=2, discipline="ps"), "never cuts a service short"),
        (lambda: single(service=1, weight=2), 'weight: needs discipline = "ps"'),
        (
            lambda: lenders("random").source(
                "gate", rate=1, to=["use", "large"], routing="least-wait"
            ),
            "cannot compare a station with a resource",
        ),
        (lambda: in_region(jobs=1), "begin inside the region 'room'"),
        (lambda: in_region(to="room"), "'room' is a region"),
        (lambda: single(service=1).region("room", stations="dsk", limit=1), "Did you mean 'desk'"),
        (lambda: Network().resource("key", units=2, take=3, to="exit"), "more than the 2 units"),
        (lambda: Network().fork("f", to=["a"], join="j", branches=2), "as many names in `to`"),
    ],
)
def test_what_cannot_work_is_refused(network, message):
    with pytest.raises(pdes.InputError, match=message):
        network().build()


def test_times_that_differ_only_by_rounding_give_a_warning():
    def warnings(times):
        network = single(source={"times": times}, service=0.3, servers=3, capacity=3)
        return [warning for warning in run(network).warnings if "only by rounding" in warning]

    assert warnings(list(accumulate([0.1] * 300)))
    assert not warnings([tenths / 10 for tenths in range(300)])
    assert not warnings(list(accumulate(np.random.default_rng(0).exponential(0.2, 300))))


def test_a_batch_times_out_as_its_last_job_comes_whatever_the_time_of_the_first():
    """Parts come in fours, a tenth apart, so the fourth is just in time."""
    network = Network().source("door", rate=0.001, limit=40, batch=4, to="press")
    network.station("press", service=0.1, to="oven")
    network.station("oven", service=0.7, batch_min=5, batch_timeout=0.3)
    assert metrics_of(network, "oven.batch_size.min") == [4]
