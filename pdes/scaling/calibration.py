"""The costs that a prediction charges, for one model and one synchroniser.

No timed parallel run of the model takes part, so those can be used to check the result.

- An event costs what it did in the sequential runs, and more by as much as two ranks slow each
  other. Saving its state is timed on one rank, and undoing or receiving it by the stopwatch.
- The links come from a ping-pong.
- The synchroniser's own loop is timed on the reference model.

A machine's speed drifts, and so does the distance between a virtual machine's cores. So a sample of
all this is taken in each round of a study.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from statistics import fmean
from typing import TYPE_CHECKING, Any, NamedTuple

from pdes.compiler.loader import library_of
from pdes.model.model import Model
from pdes.runtime.precompile import prepare
from pdes.runtime.run import drive
from pdes.scaling import reference
from pdes.scaling.ping_pong import Measured, measure_messages, measure_rings
from pdes.scaling.rank_pool import RankPool
from pdes.scaling.reference import Pace, reference_keywords, reference_model
from pdes.scaling.ring_rally import Rally
from pdes.scaling.stopwatch import Operations, cost_of_operations, timed_steps
from pdes.sync import is_optimistic
from pdes.sync.transports.in_process import Costs, Link

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_SECONDS_OF_MODEL, _SECONDS_OF_REFERENCE, _SECONDS_OF_SAVING = 0.06, 0.02, 0.12
_SHORTEST_TURN = 10e-9
_DISTURBED = 2.5  # A virtual machine's moving cores alone give up to about 2.
_MOST_SLOWDOWN = 2.0  # As when two ranks share a core.


class Cluster(NamedTuple):
    """What a prediction is for."""

    ranks_per_machine: int
    has_rings: bool
    wire: dict[str, float]  # The latency and bandwidth between machines, where they were given.


class Baseline(NamedTuple):
    """A sequential run of the model."""

    events: int
    end: float
    seconds: float


class MachineSample(NamedTuple):
    far: Measured
    near: Link | None
    paces: dict[str, Pace]  # Of each synchroniser, if `near` is a ring.
    alone: float  # The sequential pace of the reference.
    side_by_side: float  # The same, with two runs at once.


class ModelSample(NamedTuple):
    own: Operations
    reference: Operations
    saving: float  # The time to save an event's state, as a share of that to run it.


def prepare_calibration() -> None:
    """Compile what a calibration needs besides the model."""
    prepare(reference_model())
    library_of(Rally)


def _through_rings(syncs: Sequence[str], pair: "Intracomm") -> tuple[Link, dict[str, Pace]]:
    return measure_rings(pair), {sync: reference.measure_pace(sync, pair) for sync in syncs}


def sample_machine(pool: RankPool, syncs: Sequence[str], cluster: Cluster) -> MachineSample:
    """Measure the costs that no model changes. Every rank calls this."""
    near, paces = None, dict[str, Pace]()
    if cluster.has_rings:
        near, paces = pool.on((0, pool.near), partial(_through_rings, syncs))
    elif cluster.ranks_per_machine > 1:
        near = pool.on((0, pool.near), measure_messages).link
    far = pool.on((0, pool.far or pool.near), measure_messages)
    alone, side_by_side = (pool.on_first(ranks, reference.pace_apart) for ranks in (1, 2))
    return MachineSample(far, near, paces, alone, side_by_side)


def sample_model(model: Model, keywords: Mapping[str, Any], baseline: Baseline) -> ModelSample:
    """Measure the costs of running a model with these keywords of `pdes.run`."""
    sync = keywords["sync"]
    steps = timed_steps(reference_model(), reference_keywords(sync), _SECONDS_OF_REFERENCE)
    fixed = cost_of_operations(steps)
    own = cost_of_operations(timed_steps(model, keywords, _SECONDS_OF_MODEL), fixed)
    return ModelSample(own, fixed, _saving(model, keywords, baseline) if is_optimistic(sync) else 0)


def _saving(model: Model, keywords: Mapping[str, Any], baseline: Baseline) -> float:
    last = baseline.end * _SECONDS_OF_SAVING / baseline.seconds
    stretch = (last / 3, last) if 0 < last < baseline.end else (0.0, math.inf)
    plain, saving = (
        drive(model, partial(reference.seconds_between, *stretch), **{**keywords, **changes})
        for changes in ({"sync": "sequential"}, reference.ALWAYS_SAVING)
    )
    return max(0.0, saving / plain - 1) if plain else 0.0


def typical(values: Sequence[Any]) -> Any:
    """Return the mean of the middle half of some samples, field by field."""
    first = values[0]
    if isinstance(first, tuple):
        return type(first)(*map(typical, zip(*values, strict=True)))
    if isinstance(first, dict):
        return {key: typical([each[key] for each in values]) for key in first}
    cut = (len(values) + 1) // 4
    return None if first is None else fmean(sorted(values)[cut : len(values) - cut])


def was_disturbed(samples: Sequence[MachineSample]) -> bool:
    """Say whether the typical exchange between two ranks was far slower than the best one."""
    times = [
        [each.far.link.send + each.far.link.latency, *(p.together for p in each.paces.values())]
        for each in samples
    ]
    return any(typical(own) > _DISTURBED * min(own) for own in zip(*times, strict=True))


def _by_messages(machine: MachineSample, own: Operations, event: float, cluster: Cluster) -> Costs:
    def through_python(link: Link) -> Link:
        return link._replace(send=link.send + own.sends, receive=link.receive + own.receives)

    far = through_python(machine.far.link)._replace(**cluster.wire)
    return Costs(
        event=event,
        undo=max(0.0, own.undone - own.fossils),  # A saved state is undone or dropped, never both.
        remote_event=own.remote_events,
        step=own.steps + machine.far.poll,
        send=far.send,
        receive=far.receive,
        byte=far.byte,
        latency=far.latency,
        bandwidth=far.bandwidth,
        ranks_per_machine=cluster.ranks_per_machine,
        near=machine.near and through_python(machine.near),
        erratic=False,
    )


def _with_rings(costs: Costs, ring: Link, turn: float) -> Costs:
    """Charge the compiled loop for each turn, and as much for each batch that it writes."""
    return replace(costs, turn=turn, near=ring._replace(send=turn))


def fit_turn(sync: str, costs: Costs, ring: Link, pace: float) -> float:
    """Find the cost of a turn at which the reference is predicted to go at its measured pace."""
    from scipy.optimize import brentq

    @cache
    def excess(turn: float) -> float:
        return reference.predicted_pace(sync, _with_rings(costs, ring, turn)) - pace

    shortest, longest = _SHORTEST_TURN, costs.step  # No compiled turn is slower than Python's.
    if longest <= shortest or excess(shortest) >= 0:
        return shortest
    if excess(longest) <= 0:
        return longest
    return float(brentq(excess, shortest, longest, xtol=_SHORTEST_TURN / 2))


def costs_from(
    sync: str, machine: MachineSample, model: ModelSample, baseline: Baseline, cluster: Cluster
) -> Costs:
    slowdown = min(max(1.0, machine.side_by_side / machine.alone), _MOST_SLOWDOWN)
    event = baseline.seconds / baseline.events * slowdown
    costs = replace(_by_messages(machine, model.own, event, cluster), saved=event * model.saving)
    if machine.near is None or not cluster.has_rings:
        return costs
    pace = machine.paces[sync]
    trial = _by_messages(machine, model.reference, pace.apart, cluster)
    return _with_rings(costs, machine.near, fit_turn(sync, trial, machine.near, pace.together))


def described(costs: Mapping[str, Costs]) -> dict[str, float]:
    """Return the `costs` of a study's case."""
    named: dict[str, float] = {}
    for sync, own in costs.items():
        named |= {"latency": own.latency, "bandwidth": own.bandwidth}
        named["ranks_per_machine"] = float(own.ranks_per_machine)
        if own.near is not None:
            named["near.latency"] = own.near.latency
            named |= {f"{sync}.near.{n}": getattr(own.near, n) for n in ("send", "receive", "byte")}
        names = "event", "saved", "undo", "remote_event", "step", "turn", "send", "receive", "byte"
        named |= {f"{sync}.{n}": getattr(own, n) for n in names if getattr(own, n) is not None}
    return named
