import networkx as nx
import pytest
from typer.testing import CliRunner

import pdes
from pdes.cli.main import app
from pdes.models import packet_network
from pdes.runtime.results import rank_state

SMALL = {"p": 2, "a": 4, "h": 2}


def test_the_report_of_a_stored_run_names_its_model(tmp_path):
    command = ["run", "torus", "--set", "radix=3", "--until", "1e-4", "--out", str(tmp_path / "o")]
    assert CliRunner().invoke(app, command).exit_code == 0
    assert "<h1>Run: torus (radix=3), in o</h1>" in pdes.report(tmp_path / "o").html


class Idle(pdes.LP, compiled=False):
    pass


def test_a_model_built_in_python_goes_by_its_classes():
    model = pdes.Model(until=1)
    model.add("idle", Idle)
    assert "<h1>Run: a model of Idle</h1>" in pdes.report(pdes.run(model)).html


def test_a_network_too_large_to_draw_is_shown_by_kind_of_link(monkeypatch, tmp_path):
    monkeypatch.setattr(rank_state, "MAX_LPS_IN_NETWORK", 10)
    model = pdes.load("dragonfly", traffic="adversarial", load=0.3, **SMALL)
    metrics = pdes.run(model, until=1e-3, out=tmp_path).metrics
    figures = pdes.report(tmp_path).figures
    assert list(figures) == ["load by kind of link"]
    (axes,) = figures["load by kind of link"].axes
    kinds = [label.get_text() for label in axes.get_yticklabels()]
    assert kinds == ["local", "global", "ejection", "injection"]
    means = [metrics[f"link.utilization[{kind}]"] for kind in kinds]
    assert [bar.get_width() for bar in axes.patches] == means
    assert means[1] == pytest.approx(1 / 8, rel=0.02)
    assert axes.lines[0].get_xdata()[len(kinds) + 1] > 0.99


def curves_of(figure):
    return [container[0].get_xydata().T.tolist() for container in figure.axes[0].containers]


def test_a_sweep_of_the_load_plots_latency_and_throughput_against_it():
    vary = {"routing": ["minimal", "valiant"], "load": [0.05, 0.4]}
    fixed = SMALL | {"traffic": "adversarial"}
    study = pdes.sweep("dragonfly", vary=vary, set=fixed, until=1e-3, replications=2, workers=0)
    figures = pdes.report(study, metric="router.hops").figures
    assert curves_of(figures["throughput against load"]) == [
        [[0.05, 0.4], pytest.approx(carried, rel=0.06)] for carried in ([0.05, 1 / 8], [0.05, 0.4])
    ]
    latencies = [mean for _, means in curves_of(figures["latency against load"]) for mean in means]
    assert latencies == [each["router.latency"].mean for each in study.estimates]


def test_so_does_a_sweep_of_a_packet_networks_rate():
    def build(rate=1.0):
        return packet_network(nx.path_graph(2), rate=rate)

    study = pdes.sweep(build, vary={"rate": [100, 400]}, until=2, replications=2, workers=0)
    figure = pdes.report(study, metric="router.hops").figures["throughput against load"]
    assert curves_of(figure) == [[[100, 400], pytest.approx([400, 1600], rel=0.15)]]
