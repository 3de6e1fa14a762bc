"""What JMT's files mean. Each expected value is from a formula, or from a chain solved here."""

import math

import numpy as np
import pytest
from queueing.jmt_writer import (
    JmtModel,
    balking,
    birth_and_death,
    element,
    has_note,
    integer,
    load,
    probabilities,
    reneging,
    rule,
    switching,
    time,
    value,
    weighted,
)
from queueing.support import assert_agrees, replicated

import pdes


def repairman(jobs, think, service):
    """Return the throughput."""
    states = birth_and_death([(jobs - n) / think for n in range(jobs)], [1 / service] * jobs)
    return (1 - states[0]) / service


def terminals(jobs=5):
    return JmtModel(A=("think", jobs)).delay("think", 0.5, "cpu").queue("cpu", 1, "think")


def one_queue(rate=0.5, service=1, **keys):
    return JmtModel(A="in").source("in", rate, "cpu").queue("cpu", service, "out", **keys).sink()


@pytest.mark.parametrize("name", ["model.jsimg", "model.JSIMW"])
def test_a_closed_class_is_counted_at_its_reference_station(tmp_path, name):
    model, rate = load(terminals(), tmp_path, name=name), repairman(5, 2, 1)
    expected = {"system.throughput": rate, "system.response": 5 / rate}
    assert {key: model.exact[key] for key in expected} == pytest.approx(expected)
    assert_agrees(replicated(model), expected)


@pytest.mark.parametrize(
    "routing",
    [
        rule("RandomStrategy"),
        rule("RoundRobinStrategy"),
        probabilities(think=0.5, out=0.5),
        weighted(think=1, out=1),
    ],
    ids=["random", "round robin", "probabilities", "weighted"],
)
def test_a_closed_class_never_takes_a_sink(tmp_path, routing):
    mixed = JmtModel(O="in", C=("think", 5)).source("in", {"O": 0.1}, "cpu")
    mixed.delay("think", 0.5, "cpu").queue("cpu", 1, "think out", routing).sink()
    model = load(mixed, tmp_path)
    # An open job makes two visits, so it leaves the closed ones 0.8 of the server.
    rate = repairman(5, 2, 1 / 0.8)
    expected = {"system.throughput[C]": rate, "system.response[C]": 5 / rate}
    expected |= {"system.throughput[O]": 0.1, "system.throughput": rate + 0.1}
    assert_agrees(replicated(model), expected)
    if model.exact:
        assert {key: model.exact[key] for key in expected} == pytest.approx(expected)


def test_a_closed_class_with_only_a_sink_is_refused(tmp_path):
    stranded = JmtModel(C=("cpu", 2)).queue("cpu", 1, "out").sink()
    with pytest.raises(pdes.InputError, match=r"cpu: .* a closed class never takes a sink"):
        load(stranded, tmp_path)


@pytest.mark.parametrize("servers", [1, 2])
def test_queue_time_under_sharing_is_response_less_service(tmp_path, servers):
    shared = one_queue(servers / 2, sharing="EPS", servers=servers).ask("Queue Time", "cpu")
    model, wait = load(shared, tmp_path, until=20_000), [1, 1 / 3][servers - 1]
    assert has_note(model, "Queue Time", "cpu.jmt_queue_time")
    assert model.exact["cpu.jmt_queue_time"] == pytest.approx(wait)
    assert_agrees(replicated(model), {"cpu.jmt_queue_time": wait})


def test_a_blocked_job_is_counted_at_the_full_station(tmp_path):
    line = JmtModel(A=("a", 6)).queue("a", 1, "b")
    model = load(line.queue("b", 0.9, "a", size=2, full="BAS blocking"), tmp_path)
    # With the job that it holds back, b is a queue of three places.
    states = birth_and_death([1] * 3, [0.9] * 3)
    there, rate = states @ range(4), 0.9 * (1 - states[0])
    expected = {"b.jmt_customers": there, "a.jmt_customers": 6 - there}
    expected |= {"b.jmt_response": there / rate, "a.jmt_response": (6 - there) / rate}
    assert_agrees(replicated(model), expected)
    assert has_note(model, "Number of Customers", "blocked", "b.jmt_customers")


def test_a_measure_that_cannot_be_matched_gets_a_note(tmp_path):
    line = JmtModel(A=("a", 3), B=("a", 3)).queue("a", 1, "b").ask("Response Time", "b", "A")
    line.queue("b", 1, "a", size=2, full="BAS blocking").ask("Cache Hit Rate", "a")
    model = load(line, tmp_path)
    assert has_note(model, "Response Time differs from b.response[A]", "blocked")
    assert has_note(model, "without a metric", "Cache Hit Rate at a")


