"""Networks that replay a log: its dates, and each job's own class and times."""

import pickle
from collections import Counter
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import pdes
from pdes.loading.sources import load
from pdes.queueing import Network

NINE = datetime(2026, 1, 7, 9, 0)
MOMENTS = [NINE + timedelta(minutes=n) for n in range(30)]
UNIX = [int(moment.replace(tzinfo=UTC).timestamp()) for moment in MOMENTS]


@pytest.fixture
def log(tmp_path):
    def write(*lines, name="log.csv"):
        (tmp_path / name).write_text("\n".join(map(str, lines)) + "\n", encoding="utf-8")
        return tmp_path / name

    return write


def desk(times, run=None, **keys):
    network = Network(**run or {}).source("door", times=times, to="desk")
    return network.station("desk", **{"service": 50} | keys).build()


def first_arrival(model):
    return pdes.run(model).end - 29 * 60 - 50


@pytest.mark.parametrize(
    "cells", [MOMENTS, MOMENTS[::-1], UNIX, [f"{moment:%H:%M:%S}" for moment in MOMENTS]]
)
def test_a_run_begins_with_the_first_arrival(log, cells):
    model = desk({"file": log("arrived", *cells)})
    assert pdes.run(model).metrics["desk.utilization"] == pytest.approx(1500 / 1790)
    assert "09:00:00" in model.notes[0]


def test_times_from_python_and_in_other_units(log):
    for times in (
        UNIX,
        np.array(UNIX) + 0.1,
        MOMENTS,
        pd.Series(MOMENTS),
        np.array(MOMENTS, "M8[s]"),
    ):
        assert first_arrival(desk(times)) == 0
    milliseconds = log("arrived", *(1000 * time for time in UNIX))
    assert first_arrival(desk({"file": milliseconds, "unit": "seconds"})) == 0
    assert pdes.run(desk({"file": milliseconds})).end == 29 * 60_000 + 50
    assert pdes.run(desk({"values": MOMENTS, "unit": "minutes"}, service=0.5)).end == 29.5


@pytest.mark.parametrize(
    ("times", "run", "first"),
    [
        (MOMENTS, {"origin": "08:30"}, 1800),
        (MOMENTS, {"origin": "2026-01-07"}, 9 * 3600),
        (MOMENTS, {"origin": NINE - timedelta(seconds=5)}, 5),
        (UNIX, {"origin": "2026-01-07T09:00+01:00"}, 3600),
        (UNIX, {"origin": 0}, UNIX[0]),
        (UNIX, {"warmup": UNIX[0]}, UNIX[0]),
        (range(50_000, 51_800, 60), {"origin": 49_990}, 10),
    ],
)
def test_an_origin_may_be_given(times, run, first):
    assert first_arrival(desk(times, run)) == first


def test_a_long_idle_start_is_noted():
    assert "Nothing arrives until time 50000" in desk(range(50_000, 51_800, 60)).notes[0]
    assert desk(range(60, 1800, 60)).notes == []


@pytest.mark.parametrize(("period", "begins"), [(24, "01-07 00:00"), (168, "01-05 00:00")])
def test_shifts_follow_the_clock(period, begins):
    times, shifts = {"values": MOMENTS, "unit": "hours"}, [[0, 0], [10, 1]]
    assert begins in desk(times, {"until": 200}, shifts=shifts, period=period).notes[0]


def test_two_logs_share_one_origin():
    network = Network().source("a", times=MOMENTS[10:12], to="desk")
    network.source("b", times=MOMENTS[:2], to="desk").station("desk", service=1)
    assert pdes.run(network.build()).end == 11 * 60 + 1
    with pytest.raises(pdes.InputError, match="same `unit`"):
        network.source("c", times={"values": MOMENTS, "unit": "hours"}, to="desk").build()


def test_timestamps_give_a_source_its_gaps(log):
    gaps = {"file": log("arrived", *UNIX), "order": "repeat"}
    network = Network(until=6001).source("door", interarrival=gaps, to="desk")
    assert pdes.run(network.station("desk", service=1).build()).metrics["desk.arrivals"] == 100


def test_a_file_keeps_its_log_and_each_job_its_class(log):
    rows = zip(MOMENTS, ["gold", "tin", "tin"] * 10, range(30), strict=True)
    path = log("arrived,type,people", *[f"{a},{b},{c}" for a, b, c in rows][::-1])
    toml = log(
        "[run]\norigin = 2026-01-07 08:00:00\n[source.door]\nto = 'desk'",
        "times = { file = 'log.csv', column = 'arrived', unit = 'minutes' }",
        "job_class = { column = 'type' }\nsize = { column = 'people' }",
        "[station.desk]\nservice = 0.01\nscale_by_size = true",
        name="desk.toml",
    )
    source = load(toml)
    path.unlink()
    result = pdes.run(pickle.loads(pickle.dumps(source))())
    assert result.end == pytest.approx(89.29)
    assert result.metrics["desk.response[gold]"] == pytest.approx(0.135)


