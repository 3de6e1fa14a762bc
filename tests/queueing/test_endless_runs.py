"""Runs that could go on for ever: stops that never come, and batches that never fill."""

import math
import random

import pytest
from queueing.oracle_check import ALL_VISITS
from queueing.support import single
from queueing.tied_networks import build, generate

import pdes
from pdes.queueing import Network
from pdes.queueing.monitor import deadlock, stop_watch
from pdes.runtime.control import monitoring
from pdes.runtime.run import drive

CLOSING = [[0, 1], [8, 0]]
SERVICE = "exponential(mean=0.5)"
own_classes = pytest.mark.own_classes


@pytest.fixture(autouse=True)
def _look_early(monkeypatch):
    monkeypatch.setattr(monitoring, "_EVENTS_BEFORE_A_LOOK", 100)


def run(network, **options):
    return pdes.run(network.build(), compile=False, **options)


@own_classes
@pytest.mark.parametrize(
    "keys", [{"batch_min": 3}, {"discipline": "ps"}, {"servers": 3}, {"servers": math.inf}]
)
@pytest.mark.parametrize(
    ("stop", "metric"), [("stop_at_departure", "departures"), ("stop_at_start", "wait.count")]
)
def test_a_stop_counts_no_more_of_the_jobs_that_move_together(keys, stop, metric):
    network = single(source={"interarrival": 10, "batch": 3}, service=2, **keys, **{stop: 5})
    result = run(network)
    assert result.metrics[f"desk.{metric}"] == 5
    assert (result.metrics["system.flow_error"], result.warnings) == (0, [])


def before_the_stop(stop="stop_at_departure", **keys):
    network = single(service=SERVICE, to="last", **keys)
    return network.station("last", service=SERVICE, **{stop: 1000})


def few_of_a_class():
    network = Network().job_class("few").job_class("many")
    network.source("one", rate=1, limit=5, job_class="few", to="desk")
    network.source("two", rate=1, job_class="many", to="desk")
    network.station("desk", service=SERVICE, classes={"few": {"to": "last"}})
    return network.station("last", service=SERVICE, stop_at_start=6)


def held_for_good(**desk):
    network = Network().source("door", rate=1, to="key").resource("key", units=2, to="first")
    network.station("first", service=SERVICE, stop_at_departure=1000, to="desk")
    return network.station("desk", service=SERVICE, shifts=CLOSING, **desk)


NEVER_STOP = {
    "closed": lambda: single(service=SERVICE, shifts=CLOSING, stop_at_departure=1000),
    "never open": lambda: single(service=1, shifts=[[0, 0]], period=5, stop_at_start=1),
    "closed, sharing": lambda: single(service=1, discipline="ps", shifts=CLOSING, stop_at_start=99),
    "closed upstream": lambda: before_the_stop(shifts=CLOSING, transit=3),
    "impatient upstream": lambda: before_the_stop("stop_at_start", shifts=CLOSING, patience=9),
    "blocked": lambda: single(service=SERVICE, stop_at_departure=1000, to="next").station(
        "next", service=SERVICE, shifts=CLOSING, capacity=2, when_full="block"
    ),
    "units held": held_for_good,
    "class ended": few_of_a_class,
}


@own_classes
@pytest.mark.parametrize("case", NEVER_STOP)
def test_a_stop_that_cannot_come_fails_the_run(case):
    with pytest.raises(pdes.RunError, match="would never stop, as no further job can be served at"):
        run(NEVER_STOP[case]())


@own_classes
def test_it_does_so_on_several_ranks_and_not_with_an_end():
    ranks = {"ranks": 2, "sync": "time-warp", "transport": "in-process"}
    with pytest.raises(pdes.RunError, match=r"at last\. Closed for good: desk"):
        run(NEVER_STOP["closed upstream"](), **ranks)
    assert run(NEVER_STOP["closed upstream"](), until=200).end == 200


@own_classes
def test_a_stop_that_makes_no_headway_fails_the_run(monkeypatch):
    monkeypatch.setattr(stop_watch, "MAX_FUTILE_EVENTS", 100)
    shifts = {"shifts": CLOSING, "period": 24, "on_shift_end": "restart"}
    with pytest.raises(pdes.RunError, match="may never stop"):
        run(single(service=9, stop_at_departure=1, **shifts))


@own_classes
def test_a_stop_that_runs_out_of_events_names_the_jobs_that_are_left():
    network = Network().station(
        "desk", jobs=2, service=1, shifts=CLOSING, stop_at_start=99, to="desk"
    )
    assert run(network).warnings == ["The events ran out with jobs that can never leave desk."]


@own_classes
@pytest.mark.parametrize("keys", [{"shifts": CLOSING}, {"batch_min": 2}])
def test_retrials_that_may_never_end_need_an_end(keys):
    def network(renege_to):
        desk = single(source={"times": [9]}, service=1, patience=2, renege_to=renege_to, **keys)
        return desk.station("orbit", service=1, to="desk")

    with pytest.raises(pdes.InputError, match="renege_to: may keep a job retrying for ever"):
        run(network("orbit"))
    assert run(network({"orbit": 0.5, "exit": 0.5})).metrics["system.lost"] == 1


def two_ovens(**run_keys):
    network = Network(**run_keys).source("door", interarrival=1, to=["a", "b"], routing="cyclic")
    network.station("a", service=1, batch_min=3).station("b", service=1, batch_min=3)
    return network.region("room", stations=["a", "b"], limit=4)