def test_rates_and_residence_times(tmp_path):
    lossy = one_queue(2, size=3).ask("Drop Rate", "cpu").ask("System Drop Rate")
    model = load(lossy.ask("Arrival Rate", "cpu"), tmp_path)
    dropped = 2 * birth_and_death([2] * 3, [1] * 3)[-1]
    expected = {"cpu.drop_rate": dropped, "system.drop_rate": dropped, "cpu.arrival_rate": 2}
    assert {key: model.exact[key] for key in expected} == pytest.approx(expected)
    assert_agrees(replicated(model), expected)
    study = pdes.batch_means(model, metric="cpu.drop_rate", precision=0.02, workers=0)
    assert study.metrics["cpu.drop_rate"].mean == pytest.approx(dropped, rel=0.05)
    again = JmtModel(A="in").source("in", 0.1, "cpu").queue("cpu", 1, "cpu out").sink()
    model = load(again.ask("Residence Time", "cpu"), tmp_path, until=40_000)
    assert model.exact["cpu.residence"] == pytest.approx(2 / (1 - 0.2))
    assert_agrees(replicated(model), {"cpu.residence": 2 / (1 - 0.2)})


@pytest.mark.parametrize(
    ("service", "mean"),
    [
        (time("CoxianDistr", lambda0=4, lambda1=0.5, phi0=0.875), 0.5),
        (time("Erlang", alpha=2, r=3), 1.5),
        (time("GammaDistr", alpha=2, beta=3), 6),
        (time("Pareto", alpha=3, k=2), 3),
        (time("Weibull", alpha=3, r=0.5), 6),
        (time("Lognormal", mu=0, sigma=1), np.exp(0.5)),
        (time("Uniform", min=1, max=2), 1.5),
        (time("HyperExp", p=0.25, lambda1=0.25, lambda2=1), 1.75),
        (time("Exponential", lambda_="Infinity"), 0),
    ],
    ids=lambda value: "" if isinstance(value, str) else None,
)
@pytest.mark.parametrize("by_routing", [False, True])
def test_distributions_and_class_switching(tmp_path, service, mean, by_routing):
    ring, matrix = JmtModel(A=("wait", 2), B=("wait", 0)), {"A": 0.8, "B": 0.19999999999999998}
    matrix = {"A": matrix, "B": {"A": 0.6, "B": 0.4}}
    times = {"A": service, "B": time("DeterministicDistr", t=4)}
    if by_routing:
        ring.delay("wait", times, "wait", {c: switching(wait=(1, r)) for c, r in matrix.items()})
    else:
        ring.delay("wait", times, "switch").switch("switch", matrix, "wait")
    exact, cycle = load(ring, tmp_path, **{"wait.speed": 2}).exact, (0.75 * mean + 0.25 * 4) / 2
    assert exact["wait.throughput[B]"] == pytest.approx(0.25 * 2 / cycle)
    assert exact["system.throughput[B]"] == pytest.approx(0.25 * 2 / cycle)
    assert exact["system.response"] == pytest.approx(cycle)


def test_the_throughput_of_a_class_switch_goes_by_the_new_class(tmp_path):
    model = JmtModel(A="in", B="in").source("in", {"A": 0.5, "B": 0.25}, "switch")
    model.switch("switch", {"A": {"A": 0.2, "B": 0.8}, "B": {"B": 1}}, "cpu")
    model.queue("cpu", 2, "out").sink()
    model = load(model.ask("Throughput", "switch", "A").ask("Throughput", "switch", "B"), tmp_path)
    expected = {"switch.jmt_throughput[A]": 0.1, "switch.jmt_throughput[B]": 0.65}
    assert {name: model.exact[name] for name in expected} == pytest.approx(expected)
    assert has_note(model, "JMT's Throughput is switch.jmt_throughput[A]")


@pytest.mark.parametrize(("home", "differs"), [("cpu", True), ("in", False), ("Fork", False)])
def test_an_open_class_with_a_station_as_its_reference_gets_a_note(tmp_path, home, differs):
    edit = 'referenceSource="in"', f'referenceSource="{home}"'
    assert has_note(load(one_queue(), tmp_path, edit=edit), "open class A") == differs


def test_discriminatory_sharing(tmp_path):
    shared = JmtModel(A="in", B="in").source("in", 0.25, "cpu").sink()
    model = load(shared.queue("cpu", 1, "out", sharing="DPS", weights={"A": 3.0}), tmp_path, 20_000)
    # Fayolle, Mitrani and Iasnogorodski, for two exponential classes.
    gain = 0.25 * (3 - 1) / ((3 + 1) * 0.75)
    expected = {"cpu.response[A]": 2 * (1 - gain), "cpu.response[B]": 2 * (1 + gain)}
    assert_agrees(replicated(model), expected)


def test_impatience(tmp_path):
    model = load(one_queue(2, servers=2, impatience=reneging(0.5)), tmp_path)
    states = birth_and_death([2] * 60, [min(n, 2) + 0.5 * max(n - 2, 0) for n in range(1, 61)])
    assert model.exact["cpu.in_station"] == pytest.approx(states @ range(61))
    model = load(one_queue(2, servers=2, impatience=balking({1: 0.2, 3: 1})), tmp_path)
    states = birth_and_death([2, 2, 2, 1.6, 1.6], [1, 2, 2, 2, 2])
    assert model.exact["cpu.in_station"] == pytest.approx(states @ range(6))


