"""Memory and start-up.

Memory is the peak resident size of a command's largest process, the launching one included, as the
operating system counts it when the command has ended.
"""

import shutil
import sys
from functools import partial
from typing import Any

from . import contest, engines
from .contest import Plan, Sample
from .phold import STANDARD

_JUST_BEGUN = 0.11  # Past the lookahead, so that the event list has been put in order.
_MEGABYTE = 1e6
_SHARE_ON_FOUR = 0.32
_LARGE_MODELS: list[tuple[str, str, float, dict[str, int], int]] = [
    ("phold", "lps", 4e6, {"events": 1}, 150),
    ("jackson", "stations", 1e6, {}, 400),
]
_TINY_RUN = ("run", "phold", "--set", "lps=4", "--until", "1")
_GENERAL_STATION = """
run = { until = 10 }
source.door = { interarrival = 1, to = "desk" }
station.desk = { service = 0.5, discipline = "lcfs" }
"""


def _memory(sample: Sample) -> float:
    return float(sample.output["largest_process"])


def _row(figure: str, values: list[float], most: float | None = None) -> list[str]:
    return [figure, contest.spread(values), "" if most is None else contest.at_most(values, most)]


def million(plan: Plan) -> None:
    lps, events = max(10_000, round(1e6 * min(1, plan.scale))), STANDARD["events"]

    def run(count: int, each: float) -> Sample:
        settings = STANDARD | {"lps": count, "events": each}
        return engines.pdes_run("phold", settings, until=_JUST_BEGUN)

    tiny, empty, full = run(2, 1), run(lps, 0), run(lps, events)
    per_event = (_memory(full) - _memory(empty)) / (lps * events)
    contest.show_table(
        f"PHOLD with {lps:,} LPs and {lps * events:,} pending events; one run of each.",
        ["figure", "value", "target"],
        [
            _row(
                "seconds for the command, less its events", [full.output["wall"] - full.seconds], 10
            ),
            _row("peak memory, MB", [_memory(full) / _MEGABYTE]),
            _row("bytes per pending event", [per_event], 100),
            _row("bytes per LP", [(_memory(empty) - _memory(tiny)) / lps], 200),
        ],
    )


def _stored_run(plan: Plan, model: str, settings: dict[str, Any], **options: object) -> Sample:
    out = plan.folder / "out"
    sample = engines.pdes_run(model, settings, out=out, **{"until": _JUST_BEGUN, **options})
    shutil.rmtree(out)
    return sample


def more_ranks(plan: Plan) -> None:
    rows = []
    for model, unit, full_size, others, allowance in _LARGE_MODELS:
        size = max(1000, round(full_size * min(1, plan.scale)))
        engines.execute(sys.executable, "-m", "pdes", "compile", model)  # Numba takes memory too.
        runs = [_stored_run(plan, model, {unit: size, **others}, ranks=ranks) for ranks in (1, 4)]
        contest.require_one_digest([runs])
        one, four = (_memory(run) / _MEGABYTE for run in runs)
        most = round(_SHARE_ON_FOUR * one + allowance)
        figures = [contest.spread([one]), *_row("", [four], most)[1:]]
        rows.append([f"`{model}`, {size:,} {unit}", *figures])
    contest.show_table(
        f"The largest process of `pdes run --out`, in MB. The target is {_SHARE_ON_FOUR} of one "
        "rank's, plus 150 MB for PHOLD and 400 MB for `jackson`; one run of each.",
        ["model", "1 rank", "4 ranks", "target"],
        rows,
    )


def fifty_million(plan: Plan) -> None:
    settings = {"lps": max(1000, round(50e6 * min(1, plan.scale))), "events": 1}
    kept, run = plan.folder / "checkpoint", partial(_stored_run, plan, "phold", settings, ranks=2)
    runs = {
        "to time 0.11, with a checkpoint": run(checkpoint=kept),
        "resumed, to 0.12": (resumed := run(resume=kept, until=0.12)),
        "from the start to 0.12, for the same digest": (whole := run(until=0.12)),
    }
    shutil.rmtree(kept)
    contest.require_one_digest([[resumed, whole]])
    contest.show_table(
        f"PHOLD with {settings['lps']:,} LPs and an event for each, on 2 ranks, with `--out`.",
        ["run", "events", "largest process, MB"],
        [
            [name, f"{sample.work:,}", contest.spread([_memory(sample) / _MEGABYTE])]
            for name, sample in runs.items()
        ],
    )


def long_run(plan: Plan) -> None:
    rows = []
    for sync, ranks in ("sequential", 1), ("null-message", 2), ("window", 2), ("time-warp", 2):
        run = partial(engines.pdes_run, "phold", STANDARD, sync=sync, ranks=ranks)
        short, long = (_memory(run(until=until * plan.scale)) for until in (100, 1000))
        sizes = [contest.spread([size / _MEGABYTE]) for size in (short, long)]
        rows.append([f"{sync}, {ranks}", *sizes, *_row("", [long / short], 1.05)[1:]])
    contest.show_table(
        "Peak memory of PHOLD with 1,024 LPs, and of a run ten times as long; one run of each.",
        ["synchroniser, ranks", "MB", "MB, ten times as long", "ratio", "target"],
        rows,
    )


def start_up(plan: Plan) -> None:
    pdes, cache = engines.SCRIPTS / "pdes", {"PDES_CACHE_DIR": str(plan.folder / "cache")}
    first, cold = engines.execute(pdes, *_TINY_RUN, environment=cache)
    if "compil" not in first.stderr.lower():
        raise SystemExit("The first run, with an empty cache, did not say that it was compiling.")

    network, empty = plan.folder / "general.toml", {"PDES_CACHE_DIR": str(plan.folder / "other")}
    network.write_text(_GENERAL_STATION)
    _, coldest = engines.execute(pdes, "run", network, environment=empty)

    def timed(*command: object) -> Sample:
        return Sample(1, engines.execute(*command, environment=cache)[1])

    samples = contest.race(
        {
            "numba": partial(timed, sys.executable, "-c", "import numba"),
            "run": partial(timed, pdes, *_TINY_RUN),
            "help": partial(timed, pdes, "--help"),
        },
        2 * plan.repeats - 1,
    )
    seconds = {name: [sample.seconds for sample in own] for name, own in samples.items()}
    run, help_ = (contest.ratios(samples["numba"], samples[name]) for name in ("run", "help"))
    contest.show_table(
        f"Start-up. The tiny run is `pdes {' '.join(_TINY_RUN)}`.",
        ["figure", "value", "target"],
        [
            _row('`python -c "import numba"`, seconds', seconds["numba"]),
            _row("a tiny run, seconds", seconds["run"]),
            _row("a tiny run ÷ importing Numba", run, 3),
            _row("`pdes --help` ÷ importing Numba", help_, 1),
            _row("the first run, with an empty cache, seconds", [cold], 30),
            _row("the same for the general queueing station, the largest class", [coldest], 30),
        ],
    )