def large_parts(**run_keys):
    network = Network(**run_keys).source("door", interarrival=1, size=2, to="trays")
    network.resource("trays", units=5, take="size", to="oven")
    return network.station("oven", service=1, batch_min=3)


def tasks_in_a_batch(**run_keys):
    network = Network(**run_keys).source("door", interarrival=1, to="key").resource("key", to="f")
    network.fork("f", to=["oven", "desk"], join="j").join("j").station("desk", service=1, to="j")
    return network.station("oven", service=1, batch_min=2, to="j")


def split_population(**run_keys):
    network = Network(**run_keys).station(
        "a", jobs=3, service=2, batch_min=3, to=["a", "b", "b"], routing="cyclic"
    )
    return network.station("b", service=1, batch_min=3, to="a")


def crowded_out(**run_keys):
    """The batch that is blocked in the oven leaves room for just one job of the next."""
    network = Network(**run_keys).source("door", times=[0, 0, 0, 2, 2], to="oven")
    blocking = {"when_full": "block", "service": 1}
    network.station("oven", servers=2, capacity=3, batch_min=2, to="desk", **blocking)
    return network.station("desk", jobs=1, capacity=1, to="oven", **blocking)


def server_gone_home(**run_keys):
    network, blocking = Network(**run_keys), {"when_full": "block", "on_shift_end": "resume"}
    shifts = [[0, 2], [5, 1]]
    network.station("a", jobs=2, capacity=2, service=[1, 9], shifts=shifts, to="b", **blocking)
    return network.station("b", jobs=1, capacity=1, service=2, when_full="block", to="a")


@own_classes
@pytest.mark.parametrize(
    ("network", "time", "cycle"),
    [
        (two_ovens, 4, "a -> room -> a"),
        (large_parts, 3, "trays -> oven -> trays"),
        (tasks_in_a_batch, 1, "key -> j -> oven -> key"),
        (split_population, 2, "a -> b -> a"),
        (crowded_out, 1, "oven -> desk -> oven"),
        (server_gone_home, 5, "a -> b -> a"),
    ],
)
def test_deadlocks_that_leave_a_server_without_a_job(network, time, cycle):
    with pytest.raises(pdes.RunError, match=f"Deadlock from time {time}: {cycle}"):
        run(network(until=1e9))
    ranks = {"ranks": 2, "sync": "time-warp", "transport": "in-process"}
    result = run(network(until=30, on_deadlock="warn"), **ranks)
    assert result.metrics["system.deadlock_time"] == time


@own_classes
def test_a_batch_that_is_left_over_is_no_deadlock():
    network = (
        Network().source("door", times=[0, 1, 2], to="key").resource("key", units=4, to="oven")
    )
    network.station("oven", service=1, batch_min=2, to=["oven", "exit"], routing="cyclic")
    assert "can never leave key, oven" in run(network).warnings[0]


def stalling(seed):
    """A generated network in which batches have no time-out, and shifts end for good."""
    (tables, until), rng = generate(seed, often=True), random.Random(seed)
    for keys in (*tables["station"].values(), *tables["resource"].values()):
        if "batch_min" in keys and keys.get("capacity", 3) >= keys["batch_min"]:
            del keys["batch_timeout"]
        if "shifts" in keys and rng.random() < 0.7:
            keys["shifts"] = [*keys["shifts"], [keys.pop("period"), rng.choice([0, 0, 1])]]
    for keys in tables["source"].values():
        keys["limit"] = rng.choice([3, 30])
    return tables, until


def foresee(seed, monkeypatch):
    """Return the stations that a look has written off, after checking that they did stay idle."""
    tables, until = stalling(seed)
    stations = tables["station"]
    stations["a"]["stop_at_start"] = 10**6
    tables["source"]["late"] = {"interarrival": [until], "job_class": "tin", "to": ["exit"]}
    try:
        model = build(tables, until, **ALL_VISITS)
    except pdes.InputError:  # A batch that plainly cannot fill.
        return []
    outlooks, outlook, time = [], deadlock._outlook, float(until) * (0.2 + seed % 5 / 10)

    def look(simulation):
        simulation.advance(time)
        with monkeypatch.context() as patch:
            patch.setattr(
                deadlock, "_outlook", lambda *a: outlooks.append(outlook(*a)) or outlook(*a)
            )
            simulation.monitoring.finding = None
            simulation.monitoring.look(simulation.events)
        return simulation.finish()

    result = drive(model, look)
    (starved, _, prospects), names = outlooks[0], list(model._groups)
    has_rows = any(result.metrics[f"{name}.arrivals"] for name in stations)
    for row in result.records("Visit").itertuples() if has_rows else ():
        if (name := names[row.lp]) in stations:
            assert not row.started >= time or name in prospects.arrivals, (seed, name)
            has_left = row.left >= time and str(row.outcome).lower() == "served"
            assert not has_left or name in prospects.departures, (seed, name)
            assert not row.started >= time or row.lp not in starved, (seed, name)
    return [name for name in stations if name not in prospects.departures]


@pytest.mark.slow
def test_no_job_is_served_where_a_look_has_seen_no_prospect(monkeypatch):
    assert sum(len(foresee(seed, monkeypatch)) for seed in range(40)) > 40