def test_each_job_keeps_its_own_times_when_overtaken_and_on_any_ranks(log):
    """Endless servers let jobs overtake. Lindley's recursion then gives the second station."""
    rng = np.random.default_rng(0)
    arrived = rng.permutation(4000)[:80] * 10
    talk, wrap = rng.integers(1, 3000, 80) + rng.random(80).round(3), rng.integers(1, 600, 80)
    rows = [
        f"{NINE + timedelta(seconds=int(a))},{t},{timedelta(seconds=int(w))}"
        for a, t, w in zip(arrived, talk, wrap, strict=True)
    ]
    network = Network()
    for name, part in (("a", rows[:50]), ("b", rows[50:])):
        path = log("arrived,talk,wrap", *part, name=f"{name}.csv")
        network.source(name, times={"file": path, "column": "arrived"}, to="agents", transit=1)
    network.station("agents", service={"column": "talk"}, servers=np.inf, to="notes", transit=1)
    model = network.station("notes", service={"column": "wrap"}).build()
    free, responses = 0.0, []
    for job in np.argsort(arrived + talk):
        free = max(free, arrived[job] + talk[job] + 2) + wrap[job]
        responses.append(free - arrived[job])
    result = pdes.run(model)
    assert result.metrics["system.response"] == pytest.approx(np.mean(responses))
    assert result.metrics["system.response.max"] == pytest.approx(max(responses))
    assert pdes.run(model, ranks=2, transport="in-process").digest == result.digest


@pytest.mark.parametrize("seed", range(3))
def test_each_job_has_its_own_patience_and_the_time_in_its_class_column(log, seed):
    """At one desk in order of arrival, a job is served if the desk is free before it gives up."""
    rng = np.random.default_rng(seed)
    calls = [
        (int(time), rng.choice(["sales", "help"]), int(rng.integers(1, 9)), int(rng.integers(0, 9)))
        for time in rng.permutation(200)[:60]
    ]
    rows = [
        f"{NINE + timedelta(seconds=6 * time)},{kind},{'' if kind == 'help' else talk / 10},"
        f"{'' if kind == 'sales' else timedelta(seconds=6 * talk)},{timedelta(0, 6 * patience)}"
        for time, kind, talk, patience in calls
    ]
    path = log("arrived,kind,pitch,advice,hold", *rows)
    times = {"file": path, "column": "arrived", "unit": "minutes"}
    network = Network().source("line", times=times, job_class={"column": "kind"}, to="desk")
    classes = {"sales": {"service": {"column": "pitch"}}, "help": {"service": {"column": "advice"}}}
    model = network.station("desk", patience={"column": "hold"}, classes=classes).build()
    free, served, reneged = 0, {"sales": [], "help": []}, Counter()
    for time, kind, talk, patience in sorted(calls):
        if free > time + patience:
            reneged[kind] += 1
        else:
            free = max(free, time) + talk
            served[kind].append((free - time) / 10)
    metrics = pdes.run(model).metrics
    for kind, responses in served.items():
        assert metrics[f"desk.reneged[{kind}]"] == reneged[kind] > 0
        assert metrics[f"desk.response[{kind}]"] == pytest.approx(np.mean(responses))


@pytest.mark.parametrize(("discipline", "end"), [("fcfs", (12, 2)), ("ps", (19, 4))])
def test_a_logged_patience_of_one_class_holds_on_each_retrial(log, discipline, end):
    """The second job is back at 5, 9, 13 and 17. Sharing, it gains 1.5 of its 2 on each visit."""
    path = log("arrived,kind,talk,hold", "0,calm,10,", "1,hasty,2,3")
    times = {"file": path, "column": "arrived"}
    network = Network().source("line", times=times, job_class={"column": "kind"}, to="desk")
    keys = {"service": {"column": "talk"}, "discipline": discipline, "renege_to": "away"}
    network.station("desk", classes={"hasty": {"patience": {"column": "hold"}}}, **keys)
    result = pdes.run(network.station("away", service=1, to="desk").build())
    assert (result.end, result.metrics["desk.reneged"]) == end


def test_a_job_with_no_logged_time_fails_the_run(log):
    times = {"file": log("arrived,talk", "1,5", "2,", "3,1"), "column": "arrived"}
    with pytest.raises(pdes.RunError, match="number 2 has no time"):
        pdes.run(desk(times, service={"column": "talk"}))
    with pytest.raises(pdes.RunError, match="no arrival log"):
        pdes.run(desk(times, service={"column": "talk"}, jobs=1))
    with pytest.raises(pdes.InputError, match="needs a `file`"):
        desk([1, 2], service={"column": "talk"})


@pytest.mark.parametrize(
    ("run", "keys", "message"),
    [
        ({"origin": "09:01"}, {}, "after the first arrival"),
        ({"origin": "07/01/2026"}, {}, "year first"),
        ({"origin": 5}, {}, "needs a date"),
        ({}, {"job_class": {"column": "tipe"}}, "Did you mean 'type'"),
        ({}, {"job_class": {"column": "type"}}, "line 3: column 'type' holds ''"),
        ({}, {"size": {"column": "n"}, "batch": 2}, "single jobs"),
    ],
)
def test_mistakes_are_named(log, run, keys, message):
    path = log("arrived,type,n", f"{MOMENTS[0]},a,1", f"{MOMENTS[1]},,2")
    network = Network(**run).source(
        "door", times={"file": path, "column": "arrived"}, to="desk", **keys
    )
    with pytest.raises(pdes.InputError, match=message):
        network.station("desk", service=1).build()
