import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pdes

TIMES = np.random.default_rng(0).exponential(2, 300)


def test_a_file_a_dataframe_and_an_array_fit_alike(tmp_path):
    frame = pd.DataFrame({"who": "clerk", "minutes": TIMES})
    frame.to_csv(tmp_path / "times.csv", index=False, sep=";", decimal=",")
    found = pdes.fit(tmp_path / "times.csv")
    assert found.best == f"exponential(mean={TIMES.mean():.4g})"
    assert found.to_json() == pdes.fit(frame, column="minutes").to_json()
    assert found.to_json() == pdes.fit(TIMES).to_json()
    assert found.summary["distribution"][0] == found.best
    assert found.warnings == []


@pytest.mark.parametrize(
    ("values", "warning"),
    [
        (TIMES.cumsum(), "correlated with the next"),
        (TIMES + 30 * (np.random.default_rng(1).random(300) < 0.5), "best fit is rejected"),
        ([*TIMES, np.nan], "1 empty cells"),
    ],
)
def test_doubts_are_spoken(values, warning):
    assert any(warning in text for text in pdes.fit(values).warnings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x\n1\n2\n3\n", "3 values; a fit needs 10"),
        ("x\n" + "4\n" * 20, "every value is 4"),
        ("a,b\n1,2\n3,4\n", "choose a column with --column: a, b"),
        ("x\n1\n2\nlate\n4\n", "line 4: column 'x' holds 'late'"),
        ("day,x\nMon,1\nTue,2\nMean,1.5\n", "line 4 looks like a total"),
        ("x\n" + "1.5\n2\n" * 6 + "21\n", "line 14 looks like a total"),
        ("x\n1\ninf\n", "value 2 is infinite"),
    ],
)
def test_bad_observations_are_refused(tmp_path, text, message):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(pdes.InputError, match=message):
        pdes.fit(tmp_path / "data.csv")


def test_a_columns_name_stays_text_in_the_plot_and_the_notebook(tmp_path):
    name = r"<i>$\nonsense$"
    found = pdes.fit(pd.DataFrame({name: TIMES}), column=name)
    figure = found.plot(tmp_path / "fit.png")
    assert figure.get_suptitle().startswith(name)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "<i>" not in found._repr_html_()


def test_the_difference_from_history_is_welchs_at_the_level_asked():
    study = pdes.replicate(lambda rng: {"wait": rng.normal(3)}, replications=25, workers=0)
    found = pdes.validate(study, history=TIMES[:12], metric="wait", confidence=0.9)
    test = stats.ttest_ind(study.runs["wait"], TIMES[:12], equal_var=False)
    interval = found.mean - found.half_width, found.mean + found.half_width
    assert interval == pytest.approx(tuple(test.confidence_interval(0.9)))


def test_durations_without_a_unit_are_refused():
    gaps = pd.Series(pd.to_timedelta(np.arange(1, 30) ** 2, unit="s"))
    with pytest.raises(pdes.InputError, match="total_seconds"):
        pdes.fit(gaps)
