"""JMT's own examples, against theory and against the estimates that JMT stored in them."""

from xml.etree import ElementTree

import numpy as np
import pytest
from queueing.support import assert_agrees

import pdes

METRICS = {
    "Number of Customers": "in_station",
    "Queue Time": "wait",
    "Response Time": "response",
    "Utilization": "utilization",
    "Throughput": "throughput",
}
STATIONS = ("WebServer", "Storage1", "Storage2", "Storage3")
EXACT = {
    "open_1class_1stat_mm1k": {"M/M/1/11.in_station": 4.276904, "M/M/1/11.loss": 0.043732},
    "closed_1class_2stat": {"Queue 1.utilization": 0.996933, "Queue 1.in_station": 4.003067},
    "open_1class_3stat_fork": {f"Disk {n}.utilization": 0.416667 for n in (1, 2, 3)},
    "open_1class_1stat_mm1k_fcr": {"M/M/1.in_station": 4.276904},
    "open_1class_3stat_advfork": {},
    "open_3class_3stat_loadbal": {},
    "open_3class_4stat": {
        f"{name}.utilization": load
        for name, load in zip(STATIONS, (0.832857, 0.596786, 0.933929, 0.741071), strict=True)
    },
}


def saved_intervals(path):
    root = ElementTree.parse(path).getroot()
    results = {measure.get("name"): measure for measure in root.find("results")}
    for measure in root.find("sim").iter("measure"):
        name = "system.response"
        if measure.get("referenceNode"):
            job_class = measure.get("referenceUserClass")
            name = f"{measure.get('referenceNode')}.{METRICS[measure.get('type')]}"
            name += f"[{job_class}]" if job_class and len(root.findall("sim/userClass")) > 1 else ""
        last = results[measure.get("name")][-1]
        if last.get("lowerBound") is not None:  # JMT gives none where it had too few samples.
            yield name, float(last.get("lowerBound")), float(last.get("upperBound"))


@pytest.mark.parametrize("name", EXACT)
def test_jmt_files_agree_with_theory_and_with_jmt(shared_data, name):
    path = shared_data / "jmt" / f"{name}.jsimg"
    model = pdes.load(path)
    if "fcr" not in name:  # Theory does not know that a region around one station is its capacity.
        assert {key: model.exact[key] for key in EXACT[name]} == pytest.approx(
            EXACT[name], abs=1e-6
        )
    span = {"until": model.until / 10, "warmup": model.until / 100}
    runs = [pdes.run(model, replication=index, **span).metrics for index in range(10)]
    samples = {key: np.array([run[key] for run in runs], dtype=float) for key in runs[0]}
    if EXACT[name]:
        assert_agrees(samples, EXACT[name])
    intervals = list(saved_intervals(path))
    assert intervals
    for key, low, high in intervals:
        half_width = 3.25 * samples[key].std(ddof=1) / np.sqrt(10)  # 99%, as JMT's are
        assert low - half_width <= samples[key].mean() <= high + half_width, key
