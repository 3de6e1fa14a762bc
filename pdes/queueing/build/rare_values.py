"""Rare events that lie in a network's mixtures: a phase, a listed value, a class or a route.

A long tail shows at every scale, so the output itself warns of it. A part that is far larger than
all the rest gives no sign until it happens, and only the description can tell of it.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from pdes.queueing.spec.distributions import DistributionSpec
from pdes.queueing.spec.schema import Source
from pdes.queueing.spec.validators import Floats
from pdes.queueing.theory import Theory
from pdes.queueing.theory.traffic import long_run_rate

# A part counts if it is this many times the next in size, is this rare, and weighs this much.
_MIN_STEP, _MAX_CHANCE, _MIN_SHARE = 5, 0.01, 0.02

Draws = tuple[DistributionSpec, float]  # A law, and how often it is drawn in a unit of time.


def slow_inputs(theory: Theory) -> tuple[dict[str, float], dict[str, float]]:
    """Return the mean time between two of each rare value, and that of a pass through each replay.

    Only the values that move the network's means count as rare.
    """
    services = _services(theory)
    mixtures = [(f"long service at {name}", draws) for name, draws in services.items()]
    mixtures += _other_mixtures(theory)
    # A wait follows the mean square of a time, and a whole stay its mean.
    gaps = {f"a very {name}": _gap(draws, power=2) for name, draws in mixtures}
    if len(services) > 1:
        gaps["a visit to one of the slowest stations"] = _gap(chain(*services.values()), power=1)
    replays = {
        name.partition(" ")[2]: len(law.values) / rate
        for name, draws in mixtures
        for law, rate in draws
        if law.family == "repeated" and 0 < rate < math.inf
    }
    return {name: gap for name, gap in gaps.items() if gap is not None}, replays


def _other_mixtures(theory: Theory) -> Iterator[tuple[str, list[Draws]]]:
    for name, demand in theory.demands.items():
        uptime, repair = demand.station.uptime, demand.station.repair
        if uptime is not None and repair is not None and uptime.mean + repair.mean > 0:
            rate = demand.station.members / (uptime.mean + repair.mean)
            yield f"long repair at {name}", [(repair, rate)]
    for name, source in theory.graph.description.all(Source).items():
        if (jobs := long_run_rate(source)) > 0:
            rate = jobs / (source.batch.mean if source.batch else 1.0)
            for what, law in ("long gap", source.gaps), ("large batch", source.batch):
                if law is not None:
                    yield f"{what} from {name}", [(law, rate)]


def _services(theory: Theory) -> dict[str, list[Draws]]:
    """Return each station's laws. A closed chain is taken to go round as fast as it could."""
    laws = {
        (name, job_class): law
        for name, demand in theory.demands.items()
        for job_class, law in zip(demand.classes, demand.laws, strict=True)
    }
    flows = theory.flows or {}
    rates = {s: float(flows[s].sum()) * theory.demands[s[0]].copies for s in laws if s in flows}
    for each in (theory.traffic.chains() or []) if theory.traffic.closed else []:
        work = {s: visits * laws[s].mean for s, visits in each.visits.items() if s in laws}
        rounds = [np.sum([busy.sum() for busy in work.values()]) / each.population]
        rounds += [np.max(busy / theory.demands[s[0]].servers) for s, busy in work.items()]
        for state in work:
            rates[state] = rates.get(state, 0.0) + float(each.visits[state].sum() / max(rounds))
    found: dict[str, list[Draws]] = {}
    for state, rate in rates.items():
        found.setdefault(state[0], []).append((laws[state], rate))
    return found


def _parts(law: DistributionSpec) -> tuple[Floats, Floats]:
    """Return the size and the chance of each part of a law."""
    sizes, chances = [law.mean - law.shift], [1.0]
    if law.family in ("hyperexponential", "coxian"):
        p, first, second = law.parameters
        sizes, chances = [first, second + first * (law.family == "coxian")], [p, 1 - p]
    elif law.family in ("discrete", "empirical"):
        sizes = list(law.values)
        chances = list(law.weights) or [1 / len(sizes)] * len(sizes)
    return np.array(sizes) + law.shift, np.array(chances)


def _gap(draws: Iterable[Draws], power: int) -> float | None:
    """Return the mean time between two of the rarest large parts that matter, if there are any."""
    parts = [(*_parts(law), rate) for law, rate in draws if 0 < rate < math.inf]
    if not parts:
        return None
    sizes = np.concatenate([sizes for sizes, _, _ in parts])
    rates = np.concatenate([chances * rate for _, chances, rate in parts])
    order = np.argsort(-sizes)
    order = order[rates[order] > 0]
    sizes, often = sizes[order], rates[order].cumsum()
    weights = (rates[order] * sizes**power).cumsum()
    is_rare = (
        (sizes[:-1] >= _MIN_STEP * sizes[1:])
        & (often[:-1] <= _MAX_CHANCE * often[-1])
        & (weights[:-1] / weights[-1] >= _MIN_SHARE)
    )
    # Rounded, so that the last bits of a linear solve cannot change where a study stops.
    return float(f"{1 / often[is_rare.argmax()]:.3g}") if is_rare.any() else None
