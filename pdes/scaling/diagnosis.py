"""What limits a run and what to try, read from the time that each phase took."""

from collections.abc import Mapping, Sequence
from typing import Any

from pdes.scaling.findings import Row
from pdes.sync import is_optimistic

_GOOD_SHARE_OF_IDEAL = 0.8
_FEW_EVENTS_PER_LOOKAHEAD = 55
_MORE_WORK = "give each rank more work, with a larger model or fewer ranks"


def diagnose(
    speedup: float, time: Mapping[str, float], engine: Mapping[str, Any], bound: float
) -> tuple[str, str]:
    """Name the largest loss from the ideal speed-up, and a remedy. `time` holds shares."""
    ranks, optimistic = engine["ranks"], is_optimistic(engine["sync"])
    if speedup >= _GOOD_SHARE_OF_IDEAL * ranks:
        return f"Little: it reaches {speedup / ranks:.0%} of the ideal.", "Try more ranks."
    if bound < ranks:
        return (
            f"The model: its critical path allows a speed-up of {bound:.3g} at most.",
            "Split the busiest LP, or run replications side by side with `pdes replicate`.",
        )
    idle = time["waiting"] + time["gvt"]
    uneven = min(idle + time["undone"], time["work"] * (engine["imbalance"] - 1))
    losses = {
        "imbalance": uneven,
        "slower events": time["work"] - speedup / ranks,
        "rollback": time["undone"] + time["rollback"] - max(0.0, uneven - idle),
        "communication": time["communication"],
        "waiting": idle - uneven,
    }
    worst, density = max(losses, key=losses.__getitem__), engine["events_per_lookahead"]
    share = f"{losses[worst]:.0%} of the time"
    if worst == "imbalance":
        return (
            f"Imbalance: the busiest rank has {engine['imbalance']:.2f} times the mean of events.",
            "Try --partition pilot, which weighs each LP by its events.",
        )
    if worst == "rollback":
        return (
            f"Rollback: {1 - engine['efficiency']:.0%} of the events that ran were undone.",
            "Try a conservative synchroniser, --cancellation lazy or a small --optimism.",
        )
    if not optimistic and density is not None and density < _FEW_EVENTS_PER_LOOKAHEAD:
        return (
            f"Lookahead: a rank has only {density:.3g} events in each {engine['lookahead']:.3g}.",
            "Try --sync time-warp, or declare longer lookaheads.",
        )
    if worst == "slower events":
        return (
            f"Slower events: each takes {time['work'] * ranks / speedup:.2g} times as long as on "
            f"one rank, from {'saving state' if optimistic else 'short slices'} and remote sends.",
            "Try a conservative synchroniser, or smaller LP state."
            if optimistic
            else f"Try to {_MORE_WORK}.",
        )
    if worst == "waiting":
        cause = "GVT and fossil collection" if optimistic else "reductions"
        remedy = "a larger --optimism" if optimistic else "--sync time-warp"
        return f"Waiting, with {cause}, takes {share}.", f"Try {remedy}, or {_MORE_WORK}."
    if engine["null_messages"] > engine["messages"] / 2:
        return (
            f"Null messages: {engine['null_messages_per_event']:.3g} for each event take {share}.",
            "Try --sync window or --nulls on-demand.",
        )
    remote = engine["remote_events"] / max(1, engine["events"])
    return (
        f"Communication takes {share}: {remote:.0%} of events cross ranks.",
        f"Try --partition pilot, or {_MORE_WORK}.",
    )


def verdict(rows: Sequence[Row]) -> str:
    """Say which way to run was fastest, keeping measurements and predictions apart."""

    def best(among: list[Row]) -> Row | None:
        return max(among, key=lambda row: row.speedup, default=None)

    sentences = []
    if row := best([row for row in rows[1:] if not row.predicted]):
        way = f"{row.sync} on {row.ranks} ranks, with a speed-up of {row.speedup:.2f}"
        if row.interval and row.interval[0] <= 1 <= row.interval[1]:
            sentences.append(f"The best was {way}, but its interval cannot tell it from one rank.")
        elif row.speedup > 1:
            sentences.append(f"The fastest was {way}.")
        else:
            sentences.append(f"One rank was fastest. The next was {way}.")
    if row := best([row for row in rows if row.predicted]):
        sentences.append(
            f"The best prediction is {row.sync} on {row.ranks:,} ranks, at {row.speedup:.3g}."
        )
    return " ".join(sentences) or "Only the sequential run could be made."
