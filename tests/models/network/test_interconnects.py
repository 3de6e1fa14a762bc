import math
import re

import fabric_oracle as oracle
import numpy as np
import pytest
from scipy import stats

import pdes
from pdes.model.topology import Topology
from pdes.runtime.fingerprint import fingerprint

# With these a packet takes 1 s to send, so a time is a number of packets.
UNIT = {"bandwidth": 12_000, "delay": 0.5}
SMALL = {"p": 2, "a": 4, "h": 2}
CASES = [
    *(
        ("torus", {"radix": k, "dimensions": n})
        for k, n in [(4, 2), (5, 2), (2, 4), (10, 1), (3, 3)]
    ),
    *(("fat-tree", {"k": k, "routing": "packet"}) for k in (2, 4, 6)),
    *(
        ("dragonfly", {"p": p, "a": a, "h": h, "routing": routing})
        for p, a, h in [(2, 4, 2), (3, 2, 3), (2, 1, 3), (1, 3, 1)]
        for routing in ("minimal", "valiant")
    ),
]


def oracle_of(name, shape):
    if name == "fat-tree":
        return oracle.FatTree(shape["k"])
    return {"torus": oracle.Torus, "dragonfly": oracle.Dragonfly}[name](**shape)


def run(name, until, warmup=0, compile=True, **settings):
    model = pdes.load(name, **UNIT | settings)
    return pdes.run(model, until=until, warmup=warmup, compile=compile)


SLOW_PATTERNS = [pytest.param(each, marks=pytest.mark.slow) for each in ("hot-spot", "matrix")]


@pytest.mark.parametrize("pattern", ["uniform", "neighbour", "adversarial", *SLOW_PATTERNS])
@pytest.mark.parametrize(("name", "shape"), CASES, ids=str)
def test_hops_and_saturation_follow_from_the_channel_loads(name, shape, pattern):
    topology = oracle_of(name, shape)
    demands, settings = oracle.shares(topology, pattern), shape | {"traffic": pattern}
    if pattern == "matrix":
        size, random = len(topology.homes), np.random.default_rng(1)
        matrix = random.random((size, size)) * (random.random((size, size)) < 3 / size)
        np.fill_diagonal(matrix, 0)
        demands = {pair: x / matrix.sum(1).max() for pair, x in np.ndenumerate(matrix) if x}
        settings = shape | {"demands": matrix}
    loads, hops = oracle.channel_loads(topology, demands)
    saturation = 1 / max(loads.values())

    below = run(name, 1200, 200, load=0.8 * saturation, **settings)
    oracle.assert_carries(below, topology, demands, 0.8 * saturation)
    if pattern in ("uniform", "adversarial") or (pattern == "neighbour" and name != "dragonfly"):
        assert below.exact["router.hops"] == pytest.approx(hops)
        stated = re.search(
            r"saturates at a load of ([\d.]+\d)|of (\d)\.", " ".join(below.notes[2:])
        )
        assert float(stated[1] or stated[2]) == pytest.approx(saturation, rel=1e-3)

    above = run(name, 600, 200, load=1.3 * saturation, buffer=20, **settings)
    assert above.metrics["link.utilization.max"] > 0.99
    assert above.metrics["router.dropped"] > 0
    assert above.exact == {}


@pytest.mark.parametrize(("name", "shape"), [CASES[1], CASES[6], CASES[9]], ids=str)
def test_a_permutation_gives_each_endpoint_one_other_and_follows_its_own_seed(name, shape):
    def partners(seed):
        model = pdes.load(name, traffic="permutation", pattern_seed=seed, **shape)
        return model._groups["router"]._values["pattern.partners"].array.tolist()

    topology, chosen = oracle_of(name, shape), partners(3)
    assert sorted(chosen) == list(range(len(topology.homes)))
    assert all(source != partner for source, partner in enumerate(chosen))
    assert chosen == partners(3) != partners(4)
    demands = dict.fromkeys(enumerate(chosen), 1.0)
    load = 0.8 / max(oracle.channel_loads(topology, demands)[0].values())
    result = run(name, 2200, 200, load=load, traffic="permutation", pattern_seed=3, **shape)
    oracle.assert_carries(result, topology, demands, load)


def test_under_the_adversarial_pattern_minimal_routing_collapses_and_the_others_hold():
    def carried(routing, load):
        result = run(
            "dragonfly", 1200, 600, traffic="adversarial", routing=routing, load=load, **SMALL
        )
        return result.metrics["router.throughput"]

    assert carried("minimal", 0.3) == pytest.approx(1 / 8, rel=0.01)
    for routing in "valiant", "ugal":
        assert carried(routing, 0.45) == pytest.approx(0.45, rel=0.03)
        assert 0.5 < carried(routing, 1.0) < 9 / 16 + 0.01


