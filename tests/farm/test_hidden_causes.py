"""What a study's own output would not show in time: rare values, replays, backlogs, short runs."""

import math

import numpy as np
import pytest
from farm.single_server import build

import pdes
from pdes.queueing import Network


def queue(service="exponential(mean=0.5)", source=None, run=None, **station):
    network = Network(**run or {}).source("door", to="s", **source or {"rate": 1})
    model = network.station("s", service=service, **station).build()
    model.exact.clear()
    return model


def replicate(model, **options):
    return pdes.replicate(model, workers=0, **options)


def said(study, words):
    return any(words in text for text in study.warnings)


def rare_route():
    network = Network().source("door", rate=2, to="s")
    network.station("s", service=0.1, to={"lab": 1e-5, "exit": 1 - 1e-5})
    return network.station("lab", service=5000, servers=math.inf).build()


def rare_class():
    network = Network().job_class("usual").job_class("audit")
    network.source("door", rate=2, to="s", job_class={"usual": 1 - 1e-5, "audit": 1e-5})
    return network.station("s", service=0.1, classes={"audit": {"service": 50}}).build()


def ring():
    network = Network().station("think", service=99, servers=math.inf, jobs=2, to="s")
    service = "hyperexponential(p=0.9999, mean1=1, mean2=100)"
    return network.station("s", service=service, to="think").build()


RARE = "discrete(values=[1, 300], weights=[9999, 1])"


@pytest.mark.parametrize(
    ("make", "event", "gap"),
    [
        (lambda: queue("hyperexponential(p=1e-5, mean1=300, mean2=0.5)"), "service at s", 1e5),
        (lambda: queue("coxian(p=0.9999, mean1=0.5, mean2=90)", {"rate": 0.5}), "service", 2e4),
        (lambda: queue(source={"rate": 0.5, "batch": RARE}), "large batch from door", 2e4),
        (lambda: queue(source={"interarrival": RARE}), "long gap from door", 1.03e4),
        (lambda: queue(uptime=99, repair=RARE), "long repair at s", 1e6),
        (rare_route, "slowest stations", 5e4),
        (rare_class, "service at s", 5e4),
        (ring, "service at s", 5e5),
    ],
)
def test_a_network_declares_the_rare_parts_of_its_mixtures(make, event, gap):
    (found,) = (each for name, each in make()._traits.rare_events.items() if event in name)
    assert found == pytest.approx(gap, rel=0.01)


@pytest.mark.parametrize(
    "service",
    [
        "hyperexponential(p=0.1, mean1=4, mean2=0.3)",
        "hyperexponential(p=1e-9, mean1=10, mean2=0.5)",
        {"values": np.random.default_rng(0).lognormal(-2, 1, 5000).tolist(), "order": "random"},
    ],
)
def test_but_not_those_that_are_common_or_slight_or_part_of_a_tail(service):
    assert list(queue(service)._traits.rare_events) == ["an arrival from door"]


def test_batch_means_waits_for_a_rare_long_service_and_a_run_keeps_its_end():
    model = queue("hyperexponential(p=2e-5, mean1=100, mean2=0.5)")
    assert model.until == 1e6
    study = pdes.batch_means(model, metric="s.wait", precision=0.5, until=100_000)
    assert (study.converged, said(study, "a very long service at s only 2 times")) == (False, True)


@pytest.mark.slow
def test_batch_means_goes_through_the_whole_of_a_trace_that_repeats():
    gaps = {"values": [2.0] * 30_000 + [0.625] * 16_000, "order": "repeat"}
    model = queue(source={"interarrival": gaps})
    study = pdes.batch_means(model, metric="s.utilization", until=60_000)
    assert (study.converged, said(study, "0.857 passes through")) == (False, True)


def test_a_metric_that_is_steady_while_a_backlog_drains_is_not_believed():
    study = pdes.batch_means(queue(jobs=30_000), metric="system.throughput", precision=0.02)
    assert (study.converged, study.warnings) == (True, [])
    assert study.metrics["system.throughput"].mean == pytest.approx(1, abs=0.03)
    filling = queue("exponential(mean=1.2)", capacity=10**6)
    assert said(pdes.batch_means(filling, metric="s.arrivals"), "s.in_station was rising")


@pytest.mark.parametrize(
    ("shape", "keys", "metric", "is_heavy"),
    [
        (2.5, {"servers": 2}, "s.wait", True),
        (2.5, {"servers": 4}, "s.wait", False),
        (2.5, {"servers": 2}, "s.utilization", False),
        (1.8, {"servers": 4}, "s.utilization", True),
    ],
)
def test_a_pareto_tail_counts_where_no_server_is_spare(shape, keys, metric, is_heavy):
    model = queue(f"pareto(shape={shape}, scale=0.8)", **keys)
    assert (metric in model._traits.heavy_tails) == is_heavy


def test_the_average_of_very_short_runs_is_not_taken_for_the_steady_state():
    options = {"metric": "queue.wait", "warmup": 100, "replications": 150}
    assert said(replicate(build(), until=110, **options), "so short")
    assert replicate(build(), until=2000, **options | {"replications": 20}).warnings == []


def test_an_automatic_warm_up_that_cannot_pass_the_last_change_says_so():
    model = queue(source={"rate": [[0, 0.4], [700, 1.2]]})
    options = {"metric": "s.utilization", "warmup": "auto", "replications": 3}
    assert said(replicate(model, until=1000, **options), "an `until` of at least 1400")
    assert replicate(model, until=1400, **options).warnings == []


def test_a_difference_that_never_showed_is_not_called_nil():
    options = {"metric": "queue.wait", "replications": 5, "workers": 0}
    assert said(pdes.sweep(build, vary={"limit": [1e8, 1e9]}, **options), "has no width")
    assert pdes.sweep(build, vary={"load": [0.4, 0.5]}, **options).warnings == []


def test_nor_is_a_wait_in_a_window_in_which_nobody_has_waited_yet():
    source = {"rate": [[0, 0.02], [10, 2]]}
    model = queue(source=source, run={"until": 20, "quantiles": [0.99]})
    study = replicate(model, metric=["s.in_queue", "s.wait.p99"], window=10, replications=10)
    night = study.by_window("s.in_queue").iloc[0]
    assert night["mean"] == 0
    assert night["half_width"] > 0.01**2 / 0.99  # M/M/1's queue at load 0.01
    assert math.isnan(study.by_window("s.wait.p99")["half_width"][0])
