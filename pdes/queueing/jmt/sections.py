"""The queue and the server of a JMT node, each as the keys that it gives a station."""

import math
from collections.abc import Callable, Collection, Mapping

from pdes.queueing.jmt.elements import Item, Keys
from pdes.queueing.jmt.jmt_distributions import read_time

MAX_BAULKING_RANGE = 100_000

_DISCIPLINES: dict[str, Keys] = {
    "TailStrategy": {},
    "FCFSPRStrategy": {},  # no later job ranks before the one in service
    "HeadStrategy": {"discipline": "lcfs"},
    "RandStrategy": {"discipline": "random"},
    "SJFStrategy": {"discipline": "sjf"},
    "SRPTStrategy": {"discipline": "srpt"},
    "TailStrategyPriority": {"discipline": "priority"},
    "LCFSPRStrategy": {"discipline": "lcfs", "preemption": "resume"},
    "FCFSPRStrategyPriority": {"discipline": "priority", "preemption": "resume"},
}
_WHEN_FULL = {"drop": "drop", "BAS blocking": "block"}
# Names that older or newer releases give to the same parameter.
_SYNONYMS = {
    "NetStrategy": "QueuePutStrategy",
    "ServerStrategy": "ServiceStrategy",
    "PreemptiveStrategy": "preemptiveStrategies",
    "serversNumRequired": "classParallelism",
    "numRequired": "classParallelism",
    "SwitchoverStrategy": "switchoverStrategy",
}


def _only(*allowed: str) -> Callable[[Item], bool]:
    return lambda parameter: all(value in allowed for value in parameter.leaves())


def _takes_no_time(parameter: Item) -> bool:
    kinds = {each.kind for each in parameter.descendants("subParameter")}
    return kinds <= {"ServiceStrategy", "ZeroServiceTimeStrategy"}


# Parameters that JMT writes at a default, and the test that each is at one that changes nothing.
_INERT: dict[str, Callable[[Item], bool]] = {
    "numberOfVisits": _only("1"),
    "maxRunning": lambda parameter: parameter.limit() == math.inf,
    "serverPreemptive": _only("false"),
    "classParallelism": _only("1"),
    "serverCompatibilities": _only("true"),
    "serverNames": lambda parameter: len(parameter.parts) <= 1,
    "serversPerServerType": lambda parameter: len(parameter.parts) <= 1,
    "schedulingPolicy": lambda parameter: True,  # among types of server, of which there is one
    "preemptiveStrategies": lambda parameter: True,  # a copy of the queue's policy
    "vacationStrategy": lambda parameter: parameter.kind == "NoVacationStrategy",
    "switchoverStrategy": _takes_no_time,
    "setUpTime": _takes_no_time,
    "delayOffTime": lambda parameter: True,  # of no effect where a set-up takes no time
    "retrialDistributions": lambda parameter: True,  # for the retrial rule, which is refused
}


class Parameters(dict[str, Item]):
    """A section's parameters. Any that is neither `translated` nor without effect is refused."""

    def __init__(self, section: Item, *translated: str) -> None:
        self.section = section
        for outer in section.parts:
            for parameter in outer.parts if outer.kind == "HashMap" else [outer]:
                written = parameter.get("name", parameter.kind)
                name = _SYNONYMS.get(written, written)
                if name not in translated and not (name in _INERT and _INERT[name](parameter)):
                    raise parameter.refuse(f"{written!r} setting of a {section.kind}")
                self[name] = parameter

    def __missing__(self, name: str) -> Item:
        raise self.section.error(f"{self.section.kind} lacks its {name!r}")


def _same_for_all(
    parameter: Item, visitors: Collection[str], read: Callable[[Item], str], what: str
) -> str:
    parts = parameter.by_class()
    found = {read(part) for name, part in parts.items() if name in visitors or not visitors}
    if len(found) != 1:
        raise parameter.refuse(f"{what} that differs by class")
    return found.pop()


