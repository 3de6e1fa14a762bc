"""A dragonfly of over a million endpoints, and a small fat tree beside ns.py."""

import math
import sys
from functools import partial
from importlib.metadata import version

from . import contest, engines, rivals
from .contest import Plan, Sample
from .peers import FatTree

_SIZE, _UNTIL = 23, 4e-5  # p = h = 23 and a = 46 give 1,120,422 endpoints.
_MEGABYTE = 1e6
TREE = FatTree(k=4, load=0.3, bandwidth=10e9, packet_bytes=1500, buffer=100)
_TREE_UNTILS = {"pdes": 0.25, "ns": 0.005}


def million_endpoints(plan: Plan) -> None:
    size = max(2, round(_SIZE * min(1, plan.scale) ** 0.25))
    shape = {"p": size, "a": 2 * size, "h": size}
    run = partial(engines.pdes_run, "dragonfly", shape, until=_UNTIL * max(1, plan.scale))
    engines.execute(sys.executable, "-m", "pdes", "compile", "dragonfly")  # Numba takes memory too.
    samples = contest.race({ranks: partial(run, ranks=ranks) for ranks in (1, 2)}, plan.repeats)
    samples[4] = [run(ranks=4)]
    contest.require_one_digest(samples.values())
    speed_up = contest.ratios(samples[2], samples[1])
    rows = [
        [
            str(ranks),
            contest.spread([each.output["largest_process"] / _MEGABYTE for each in own]),
            contest.spread([each.output["wall"] for each in own]) * (ranks < 4),
            contest.spread(contest.rates(own, 1e6)) * (ranks < 4),
            f"{contest.spread(speed_up)}, {contest.at_least(speed_up, 1.6)}" * (ranks == 2),
        ]
        for ranks, own in samples.items()
    ]
    contest.show_table(
        f"`dragonfly` with p = h = {size} and a = {2 * size}: {2 * size**2 * (2 * size**2 + 1):,} "
        f"endpoints, {samples[1][0].work:,} events. 4 ranks are run once, for their memory.",
        ["ranks", "largest process, MB", "command, seconds", "million events a second", "speed-up"],
        rows,
    )


def our_fat_tree(tree: FatTree, until: float) -> Sample:
    run = engines.pdes_run("fat-tree", tree._asdict() | {"delay": 0}, until=until)
    metrics = run.output["metrics"]
    return Sample(metrics["router.delivered"], run.seconds, {"response": metrics["router.latency"]})


def require_one_tree(ours: Sample, theirs: Sample, tree: FatTree, until: float) -> None:
    """Check ns.py's count against the load, and its latency against ours. The paths differ."""
    packets = tree.k**3 / 4 * tree.load * tree.bandwidth / (8 * tree.packet_bytes) * until
    contest.require_near("ns.py's count of packets", theirs.work, packets, 5 / math.sqrt(packets))
    latencies = theirs.output["response"], ours.output["response"]
    contest.require_near("ns.py's mean latency", *latencies, 0.03)


def beside_ns_py(plan: Plan) -> None:
    untils = {name: until * max(0.2, plan.scale) for name, until in _TREE_UNTILS.items()}
    with rivals.workshop_for(["ns"]) as workshop:
        samples = contest.race(
            {
                "pdes": partial(our_fat_tree, TREE, untils["pdes"]),
                "ns.py": partial(rivals.run_peer, workshop, "ns", "fat_tree", TREE, untils["ns"]),
            },
            plan.repeats,
        )
    require_one_tree(samples["pdes"][0], samples["ns.py"][0], TREE, untils["ns"])
    contest.show_table(
        f"A fat tree with k = {TREE.k} at load {TREE.load}, on one core; ns.py {version('ns.py')}.",
        ["simulator", "thousand packets a second", "× ns.py", "mean latency, µs"],
        [
            [
                name,
                contest.spread(contest.rates(own, 1e3)),
                contest.spread(contest.ratios(own, samples["ns.py"])) if name == "pdes" else "1",
                contest.spread([own[0].output["response"] * 1e6]),
            ]
            for name, own in samples.items()
        ],
    )
