"""The choice of synchroniser and partition, and the reason for it."""

from dataclasses import dataclass, replace

import numpy as np

from pdes.errors import InputError
from pdes.kernel.rank import KernelConfig, Rank
from pdes.model.lp import START
from pdes.model.topology import Topology
from pdes.runtime.options import RunOptions
from pdes.sync import is_optimistic
from pdes.sync.partition import Partition, Weights, clusters, partition_lps, zero_link

TRIAL_WINDOWS = 200
MIN_EVENTS_PER_WINDOW = 55
"""Below this many for each rank in each lookahead, Time Warp beats null messages."""

_WORST_BALANCE = 1.5
_PILOT_EVENTS_PER_LP, _PILOT_EVENTS = 100, 100_000
_USE_TIME_WARP = "Use sync='time-warp' (--sync time-warp)"


@dataclass(frozen=True)
class SyncChoice:
    sync: str
    reason: str
    partition: Partition
    on_trial: bool = False  # Whether `auto` may still change to Time Warp.


def choose_sync(
    topology: Topology, settings: KernelConfig, options: RunOptions, ranks: int
) -> SyncChoice:
    weights = None
    if isinstance(options.partition, str) and options.partition == "pilot" and ranks > 1:
        weights = _pilot(topology, settings)

    def sync_choice(sync: str, reason: str) -> SyncChoice:
        partition = partition_lps(
            topology, ranks, options.partition, not is_optimistic(sync), weights
        )
        return SyncChoice(sync, reason, partition)

    sync = options.sync
    if sync == "auto":
        if ranks == 1:
            return sync_choice("sequential", "one rank needs no synchronisation")
        if settings.stoppable:
            return sync_choice(
                "time-warp", "the model can stop itself, and other ranks must then go back"
            )
        if reason := _against_conservative(topology, options, ranks):
            return sync_choice("time-warp", reason)
        chosen = sync_choice("null-message", "")
        shortest = chosen.partition.lookaheads.min()
        reason = f"every link between ranks has a lookahead of at least {shortest:.6g}"
        reason = reason if shortest < np.inf else "no link joins two ranks"
        # Pickling after each event costs a plain-Python LP more than null messages would.
        compiled = all(cls._compiled for cls in topology.classes)
        return replace(chosen, reason=reason, on_trial=compiled and shortest < np.inf)
    if sync == "sequential" and ranks > 1:
        raise InputError(f"A sequential run has one rank, not {ranks}. Choose another sync.")
    chosen = sync_choice(sync, "it was asked for")
    if not is_optimistic(sync) and ranks > 1:
        _require_conservative(topology, settings, chosen)
    return chosen


def _against_conservative(topology: Topology, options: RunOptions, ranks: int) -> str | None:
    if not isinstance(options.partition, str):
        link = zero_link(topology, partition_lps(topology, ranks, options.partition, False).owners)
        return link and f"the partition cuts {link}, which has no lookahead"
    largest = np.bincount(clusters(topology, 0.0)).max()
    if largest > 1 and largest > _WORST_BALANCE * topology.size / ranks:
        return f"links of no lookahead, such as {zero_link(topology)}, tie {largest} LPs together"
    return None


def _require_conservative(topology: Topology, settings: KernelConfig, choice: SyncChoice) -> None:
    if settings.stoppable:
        raise InputError(
            f"Under {choice.sync}, other ranks could not go back to the moment of ctx.stop(), so a "
            f"stoppable model is refused. {_USE_TIME_WARP}, or one rank."
        )
    if choice.partition.lookaheads.min() == 0:
        raise InputError(
            f"The partition cuts {zero_link(topology, choice.partition.owners)}, whose "
            f"lookahead is 0, so {choice.sync} would deadlock. {_USE_TIME_WARP}, or keep both ends "
            "on one rank."
        )
    if topology.size > 1 and clusters(topology, 0.0).max() == 0:
        raise InputError(
            f"Links of zero lookahead, such as {zero_link(topology)}, tie all the LPs together, so "
            f"{choice.sync} has nothing to split. {_USE_TIME_WARP}, or give the links lookahead."
        )


def _pilot(topology: Topology, settings: KernelConfig) -> Weights:
    """Count events and traffic over the start of a sequential run. It needs the whole model."""
    rank = Rank(topology, replace(settings, trace=None), np.zeros(topology.size, np.int32), 0, 1)
    events, traffic, _ = rank.start_profile()
    rank.kernel.run_lifecycle(START, 0.0)
    for _ in range(0, _PILOT_EVENTS + _PILOT_EVENTS_PER_LP * topology.size, 10_000):
        rank.kernel.run(settings.until, 10_000)
    rank.close()
    return Weights(events, traffic)
