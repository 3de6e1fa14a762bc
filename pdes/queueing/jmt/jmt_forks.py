"""JMT's strategies of forks and joins, each for one class."""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

from pdes.queueing.jmt.elements import Item, Keys
from pdes.queueing.jmt.jmt_routing import Router
from pdes.queueing.jmt.sections import Parameters

MAX_TASKS = 10_000

_SUM_TOLERANCE = 2e-6


class Split(NamedTuple):
    """A fork's keys, and the fewest and the most tasks that it makes of a job that it keeps."""

    keys: Keys
    fewest: int
    most: int
    # JMT drops a job that gets no task. So where that can be, the job goes to one of several forks,
    # by the first branch that gets some, or to none: each fork's probability, and its keys.
    cases: tuple[tuple[float, Keys], ...] = ()


def fork_parameters(section: Item) -> Parameters:
    return Parameters(section, "jobsPerLink", "block", "isSimplifiedFork", "ForkStrategy")


def read_split(section: Item, job_class: str, router: Router) -> Split:
    parameters, targets = fork_parameters(section), list(router.targets.values())
    if "isSimplifiedFork" not in parameters or parameters["isSimplifiedFork"].text == "true":
        return _fixed(section, targets * parameters["jobsPerLink"].count(most=MAX_TASKS))
    strategy = parameters["ForkStrategy"].by_class().get(job_class)
    if strategy is None or not strategy.parts:
        raise section.error(f"the class {job_class!r} has no fork strategy")
    entries = strategy.parts[0].parts
    if strategy.kind == "ProbabilitiesFork":
        return _by_branch(strategy, entries, router)
    if strategy.kind == "CombFork":
        counts = _counts(strategy, entries)
        if not 1 <= min(counts) <= max(counts) <= len(targets):
            raise strategy.error(f"a random subset needs from 1 to {len(targets)} branches")
        return Split({"to": targets, "branches": _written(counts)}, min(counts), max(counts))
    if strategy.kind in ("ClassSwitchFork", "MultiBranchClassSwitchFork"):
        tasks = [(router.target(entry), _numbers_by_class(entry)) for entry in entries]
        to = Counter({f"{name}:{c}": n for name, numbers in tasks for c, n in numbers.items()})
        return _fixed(strategy, list(to.elements()))
    raise strategy.refuse(f"fork strategy {strategy.get('name', strategy.kind)!r}")


def _fixed(item: Item, to: list[str]) -> Split:
    if not to:
        raise item.error("this fork makes no tasks")
    return Split({"to": to}, len(to), len(to))


def _by_branch(strategy: Item, entries: list[Item], router: Router) -> Split:
    """Each branch is taken with its own probability, and then draws its number of tasks."""
    branches: dict[str, dict[int, float]] = {}
    for entry in entries:
        choice = entry.part("outUnitProbability")
        if not 0 <= (probability := choice.part("probability").number()) <= 1:
            raise choice.error(f"{probability:g} is no probability")
        if probability:
            counts = _counts(entry, entry.part("JobsPerLinkDis").parts)
            counts = {count: share * probability for count, share in counts.items()}
            if probability < 1:
                counts[0] = counts.get(0, 0.0) + 1 - probability
            branches[router.target(choice)] = counts
    if all(len(counts) == 1 for counts in branches.values()):
        return _fixed(strategy, [to for to, counts in branches.items() for _ in range(min(counts))])
    most = sum(map(max, branches.values()))
    if fewest := sum(map(min, branches.values())):
        return Split(_uneven(branches), fewest, most)
    cases, none_so_far, later = [], 1.0, dict(branches)
    for to, counts in branches.items():
        if some := {count: share for count, share in counts.items() if count}:
            cases.append((none_so_far * sum(some.values()), _uneven(later | {to: some})))
        none_so_far *= later.pop(to)[0]
    fewest = min(count for counts in branches.values() for count in counts if count)
    return Split(_uneven(branches), fewest, most, tuple(cases))


def _uneven(branches: dict[str, dict[int, float]]) -> Keys:
    return {"to": list(branches), "tasks_to": {to: _written(n) for to, n in branches.items()}}


def _counts(item: Item, entries: list[Item]) -> dict[int, float]:
    """Return the probability of each number that has one above 0."""
    counts: dict[int, float] = defaultdict(float)
    for entry in entries:
        if probability := entry.part("probability").number():
            counts[entry.parts[0].count(most=MAX_TASKS)] += probability
    if not abs(sum(counts.values()) - 1) <= _SUM_TOLERANCE or min(counts.values()) < 0:
        raise item.error(
            "the probabilities of the numbers of tasks must be 0 or more, and sum to 1"
        )
    return dict(counts)


def _written(counts: dict[int, float]) -> int | str:
    if len(counts) == 1:
        return min(counts)
    return f"discrete(values={list(counts)}, weights={list(counts.values())})"


def _numbers_by_class(item: Item) -> dict[str, int]:
    names, numbers = item.part("Classes").parts, item.part("Numbers").parts
    if len(names) != len(numbers):
        raise item.error("it needs one number for each class")
    return {
        name.known(name.text, item.classes, "class"): count
        for name, number in zip(names, numbers, strict=True)
        if (count := number.count(most=MAX_TASKS))
    }


def tasks_awaited(section: Item, job_class: str, split: Split, arriving: set[str]) -> int | None:
    """Return how many tasks a join waits for, or None for all. `arriving` are their classes."""
    parameters = Parameters(section, "JoinStrategy")
    strategy = parameters["JoinStrategy"].by_class().get(job_class) if parameters else None
    if strategy is None or strategy.kind == "NormalJoin":
        # JMT's engine heeds this number too, though its editor always writes -1.
        needed = strategy.parts[0].limit() if strategy and strategy.parts else math.inf
        return int(needed) if 1 <= needed < split.most else None
    if strategy.kind == "PartialJoin":
        needed = strategy.part("numRequired").count()
    elif strategy.kind == "GuardJoin":
        needed = _guarded(strategy, job_class, split, arriving)
    else:
        raise strategy.refuse(f"join strategy {strategy.get('name', strategy.kind)!r}")
    if not 1 <= needed <= split.fewest:
        problem = f"a job of {job_class!r} may have only {split.fewest} tasks, and awaits {needed}"
        raise strategy.error(problem)
    return None if needed == split.most else int(needed)


def _guarded(strategy: Item, job_class: str, split: Split, arriving: set[str]) -> int:
    """A guard counts by class, which is a plain count if it wants all tasks, or there is one."""
    required = _numbers_by_class(strategy)
    total = sum(required.values())
    if required.keys() == arriving and (len(arriving) == 1 or total == split.most):
        return total
    raise strategy.refuse(f"guard on some tasks of several classes, as for {job_class!r},")
