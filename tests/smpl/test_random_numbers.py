import math

import numpy as np
import pytest

from pdes import RunError, smpl


@pytest.mark.parametrize(
    ("call", "arguments", "values", "state"),
    [
        ("ranf", (), (0.562458934029, 0.247304723700, 0.450491448119, 0.409768935928), 879972089),
        ("uniform", (2, 5), (3.687376802, 2.741914171, 3.351474344, 3.229306808), 879972089),
        ("random", (1, 6), (4, 2, 3, 3), 879972089),
        ("expntl", (100,), (57.543715374, 139.713400354, 79.741618520, 89.216184906), 879972089),
        ("erlang", (30, 7.5), (28.250139313, 45.064938897, 33.019443246, 30.188687323), 1784414068),
        ("erlang", (10, 4), (7.351469108, 5.469300397, 17.291478564, 5.242679298), 1444927672),
        ("hyperx", (10, 25), (7.548146809, 4.819987630, 8.309914478, 1.859449890), 1522143404),
        ("normal", (50, 10), (53.877322918, 34.313193922, 37.904513781, 27.955554130), 879972089),
    ],
)
def test_first_values(call, arguments, values, state):
    s = smpl.Simulation()
    drawn = [getattr(s, call)(*arguments) for _ in values]
    assert drawn == pytest.approx(values, abs=1e-12 if call == "ranf" else 1e-9, rel=0)
    assert s.seed(0, 1) == state


def test_the_streams_start_at_the_tabulated_seeds():
    s = smpl.Simulation()
    assert [s.seed(0, n) for n in range(1, 16)] == [
        *(1973272912, 747177549, 20464843, 640830765, 1098742207, 78126602, 84743774, 831312807),
        *(124667236, 1172177002, 1124933064, 1223960546, 1878892440, 1449793615, 553303732),
    ]


def test_each_model_takes_the_next_stream_and_rewinds_nothing():
    s, streams = smpl.Simulation(), []
    for _ in range(16):
        s.smpl(0, "model")
        streams.append(s.stream(0))
        last = s.ranf()
    assert streams == [*range(1, 16), 1]
    assert last == pytest.approx(0.247304723700, abs=1e-12)


def test_the_spare_normal_survives_reseeding_and_a_change_of_stream():
    s = smpl.Simulation()
    s.normal(50, 10)
    s.stream(2)
    assert s.seed(7, 2) == 7
    assert s.normal(50, 10) == pytest.approx(34.313193922, abs=1e-9)
    assert s.seed(0, 2) == 7


def test_erlang_with_thousands_of_stages_does_not_underflow():
    s, twin = smpl.Simulation(), smpl.Simulation()
    assert s.erlang(100, 2) == pytest.approx(sum(twin.expntl(100 / 2500) for _ in range(2500)))


def test_streams_of_a_numpy_generator_are_separate():
    s, twin = (smpl.Simulation(rng=np.random.default_rng(3)) for _ in range(2))
    s.stream(2)
    other = s.ranf()
    s.stream(1)
    assert s.ranf() == twin.ranf() != other
    with pytest.raises(RunError, match="draws from rng"):
        s.seed(5, 1)


def test_quantiles():
    figures = smpl.Z(0.025), smpl.T(0.025, 9), smpl.T(0.05, 30), smpl.Z(0.975), smpl.T(0.95, 30)
    expected = 1.960392316, 2.262756251, 1.697644235, -1.960392316, -1.697644235
    assert figures == pytest.approx(expected, abs=1e-9, rel=0)


@pytest.mark.parametrize(
    ("call", "arguments"),
    [
        ("uniform", (2, 1)),
        ("uniform", (math.nan, 1)),
        ("random", (2, 1)),
        ("expntl", (-1,)),
        ("erlang", (1, 2)),
        ("erlang", (1, 0)),
        ("erlang", (1, 1e-9)),
        ("hyperx", (2, 2)),
        ("normal", (0, -1)),
        ("stream", (16,)),
        ("stream", (1.5,)),
        ("seed", (1, 0)),
        ("seed", (2**31 - 1, 1)),
    ],
)
def test_bad_arguments_are_refused_by_name(call, arguments):
    with pytest.raises(RunError, match=f"^{call}: "):
        getattr(smpl.Simulation(), call)(*arguments)
