"""Small deterministic runs whose every time is worked out by hand."""

import math

import numpy as np
import pytest
from queueing.support import single, visits

import pdes
from pdes.queueing import Network


def trace(times, **keys):
    return pdes.run(single(source={"times": times}, records=True, **keys).build())


def test_counts_and_utilization_include_the_service_under_way():
    model = single(until=24, source={"interarrival": 1}, service=2.5).build()
    result = pdes.run(model)
    metrics = result.metrics
    assert (metrics["desk.arrivals"], metrics["desk.departures"]) == (23, 9)
    assert result.column("desk.meter.at_end").item() == 23 - 9
    assert metrics["desk.utilization"] == pytest.approx(23 / 24)
    assert metrics["system.flow_error"] == 0
    assert any("Overloaded: desk (load 2.5)" in warning for warning in result.warnings)


def test_a_blocked_job_is_not_preempted():
    network = Network(records=True).job_class("low").job_class("high", priority=1)
    network.source("lows", times=[1, 2.5], job_class="low", to="first")
    network.source("highs", times=[5], job_class="high", to="first")
    network.station("first", service=1, discipline="priority", preemption="resume", to="second")
    network.station("second", service=10, capacity=1, when_full="block")
    second = visits(pdes.run(network.build()), lp=1)
    assert list(second["left"]) == [12, 22, 32]
    assert list(second["job_class"]) == [0, 0, 1]


@pytest.mark.parametrize(
    ("rule", "left", "busy", "on_duty"),
    [
        ("finish", [12, 13, 23], 8 + 8 + 8, 12 + 13 + 25),
        ("resume", [17, 20, 28], 8 + 8 + 8, 10 + 10 + 25),
        ("restart", [23, 31, 39], 6 + 5 + 24, 10 + 10 + 25),
    ],
)
def test_servers_go_2_0_1(rule, left, busy, on_duty):
    shifts = [[0, 2], [10, 0], [15, 1]]
    result = trace([4, 5, 6], until=40, service=8, shifts=shifts, on_shift_end=rule)
    assert list(visits(result)["left"]) == left
    assert list(visits(result)["started"][:2]) == [4, 5]
    assert result.metrics["desk.utilization"] == pytest.approx(busy / on_duty)


def test_shifts_repeat_and_no_job_starts_as_one_ends():
    result = trace([0, 1, 2], until=30, service=2, shifts=[[0, 1], [4, 0]], period=10)
    assert list(visits(result)["started"]) == [0, 2, 10]


def test_rates_10_0_and_a_hundredth():
    source = {"rate": [[0, 10], [10, 0], [20, 0.01]], "period": 120}
    result = pdes.run(single(until=120 * 500, source=source, service=0, records=True).build())
    counts, _ = np.histogram(visits(result)["arrived"] % 120, [0, 10, 20, 120])
    assert counts[0] == pytest.approx(50_000, abs=5 * math.sqrt(50_000))
    assert counts[1] == 0
    assert counts[2] == pytest.approx(500, abs=5 * math.sqrt(500))


def test_a_rate_far_below_one_a_period():
    source = {"rate": [[0, 0], [1, 1e-9]], "period": 2, "limit": 2000}
    result = pdes.run(single(source=source, service=0, records=True).build())
    assert result.end == pytest.approx(2000 * 2e9, rel=0.12)
    assert (visits(result)["arrived"] % 2 >= 1).all()


def test_the_bank_runs_until_it_is_empty():
    result = trace([5, 6, 9, 12], service=[2, 4, 3, 1])
    names = ("departures", "wait", "utilization", "in_queue")
    assert result.end == 15
    assert [result.metrics[f"desk.{n}"] for n in names] == pytest.approx([4, 1.25, 2 / 3, 1 / 3])


@pytest.mark.own_classes  # A shared class would also record the unfinished job.
def test_stop_at_the_fourth_start():
    keys = {"service": [3, 5, 1, 6], "stop_at_start": 4, "records": True}
    result = pdes.run(single(source={"times": [1, 3, 6, 11, 15]}, **keys).build(), compile=False)
    assert (result.end, result.metrics["desk.wait"]) == (11, 1)
    assert list(visits(result)["left"]) == [4, 9, 10]


def test_stop_at_a_departure():
    assert trace([1, 3, 6, 11], service=[3, 5, 1, 6], stop_at_departure=2).end == 9


def test_the_door_opens_and_closes():
    source = {"interarrival": 2, "open": 5, "close": 13, "batch": [1, 0, 2]}
    result = pdes.run(single(source=source, service=3, records=True).build())
    assert list(visits(result)["arrived"]) == [7, 11, 11]
    assert result.end == 17


def test_a_dropped_job_uses_up_its_recorded_service_time():
    result = trace([0, 1, 5], service=[5, 100, 2], capacity=1)
    assert list(visits(result)["left"]) == [5, 1, 7]


def test_recordings_are_never_mixed_up():
    network = Network(records=True).station("desk", service=0)
    for index in range(50):
        network.source(f"door{index}", times=[index + 1, 99], size=[index + 1, 99], to="desk")
    rows = visits(pdes.run(network.build()))
    assert list(rows["arrived"]) == list(rows["size"]) == [*range(1, 51), *[99] * 50]


