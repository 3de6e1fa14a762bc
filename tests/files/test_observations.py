"""One log, however it is written, gives the same values to `fit`, `validate` and a network."""

import io
import zipfile
from datetime import UTC, datetime, time, timedelta, timezone

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pdes
from pdes.files.observations import ReadOptions, read_observations
from pdes.queueing.spec.arrival_log import read_times
from pdes.queueing.spec.distributions import read_distribution

SECONDS = np.random.default_rng(0).integers(1, 9000, 60).tolist()
START = datetime(2026, 1, 11, 20, 30)
MOMENTS = [START + timedelta(seconds=int(s)) for s in np.cumsum([0, *SECONDS])]
NOON = ["9:00", "9:40", "10:30", "11:15", "12:05", "12:55", "1:05", "2:30"]


@pytest.fixture
def log(tmp_path):
    def write(*lines):
        (tmp_path / "log.csv").write_text("\n".join(map(str, lines)) + "\n", encoding="utf-8")
        return tmp_path / "log.csv"

    return write


def read(data, **options):
    return read_observations(data, ReadOptions(**options))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def in_zone(moment):
    offset = timezone(timedelta(hours=1 + moment.day % 2, minutes=30))
    return moment.replace(tzinfo=UTC).astimezone(offset).isoformat()


@pytest.mark.parametrize("header", [[], ["when"], ["Door log", "", "when"]])
@pytest.mark.parametrize(
    "spell",
    [
        *(
            lambda moment, form=form: moment.strftime(form)
            for form in (
                *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.250Z", '"%Y/%m/%d %H:%M:%S,500"'),
                *("%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S CET"),
                *("%d-%b-%y %H:%M:%S", "%a, %d %B %Y %H:%M:%S GMT", "%b %d, %Y %I:%M:%S %p"),
                *("%d/%b/%Y:%H:%M:%S +0100", "%I:%M:%S %p", "%H:%M:%S"),
                *("%Y%m%d%H%M%S", "%Y%m%dT%H%M%SZ", "%Y%m%d %H:%M:%S"),
            )
        ),
        in_zone,
        lambda moment: int(moment.replace(tzinfo=UTC).timestamp()),
        lambda moment: int(moment.replace(tzinfo=UTC).timestamp()) * 10**9 + 1,
    ],
)
def test_timestamps_give_their_gaps(log, header, spell):
    assert read(log(*header, *map(spell, MOMENTS))).gaps().tolist() == SECONDS


def test_a_log_may_run_backwards_or_keep_its_dates_apart(log):
    assert read(log("when", *MOMENTS[::-1]), unit="minutes").gaps() * 60 == pytest.approx(SECONDS)
    rows = [f"{moment:%d/%m/%Y},{moment:%H:%M:%S}" for moment in MOMENTS]
    assert read(log("day,time", *rows)).gaps().tolist() == SECONDS
    moments = pd.Series(MOMENTS)
    for data in (MOMENTS, moments, moments.dt.tz_localize("Asia/Tokyo"), moments.astype(str)):
        assert read(data).gaps().tolist() == SECONDS


@pytest.mark.parametrize(
    "spell",
    [
        lambda s: timedelta(seconds=s),
        lambda s: pd.Timedelta(seconds=s),
        lambda s: pd.Timedelta(seconds=s).isoformat(),
        lambda s: f"{s // 60}m {s % 60}s" if s % 2 else f"{s} sec",
        lambda s: timedelta(seconds=s) if s >= 3600 else f"{s // 60}:{s % 60:02}",
    ],
)
def test_durations_reach_a_fit_and_a_network_alike(log, spell):
    path = log("took", *map(spell, SECONDS))
    assert read(path).values.tolist() == SECONDS
    recorded = read_distribution({"file": path, "unit": "minutes"}).values
    assert recorded == pytest.approx([s / 60 for s in SECONDS])


def test_two_part_times_are_not_given_a_unit_by_guess(log):
    found = read(log("wait", "5:30", "0:15"))
    assert (found.values.tolist(), found.unit, len(found.doubts)) == ([5.5, 0.25], None, 1)
    assert read(log("wait (mm:ss)", "5:30", "0:15")).values.tolist() == [330, 15]
    assert read(log("wait (h:mm)", "5:30", "0:15"), unit="minutes").values.tolist() == [330, 15]
    with pytest.raises(pdes.InputError, match="h:mm or m:ss"):
        read_distribution({"file": log("wait", "5:30", "0:15")})