class Queue:
    """A queue section. `visitors` gives the priority of each class that can come to it."""

    def __init__(self, section: Item, visitors: Mapping[str, float]) -> None:
        names = ("size", "dropStrategies", "FCFSstrategy", "QueuePutStrategy", "Impatience")
        self.parameters, self.visitors = Parameters(section, *names), visitors
        self.waits_outside = False  # whether a full queue keeps arrivals in a line before it
        self.keys = self._discipline()
        self.size = self.parameters["size"].limit()
        if self.size < math.inf:
            self.bound(self.size)

    def _discipline(self) -> Keys:
        if (taking := self.parameters["FCFSstrategy"]).kind not in ("FCFSstrategy", "PSStrategy"):
            raise taking.refuse(taking.kind)
        putting = self.parameters["QueuePutStrategy"]
        written = policy = _same_for_all(putting, self.visitors, lambda p: p.kind, "queue policy")
        if policy not in _DISCIPLINES and len(set(self.visitors.values())) <= 1:
            policy = policy.removesuffix("Priority")
        if policy not in _DISCIPLINES:
            raise putting.refuse(f"queue policy {written}")
        return dict(_DISCIPLINES[policy])

    def bound(self, size: float) -> None:
        dropping = self.parameters["dropStrategies"]
        rule = _same_for_all(dropping, self.visitors, lambda part: part.text, "drop rule")
        if rule in _WHEN_FULL:
            self.keys |= {"capacity": size, "when_full": _WHEN_FULL[rule]}
        elif rule == "waiting queue" and not self.keys:
            self.waits_outside = True
        else:
            raise dropping.refuse(f"drop rule {rule!r}")

    def impatience(self, job_class: str, station: Keys) -> Keys:
        """Return a class's `patience` or `baulk` at a station that has these keys."""
        if "Impatience" not in self.parameters:
            return {}
        strategy = self.parameters["Impatience"].by_class().get(job_class)
        if strategy is None or strategy.text == "null" or not strategy.parts:
            return {}
        if station.get("discipline") in ("ps", "srpt") or "preemption" in station:
            raise strategy.refuse("impatience under sharing or preemption")
        if station.get("when_full") == "block":
            raise strategy.refuse("impatience at a queue that blocks")
        if strategy.kind != "Balking":
            return {"patience": read_time(strategy)}
        by_priority = any(part.text == "true" for part in strategy.parts)
        if by_priority and len(set(self.visitors.values())) > 1:
            raise strategy.refuse("balking by priority")
        return {} if station["servers"] == math.inf else _baulking(strategy, station["servers"])


def _baulking(strategy: Item, servers: float) -> Keys:
    """JMT's ranges are of the jobs in line, and none baulks at an empty line."""
    ranges = {
        each.part("from").count(most=MAX_BAULKING_RANGE): each.part("function").number()
        for each in strategy.descendants("subParameter")
        if each.kind == "LDParameter" and each.get("array", "false") != "true"
    }
    if not 0 < servers <= MAX_BAULKING_RANGE:
        raise strategy.error(f"balking needs from 1 to {MAX_BAULKING_RANGE:,} servers")
    probabilities, probability = [0.0] * (int(servers) + 1), ranges.get(0, 0.0)
    for waiting in range(1, max([1, *ranges]) + 1):
        probabilities.append(probability := ranges.get(waiting, probability))
    return {"baulk": probabilities}


def server(
    section: Item, visitors: Mapping[str, float]
) -> tuple[Keys, dict[str, Item], dict[str, Keys]]:
    """Return a service section's keys, and for each class its strategy of time and its weight."""
    sharing = ("PSStrategy", "serviceWeights", "PSPriorityUsed")
    parameters = Parameters(section, "maxJobs", "ServiceStrategy", *sharing)
    keys: Keys = {"servers": math.inf if section.kind == "Delay" else parameters["maxJobs"].limit()}
    times = parameters["ServiceStrategy"].by_class()
    if section.kind != "PSServer":
        return keys, times, {}
    return keys | {"discipline": "ps"}, times, _weights(parameters, visitors)


def _weights(parameters: Parameters, visitors: Mapping[str, float]) -> dict[str, Keys]:
    ranked = len(set(visitors.values())) > 1
    if ranked and "PSPriorityUsed" in parameters and parameters["PSPriorityUsed"].text == "true":
        raise parameters["PSPriorityUsed"].refuse("processor sharing with priorities")
    if "PSStrategy" not in parameters or len(visitors) <= 1:
        return {}
    policies = parameters["PSStrategy"]
    written = _same_for_all(policies, visitors, lambda part: part.kind, "sharing policy")
    policy = written if ranked else written.removesuffix("Priority")
    if policy == "EPSStrategy":
        return {}
    if policy != "DPSStrategy":
        raise policies.refuse(f"sharing policy {written}")
    weights = parameters["serviceWeights"].by_class()
    return {c: {"weight": weight.number()} for c, weight in weights.items() if c in visitors}