def test_a_waiting_queue_loses_and_blocks_no_job(tmp_path):
    model = load(one_queue(size=2, full="waiting queue").ask("Queue Time", "cpu"), tmp_path)
    assert model.exact["cpu.response"] == pytest.approx(2)
    assert has_note(model, "Queue Time differs")


def test_weighted_round_robin_interleaves(tmp_path):
    split = JmtModel(A="in").source(
        "in", time("DeterministicDistr", t=1), "a b", weighted(a=4, b=2)
    )
    split.delay("a", math.inf, "out").delay("b", math.inf, "out").sink()
    visits = pdes.run(load(split, tmp_path, 6.5, **{"run.records": True})).records("Visit")
    assert list(visits.sort_values("arrived")["lp"]) == [0, 0, 1, 0, 0, 1]


def test_a_trace_is_found_beside_the_model(tmp_path):
    replayed = one_queue(time("Replayer", fileName="C:\\Users\\a\\gaps.txt"), math.inf)
    with pytest.raises(pdes.InputError, match=r"trace .* is missing. Put it at"):
        load(replayed, tmp_path)
    (tmp_path / "gaps.txt").write_text("1\n2 4\n")
    visits = pdes.run(load(replayed, tmp_path, 11, **{"run.records": True})).records("Visit")
    assert list(visits["arrived"]) == [1, 3, 7, 8, 10]


def named(name, *inside, path="java.lang.Object"):
    return element(path, name, *inside, tag="parameter")


DEFAULTS = [
    integer("maxRunning", -1),
    value("PSPriorityUsed", "false", "Boolean", "parameter"),
    named("classParallelism", value("serverParallelism", 1)),
    named("serverNames", value("serverTypesNames", "cpu - Server Type 1")),
    named("serversPerServerType", value("serverTypesNumOfServers", 1)),
    named("serverCompatibilities", element("x", "types", value("compatibilities", "true"))),
    value("schedulingPolicy", "ALIS (Assign Longest Idle Server)", "String", "parameter"),
    named("vacationStrategy", path="x.NoVacationStrategy"),
    named("SwitchoverStrategy", element("x.ZeroServiceTimeStrategy", "zero")),
]
SERVER = '<section className="PSServer">'


@pytest.mark.parametrize(
    "edit",
    [
        (SERVER, SERVER + "".join(DEFAULTS)),
        (SERVER, SERVER + named("features", *DEFAULTS, path="java.util.HashMap")),
        ('<sim name="m"', '<sim maxSimulated="Infinity" name="m"'),
        ("<value>-1<", "<value>Infinity<"),
        ("<value>-1<", "<value>2147483647<"),
        ('name="QueuePutStrategy"', 'name="NetStrategy"'),
        ("<refClass>A</refClass>", ""),
        ("TailStrategy", "FCFSPRStrategy"),
        ("EPSStrategy", "GPSStrategy"),
    ],
    ids=lambda edit: edit[1][-30:],
)
def test_what_changes_nothing_is_accepted(tmp_path, edit):
    model = load(one_queue(sharing="EPS"), tmp_path, edit=edit)
    assert model.exact["cpu.response"] == pytest.approx(2)


def test_what_no_job_meets_is_not_refused(tmp_path):
    apart = JmtModel(A="in", B="in").source("in", {"A": 0.5}, "cpu").sink()
    apart.queue("cpu", {"A": 1, "B": time("MMPP2Distr")}, "out", {"B": rule("PowerOfK")})
    assert load(apart, tmp_path).exact["cpu.response"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('random.Exponential"', 'random.MMPP2Distr"', r"line \d+: in: JMT's distribution"),
        ("RandomStrategy", "PowerOfKRoutingStrategy", "routing 'PowerOfK.*' is not supported"),
        ('"ServiceTunnel"', '"Storage"', "Storage section, of a Petri net, is not supported"),
        (SERVER, SERVER + integer("maxRunning", 3), "'maxRunning' setting of a PSServer"),
        (SERVER, SERVER + named("setUpTime", time("Exponential", lambda_=1)), "'setUpTime' set"),
        (SERVER, SERVER + named("vacationStrategy", path="x.Bernoulli"), "'vacationStrategy'"),
        (SERVER, SERVER + named("novel"), "'novel' setting"),
        ('target="cpu"', 'target="cpv"', r"Did you mean 'cpu'\?$"),
        ("<refClass>A<", "<refClass>Z<", "there is no class 'Z'"),
        ("<value>0.5<", "<value>0,5<", "'0,5' is not a number"),
        ("<value>0.5<", "<value>NaN<", "'NaN' is not a number"),
        ("<value>0.5<", "<value>-1<", r"line \d+: .* needs rate > 0"),
        ("<value>0.5<", "<value>-Infinity<", "out of range"),
        ("<archive>", '<!DOCTYPE a [<!ENTITY e "x">]><archive>', "entity declarations are refused"),
    ],
    ids=lambda text: text[-25:],
)
def test_what_is_not_supported_is_refused_by_name(tmp_path, old, new, message):
    with pytest.raises(pdes.InputError, match=message):
        load(one_queue(sharing="EPS"), tmp_path, edit=(old, new))
