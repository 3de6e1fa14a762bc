"""JMT's blocking and regions, against Markov chains of its rules."""

import numpy as np
import pytest
from queueing.jmt_writer import JmtModel, birth_and_death, has_note, load, rule
from queueing.support import assert_agrees, replicated

import pdes

BAS = "BAS blocking"


def stationary(start, moves):
    """Return the probability of each state. `moves` yields the rates and the states that follow."""
    states, rates = {start: 0}, []
    for state in (frontier := [start]):
        for rate, after in moves(state):
            if after not in states:
                states[after] = len(states)
                frontier.append(after)
            rates.append((states[state], states[after], rate))
    generator = np.zeros((len(states),) * 2)
    for row, column, rate in rates:
        generator[row, column] += rate
        generator[row, row] -= rate
    generator[:, 0] = 1
    return dict(zip(states, np.linalg.solve(generator.T, np.eye(len(states))[0]), strict=True))


def mean(chain, value):
    return sum(probability * value(*state) for state, probability in chain.items())


def test_blocking_holds_a_source(tmp_path):
    held = JmtModel(A="in").source("in", 0.9, "q").queue("q", 1, "out", size=2, full=BAS).sink()
    model = load(held, tmp_path, until=10_000)
    # Two jobs are inside and one is blocked. The source keeps one more, which JMT does not count.
    states = birth_and_death([0.9] * 4, [1] * 4)
    rate, jobs = 1 - states[0], states @ [0, 1, 2, 3, 3]
    expected = {"system.throughput": rate, "q.jmt_customers": jobs, "system.in_station": jobs}
    expected |= {"system.jmt_response": jobs / rate, "system.lost": 0}
    assert_agrees(replicated(model), expected)


@pytest.mark.parametrize("sizes", [(2, 1, 1), (1, 2, 1)])
def test_a_blocked_job_gives_up_its_place_in_a_line(tmp_path, sizes):
    rates = 1.5, 1.0, 0.8
    line = JmtModel(A="in").source("in", 1, "a").queue("a", rates[0], "b", size=sizes[0])
    line.queue("b", rates[1], "c", size=sizes[1], full=BAS)
    line.queue("c", rates[2], "out", size=sizes[2], full=BAS).sink()

    def moves(state):
        if state[0][0] < sizes[0]:
            yield 1, ((state[0][0] + 1, *state[0][1:]), state[1])
        for at in (at for at in range(3) if state[0][at] and not state[1][at]):
            jobs, held, free = [*state[0], 0], list(state[1]), at
            jobs[at] -= 1
            held[at] = at < 2 and jobs[at + 1] >= sizes[at + 1]
            jobs[at + 1] += not held[at]
            while not held[free] and free > 0 and held[free - 1]:
                jobs[free], held[free - 1], free = jobs[free] + 1, False, free - 1
            yield rates[at], (tuple(jobs[:3]), tuple(held))

    chain = stationary(((0, 0, 0), (False,) * 3), moves)
    expected = {
        "a.jmt_customers": mean(chain, lambda jobs, held: jobs[0]),
        "b.jmt_customers": mean(chain, lambda jobs, held: jobs[1] + held[0]),
        "c.jmt_customers": mean(chain, lambda jobs, held: jobs[2] + held[1]),
        "system.throughput": mean(chain, lambda jobs, held: rates[2] * (jobs[2] > 0)),
    }
    assert_agrees(replicated(load(line, tmp_path, until=10_000)), expected)


def two_classes():
    return (
        JmtModel(A="in", B="in").source("in", {"A": 1, "B": 0.5}, "d").delay("d", 1, "out").sink()
    )


def measured(model):
    for kind in ("Number of Customers", "Drop Rate", "FCR Memory Occupation"):
        model.ask(kind, "R", node_type="region")
    return model.ask("System Number of Customers").ask("System Drop Rate")


def test_a_region_where_one_class_is_dropped_and_another_waits(tmp_path):
    model = load(measured(two_classes().region("R", "d", memory=7, size=3, drops="A")), tmp_path)
    states = birth_and_death([1.5] * 2 + [0.5] * 28, [1] + [2] * 29)
    jobs, dropped = states @ range(31), 1 - states[:2].sum()
    expected = {"R.in_station": jobs, "system.jmt_customers": jobs, "R.drop_rate": dropped}
    expected |= {"system.drop_rate": dropped, "R.memory": 3 * (1.5 - dropped)}
    assert_agrees(replicated(model), expected)


