"""Two ranks against one, on the packet network, Jackson networks and PHOLD."""

import tempfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from . import contest, engines
from .contest import Contestant, Plan, Sample
from .phold import STANDARD

_WORK_SECONDS, _TRIAL_ROOTS = 10e-6, 2000
_MIN_SCALE = 0.1  # PHOLD has no events before its lookahead.


def _twice_at_once(run: Contestant) -> Sample:
    """Run on both cores with nothing to synchronise, which shows what the machine itself gives."""
    with ThreadPoolExecutor(2) as pool:
        slower = min(pool.map(lambda _: run(), range(2)), key=lambda sample: sample.rate)
    return Sample(2 * slower.work, slower.seconds, slower.output)


def _rows(
    plan: Plan,
    title: str,
    model: str,
    settings: Mapping[str, object],
    until: float,
    syncs: Mapping[str, float],
) -> list[list[str]]:
    run = partial(
        engines.pdes_run, model, settings, until=until * max(_MIN_SCALE, plan.scale), warmup=0
    )
    parallel: dict[str, Contestant] = {sync: partial(run, sync=sync, ranks=2) for sync in syncs}
    apart: Contestant = partial(_twice_at_once, run)
    samples = contest.race({"sequential": run, **parallel, "apart": apart}, plan.repeats)
    contest.require_one_digest(samples.values())
    cost = contest.spread([1e6 / sample.rate for sample in samples["sequential"]])
    side_by_side = contest.spread(contest.ratios(samples["apart"], samples["sequential"]))
    rows: list[list[str]] = []
    for sync, target in syncs.items():
        used = samples[sync][0].output["engine"]["sync"]
        ratios = contest.ratios(samples[sync], samples["sequential"])
        name = sync if used == sync else f"{sync} ({used})"
        lead = ["", "", ""] if rows else [title, cost, side_by_side]
        rows.append([*lead, name, contest.spread(ratios), contest.at_least(ratios, target)])
    return rows


def _phold_rows(
    plan: Plan, lps: int, lookahead: float, until: float, syncs: Mapping[str, float]
) -> list[list[str]]:
    title, settings = (
        f"`phold`, {lps:,} LPs, lookahead {lookahead}",
        {"lps": lps, "lookahead": lookahead},
    )
    return _rows(plan, title, "phold", STANDARD | settings, until, syncs)


def _roots_for_work() -> int:
    """Return the value of PHOLD's `work` that takes 10 µs on this machine."""
    trial = engines.pdes_run("phold", STANDARD | {"work": _TRIAL_ROOTS}, until=3)
    return round(_TRIAL_ROOTS * _WORK_SECONDS * trial.rate)


def two_ranks(plan: Plan) -> None:
    jackson, roots = {"stations": 10_000, "transit": 0.1}, _roots_for_work()
    every_sync = ("null-message", "window", "time-warp")
    busy = STANDARD | {"work": roots}
    contest.show_table(
        "Speed-up of 2 ranks over the sequential kernel.",
        [
            "model",
            "µs an event on 1 rank",
            "two runs at once",
            "synchroniser",
            "speed-up",
            "target",
        ],
        [
            *_phold_rows(
                plan, 1024, 0.1, 600, {"null-message": 1.7, "window": 1.6, "time-warp": 1.45}
            ),
            *_phold_rows(
                plan, 1024, 0.001, 600, {"null-message": 1.3, "window": 0.8, "time-warp": 1.3}
            ),
            *_phold_rows(plan, 65_536, 0.1, 6, {"null-message": 1.8, "time-warp": 1.45}),
            *_rows(
                plan, f"`phold`, `work={roots}`", "phold", busy, 8, dict.fromkeys(every_sync, 1.85)
            ),
            *_rows(plan, "`backbone`", "backbone", {}, 1.0, {"auto": 1.6}),
            *_rows(
                plan,
                "`jackson`, 10,000 stations, transit 0.1",
                "jackson",
                jackson,
                300,
                {"auto": 1.6},
            ),
            *_rows(
                plan,
                "`jackson`, 12,000 stations, no transit",
                "jackson",
                {"stations": 12_000},
                200,
                {"auto": 1.25},
            ),
        ],
    )


def whole_command(plan: Plan) -> None:
    """Time everything: the imports, building, the launch, the events and storing the result."""

    def command(ranks: int) -> Sample:
        settings, until = {"stations": 100_000, "transit": 0.1}, 78 * max(_MIN_SCALE, plan.scale)
        with tempfile.TemporaryDirectory(dir=plan.folder) as folder:
            run = engines.pdes_run(
                "jackson", settings, until=until, ranks=ranks, out=Path(folder, "out")
            )
        return Sample(run.work, run.output["wall"], run.output)

    samples = contest.race({ranks: partial(command, ranks) for ranks in (1, 2)}, plan.repeats)
    contest.require_one_digest(samples.values())
    ratios = contest.ratios(samples[2], samples[1])
    seconds = [contest.spread([each.seconds for each in own]) for own in samples.values()]
    contest.show_table(
        f"The whole command with `--out`: `jackson` with 100,000 stations, transit 0.1 and "
        f"{samples[1][0].work:,.0f} events.",
        ["seconds on 1 rank", "on 2", "speed-up", "target"],
        [[*seconds, contest.spread(ratios), contest.at_least(ratios, 1.4)]],
    )
