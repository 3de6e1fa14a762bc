"""PHOLD against the C baseline, a bare binary heap, and against ROSS and ROOT-Sim."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from . import contest, engines
from .contest import Contestant, Plan, Sample

STANDARD = {"lps": 1024, "events": 16, "remote": 0.25, "mean": 1.0, "lookahead": 0.1}
_WAYS = (("sequential", 1), ("null-message", 2), ("time-warp", 2))
_ROSS_WAYS = (("sequential", 1, 1), ("conservative", 2, 2), ("optimistic", 2, 3))
_ROOTSIM_WAYS = (("serial, 1", 0), ("optimistic, 2 threads", 2))
_MIN_UNTIL = 2.0  # Mean delays, after which the count of events is as theory has it.


class Case(NamedTuple):
    lps: int
    lookahead: float
    until: float
    peer_until: float
    targets: tuple[float, float, float]  # In the order of _WAYS.


CASES = (
    Case(1024, 0.1, 800, 80, (1.0, 1.5, 1.0)),
    Case(1024, 0.001, 400, 50, (1.0, 0.15, 0.9)),
    Case(65_536, 0.1, 5, 2, (2.0, 3.5, 2.0)),
)


def require_phold(name: str, sample: Sample, settings: Mapping[str, float], until: float) -> None:
    """Check the count of events against the renewal function of PHOLD's delays."""
    variation = 1 - settings["lookahead"] / settings["mean"]
    hops = until / settings["mean"] + (variation**2 - 1) / 2
    expected = settings["lps"] * settings["events"] * hops
    contest.require_near(
        f"{name}'s count of events", sample.work, expected, 5 / math.sqrt(expected)
    )


def length(until: float, plan: Plan) -> float:
    return max(_MIN_UNTIL, until * plan.scale)


def _rows(case: Case, plan: Plan) -> list[list[str]]:
    settings = STANDARD | {"lps": case.lps, "lookahead": case.lookahead}
    until, peer_until = length(case.until, plan), length(case.peer_until, plan)
    ours: dict[str, Contestant] = {
        f"pdes, {sync}, {ranks}": partial(
            engines.pdes_run, "phold", settings, until=until, sync=sync, ranks=ranks
        )
        for sync, ranks in _WAYS
    }
    theirs: dict[str, Contestant] = {
        f"ROSS, {name}, {ranks}": partial(
            engines.ross, plan.ross, plan.folder, settings, peer_until, ranks, synch
        )
        for name, ranks, synch in _ROSS_WAYS
        if plan.ross
    }
    theirs |= {
        f"ROOT-Sim, {name}": partial(
            engines.rootsim, plan.rootsim, plan.folder, settings, peer_until, threads
        )
        for name, threads in _ROOTSIM_WAYS
        if plan.rootsim
    }
    baseline: Contestant = partial(engines.c_baseline, plan.folder, settings, until)
    samples = contest.race({"C baseline": baseline, **ours, **theirs}, plan.repeats)
    contest.require_one_digest(samples[name] for name in ours)
    targets, rows = dict(zip(ours, case.targets, strict=True)), list[list[str]]()
    for name, own in samples.items():
        for sample in own:
            require_phold(name, sample, settings, peer_until if name in theirs else until)
        ratios = contest.ratios(own, samples["C baseline"])
        rows.append(
            [
                "" if rows else f"{case.lps:,} LPs, lookahead {case.lookahead}",
                name,
                contest.spread(contest.rates(own, 1e6)),
                "1" if name == "C baseline" else contest.spread(ratios),
                contest.at_least(ratios, targets[name]) if name in targets else "",
            ]
        )
    return rows


def against_the_baseline(plan: Plan) -> None:
    contest.show_table(
        "PHOLD with 16 events per LP, remote 0.25 and mean delay 1; committed events.",
        ["case", "engine, mode, ranks", "million a second", "× baseline", "target"],
        [row for case in CASES for row in _rows(case, plan)],
    )
