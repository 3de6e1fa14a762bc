import numpy as np
import pytest

import pdes

# A full packet takes 1 s to send, and an acknowledgement 64/1500 of that.
UNIT, ACK = {"bandwidth": 12_000, "delay": 0.5}, 64 / 1500


def run(compile=False, until=None, name="fat-tree", **settings):
    model = pdes.load(name, **({"k": 4} if name == "fat-tree" else {}) | UNIT | settings)
    return pdes.run(model, compile=compile, **({"until": until} if until else {}))


def round_trip(links):
    return links * (1.5 + ACK + 0.5)


@pytest.mark.parametrize(
    ("size", "settings", "seconds"),
    [
        (1500, {}, round_trip(6)),
        (750, {}, round_trip(6) - 6 * 0.5),
        (1, {}, 12 * (ACK + 0.5)),
        (15_000, {}, round_trip(6) + 9),
        # The last packet is short, and so waits behind the one before it on every link.
        (3750, {}, round_trip(6) + 1.5),
        (7500, {"window": 1, "max_window": 1}, 5 * round_trip(6)),
        # Slow start: 1, 2 and then 4 packets, each burst set off by the first of the last.
        (10_500, {"window": 1}, 3 * round_trip(6) + 3),
        # A window of 13 fills the path, and the flow never overruns its own link's buffer.
        (120_000, {"window": 13, "buffer": 20}, round_trip(6) + 79),
    ],
)
def test_a_lone_flow_takes_the_time_worked_out_by_hand(size, settings, seconds):
    result = run(flows=[(0, 15, size, 3.0)], **settings)
    (flow,) = result.records("Flow").itertuples()
    assert flow[-6:] == (0, 15, size, 3.0, pytest.approx(seconds), 0)
    assert result.metrics["flow.completion_time"] == pytest.approx(seconds)
    assert result.end == pytest.approx(3 + seconds)


def test_a_loss_is_mended_after_three_later_packets_or_else_by_the_timer():
    link = {"name": "torus", "radix": 2, "dimensions": 1, "buffer": 4, "window": 5}
    # The fifth packet finds the buffer full. The timer restarts at the fourth's acknowledgement.
    metrics = run(flows=[(0, 1, 5 * 1500)], min_timeout=50, **link).metrics
    assert metrics["flow.completion_time"] == pytest.approx(round_trip(1) + 3 + 50 + round_trip(1))
    assert [metrics[n] for n in ("router.dropped", "flow.retransmitted", "flow.timeouts")] == [
        1
    ] * 3
    # With three more, the link is busy until 7, and the last one's acknowledgement shows the gap.
    metrics = run(flows=[(0, 1, 8 * 1500)], min_timeout=50, max_window=5, **link).metrics
    assert metrics["flow.completion_time"] == pytest.approx(6 + 2 * round_trip(1))
    assert [metrics[n] for n in ("flow.retransmitted", "flow.timeouts")] == [1, 0]


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("torus", {"radix": 4}),
        ("fat-tree", {"routing": "packet"}),
        ("dragonfly", {"p": 2, "a": 2, "h": 2, "routing": "ugal", "threshold": 0}),
    ],
)
def test_every_byte_arrives_once_whatever_is_dropped_or_reordered(name, shape):
    random = np.random.default_rng(5)
    flows = [
        (s, random.integers(3), random.integers(1, 20_000), random.random()) for s in range(3, 16)
    ]
    result = run(name=name, flows=flows, buffer=3, min_timeout=10, **shape)
    metrics, done = result.metrics, result.records("Flow")
    assert sorted(done[["source", "destination", "bytes", "start"]].itertuples(False)) == flows
    assert metrics["router.throughput"] == pytest.approx(metrics["router.offered"])
    assert (
        0 < metrics["router.dropped"] <= metrics["flow.retransmitted"] == done.retransmitted.sum()
    )
    parts = np.ceil(done.bytes / 1500).sum()
    assert metrics["router.sent"] == parts + metrics["flow.retransmitted"]
    assert metrics["router.sent"] == metrics["router.delivered"] + metrics["router.dropped"]


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"max_window": 30}, {"buffer": 20}], ids=str)
def test_two_long_flows_share_a_bottleneck(settings):
    packets = 20_000
    flows = [(0, 2, packets * 1500), (1, 2, packets * 1500, 7.3)]
    times = run(True, flows=flows, **settings).records("Flow").completion_time
    assert times.max() == pytest.approx(2 * packets, rel=0.01)
    assert times.min() == pytest.approx(2 * packets, rel=0.1)


@pytest.mark.slow
def test_flows_offer_the_load_in_the_given_sizes_and_report_quantiles():
    sizes = "discrete(values=[1500, 60000], weights=[3, 1])"
    result = run(True, 50_000, flow_bytes=sizes, load=0.3)
    metrics, done = result.metrics, result.records("Flow")
    assert metrics["router.offered"] == pytest.approx(0.3, rel=0.05)
    assert metrics["router.throughput"] == pytest.approx(metrics["router.offered"], rel=0.005)
    assert (done.bytes == 60_000).mean() == pytest.approx(0.25, abs=0.015)
    for share in 50, 95, 99:
        exact = np.percentile(done.completion_time, share)
        assert metrics[f"flow.completion_time.p{share}"] == pytest.approx(exact, rel=0.01)
    assert result.warnings == []
    assert "flows were unfinished" in run(True, 300, flow_bytes=300_000, load=0.9).warnings[-1]


@pytest.mark.slow
def test_flows_give_one_answer_on_any_ranks_and_when_resumed(tmp_path):
    settings = {
        "flow_bytes": "exponential(mean=20000)",
        "load": 0.8,
        "buffer": 6,
        "min_timeout": 20,
    }
    model = pdes.load("fat-tree", k=4, flows=[(0, 9, 50_000, 10)], **UNIT, **settings)
    whole = pdes.run(model, until=400)
    assert whole.metrics["flow.timeouts"] > 0
    pdes.run(model, until=200, checkpoint=tmp_path / "kept")
    others = [pdes.run(model, until=400, resume=tmp_path / "kept", ranks=2)]
    others.append(pdes.run(model, until=400, ranks=3, transport="in-process", sync="time-warp"))
    assert [(each.digest, each.metrics) for each in others] == [(whole.digest, whole.metrics)] * 2
    assert pdes.check(model, events=1500).problems == []


def test_listed_flows_can_cross_plain_packets():
    metrics = run(until=60, flows=[(0, 15, 15_000)], load=0.2).metrics
    assert metrics["flow.completion_time"] > round_trip(6) + 9
    assert metrics["flow.started"] == 1
    assert metrics["router.sent"] > 100


def test_a_study_is_told_of_sizes_with_no_finite_variance():
    model = pdes.load("torus", flow_bytes="pareto(shape=1.5, scale=9000)")
    assert "flow.completion_time" in model._traits.heavy_tails