def test_a_time_of_three_parts_does_not_overrule_the_name_or_the_rest(log):
    assert read(log("stay (h:mm)", "5:30", "2:30:15")).values.tolist() == [19_800, 9015]
    # From 24:00 on, a spreadsheet adds ":00" to what it took for h:mm.
    assert read(log("talk (m:ss)", "5:30", "25:10:00")).values.tolist() == [330, 1510]
    assert read(log("talk", "5:30", "25:30:00")).values.tolist() == [5.5, 25.5]
    assert read(log("talk (m:ss)", "0:05:00", "0:07:00")).values.tolist() == [300, 420]


def test_mornings_are_not_taken_for_a_12_hour_clock(log):
    assert read(log("arrival", *NOON[:6] * 3)).gaps().max() == (20 * 60 + 5) * 60


def test_clock_times_take_the_dates_of_the_log_and_name_them(log):
    rows = [f"{1950 + n % 50}-03-01,{m:%Y%m%d,%H:%M:%S}" for n, m in enumerate(MOMENTS)]
    found = read(log("date of birth,date,time", *rows), column="time")
    assert found.gaps().tolist() == SECONDS
    assert found.name.endswith("column time with the dates in date")


def test_numbers_named_as_timestamps_may_be_in_any_order(log):
    shuffled = np.random.default_rng(0).permutation(np.cumsum([0, *SECONDS]))
    assert read(log("timestamp", *shuffled)).gaps().tolist() == SECONDS
    assert not read(log("timestamp diff", *shuffled)).are_instants


def test_a_network_takes_dates_without_separators_as_dates(log):
    path = log("when", *(f"{moment:%Y%m%d%H%M%S}" for moment in MOMENTS))
    assert list(read_times({"file": path}).values) == np.cumsum([0, *SECONDS]).tolist()


@pytest.mark.parametrize("form", ["{}.{:02}", "{}{:02}"])
def test_times_without_colons_do_not_pass_for_numbers(log, form):
    cells = [form.format(*divmod(s // 10, 60)) for s in SECONDS]
    assert any("with colons" in text for text in pdes.fit(log("talk", *cells)).warnings)
    with pytest.raises(pdes.InputError, match="with colons"):
        read_distribution({"file": log("talk", *cells)})
    assert read_distribution({"file": log("talk (min)", *cells)}).values[0] == float(cells[0])


def test_ordinary_numbers_are_not_taken_for_times_without_colons():
    rng = np.random.default_rng(0)
    for _ in range(3000):
        mean, shape = 10 ** rng.uniform(-1, 3), 10 ** rng.uniform(-0.5, 3)
        values = rng.gamma(shape, mean / shape, rng.integers(10, 300))
        step = rng.choice([0.01, 0.05, 0.1, 0.25, 0.5, 1, 5, 50])
        for each in values, values.cumsum():
            assert not read((each / step).round() * step).may_lack_colons


def test_a_workbook_gives_what_its_cells_hold(tmp_path):
    rows = [
        [m, timedelta(seconds=s), s / 1000, "0,5"]
        for m, s in zip(MOMENTS, [*SECONDS, 90_001], strict=True)
    ]
    log = [["Calls"], [], [None, "when", "talk", "size", "note"], *([None, *row] for row in rows)]
    path = workbook(tmp_path / "log.xlsx", notes=[["Exported by", "Al"]], log=log)
    assert read(path, column="when").gaps().tolist() == SECONDS
    assert read(path, column="talk").values.tolist() == [*SECONDS, 90_001]
    assert read(path, column="size").values.tolist() == [s / 1000 for s in [*SECONDS, 90_001]]
    path = workbook(path, mon=[["x"], [1], [2]], tue=[["talk"], [time(0, 1)], [time(0, 0, 5)]])
    assert read(path, sheet="tue").values.tolist() == [60, 5]
    with pytest.raises(pdes.InputError, match="`sheet` to one of mon, tue"):
        read(path)
    with zipfile.ZipFile(damaged := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "<")
    path.write_bytes(damaged.getvalue())
    with pytest.raises(pdes.InputError, match="damaged"):
        read(path)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["agent,talk time", "3,0:00:50", "2,0:00:17"], "--column: agent, talk time"),
        (["when,agent", "2026-01-05 09:00,3", "2026-01-05 09:10,4"], "--column: when, agent"),
        (["when", "01/02/2026 09:00", "02/02/2026 09:00"], "line 2: .* day or the month first"),
        (["when", "13/01/2026 09:00", "01/14/2026 09:00"], "line 3: .* no date"),
        (["when", "26/01/05 09:00", "26/01/06 09:00"], "year first"),
        (["when", "2026-01-05 09:00", "9999-12-31 00:00"], "line 3: .* no date from 1905"),
        (["when", "2026-01-05 09:00", "2026-01-05 09:10Z"], "line 3: .* time zone"),
        (["when", "2026-01-05 09:00", "09:10"], "line 3: .* no date, unlike"),
        (["talk", "0:01:00", "0:02:00", "75"], "line 4: .* like the others"),
        (["x", "0:01:00", "0:02:00", "0:04:00"], "Set `kind`"),
        (["time to finish", "0:03:00", "0:01:00", "0:04:00", "0:02:00"], "Set `kind`"),
        (["arrival", *NOON], "line 8: .* 12-hour clock"),
        (["arrival", *NOON[::-1]], "line 3: .* 12-hour clock"),
        (["when", *(f"2026-01-05 {each}" for each in NOON)], "line 8: .* 12-hour clock"),
        (["talk (mm:ss)", "0:45:00", "5:30:00"], "line 3: .* has hours"),
        (["stay", "45 min", "1:30"], "line 3: .* h:mm or m:ss"),
    ],
)
def test_what_is_ambiguous_is_asked(log, lines, message):
    with pytest.raises(pdes.InputError, match=message):
        read(log(*lines))