def test_ugal_keeps_to_minimal_routes_under_uniform_traffic():
    minimal, ugal = (
        run("dragonfly", 600, 100, routing=r, load=0.4, **SMALL) for r in ("minimal", "ugal")
    )
    assert ugal.metrics["router.sent"] == minimal.metrics["router.sent"]
    assert ugal.metrics["router.hops"] == pytest.approx(minimal.metrics["router.hops"], rel=0.005)
    heavy = run("dragonfly", 600, 200, routing="ugal", load=0.8, **SMALL)
    assert heavy.metrics["router.throughput"] == pytest.approx(0.8, rel=0.03)


def test_by_flow_a_pair_keeps_to_one_path_and_the_hash_uses_them_all():
    paths = set()
    for seed in range(24):
        result = run("fat-tree", 60, k=4, demands={(0, 15): 1}, load=0.5, pattern_seed=seed)
        used = result.records("LinkLoad").query("utilization > 0")
        assert len(used) == 4
        paths.add(tuple(used.target))
    assert len(paths) == 4


@pytest.mark.parametrize(
    ("name", "settings", "pair", "seconds"),
    [
        ("torus", {"radix": 5}, (0, 8), 3 * 1.5),
        ("fat-tree", {"k": 4}, (0, 1), 2 * 1.5),
        ("fat-tree", {"k": 4}, (0, 15), 6 * 1.5),
        ("dragonfly", SMALL | {"global_delay": 7}, (2, 8), 4 * 1.5 + 8),
    ],
)
def test_a_lone_packets_latency_is_that_of_its_links(name, settings, pair, seconds):
    metrics = run(name, 1000, demands={pair: 1}, load=0.01, **settings).metrics
    assert metrics["router.latency.min"] == pytest.approx(seconds)


@pytest.mark.parametrize(("arrivals", "wait"), [("poisson", 0.7 / (2 * 0.3)), ("on-off", 0)])
def test_one_link_is_an_m_d_1_queue_and_a_burst_does_not_queue_behind_itself(arrivals, wait):
    metrics = run("torus", 1e5, radix=2, dimensions=1, load=0.7, arrivals=arrivals).metrics
    assert metrics["router.latency"] - 1.5 == pytest.approx(wait, rel=0.05, abs=1e-6)
    assert metrics["router.offered"] == pytest.approx(0.7, rel=0.01)


def test_on_off_traffic_is_stationary_from_the_start_and_has_bursts_of_the_given_length():
    settings = {"radix": 60, "traffic": "neighbour", "arrivals": "on-off", "burst": 8, "load": 0.25}
    assert run("torus", 2, **settings).metrics["router.offered"] == pytest.approx(0.25, rel=0.12)
    # A renewal process's counts have a variance of their mean times the gaps' squared variation.
    sent = run("torus", 600, records=False, **settings).column("router.sent")
    assert sent.var() / sent.mean() == pytest.approx((2 * 8 - 1) * 0.75**2, rel=0.12)
    assert stats.variation(run("torus", 600, radix=20, load=0.25).column("router.sent")) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shape", "most_cut"),
    [("torus", {"radix": 32}, 1 / 16), ("fat-tree", {"k": 16}, 3 / 8), ("dragonfly", {}, 4 / 11)],
)
def test_blocks_of_ids_cut_few_links_and_share_the_work(name, shape, most_cut):
    model = pdes.load(name, **shape)
    assert Topology(model).is_by_id
    engine = pdes.run(model, until=1e-4, ranks=4, transport="in-process", sync="window").engine
    assert engine["cut"] <= most_cut
    assert engine["imbalance"] < 1.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        (
            "torus",
            {
                "radix": 4,
                "arrivals": "on-off",
                "traffic": "hot-spot",
                "hot_share": 0.5,
                "load": 0.9,
            },
        ),
        ("fat-tree", {"k": 4, "traffic": "hot-spot", "routing": "packet", "load": 0.6}),
        ("dragonfly", SMALL | {"traffic": "adversarial", "routing": "ugal", "load": 0.7}),
    ],
)
def test_any_ranks_and_a_resumed_run_give_one_answer(name, settings, tmp_path):
    model = pdes.load(name, buffer=8, quantiles=[0.99], **UNIT, **settings)
    whole = pdes.run(model, until=60)
    assert whole.metrics["router.dropped"] > 0
    assert whole.metrics["router.latency.p99"] > whole.metrics["router.latency"]
    pdes.run(model, until=30, checkpoint=tmp_path / "kept")
    again = pdes.load(name, buffer=8, quantiles=[0.99], **UNIT, **settings)
    others = [pdes.run(again, until=60, resume=tmp_path / "kept")]
    for sync in "null-message", "time-warp":
        others.append(pdes.run(model, until=60, ranks=3, transport="in-process", sync=sync))
    assert [(each.digest, each.metrics) for each in others] == [(whole.digest, whole.metrics)] * 3


