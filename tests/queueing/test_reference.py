"""Cycles of a closed network, counted at a reference station."""

import math

import pytest

import pdes
from pdes.queueing import Network


def test_cycles_by_hand():
    # Two jobs leave home at 3, and are back at 5 and 7; from then on a cycle takes 5.
    network = Network(until=19)
    network.station("home", servers=math.inf, service=3, jobs=2, reference=True, to="desk")
    network.station("desk", service=2, to="home")
    metrics = pdes.run(network.build()).metrics
    assert metrics["system.response.count"] == 6
    assert metrics["system.response"] == pytest.approx((5 + 7 + 4 * 5) / 6)
    assert metrics["system.throughput"] == pytest.approx(6 / 19)


def test_a_task_ends_no_cycle():
    network = Network(until=10.5)
    network.station("home", service=1, jobs=1, reference=True, to="split")
    network.fork("split", to=["disk", "disk"], join="merge").join("merge", to="home")
    network.station("disk", service=2, reference=True, to="merge")
    metrics = pdes.run(network.build()).metrics
    assert (metrics["system.response.count"], metrics["system.response"]) == (2, 5)


def test_theory_counts_transit_and_needs_a_reference_in_each_chain():
    def exact(**other):
        network = Network().job_class("a").job_class("b")
        classes = {"a": {"jobs": 2, "reference": True}, "b": {"jobs": 1, **other}}
        network.station("home", servers=math.inf, service=3, transit=1, to="home", classes=classes)
        return network.build().exact

    assert "system.response" not in exact()
    found = exact(reference=True)
    assert (found["system.response"], found["system.throughput"]) == pytest.approx((4, 3 / 4))
