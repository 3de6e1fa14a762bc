import pytest

import pdes
from experiments.interval_coverage import experiment


@pytest.mark.parametrize("method", ["batch means", "replicate"])
@pytest.mark.slow
def test_intervals_hold_the_true_mean(method):
    settings = {"method": method, "load": 0.5}
    found = pdes.replicate(experiment, set=settings, replications=200, workers=0).metrics
    assert found["covered"].mean >= 0.89  # three standard errors below 94%
    assert abs(found["bias"].mean) < 0.01
