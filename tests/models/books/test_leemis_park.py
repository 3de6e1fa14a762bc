"""The figures are the C programs' own, printed to nine places."""

import pytest

import pdes

MSQ_SERVERS = {
    1: (0.753816053, 6.037828218, 0.249177057),
    2: (0.755154274, 5.972043589, 0.252369077),
    3: (0.754075554, 6.049593842, 0.248778055),
    4: (0.757299050, 6.053609010, 0.249675810),
}
TTR_USERS = {
    0: (100.010204629, 2, 6),
    1: (100.065343580, 2, 1),
    2: (100.165505915, 2, 12),
    3: (100.097584117, 1, 0),
    4: (100.014826362, 3, 237),
}


def labelled(names, rows):
    return {
        f"{name}[{label}]": value
        for label, row in rows.items()
        for name, value in zip(names, row, strict=True)
    }


FIGURES = {
    ("ssq3", "node"): {
        "jobs": 10025,
        "interarrival": 1.994829003,
        "wait": 3.916561512,
        "delay": 2.413049846,
        "service": 1.503511665,
        "in_node": 1.963080004,
        "in_queue": 1.209481809,
        "utilization": 0.753598195,
    },
    ("sis3", "store"): {
        "demand": 30.03,
        "lag": 0.488425419,
        "order": 30.03,
        "setup": 0.4,
        "holding": 28.593882642,
        "shortage": 1.678728700,
    },
    ("sis4", "store"): {
        "demand": 29.21,
        "lag": 0.477609107,
        "order": 30.09,
        "setup": 0.39,
        "holding": 30.129305206,
        "shortage": 1.557627083,
    },
    ("msq", "node"): {
        "jobs": 10025,
        "interarrival": 1.995033429,
        "wait": 7.963230807,
        "in_node": 3.989935541,
        "delay": 1.935137484,
        "in_queue": 0.969590611,
        **labelled(("utilization", "service", "share"), MSQ_SERVERS),
    },
    ("ttr", "terminals"): {
        "clock": 100.006493029,
        "events": 10882,
        "searches": 54410,
        **labelled(("next_event", "phase", "counter"), TTR_USERS),
    },
}


@pytest.mark.parametrize(("name", "group"), FIGURES)
def test_nine_places(name, group):
    result = pdes.run(pdes.load(name))
    ours = {figure: result.metrics[f"{group}.{figure}"] for figure in FIGURES[name, group]}
    assert ours == pytest.approx(FIGURES[name, group], abs=1e-8, rel=0)
    assert not result.warnings


def test_msq_with_one_server_is_ssq3():
    settings = {"mean_gap": 3.0, "service_low": 1.5, "service_high": 3.5, "close": 900.0}
    one = pdes.run(pdes.load("ssq3", book_seed=42, **settings)).metrics
    many = pdes.run(pdes.load("msq", book_seed=42, servers=1, **settings)).metrics
    assert one["node.jobs"] == pytest.approx(300, abs=70)
    for figure in ("jobs", "wait", "delay", "service", "in_node", "in_queue", "utilization"):
        assert many[f"node.{figure}"] == pytest.approx(one[f"node.{figure}"], rel=1e-12)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"book_seed": 42, "mean_gap": 1.0, "close": 900.0},  # Overloaded, so the line must drain.
        {"book_seed": 0, "service_low": 0.0, "service_high": 3.5},
        {"close": 5.0},
    ],
)
def test_ssq2_gives_the_job_statistics_of_ssq3(settings):
    ssq2, ssq3 = (pdes.run(pdes.load(name, **settings)) for name in ("ssq2", "ssq3"))
    tallies = ("node.interarrival", "node.wait", "node.delay", "node.service")
    names = ["node.jobs", *(name for name in ssq3.metrics if name.startswith(tallies))]
    assert len(names) == 21
    assert [ssq2.metrics[name] for name in names] == [ssq3.metrics[name] for name in names]
    assert (ssq2.end, ssq2.warnings) == (ssq3.end, ssq3.warnings)
    for ours, theirs in ("wait", "delay"), ("in_queue",) * 2, ("utilization",) * 2:
        expected = pytest.approx(ssq3.metrics[f"node.{theirs}"], rel=1e-12)
        assert ssq2.metrics[f"node.server.{ours}"] == expected


def test_ttr_breaks_ties_for_the_highest_user():
    model = pdes.load("ttr", users=3, think_low=1.0, think_high=1.0, horizon=1.0)
    phases = pdes.run(model).records("User")["phase"]
    assert list(phases) == ["THINKING", "THINKING", "TYPING"]
