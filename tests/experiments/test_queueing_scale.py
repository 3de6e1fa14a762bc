import pytest

from experiments import queueing_scale


@pytest.mark.slow
def test_the_timed_studies_print_a_row_for_each_case(capsys):
    queueing_scale.speed(0.001)
    queueing_scale.stations(0.001)
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("  ")]
    assert [row[0] for row in rows[-4:]] == ["10", "100", "1,000", "10,000"]
    assert len(rows) == 9
