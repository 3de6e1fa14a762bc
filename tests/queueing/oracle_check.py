"""Comparing a run with the oracle, job by job."""

import math
from collections import defaultdict

import pytest
from queueing.exact_oracle import Oracle, Undetermined
from queueing.tied_networks import build

import pdes

ALL_VISITS = {"records": True, "record_unfinished": True}


def visits_by_job(model, result):
    """Return each job's visits in order. A job is known by where it was made, and its number."""
    names = [name for name, group in model._groups.items() for _ in range(len(group))]
    jobs = defaultdict(list)
    rows = (
        result.records("Visit")
        if any(result.metrics[k] for k in result.metrics if k.endswith(".arrivals"))
        else None
    )
    for row in () if rows is None else rows.itertuples():
        number, origin = divmod(row.job, len(names))
        times = [None if math.isnan(time) else time for time in (row.started, row.left)]
        jobs[names[origin], number].append(
            (row.arrived, names[row.lp], *times, str(row.outcome).lower())
        )
    return jobs


def rounded(time, decimals):
    """Round, though not at a half: sharing gives times that lie just there."""
    return round(float(time) + 10**-decimals / math.pi, decimals)


def in_order(visits):
    """Sort a job's visits, and round their times so that equal ones compare equal."""
    rows = [
        tuple(x if isinstance(x, str) else math.inf if x is None else rounded(x, 9) for x in v)
        for v in visits
    ]
    return sorted(rows, key=lambda visit: (visit[0], visit[3], visit[1]))


def agrees_with_oracle(tables, until, **options):
    """Assert that they agree. Return False if the rules leave this network's course open."""
    model = build(tables, until, **ALL_VISITS)
    result = pdes.run(model, **options)
    found = visits_by_job(model, result)
    by_arrival = {job: sorted(visits, key=lambda visit: visit[0]) for job, visits in found.items()}

    def hint(job, nth):
        visits = by_arrival.get(job, ())
        return visits[nth][1] if nth < len(visits) else None

    try:
        oracle = Oracle(tables, until, hint).run()
    except Undetermined:
        return False
    expected = defaultdict(list)
    for visit in oracle.visits:
        row = (visit.arrived, visit.place.name, visit.started, visit.ended, visit.outcome)
        expected[visit.job.name].append(row)
    for job in sorted(found.keys() | expected.keys()):
        assert in_order(found[job]) == in_order(expected[job]), job
    assert_same_metrics(oracle, result.metrics)
    assert not [
        warning for warning in result.warnings if "instant" in warning or "fault" in warning
    ]
    return True


def assert_same_metrics(oracle, metrics):
    expected = {"system.response.count": len(oracle.sojourns), "system.flow_error": 0}
    if oracle.sojourns:
        expected["system.response"] = sum(oracle.sojourns) / len(oracle.sojourns)
    for station in oracle.stations:
        name = station.name
        means = {
            key: oracle.areas[name, key] / oracle.until
            for key in ("in_queue", "in_station", "busy")
        }
        if "shifts" not in station.keys:
            means["utilization"] = means.pop("busy") / max(len(station.servers), 1)
        expected |= {f"{name}.{key}": mean for key, mean in means.items()}
        waits = [
            v.started - v.arrived
            for v in oracle.visits
            if v.place is station and v.started is not None
        ]
        expected[f"{name}.wait.count"] = len(waits)
        expected |= {f"{name}.wait": sum(waits) / len(waits)} if waits else {}
        if f"{name}.interrupted" in metrics:
            expected[f"{name}.interrupted"] = station.counts["interrupted"]
    expected = {name: float(value) for name, value in expected.items()}
    assert {name: metrics[name] for name in expected} == pytest.approx(expected, abs=1e-9)