def test_a_region_with_a_limit_for_each_class(tmp_path):
    region = two_classes().region("R", "d", by_class={"A": 2, "B": 1}, drops="A")
    # A meets Erlang's loss system of two servers, and B an M/M/1 queue at load 1/2.
    expected = {"R.drop_rate": 0.2, "R.jmt_customers": 0.8 + 1, "d.in_station": 0.8 + 0.5}
    assert_agrees(replicated(load(measured(region), tmp_path, until=8000)), expected)


def test_a_job_that_is_dropped_by_the_total_leaves_its_class_a_place(tmp_path):
    region = two_classes().region("R", "d", 2, by_class={"A": 1}, drops="AB")
    weights = {(0, 0): 1, (1, 0): 1, (0, 1): 0.5, (1, 1): 0.5, (0, 2): 0.125}
    jobs = mean(weights, lambda a, b: a + b) / sum(weights.values())
    expected = {"R.in_station": jobs, "R.drop_rate": 1.5 - jobs}
    assert_agrees(replicated(load(measured(region), tmp_path)), expected)


def test_limits_that_are_awaited_in_turn_get_a_note(tmp_path):
    model = load(two_classes().region("R", "d", 3, by_class={"A": 2}), tmp_path)
    assert has_note(model, "limits of R one after the other")


def test_a_region_without_limits_changes_nothing(tmp_path):
    model = load(two_classes().region("R", "d", "Infinity"), tmp_path)
    assert model.exact["d.in_station"] == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('jobClass="A" weight="1"', 'jobClass="A" weight="2"', "classes that differ in weight"),
        ('maxJobs="3"', 'maxJobs="0.5"', "no job of 'A' fits"),
        ('nodeName="d"', 'nodeName="in"', "region around 'in', which is no station"),
        ("</blockingRegion>", "<novel/></blockingRegion>", "<novel> is not supported"),
    ],
)
def test_regions_that_are_refused(tmp_path, old, new, message):
    with pytest.raises(pdes.InputError, match=message):
        load(two_classes().region("R", "d", 3), tmp_path, edit=(old, new))


@pytest.mark.parametrize("inside", ["a switch", "a switch b", "b"])
def test_a_limit_on_a_class_that_changes_inside_the_region_is_refused(tmp_path, inside):
    """JMT's count of such a class drifts: it lets in any number, or in the end none."""
    model = JmtModel(A="in", B="in").source("in", {"A": 0.6}, "a").queue("a", 2, "switch")
    model.switch("switch", {"A": {"B": 1}, "B": {"B": 1}}, "b").queue("b", 1, "out").sink()
    model.region("R", inside, 3)
    assert "R" in load(model, tmp_path)._groups  # A limit on all classes needs no count by class.
    model.regions.clear()
    model.region("R", inside, by_class={"A": 1, "B": 1})
    if inside == "b":
        assert "R" in load(model, tmp_path)._groups
    else:
        with pytest.raises(pdes.InputError, match="where A becomes B inside"):
            load(model, tmp_path)


def test_the_shortest_queue_is_refused_beside_a_waiting_queue(tmp_path):
    """JMT does not count the jobs that wait for room, and keeps twice as many at a."""
    model = JmtModel(A="in").source("in", 1.5, "a b", rule("ShortestQueueLengthRoutingStrategy"))
    model.queue("a", 1, "out", size=1, full="waiting queue").queue("b", 1, "out").sink()
    with pytest.raises(pdes.InputError, match=r"in: .* beside the waiting queue a"):
        load(model, tmp_path)
    load(model, tmp_path, edit=("ShortestQueueLengthRoutingStrategy", "RoundRobinStrategy"))


@pytest.mark.parametrize(("to", "differs"), [("q d", True), ("d", False)])
def test_a_blocking_queue_that_feeds_itself_gets_a_note(tmp_path, to, differs):
    model = JmtModel(A=("d", 5)).delay("d", 0.5, "q").queue("q", 3, to, size=2, full="BAS blocking")
    assert has_note(load(model, tmp_path), "returns straight to q") == differs