def test_running_out_of_recorded_values_is_an_error():
    with pytest.raises(pdes.RunError, match="2 recorded values are used up"):
        trace([0, 1, 2], service=[1, 1])
    result = trace([0, 10, 20], service={"values": [1, 2], "order": "repeat"})
    assert list(visits(result)["left"]) == [1, 12, 21]


@pytest.mark.parametrize(
    ("keys", "left"),
    [
        ({"discipline": "fcfs"}, [5, 8, 9]),
        ({"discipline": "lcfs"}, [5, 9, 6]),
        ({"discipline": "sjf"}, [5, 9, 6]),
        ({"discipline": "srpt"}, [9, 5, 3]),
        ({"discipline": "lcfs", "preemption": "restart"}, [11, 6, 3]),
        ({"discipline": "round-robin", "quantum": 2}, [9, 8, 7]),
        ({"discipline": "ps"}, [9, 8, 5]),
        ({"discipline": "ps", "servers": 2}, [5.5, 4.5, 3.5]),
        ({"speed": 2}, [2.5, 4, 4.5]),
        ({"patience": 4}, [5, 8, 6]),
        ({"baulk": 2}, [5, 8, 2]),
        ({"uptime": [3, 99], "repair": 2, "until": 50}, [7, 10, 11]),
        ({"uptime": [3, 99], "repair": 2, "until": 50, "on_breakdown": "restart"}, [10, 13, 14]),
    ],
)
def test_three_jobs(keys, left):
    assert list(visits(trace([0, 1, 2], service=[5, 3, 1], **keys))["left"]) == pytest.approx(left)


@pytest.mark.parametrize(
    ("rule", "chosen"),
    [
        ("in-order", [0, 1, 0, 0]),
        ("cyclic", [0, 1, 2, 0]),
        ("longest-idle", [0, 1, 2, 1]),
        ("least-utilized", [0, 1, 2, 2]),
        ("priority", [1, 2, 1, 1]),
    ],
)
def test_selection_rules(rule, chosen):
    servers = {"a": {}, "b": {"priority": 2}, "c": {"priority": 1}}
    result = trace([0, 1, 10, 20], service=[5, 2, 1, 1], servers=servers, selection=rule)
    assert list(visits(result)["server"]) == chosen
    assert result.metrics["desk.server_departures[b]"] == chosen.count(1)


def test_laws_and_speeds_of_servers_classes_and_sizes_multiply():
    network = Network(records=True).job_class("only")
    network.source("door", times=[0, 0], size=[3, 5], to="desk")
    servers = {"ann": {"service": 16}, "bob": {"speed": 4}}
    classes = {"only": {"speed": 2}}
    network.station(
        "desk", service=8, speed=2, servers=servers, classes=classes, scale_by_size=True
    )
    assert list(visits(pdes.run(network.build()))["left"]) == [16 * 3 / 4, 8 * 5 / 16]


def test_blocked_jobs_go_in_order_and_take_their_place_before_transit():
    network = Network(records=True)
    network.station("end", service=5, capacity=1, when_full="block")
    for name, time in [("a", 3), ("b", 1), ("c", 2)]:
        network.station(name, jobs=1, service=time, to="end", transit=10)
    result = pdes.run(network.build())
    assert [visits(result, lp)["left"].item() for lp in (2, 3, 1)] == [1, 16, 31]
    assert list(visits(result)["arrived"]) == [11, 26, 41]


def test_feedback_keeps_its_place_at_a_full_station():
    keys = {"capacity": 1, "when_full": "block", "jobs": 1, "service": 1, "to": "a"}
    result = pdes.run(Network(until=10.5).station("a", **keys).build())
    assert result.metrics["a.departures"] == 10


@pytest.mark.parametrize(
    ("routing", "transit"), [("cyclic", 0), ("shortest-queue", 0), ("shortest-queue", 3)]
)
def test_a_batch_is_spread_evenly(routing, transit):
    network = Network().station("lane", count=3, service=1)
    network.source("door", times=[1], batch=30, to="lane", routing=routing, transit=transit)
    result = pdes.run(network.build())
    assert list(result.column("lane.meter.arrivals")) == [10, 10, 10]


def test_nested_forks_wait_for_the_slowest_task():
    network = Network().source("door", times=[1, 2], to="outer")
    network.fork("outer", to=["a", "inner"], join="last", transit=1).join("last")
    network.fork("inner", to=["b", "b", "first"], join="first").join("first", to="last")
    network.station("a", service=[10, 1], to="last").station("b", service=4, to="first")
    metrics = pdes.run(network.build()).metrics
    assert (metrics["system.response.min"], metrics["system.response.max"]) == (11, 16)


def test_a_unit_comes_back_however_the_job_leaves():
    network = Network(records=True).source("door", times=[0, 1, 2, 3], to="table")
    network.resource("table", units=2, to="cook")
    network.station("cook", service=10, patience=6, to="pay", release="table")
    network.station("pay", service=100)
    table = visits(pdes.run(network.build()))
    assert list(table["started"]) == [0, 1, 7, 10]
    assert list(table["left"]) == [10, 7, 20, 16]


