"""The options that every topology takes for its traffic, declared once."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

from pdes.checks import require_choice, require_count, require_positive
from pdes.errors import InputError, did_you_mean

F = TypeVar("F", bound=Callable[..., Any])

PatternName = Literal["uniform", "neighbour", "permutation", "hot-spot", "adversarial"]
Arrivals = Literal["poisson", "on-off"]

_MAX_WINDOW = 10**7


@dataclass(frozen=True, eq=False)
class Traffic:
    """What the endpoints send.

    Args:
        load: What each endpoint offers, as a share of a link's capacity; by default a light load.
        traffic: Where it goes: "uniform" (the default), "neighbour", "permutation", "hot-spot" or
            "adversarial".
        demands: A demand matrix, in place of `traffic`: a file, a square array, or a dict by pairs
            of endpoints. The busiest sender offers `load`, and the others in proportion.
        hot_spot: The endpoint that is the hot spot; by default the first.
        hot_share: The share of each other endpoint's traffic that is aimed at the hot spot.
        group_size: Under adversarial traffic, each group of this many endpoints sends to the next;
            by default the topology's own groups.
        pattern_seed: The seed of the permutation, and of a fat tree's hash of pairs of endpoints.
            The run's seed changes neither.
        arrivals: "poisson", or "on-off" for bursts at the link's full rate.
        burst: The mean number of packets, or of flows, in a burst.
        flow_bytes: Offer the load as flows of this size: a number, or a distribution such as
            "pareto(shape=2.5, scale=60000)".
        flows: Particular flows: a file or a list of source, destination, bytes and start time.
            Unless `load` is given they are all the traffic, and the run ends with the last.
        window: A flow's first window, in packets.
        max_window: Its largest; by default its path's bandwidth-delay product plus half a buffer.
        reordering: A packet is thought lost when one sent this many later is acknowledged.
        min_timeout: The least time before a retransmission by the timer, in seconds; by default
            a round trip with every buffer full.
        quantiles: Those to report of latency and of completion time; by default 0.5, 0.95 and 0.99
            of completion time alone.
        records: Whether to keep a record of each link and each flow. By default they are kept up to
            a million links, and always on a graph that is given no option of traffic.
    """

    load: float | None = None
    traffic: PatternName | None = None
    demands: Path | Any = None
    hot_spot: str | None = None  # A number works too, but `--set` must not make 7 of the name 007.
    hot_share: float = 0.1
    group_size: int | None = None
    pattern_seed: int = 0
    arrivals: Arrivals = "poisson"
    burst: float = 10.0
    flow_bytes: float | str | None = None
    flows: Path | Any = None
    window: int = 10
    max_window: int | None = None
    reordering: int = 3
    min_timeout: float | None = None
    quantiles: Sequence[float] | None = None
    records: bool | None = None

    def __post_init__(self) -> None:
        if self.load is not None:
            require_positive("load", self.load, or_zero=True)
        if self.traffic is not None:
            require_choice("traffic", self.traffic, *get_args(PatternName))
            if self.demands is not None:
                raise InputError("Give `traffic` or `demands`, not both.")
        require_positive("hot_share", self.hot_share, or_zero=True)
        if self.hot_share > 1:
            raise InputError(f"hot_share must be from 0 to 1, not {self.hot_share!r}.")
        require_count("pattern_seed", self.pattern_seed, 0, 2**32 - 1)
        require_choice("arrivals", self.arrivals, *get_args(Arrivals))
        require_positive("burst", self.burst)
        if self.burst < 1:
            raise InputError(f"burst must be at least 1, not {self.burst!r}.")
        require_count("window", self.window, 1, _MAX_WINDOW)
        if self.max_window is not None:
            require_count("max_window", self.max_window, 1, _MAX_WINDOW)
        require_count("reordering", self.reordering, 1, _MAX_WINDOW)
        if self.min_timeout is not None:
            require_positive("min_timeout", self.min_timeout)
        if self.records not in (None, True, False):
            raise InputError(f"records must be true or false, not {self.records!r}.")

    @property
    def pattern(self) -> str:
        return "matrix" if self.demands is not None else self.traffic or "uniform"

    @property
    def has_flows(self) -> bool:
        return self.flow_bytes is not None or self.flows is not None

    @property
    def has_background(self) -> bool:
        """Whether there is to be any traffic but that of the listed flows."""
        others = self.load, self.traffic, self.demands, self.flow_bytes
        return self.flows is None or any(each is not None for each in others)

    def given(self) -> list[str]:
        """Return the names of the options that differ from their defaults."""
        pairs = ((each, getattr(self, each.name)) for each in fields(self))
        return [
            each.name
            for each, value in pairs
            if value is not None and (each.default is None or value != each.default)
        ]

    def unused(self) -> list[str]:
        """Return a note for each option that was given, and does nothing without another."""
        flows = self.has_flows, "flow_bytes or flows"
        hot = self.traffic == "hot-spot", "traffic=hot-spot"
        needs = {
            **dict.fromkeys(("hot_spot", "hot_share"), hot),
            "group_size": (self.traffic == "adversarial", "traffic=adversarial"),
            "burst": (self.arrivals == "on-off", "arrivals=on-off"),
            "arrivals": (self.has_background, "a load"),
            **dict.fromkeys(("window", "max_window", "reordering", "min_timeout"), flows),
        }
        idle = (name for name in self.given() if name in needs and not needs[name][0])
        return [f"`{name}` has no effect without {needs[name][1]}." for name in idle]


def traffic_of(options: dict[str, Any]) -> Traffic:
    known = [each.name for each in fields(Traffic)]
    for name in options.keys() - known:
        raise TypeError(f"There is no parameter {name!r}.{did_you_mean(name, known)}")
    return Traffic(**options)


def shapes_traffic(options: dict[str, Any]) -> bool:
    """Say whether any option is about what is sent, rather than about what is kept of a run.

    One that is given its default counts, so that all points of a sweep over it are of one model.
    """
    names = options.keys() - {"quantiles", "records"}
    return any(options[name] is not None for name in names)


def takes_traffic(function: F) -> F:
    """List what a builder's `**options` takes, at the end of its docstring and as parameters."""
    listing = inspect.cleandoc(Traffic.__doc__ or "").partition("Args:\n")[2]
    own = inspect.cleandoc(function.__doc__ or "")
    function.__doc__ = f"{own}\n{listing}"
    signature = inspect.signature(function)
    kept = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    added = [
        each.replace(kind=each.KEYWORD_ONLY)
        for each in inspect.signature(Traffic).parameters.values()
    ]
    function.__signature__ = signature.replace(parameters=kept + added)  # type: ignore[attr-defined]
    return function
