"""pdes on one core against the simulators that a Python user would otherwise choose."""

import gc
import math
import multiprocessing
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from . import contest, engines, phold
from .contest import Contestant, Plan, Sample
from .peers import Done, Queues

_TITLES = {"simpy": "SimPy", "ciw": "Ciw", "cimba": "cimba", "simulus": "Simulus"}


class Case(NamedTuple):
    title: str
    model: str
    queues: Queues
    untils: dict[str, float]  # So that each takes about half a second.


CASES = (
    Case(
        "M/M/1, load 0.9",
        "mm1",
        Queues(stations=1, arrival_rate=1.0, mean_service=0.9, stay_chance=0.0),
        {"pdes": 3e6, "cimba": 2e6, "simpy": 6e4, "simulus": 6e4, "ciw": 3e4},
    ),
    Case(
        "Jackson, 100 stations, load 0.8",
        "jackson",
        Queues(stations=100, arrival_rate=0.16, mean_service=1.0, stay_chance=0.8),
        {"pdes": 3e4, "cimba": 2e4, "simpy": 800, "simulus": 800, "ciw": 150},
    ),
)
_QUEUE_TARGETS, _PLAIN_TARGETS = {"cimba": 1.5, "simpy": 50.0}, {"simpy": 1.5}


def workshop_for(peers: Iterable[str]) -> Executor:
    """Return a process for the peers. On Linux, this one's memory would count in its children's."""
    if missing := [peer for peer in peers if find_spec(peer) is None]:
        raise SystemExit(f"This section needs {', '.join(missing)}: pip install -e '.[bench]'")
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _call(peer: str, function: str, *arguments: Any) -> Done:
    module = import_module(f"{__package__}.peers.with_{peer}")
    gc.collect()
    gc.freeze()  # The other peers' libraries are not for this one's collections to walk.
    done: Done = getattr(module, function)(*arguments)
    return done


def run_peer(workshop: Executor, *call: Any) -> Sample:
    done = workshop.submit(_call, *call).result()
    return Sample(done.work, done.seconds, {"response": done.mean_response})


def _our_queues(case: Case, until: float) -> Sample:
    run = engines.pdes_run(case.model, {}, until=until, warmup=0)
    station, metrics = "server" if case.model == "mm1" else "station", run.output["metrics"]
    response = {"response": metrics[f"{station}.response"]}
    return Sample(metrics[f"{station}.departures"], run.seconds, response)


def require_queues(name: str, sample: Sample, queues: Queues, until: float) -> None:
    """Check the services and their mean response against theory, allowing for the empty start."""
    visits = 1 / (1 - queues.stay_chance)
    rate = queues.arrival_rate * visits
    load = rate * queues.mean_service
    response, services = queues.mean_service / (1 - load), queues.stations * rate * until
    noise, filling = 5 * math.sqrt(2 * visits / services), visits * response / until
    contest.require_near(f"{name}'s count of services", sample.work, services, noise + filling)
    tolerance = min(0.5, (noise + filling) / (1 - load))
    contest.require_near(f"{name}'s response", sample.output["response"], response, tolerance)


def rows_of(
    title: str, samples: Mapping[str, list[Sample]], targets: Mapping[str, float]
) -> list[list[str]]:
    rows = [[title, "pdes", contest.spread(contest.rates(samples["pdes"], 1e3)), "", ""]]
    for peer in list(samples)[1:]:
        ratios = contest.ratios(samples["pdes"], samples[peer])
        name, rates = f"{_TITLES[peer]} {version(peer)}", contest.rates(samples[peer], 1e3)
        target = contest.at_least(ratios, targets[peer]) if peer in targets else ""
        rows.append(["", name, contest.spread(rates), contest.spread(ratios), target])
    return rows


def show_rates(caption: str, rows: list[list[str]]) -> None:
    header = ["model", "engine", "thousand a second", "pdes ÷ it", "target"]
    contest.show_table(caption, header, rows)


def queues(plan: Plan) -> None:
    rows = []
    with workshop_for(_TITLES) as workshop:
        for case in CASES:
            shortest = min(case.untils.values())
            untils = {name: max(shortest, each * plan.scale) for name, each in case.untils.items()}
            entries: dict[str, Contestant] = {"pdes": partial(_our_queues, case, untils["pdes"])}
            for peer in list(untils)[1:]:
                entries[peer] = partial(
                    run_peer, workshop, peer, "network", case.queues, untils[peer]
                )
            samples = contest.race(entries, plan.repeats)
            for name, own in samples.items():
                for sample in own:
                    require_queues(name, sample, case.queues, untils[name])
            rows += rows_of(case.title, samples, _QUEUE_TARGETS)
    show_rates("Service completions on one core, each run from an empty system.", rows)


def plain_python(plan: Plan) -> None:
    model, until = str(Path(__file__).with_name("plain_phold.py")), phold.length(12, plan)
    peers, settings = ("simpy", "simulus"), phold.STANDARD
    with workshop_for(peers) as workshop:
        ours: Contestant = partial(engines.pdes_run, model, settings, until=until)
        theirs = {
            peer: partial(run_peer, workshop, peer, "phold", settings, until) for peer in peers
        }
        samples = contest.race({"pdes": ours, **theirs}, plan.repeats)
    for name, own in samples.items():
        for sample in own:
            phold.require_phold(name, sample, settings, until)
    rows = rows_of("PHOLD, 1,024 LPs", samples, _PLAIN_TARGETS)
    show_rates("Events on one core, with plain-Python LPs (`compiled=False`).", rows)
