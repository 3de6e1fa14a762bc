"""Batch means of the metrics that a model works out from its statistics."""

import pytest
from farm.single_server import build

import pdes
from pdes.queueing import Network

# Ten batches of this length cover exactly what one run from 50 to 2,050 does.
WINDOWS = {"method": "classic", "batch_size": 200, "discard": 50, "tolerance": 1e9}


def with_report(report):
    model = build()
    model.report = report
    return model


def per_customer(result):
    metrics, span = result.metrics, result.end - result.warmup
    return {
        "stay": metrics["queue.present"] * span / metrics["queue.served"],
        "cost": 2 * metrics["queue.present"] + 3 * metrics["queue.wait.count"] / span,
    }


def test_the_loss_of_a_finite_queue_is_around_its_exact_value():
    network = Network().source("door", interarrival="exponential(mean=1)", to="desk")
    model = network.station("desk", service="exponential(mean=1)", capacity=3).build()
    truth = {"desk.loss": 1 / 4, "system.throughput": 3 / 4, "system.in_station": 3 / 2}
    study = pdes.batch_means(model, metric=truth, precision=0.02)
    assert study.converged
    for name, (mean, half_width, _) in study.metrics.items():
        assert abs(mean - truth[name]) < 2 * half_width <= 0.04 * mean


@pytest.mark.slow
def test_a_networks_ratios_are_those_of_a_run_over_the_same_time():
    network = Network().source("door", interarrival="exponential(mean=1)", to="desk")
    shifts = {"shifts": [[0, 1], [50, 2]], "period": 100}
    losses = {"capacity": 5, "patience": 2.0, "baulk": [0, 0, 0.2]}
    network.station("desk", service="exponential(mean=1.5)", to="till", **shifts, **losses)
    model = network.station("till", service="exponential(mean=1)", capacity=2).build()
    names = ["desk.loss", "desk.utilization", "system.throughput", "system.in_station"]
    study = pdes.batch_means(model, metric=[*names, "system.lost"], **WINDOWS)
    assert study.notes[-1] == "system.lost is given per unit of time."
    first = pdes.run(model, warmup=50, until=250).metrics
    assert all(first[f"desk.{way}"] for way in ("baulked", "reneged"))
    for name in names:
        assert study.profile(name)["mean"][0] == pytest.approx(first[name])
    assert study.profile("system.lost")["mean"][0] == pytest.approx(first["system.lost"] / 200)


def test_a_reports_batches_add_up_to_its_value_for_the_whole_run():
    model = with_report(per_customer)
    found = pdes.batch_means(model, metric=["stay", "cost"], **WINDOWS).metrics
    whole = pdes.run(model, warmup=50, until=2050).metrics
    assert [found[name].mean for name in found] == pytest.approx([whole["stay"], whole["cost"]])


def test_a_reported_ratio_is_around_the_truth():
    study = pdes.batch_means(with_report(per_customer), metric="stay", precision=0.02)
    mean, half_width, _ = study.metrics["stay"]
    assert study.converged
    assert abs(mean - 2) < 2 * half_width


@pytest.mark.parametrize(
    ("report", "message"),
    [
        (lambda result: {"cost": result.metrics["queue.served"] / 2000}, "length of the run"),
        (lambda result: {"cost": result.table("queue")["wait"].max()}, "needs result.table"),
        (lambda result: {"cost": result.metrics.get("queue.wait.max")}, "'queue.wait.max'"),
        (lambda result: {"costs": 1.0}, "Did you mean 'costs'"),
        (lambda result: {"cost": result.metrics["queue.overflow"] / 0}, "ZeroDivisionError"),
    ],
)
def test_a_report_that_has_no_steady_state_value_is_refused(report, message):
    with pytest.raises((pdes.InputError, pdes.RunError), match=message):
        pdes.batch_means(with_report(report), metric="cost")


def test_so_is_one_that_may_depend_on_finish():
    class Closing(pdes.LP, compiled=False):
        cost: pdes.Counter = pdes.Counter(rate=True)

        def finish(self, ctx):
            self.cost.add(100)

    model = pdes.Model(report=lambda result: {"cost": result.metrics["shop.cost"]})
    model.add("shop", Closing)
    with pytest.raises(pdes.InputError, match="finish"):
        pdes.batch_means(model, metric="cost")
