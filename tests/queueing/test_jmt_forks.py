"""JMT's forks and joins, and its routing by what stations last did."""

import pytest
from queueing.jmt_writer import (
    JmtModel,
    by_branch,
    guard,
    has_note,
    load,
    probabilities,
    quorum,
    rule,
    subset,
    tasks_of_classes,
    time,
)
from queueing.support import assert_agrees, replicated

import pdes


def forked(forks=None, joins=None, rates=None, tasks=1):
    """Tasks take 1, 2 and 4 at the three branches, and never wait."""
    model = JmtModel(A="in", B="in").source("in", rates or {"A": 1}, "f")
    model.fork("f", "a b c", forks, tasks).join("j", "out", joins).sink()
    for name, length in zip("abc", (1, 2, 4), strict=True):
        model.delay(name, time("DeterministicDistr", t=length), "j")
    return model


def test_the_system_counts_jobs_and_not_tasks(tmp_path):
    model = load(forked(tasks=2).ask("System Number of Customers"), tmp_path)
    assert has_note(model, "System Number of Customers", "system.jmt_customers", "tasks")
    assert_agrees(replicated(model), {"system.jmt_customers": 4, "system.in_station": 14})


def test_a_job_that_gets_no_task_is_dropped(tmp_path):
    branches = by_branch(a=(0.5, {1: 0.5, 2: 0.5}), b=(0.4, {1: 1}), c=(0.5, {0: 0.5, 3: 0.5}))
    model = load(forked({"A": branches}).ask("System Drop Rate").ask("Drop Rate", "f"), tmp_path)
    none = 0.5 * 0.6 * 0.75
    longest = 4 * 0.25 + 2 * 0.75 * 0.4 + 1 * 0.75 * 0.6 * 0.5
    expected = {"a.throughput": 0.75, "b.throughput": 0.4, "c.throughput": 0.75}
    expected |= {"system.drop_rate": none, "f.drop_rate": none, "system.throughput": 1 - none}
    assert_agrees(replicated(model), expected | {"system.response": longest / (1 - none)})


def test_each_class_has_its_own_fork_and_join(tmp_path):
    forks = {"A": subset({1: 0.5, 3: 0.5}), "B": subset({2: 1})}
    model = load(forked(forks, {"B": quorum(1)}, {"A": 1, "B": 1}), tmp_path)
    expected = {"system.response[A]": (7 / 3 + 4) / 2, "system.response[B]": (1 + 1 + 2) / 3}
    assert_agrees(
        replicated(model), expected | {"c.throughput[A]": 2 / 3, "c.throughput[B]": 2 / 3}
    )


@pytest.mark.parametrize(("join", "response"), [(guard(A=1, B=3), 4), (quorum(3), 2)])
def test_tasks_of_other_classes_join_as_their_job(tmp_path, join, response):
    tasks = tasks_of_classes(a={"B": 2}, b={"A": 1, "B": 0}, c={"B": 1})
    metrics = pdes.run(load(forked({"A": tasks}, {"A": join}), tmp_path)).metrics
    assert metrics["system.response[A]"] == pytest.approx(response)
    assert metrics["system.response[B].count"] == 0
    assert metrics["a.arrivals[B]"] == 2 * metrics["b.arrivals[A]"] > 0


def test_a_whole_job_passes_through_a_join(tmp_path):
    model = JmtModel(A="in", B="in")
    model.source("in", 1, "f a", {"A": probabilities(f=1), "B": probabilities(a=1)})
    model.fork("f", "a b").join("j", "out").sink()
    model.delay("a", time("DeterministicDistr", t=1), "j")
    model.delay("b", time("DeterministicDistr", t=2), "j")
    metrics = pdes.run(load(model, tmp_path)).metrics
    assert [metrics[f"system.response[{c}]"] for c in "AB"] == pytest.approx([2, 1])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (forked({"A": subset({1: 0.5, 3: 0.5})}, {"A": quorum(2)}), "only 1 tasks, and awaits 2"),
        (forked({"A": subset({4: 1})}), "from 1 to 3 branches"),
        (forked({"A": subset({1: 0.5})}), "sum to 1"),
        (forked({"A": by_branch(a=(0, {1: 1}))}), "makes no tasks"),
        (
            forked({"A": tasks_of_classes(a={"A": 1}, b={"B": 2})}, {"A": guard(A=0, B=2)}),
            "guard on some tasks of several classes",
        ),
    ],
)
def test_forks_that_are_refused(tmp_path, model, message):
    with pytest.raises(pdes.InputError, match=message):
        load(model, tmp_path)


@pytest.mark.parametrize("kind", ["FastestService", "ShortestResponseTime"])
def test_routing_takes_an_empty_station_and_then_the_best_last_time(tmp_path, kind):
    # The first two jobs take one station each. Their last times are then 3 and 5, later 9 and 1.
    (tmp_path / "gaps").write_text("1 0.5 10 0.1 20 0.1 0.1 0.1 1000")
    (tmp_path / "a").write_text("3 9 9 9")
    (tmp_path / "b").write_text("5 1 1 1 1")
    gaps, a, b = (time("Replayer", fileName=name) for name in ("gaps", "a", "b"))
    model = JmtModel(A="in").source("in", gaps, "a b", rule(f"{kind}RoutingStrategy"))
    model.queue("a", a, "out").queue("b", b, "out").sink()
    visits = pdes.run(load(model, tmp_path, 500, **{"run.records": True, "run.warmup": 0})).records(
        "Visit"
    )
    assert list(visits.sort_values("arrived")["lp"])[2:] == [0, 1, 1, 0, 1, 1]


@pytest.mark.parametrize(("year", "is_settled"), [(2017, True), (2023, False)])
def test_fastest_service_means_what_it_did_when_the_file_was_saved(tmp_path, year, is_settled):
    model = JmtModel(A="in").source("in", 1, "a b", rule("FastestServiceRoutingStrategy"))
    model.queue("a", 1, "out").queue("b", 2, "out").sink()
    saved = "<archive>", f'<archive timestamp="Tue Sep 19 03:12:58 BST {year}">'
    model = load(model, tmp_path, edit=saved)
    assert has_note(model, "JMT of 2017", "sends A where") == is_settled
    assert model.exact.get("b.response") == (pytest.approx(1) if is_settled else None)


@pytest.mark.parametrize(("home", "is_counted"), [("d", True), ("a", False), ("j", False)])
def test_a_reference_that_no_whole_job_comes_to_gets_a_note(tmp_path, home, is_counted):
    model = JmtModel(A=("d", 3)).queue("d", 1, "f").fork("f", "a b").join("j", "d")
    model.queue("a", 2, "j").queue("b", 2, "j")
    model = load(model, tmp_path, edit=('referenceSource="d"', f'referenceSource="{home}"'))
    assert has_note(model, "leave it out") != is_counted