def last_dimension_first(router, packet):
    if packet.target // 3 != router.id // 3:
        return packet.target // 3 * 3 + router.id % 3
    return packet.target


def least_wait(router, packet):
    if packet.target in router.neighbours:
        return packet.target
    along, across = router.id // 3 * 3 + packet.target % 3, packet.target // 3 * 3 + router.id % 3
    if router.wait(along) == router.wait(across):
        return along if router.random.bernoulli(0.5) else across
    return along if router.wait(along) < router.wait(across) else across


def test_a_users_function_chooses_the_route():
    settings = {"radix": 3, "demands": {(0, 4): 1}, "load": 0.5, "compile": False}
    result = run("torus", 50, routing=last_dimension_first, **settings)
    used = result.records("LinkLoad").query("utilization > 0")
    assert used[["source", "target"]].values.tolist() == [[0, 3], [3, 4]]
    assert result.exact == {}


def round_a_ring(step):
    def route(router, packet):
        return (router.id + step) % 5

    return pdes.load("torus", radix=5, dimensions=1, routing=route, demands={(0, 1): 1}, **UNIT)


def test_a_checkpoint_knows_which_function_routed_it():
    assert (
        fingerprint(round_a_ring(1))
        == fingerprint(round_a_ring(1))
        != fingerprint(round_a_ring(-1))
    )


@pytest.mark.slow
def test_each_function_has_its_own_compiled_code():
    hops = [pdes.run(round_a_ring(step), until=200).metrics["router.hops"] for step in (1, -1)]
    assert hops == [1, 4]


@pytest.mark.slow
def test_a_users_adaptive_function_compiles_and_runs_on_real_ranks():
    model = pdes.load("torus", radix=3, routing=least_wait, demands={(0, 4): 1}, load=1.8, **UNIT)
    result = pdes.run(model, until=2000, ranks=2)
    assert result.metrics["router.throughput"] == pytest.approx(1.8, rel=0.05)
    assert result.digest == pdes.run(model, until=2000, compile=False).digest


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda router, packet: packet.target, "named router 4, to which router 0 has no link"),
        (lambda router, packet: (router.id + 1) % 3, "goes in circles"),
    ],
)
def test_a_wrong_route_is_an_error(function, message):
    with pytest.raises(pdes.RunError, match=message):
        run(
            "torus", 2000, compile=False, radix=3, routing=function, demands={(0, 4): 1}, load=0.005
        )


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("torus", {"radix": 1}, "radix must be a whole number"),
        ("torus", {"radix": 100, "dimensions": 9}, "the limit of each"),
        ("torus", {"routing": "ugal"}, "no routing 'ugal'"),
        ("torus", {"routing": lambda packet: 0}, "function of a router and a packet"),
        ("torus", {"load": math.nan}, "load must be a finite number"),
        ("torus", {"load": 1.5, "arrivals": "on-off"}, "at most 1"),
        ("torus", {"traffic": "hotspot"}, "Did you mean 'hot-spot'"),
        ("torus", {"traffic": "hot-spot", "hot_spot": 64}, "numbered from 0 to 63"),
        ("torus", {"traffic": "adversarial", "group_size": 64}, "group_size must be"),
        ("torus", {"traffic": "uniform", "demands": {(0, 1): 1}}, "not both"),
        ("torus", {"delay": -1}, "delay must be"),
        ("torus", {"delay": 100}, "Times are in seconds: 100 ns is 1e-07"),
        ("dragonfly", {"global_delay": 300}, "Times are in seconds"),
        ("fat-tree", {"load": 5e9}, "not a percentage or a rate"),
        ("backbone", {"nodes": 9, "load": 5e9}, "not a percentage or a rate"),
        ("fat-tree", {"k": 5}, "k must be even"),
        ("fat-tree", {"buffer": 0}, "buffer must be"),
        ("dragonfly", {"h": 0}, "h must be"),
        ("dragonfly", {"flow_bytes": "pareto(shape=1, scale=9)"}, "finite mean"),
        ("dragonfly", {"flow_bytes": "big"}, "flow_bytes: there is no distribution"),
    ],
)
def test_bad_settings_are_refused(name, settings, message):
    with pytest.raises(pdes.InputError, match=message):
        pdes.load(name, **settings)


@pytest.mark.parametrize("load", [4, 50])
def test_a_load_that_an_endpoint_cannot_send_is_warned_of(load):
    warnings = run("torus", 5, compile=False, radix=3, load=load).warnings
    assert any("not a percentage" in each for each in warnings) == (load > 4)


def test_an_option_that_does_nothing_is_noted():
    notes = pdes.load("torus", burst=3, window=4).notes
    assert notes[-3:-1] == [
        "`burst` has no effect without arrivals=on-off.",
        "`window` has no effect without flow_bytes or flows.",
    ]
