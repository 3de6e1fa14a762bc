"""A federation of SimPy clinics, against the same model in one environment and in simulus."""

import json
import sys
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from . import contest, engines
from .contest import Contestant, Plan, Sample

_HERE = Path(__file__).resolve().parent
_UNTIL, _SHORTEST = 6000.0, 200.0
_TRAVELS = (30.0, 5.0)  # The targets are for the first.
_ONE_RANK, _TWO_RANKS = "pdes, 1 rank", "pdes, 2 ranks"
_TARGETS = {_ONE_RANK: 0.85, _TWO_RANKS: 1.6}


def _script(module: str, *arguments: float) -> Sample:
    command = sys.executable, "-m", f"{__package__}.{module}", *arguments
    statistics, seconds = json.loads(engines.execute(*command, folder=_HERE.parents[1])[0].stdout)
    return Sample(statistics["wait.count"], seconds, statistics)


def _federation(travel: float, until: float, ranks: int) -> Sample:
    run = engines.pdes_run(str(_HERE / "clinics.py"), {"travel": travel}, until=until, ranks=ranks)
    statistics = {name.removeprefix("clinic."): x for name, x in run.output["metrics"].items()}
    return Sample(statistics["wait.count"], run.seconds, run.output | statistics)


def clinics(plan: Plan) -> None:
    if missing := [peer for peer in ("simpy", "simulus") if find_spec(peer) is None]:
        raise SystemExit(f"This section needs {', '.join(missing)}: pip install -e '.[bench]'")
    until, rows = max(_SHORTEST, _UNTIL * plan.scale), []
    plain, simulus = f"SimPy {version('simpy')}, one environment", f"Simulus {version('simulus')}"
    for travel in _TRAVELS:
        in_simulus = partial(_script, "peers.clinics_in_simulus", travel, until)
        entries: dict[str, Contestant] = {
            plain: partial(_script, "clinics", travel, until),
            _ONE_RANK: partial(_federation, travel, until, 1),
            _TWO_RANKS: partial(_federation, travel, until, 2),
            f"{simulus}, 1 process": partial(in_simulus, 1),
            f"{simulus}, 2 processes": partial(in_simulus, 2),
        }
        samples = contest.race(entries, plan.repeats)
        contest.require_one_digest([samples[_ONE_RANK], samples[_TWO_RANKS]])
        for name, own in samples.items():
            for statistic, expected in samples[plain][0].output.items():
                for sample in own:
                    found = sample.output[statistic]
                    contest.require_near(f"the {statistic} of {name}", found, expected, 1e-9)
            ratios = contest.ratios(own, samples[plain])
            has_target = travel == _TRAVELS[0] and name in _TARGETS
            rows.append(
                [
                    f"{travel:g}" * (name == plain),
                    name,
                    contest.spread(contest.rates(own, 1e3)),
                    contest.spread(ratios) * (name != plain),
                    contest.at_least(ratios, _TARGETS[name]) if has_target else "",
                ]
            )
    caption = "Consultations in 64 coupled clinics. All gave the same counts and means."
    header = ["lookahead", "engine", "thousand a second", "÷ SimPy", "target"]
    contest.show_table(caption, header, rows)
