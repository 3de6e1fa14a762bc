"""Routing rules. One that looks at the stations gives each a cost, and the lowest gets the job.

To add a rule, write a subclass of `CostRule` here with a code that no other has had. Nothing else
lists them.
"""

import math
from typing import ClassVar, NamedTuple

ROUTING_RULES: dict[str, type["RoutingRule"]] = {}


class Load(NamedTuple):
    """What a rule may know of a station. The times are for the class of the job to be sent."""

    jobs: int  # present, or on their way by such a rule
    servers: float  # on duty and not broken
    mean_service: float  # of its distribution, at the station's speed
    seen_response: float  # of the last job to leave, or 0 until one has
    seen_service: float
    seen_utilization: float


class RoutingRule:
    name: ClassVar[str]
    code: ClassVar[int]  # in stored data, so it never changes

    def __init_subclass__(cls) -> None:
        if "code" not in vars(cls):
            return  # a base of rules
        if any(other.code == cls.code for other in ROUTING_RULES.values()):
            raise TypeError(f"{cls.__name__} needs a code of its own, and {cls.code} is taken.")
        ROUTING_RULES[cls.name] = cls


class AtRandom(RoutingRule):
    name, code = "random", 0


class Cyclic(RoutingRule):
    name, code = "cyclic", 1


class CostRule(RoutingRule):
    """`cost` is compiled."""

    skips_unavailable: ClassVar[bool] = False  # closed and full stations, unless all are
    needs_history: ClassVar[bool] = False  # the `seen_` figures, which stations then keep

    @staticmethod
    def cost(load: Load) -> float:
        raise NotImplementedError


class ShortestQueue(CostRule):
    name, code = "shortest-queue", 2

    @staticmethod
    def cost(load: Load) -> float:
        return float(load.jobs)


class FreeServer(CostRule):
    name, code, skips_unavailable = "free-server", 3, True

    @staticmethod
    def cost(load: Load) -> float:
        return load.jobs - load.servers


class LeastWait(CostRule):
    name, code, skips_unavailable = "least-wait", 4, True

    @staticmethod
    def cost(load: Load) -> float:
        return max(load.jobs - load.servers + 1.0, 0.0) * load.mean_service / max(load.servers, 1.0)


def _empty_first(load: Load, time: float) -> float:
    """As in JMT. By history alone, a station that once did badly would never be tried again."""
    if load.jobs > 0:
        return time
    return -1.0 / time if time > 0.0 else -math.inf


class LeastResponse(CostRule):
    name, code, needs_history = "least-response", 5, True

    @staticmethod
    def cost(load: Load) -> float:
        return _empty_first(load, load.seen_response)


class FastestService(CostRule):
    name, code, needs_history = "fastest-service", 6, True

    @staticmethod
    def cost(load: Load) -> float:
        return _empty_first(load, load.seen_service)


class LeastUtilized(CostRule):
    name, code, needs_history = "least-utilized", 7, True

    @staticmethod
    def cost(load: Load) -> float:
        return load.seen_utilization


def cost_rule(name: str) -> type[CostRule] | None:
    """Return the rule of this name, if it is one that looks at the stations."""
    rule = ROUTING_RULES[name]
    return rule if issubclass(rule, CostRule) else None
