"""Processes: their speed against SimPy and cimba, their memory, and the wait after an edit."""

import inspect
import math
import time
from functools import partial

from . import contest, engines, process_models, rivals
from .contest import Contestant, Plan, Sample
from .peers import Workshop

MM1 = rivals.CASES[0]
SHOP = Workshop(machines=10, mean_part=10, sd_part=2, mean_life=300, repair=30, other_job=30)
_MM1_TARGETS, _SHOP_TARGETS = {"simpy": 60.0, "cimba": 1.5}, {"simpy": 1.0}
_SHOP_UNTIL, _SHORTEST_SHOP = 200_000, 50_000
_VARIABLE_BYTES, _MOST_BYTES = 8, 200
_MOST_SECONDS = 4
_EDITED = """import pdes
from typing import Any, Generator
Life = Generator[Any, Any, None]
{source}
def build():
    model = pdes.Model(until=100)
    model.add("queue", Customers, init={{"mean_gap": 1.0, "mean_service": 0.9}})
    return model
"""


def _run(builder: str, settings: dict[str, object], **options: object) -> Sample:
    return engines.pdes_run(f"{process_models.__file__}:{builder}", settings, **options)


def our_mm1(until: float, with_a_store: bool) -> Sample:
    means = {"mean_gap": 1 / MM1.queues.arrival_rate, "mean_service": MM1.queues.mean_service}
    run = _run("mm1", {**means, "with_a_store": with_a_store}, until=until)
    metrics = run.output["metrics"]
    response = {"response": metrics["queue.response"]}
    return Sample(metrics["queue.response.count"], run.seconds, response)


def our_shop(shop: Workshop, until: float) -> Sample:
    run = _run("machine_shop", shop._asdict(), until=until)
    return Sample(run.output["metrics"]["shop.parts"], run.seconds)


def require_shop(name: str, sample: Sample, shop: Workshop, until: float) -> None:
    """Check the parts against Takács's formula for machines with one repairer.

    The other jobs play no part in it, since a repair always takes their place.
    """
    load, term, total = shop.repair / shop.mean_life, 1.0, 1.0
    for broken in range(1, shop.machines):
        term *= (shop.machines - broken) / broken * math.expm1(broken * load)
        total += term
    working = shop.machines / (shop.machines * load + 1 / total)
    noise = 3 * math.sqrt(shop.mean_life / (working * until))
    parts = working * until / shop.mean_part
    contest.require_near(f"{name}'s count of parts", sample.work, parts, noise)


def _queue(plan: Plan) -> None:
    untils = {name: max(MM1.untils["simpy"], MM1.untils[name] * plan.scale) for name in MM1.untils}
    untils["store"] = untils["pdes"]
    with rivals.workshop_for(_MM1_TARGETS) as workshop:
        entries: dict[str, Contestant] = {
            name: partial(our_mm1, untils[name], name == "store") for name in ("pdes", "store")
        }
        for peer in _MM1_TARGETS:
            call = peer, "network", MM1.queues, untils[peer]
            entries[peer] = partial(rivals.run_peer, workshop, *call)
        samples = contest.race(entries, plan.repeats)
    for name, own in samples.items():
        for sample in own:
            rivals.require_queues(name, sample, MM1.queues, untils[name])
    like_cimba = {"pdes": samples.pop("store"), "cimba": samples["cimba"]}
    rows = rivals.rows_of("a process for each customer", samples, _MM1_TARGETS)
    rows += rivals.rows_of("two processes and a store", like_cimba, {})
    rivals.show_rates(
        f"{MM1.title}, as compiled processes: service completions on one core. SimPy has a process "
        "for each customer, and cimba two processes and a store.",
        rows,
    )


def _shop(plan: Plan) -> None:
    until = max(_SHORTEST_SHOP, _SHOP_UNTIL * plan.scale)
    with rivals.workshop_for(_SHOP_TARGETS) as workshop:
        theirs = partial(rivals.run_peer, workshop, "simpy", "machine_shop", SHOP, until)
        entries: dict[str, Contestant] = {"pdes": partial(our_shop, SHOP, until), "simpy": theirs}
        samples = contest.race(entries, plan.repeats)
    for name, own in samples.items():
        for sample in own:
            require_shop(name, sample, SHOP, until)
    rows = rivals.rows_of(f"{SHOP.machines} machines and a repairer", samples, _SHOP_TARGETS)
    rivals.show_rates("Parts made on one core, by plain-Python processes.", rows)


def _peak_with(lps: int, visitors: int, in_line: bool) -> float:
    output = _run("waiting", {"lps": lps, "visitors": visitors, "in_line": in_line}).output
    waiting = output["metrics"]["hall.waiting"] - output["metrics"]["hall.stay.count"]
    contest.require_near("the count of waiting processes", waiting, lps * visitors, 0)
    return float(output["largest_process"])


def _memory(plan: Plan) -> None:
    count, rows = 1000 * max(100, round(1000 * min(1, plan.scale))), []
    _peak_with(1, 0, False)  # It may compile, and Numba takes memory too.
    for lps in 1, 1000:
        empty = _peak_with(lps, 0, False)
        for place, in_line in ("for a timeout", False), ("in a resource's line", True):
            each = [(_peak_with(lps, count // lps, in_line) - empty) / count - _VARIABLE_BYTES]
            verdict = contest.at_most(each, _MOST_BYTES)
            rows.append([place, f"{lps:,}", contest.spread(each), verdict])
    contest.show_table(
        f"{count:,} waiting processes: the command's peak memory by the system's count, less that "
        "with none, and less each one's variable. One run of each.",
        ["waiting", "LPs", "bytes each", "target"],
        rows,
    )


def _edit(plan: Plan) -> None:
    file, source = plan.folder / "edited.py", inspect.getsource(process_models.Customers)

    def after_an_edit() -> tuple[float, float]:
        offset = time.time_ns()  # A constant that no cache has seen.
        file.write_text(_EDITED.format(source=source.replace("- arrived", f"- arrived + {offset}")))
        first, second = (engines.pdes_run(str(file), {}).output for _ in range(2))
        contest.require_near("the edited model", first["metrics"]["queue.response"], offset, 1e-12)
        return first["wall"], first["wall"] - second["wall"]

    after_an_edit()  # The kernel may need compiling too.
    whole, extra = zip(*(after_an_edit() for _ in range(plan.repeats)), strict=True)
    contest.show_table(
        "After an edit to the M/M/1 with a process for each customer.",
        ["figure", "seconds", "target"],
        [
            ["the whole command", contest.spread(whole), ""],
            ["less the next run", contest.spread(extra), contest.at_most(extra, _MOST_SECONDS)],
        ],
    )


def every_figure(plan: Plan) -> None:
    for part in _queue, _shop, _memory, _edit:
        part(plan)