def test_options_and_names_settle_it(log):
    path = log("when", "01/02/2026", "02/02/2026")
    assert read(path, dates="day-first", unit="days").gaps().tolist() == [1]
    assert read(path, dates="month-first", unit="days").gaps().tolist() == [31]
    assert read(log("when,wait", "2026-01-05 09:00,3", "2026-01-05 09:10,4")).column == "wait"
    rising = np.cumsum(SECONDS)
    assert read(log("arrival time", *rising)).gaps().tolist() == SECONDS[1:]
    assert not read(log("interarrival time", *rising)).are_instants
    assert read(log("1;7", "2;8", "3;2"), column="2").values.tolist() == [7, 8, 2]


TIMES = [1.25, 2, 3] * 4
JOBS = [f"job {n},{value}" for n, value in enumerate(TIMES)]


@pytest.mark.parametrize(
    "rows",
    [
        *([*JOBS, last] for last in ("Total,25", "Subtotal:,25", ",25", "avg,2.08", ",2.08")),
        [*JOBS, "Total for Monday,25.01", "", "printed today,"],
        [*JOBS, "Subtotal,25", *JOBS],
        [*JOBS[:3], ",6.25"],
        [*(f"job,0:00:{3 * n + 1:02}" for n in range(12)), "all,0:03:30"],
    ],
)
def test_no_reader_takes_a_row_of_totals(log, rows):
    path = log("job,service", *rows)
    study = pdes.replicate(lambda rng: {"service": rng.random()}, replications=3, workers=0)
    for use in (
        lambda: pdes.fit(path, column="service"),
        lambda: pdes.validate(study, history=path, metric="service", unit="seconds"),
        lambda: read_distribution({"file": path, "column": "service"}),
    ):
        with pytest.raises(pdes.InputError, match="looks like a total"):
            use()


def test_a_category_may_be_called_total_or_average(log):
    rng = np.random.default_rng(0)
    for _ in range(200):
        values = rng.geometric(0.2, 30).tolist()
        labels = ["total", "average", "partial"] * 10
        path = log("kind,service", *map("{},{}".format, labels, values))
        assert read(path).values.tolist() == values