def ring(**run):
    network = Network(until=100, **run)
    network.station("feeder", jobs=1, service=50, to="a")
    for name, ahead, time in [("a", "b", 1), ("b", "c", 7), ("c", "a", 3)]:
        network.station(name, service=time, jobs=1, capacity=1, when_full="block", to=ahead)
    return network.build()


def test_a_deadlock_names_its_cycle():
    with pytest.raises(pdes.RunError, match="Deadlock from time 7: a -> b -> c -> a"):
        pdes.run(ring())
    result = pdes.run(ring(on_deadlock="warn"), ranks=3, sync="time-warp", transport="in-process")
    assert result.metrics["system.deadlock_time"] == 7


def test_a_cycle_with_a_way_out_is_no_deadlock():
    network = Network(until=100).job_class("round").job_class("out")
    full = {"when_full": "block", "service": 1}
    classes = {"round": {"jobs": 1, "to": "b"}, "out": {"jobs": 1, "to": "slow"}}
    network.station("a", servers=2, capacity=2, classes=classes, **full)
    network.station("b", capacity=1, to="a", classes={"round": {"jobs": 1}}, **full)
    network.station(
        "slow", capacity=1, when_full="block", service=500, classes={"out": {"jobs": 1}}
    )
    metrics = pdes.run(network.build()).metrics
    assert (metrics["a.blocked.max"], metrics["b.blocked.max"]) == (2, 1)


def test_resources_taken_in_opposite_orders_deadlock():
    network = Network().job_class("left").job_class("right")
    network.source("l", times=[0], job_class="left", to="knife")
    network.source("r", times=[1], job_class="right", to="fork")
    network.resource("knife", to="pause", classes={"right": {"to": "eat"}})
    network.resource("fork", to="pause", classes={"left": {"to": "eat"}})
    network.station("pause", servers=2, service=5, to="fork", classes={"right": {"to": "knife"}})
    network.station("eat", service=1, release=["knife", "fork"])
    with pytest.raises(pdes.RunError, match="from time 6: knife -> fork -> knife"):
        pdes.run(network.build())


def crew_and_crane(second, nested=False):
    """The first job holds the crew and its task needs the crane; the second does the reverse."""
    network = Network(until=50).job_class("first").job_class("second")
    network.source("one", times=[0], job_class="first", to="crew")
    network.source("two", times=[second], job_class="second", to="crane")
    network.resource("crew", to="split", classes={"second": {"to": "lift"}})
    network.resource("crane", to="walk", classes={"first": {"to": "load"}})
    network.fork("split", to=["paperwork", "again" if nested else "plan"], join="merge")
    if nested:
        network.fork("again", to=["plan"], join="inner").join("inner", to="merge")
    network.station("paperwork", service=100, to="merge").station("plan", service=3, to="crane")
    network.station("load", service=1, to="inner" if nested else "merge").join("merge")
    return network.station("walk", service=5, to="crew").station("lift", service=1).build()


@pytest.mark.parametrize(("nested", "joins"), [(False, "merge"), (True, "merge -> inner")])
def test_a_deadlock_through_a_join_is_named_while_another_task_goes_on(nested, joins):
    with pytest.raises(pdes.RunError, match=f"from time 6: crew -> {joins} -> crane -> crew"):
        pdes.run(crew_and_crane(second=1, nested=nested))


def test_a_holder_at_a_join_whose_tasks_can_end_is_no_deadlock():
    result = pdes.run(crew_and_crane(second=10))
    assert (result.metrics["crew.in_queue.max"], result.metrics["load.departures"]) == (1, 1)


def test_jobs_left_after_the_last_shift_are_reported():
    result = trace([0, 1], service=3, shifts=[[0, 1], [2, 0]])
    assert result.warnings == ["The events ran out with jobs that can never leave desk."]


def test_overload_is_seen_where_theory_cannot_tell():
    keys = {"service": 0.9, "uptime": 7, "repair": 3}
    assert any(
        "Overloaded: desk" in w for w in pdes.run(single(until=5000, **keys).build()).warnings
    )
    assert not pdes.run(single(until=5000, **keys | {"service": 0.5}).build()).warnings


def test_only_the_first_bottleneck_is_blamed():
    network = single(until=2000, service=2, to="next").station("next", service=1.5)
    overloads = [w for w in pdes.run(network.build()).warnings if "Overloaded" in w]
    assert "desk" in overloads[0]
    assert "next" not in overloads[0]


def test_a_run_too_short_for_littles_law_warns():
    result = pdes.run(single(until=1000, servers=math.inf, service=400).build())
    assert result.metrics["system.little_error"] == pytest.approx(0.25, abs=0.04)
    assert any("Little's law is off at desk" in warning for warning in result.warnings)


def test_samples():
    network = single(until=5, source={"times": [0.5, 1.5]}, service=2, sample_every=1)
    series = pdes.run(network.build()).series("desk.in_station")
    assert list(series.set_index("time")["value"].loc[1:]) == [1, 2, 1, 1, 0]
