"""The sections of a JMT node, each as the keys that it gives a station."""

import math
from collections.abc import Callable, Collection
from typing import Any

from pdes.queueing.jmt.elements import Item, read_distribution

Keys = dict[str, Any]

_DISCIPLINES: dict[str, Keys] = {
    "TailStrategy": {},
    "HeadStrategy": {"discipline": "lcfs"},
    "RandStrategy": {"discipline": "random"},
    "SJFStrategy": {"discipline": "sjf"},
    "SRPTStrategy": {"discipline": "srpt"},
    "TailStrategyPriority": {"discipline": "priority"},
    "LCFSPRStrategy": {"discipline": "lcfs", "preemption": "resume"},
    "FCFSPRStrategyPriority": {"discipline": "priority", "preemption": "resume"},
}
_WHEN_FULL = {"drop": "drop", "BAS blocking": "block"}
_ROUTINGS = {
    "RandomStrategy": "random",
    "RoundRobinStrategy": "cyclic",
    "ShortestQueueLengthRoutingStrategy": "shortest-queue",
}


def _only(*allowed: str) -> Callable[[Item], bool]:
    return lambda parameter: all(value in allowed for value in parameter.leaves())


# Parameters that JMT always writes, and the test that each is at the value that changes nothing.
_INERT: dict[str, Callable[[Item], bool]] = {
    "numberOfVisits": _only("1"),
    "classParallelism": _only("1"),
    "serverCompatibilities": _only("true"),
    "serverNames": lambda parameter: len(parameter.parts) <= 1,
    "serversPerServerType": lambda parameter: len(parameter.parts) <= 1,
    "schedulingPolicy": lambda parameter: True,  # among types of server, of which there is one
    "serviceWeights": lambda parameter: True,  # for DPS and GPS, which are refused
    "retrialDistributions": lambda parameter: True,  # for the retrial rule, which is refused
    "Impatience": _only("null"),
    "block": _only("-1"),
    "isSimplifiedFork": _only("true"),
    "ForkStrategy": lambda parameter: True,  # unused by a simplified fork
}


def check_rest(section: Item, translated: Collection[str] = ()) -> None:
    """Refuse each parameter that is neither translated nor without effect."""
    for parameter in section.parts:
        name = parameter.get("name", parameter.kind)
        if name not in translated and not (name in _INERT and _INERT[name](parameter)):
            raise parameter.refuse(f"{name!r} setting of a {section.kind}")


def _same_for_all(parameter: Item, read: Callable[[Item], str], what: str) -> str:
    found = {read(part) for part in parameter.parts}
    if len(found) != 1:
        raise parameter.refuse(f"{what} that differs by class")
    return found.pop()


def queue(section: Item) -> Keys:
    check_rest(section, ("size", "dropStrategies", "FCFSstrategy", "QueuePutStrategy"))
    if (taking := section.part("FCFSstrategy")).kind != "FCFSstrategy":
        raise taking.refuse(taking.kind)
    putting = section.part("QueuePutStrategy")
    discipline = _same_for_all(putting, lambda part: part.kind, "queue policy")
    if discipline not in _DISCIPLINES:
        raise putting.refuse(f"queue policy {discipline}")
    keys = dict(_DISCIPLINES[discipline])
    if (size := section.part("size").number()) != -1:
        dropping = section.part("dropStrategies")
        rule = _same_for_all(dropping, lambda part: part.text, "drop rule")
        if rule not in _WHEN_FULL:
            raise dropping.refuse(f"drop rule {rule!r}")
        keys |= {"capacity": size, "when_full": _WHEN_FULL[rule]}
    return keys


def server(section: Item) -> tuple[Keys, dict[str, str | None]]:
    """Return a service section's keys, and each class's law."""
    check_rest(section, ("maxJobs", "ServiceStrategy", "ServerStrategy", "PSStrategy"))
    keys: Keys = {"servers": math.inf}
    if section.kind != "Delay":
        keys["servers"] = section.part("maxJobs").number()
    if section.kind == "PSServer":
        keys["discipline"] = "ps"
    laws = {}
    for parameter in section.parts:
        if parameter.kind == "ServiceStrategy":
            laws = {
                name: read_distribution(strategy) for name, strategy in parameter.by_class().items()
            }
        for sharing in parameter.parts if parameter.kind == "PSStrategy" else ():
            if sharing.kind != "EPSStrategy":
                raise sharing.refuse(f"sharing policy {sharing.kind}")
    return keys, laws


def router(section: Item, targets: dict[str, str]) -> dict[str, Keys]:
    """Return each class's routing. `targets` gives our name for each node that is linked to."""
    check_rest(section, ("RoutingStrategy",))
    routes: dict[str, Keys] = {}
    for job_class, strategy in section.part("RoutingStrategy").by_class().items():
        if strategy.kind in _ROUTINGS:
            routes[job_class] = {"to": list(targets.values())}
            if _ROUTINGS[strategy.kind] != "random" and len(targets) > 1:
                routes[job_class]["routing"] = _ROUTINGS[strategy.kind]
        elif strategy.kind == "EmpiricalStrategy":
            if chances := _chances(strategy, targets):
                routes[job_class] = {"to": chances}
        elif strategy.kind != "DisabledRoutingStrategy":
            raise strategy.refuse(f"routing {strategy.get('name', strategy.kind)!r}")
    return routes


def _chances(strategy: Item, targets: dict[str, str]) -> dict[str, float]:
    chances: dict[str, float] = {}
    for entry in strategy.part("EmpiricalEntryArray").parts:
        name, chance = entry.part("stationName").text, entry.part("probability").number()
        if chance != 0:
            if name not in targets:
                raise entry.error(f"jobs are routed to {name!r}, to which there is no connection")
            chances[targets[name]] = chances.get(targets[name], 0.0) + chance
    return chances


def switched(section: Item, routes: dict[str, Keys]) -> dict[str, Keys]:
    """Fold a class switch into the routing that follows it, which goes by the new class."""
    check_rest(section, ("matrix",))
    folded: dict[str, Keys] = {}
    for job_class, row in section.part("matrix").by_class().items():
        weights = {name: cell.number() for name, cell in row.by_class().items() if cell.number()}
        if not weights or not weights.keys() <= routes.keys():
            continue
        chances: dict[str, float] = {}
        for new_class, weight in weights.items():
            if "routing" in routes[new_class]:
                raise section.refuse(f"class switch with {routes[new_class]['routing']} routing")
            to = routes[new_class]["to"]
            for name, chance in (
                to.items() if isinstance(to, dict) else [(n, 1 / len(to)) for n in to]
            ):
                key = f"{name}:{new_class}"
                chances[key] = chances.get(key, 0.0) + chance * weight / sum(weights.values())
        folded[job_class] = {"to": chances}
    return folded
