"""Checkpoints of waiting processes, whose frames and scheduler are a stored format too."""

import shutil

import pytest
from released import samples

import pdes


def model():
    return pdes.load("ssq2", close=400.0, mean_gap=1.4)


@pytest.mark.parametrize("mode", ["compiled", "interpreted"])
def test_a_checkpoint_goes_on_in_its_own_mode_and_is_refused_in_the_other(mode, tmp_path):
    shutil.unpack_archive(samples.HERE / "processes" / f"{mode}.zip", tmp_path)
    with pytest.raises(pdes.InputError, match="--no-compile"):
        pdes.run(model(), resume=tmp_path, compile=mode != "compiled")
    resumed = pdes.run(model(), resume=tmp_path, compile=mode == "compiled")
    whole = pdes.run(model())
    assert (resumed.digest, resumed.metrics) == (whole.digest, whole.metrics)
