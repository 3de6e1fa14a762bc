"""JMT's routing strategies and class switches, as the keys `to` and `routing`."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable

from pdes.queueing.jmt.elements import Item, Keys
from pdes.queueing.spec.schema import EXIT

MAX_ROUND = 100_000

_RULES = {
    "RandomStrategy": "random",
    "RoundRobinStrategy": "cyclic",
    "ShortestQueueLengthRoutingStrategy": "shortest-queue",
    "ShortestResponseTimeRoutingStrategy": "least-response",
    "FastestServiceRoutingStrategy": "fastest-service",
}


class Router:
    """One node's routing. `targets` gives our name for each node that it is connected to."""

    def __init__(
        self, targets: dict[str, str], closed: set[str], note: Callable[[str], None]
    ) -> None:
        self.targets, self.closed, self.note = targets, closed, note

    def route(self, strategy: Item, job_class: str) -> Keys | None:
        """Return the keys for one class, or None if it has no way on."""
        if strategy.kind == "DisabledRoutingStrategy":
            return None
        if strategy.kind in _RULES:
            return self._by_rule(_RULES[strategy.kind], self.targets.values(), job_class)
        if strategy.kind == "WeightedRoundRobinStrategy":
            return self._by_rule("cyclic", self._weighted_round(strategy), job_class)
        if strategy.kind == "EmpiricalStrategy":
            entries = strategy.part("EmpiricalEntryArray").parts
        elif strategy.kind == "ClassSwitchRoutingStrategy":
            entries = strategy.part("ClassSwitchRoutingParameterArray").parts
        else:
            raise strategy.refuse(f"routing {strategy.get('name', strategy.kind)!r}")
        return self._by_probability(strategy, entries, job_class)

    def target(self, entry: Item) -> str:
        if (name := entry.part("stationName").text) not in self.targets:
            raise entry.error(f"jobs are routed to {name!r}, to which there is no connection")
        return self.targets[name]

    def _by_rule(self, rule: str, targets: Iterable[str], job_class: str) -> Keys | None:
        to = [name for name in targets if name != EXIT or job_class not in self.closed]
        if rule != "random" and len(to) > 1:
            return {"to": to, "routing": rule}
        return {"to": to} if to else None

    def _weighted_round(self, strategy: Item) -> list[str]:
        """Each pass takes the connections whose weight reaches a level that falls."""
        entries = [entry for array in strategy.parts for entry in array.parts]
        weights = {
            entry.part("stationName").text: entry.part("weight").count() for entry in entries
        }
        if weights.keys() != self.targets.keys():
            raise strategy.error("weighted round robin needs a weight for each connection")
        step = math.gcd(*weights.values()) or 1
        if sum(weights.values()) > MAX_ROUND * step:
            raise strategy.error(f"the weights make a round of over {MAX_ROUND:,} jobs")
        levels = range(max(weights.values(), default=0), 0, -step)
        return [to for level in levels for n, to in self.targets.items() if weights[n] >= level]

    def _by_probability(self, strategy: Item, entries: list[Item], job_class: str) -> Keys | None:
        shares: dict[str, float] = defaultdict(float)
        withheld = 0.0
        for entry in entries:
            if (probability := entry.part("probability").number()) == 0:
                continue
            target = self.target(entry)
            for new_class, share in _new_classes(entry).items():
                if target == EXIT and (new_class or job_class) in self.closed:
                    withheld += probability * share
                else:
                    shares[f"{target}:{new_class}" if new_class else target] += probability * share
        if withheld and shares and 0 < withheld < 1:
            self.note(
                f"The closed class {job_class} never takes a sink, so its other routes from "
                f"{strategy.owner} share that probability."
            )
            shares = {to: share / (1 - withheld) for to, share in shares.items()}
        return {"to": dict(shares)} if shares else None


def _new_classes(entry: Item) -> dict[str, float]:
    """Return the probability of each class that a job becomes on a route; "" keeps its own."""
    if entry.kind != "ClassSwitchRoutingParameter":
        return {"": 1.0}
    shares = {
        each.known(each.part("className").text, each.classes, "class"): share
        for each in entry.part("EmpiricalEntryArray").parts
        if (share := each.part("probability").number())
    }
    return shares or {"": 1.0}


def switch_row(row: Item) -> dict[str, float]:
    """Return the weight of each class that one class becomes at a class switch."""
    weights = {name: cell.number() for name, cell in row.by_class().items() if cell.number()}
    if not all(0 < weight < math.inf for weight in weights.values()):
        raise row.error("a class switch needs finite probabilities of 0 or more")
    return weights


def switched(weights: dict[str, float], routes: dict[str, Keys], nodes: Iterable[str]) -> Keys:
    """Fold a row of a class switch into the random routing after it, which is by the new class."""
    shares: dict[str, float] = defaultdict(float)
    for new_class, weight in weights.items():
        to = routes[new_class]["to"]
        for name, share in to.items() if isinstance(to, dict) else [(n, 1 / len(to)) for n in to]:
            key = name if ":" in name and name not in nodes else f"{name}:{new_class}"
            shares[key] += share * weight / sum(weights.values())
    return {"to": dict(shares)}
