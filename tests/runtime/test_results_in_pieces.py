"""Results that no one process holds: written by rank, worked out in pieces, and read in part."""

import json
import pickle
import shutil
from enum import Enum
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from generated import build
from runtime import diary
from runtime.diary import Entry, everything
from scripted import MPIEXEC, model_of, python, run_in_process, write

import pdes
from pdes.runtime import lp_blocks
from pdes.runtime.results import group_tables as tables
from pdes.runtime.results import pairwise, stored_log
from pdes.runtime.run import drive
from pdes.runtime.stats import key_order, pooling, series

SAMPLE = Path(__file__).parent / "samples" / "run-2"


@pytest.fixture(scope="module")
def whole():
    return pdes.run(diary.build())


def in_small_pieces(monkeypatch, rows):
    monkeypatch.setattr(pooling, "MAX_BYTES_GATHERED", 0)
    monkeypatch.setattr(key_order, "PIECE_ROWS", rows)
    monkeypatch.setattr(tables, "BLOCK_LPS", rows)
    monkeypatch.setattr(lp_blocks, "BLOCK_BYTES", 1000 * rows)


@pytest.mark.parametrize(("seed", "ranks", "rows"), [(1, 1, 1), (2, 3, 2), (3, 4, 5), (4, 2, 50)])
def test_pieces_give_the_bits_of_the_whole(monkeypatch, seed, ranks, rows):
    def run(simulation):
        simulation.advance(9.0)
        totals, result = simulation.totals(list(simulation.kinds)), simulation.finish()
        return repr((totals, result.metrics, result.digest))

    model = build(seed, size=24, until=20.0)
    expected = drive(model, run, warmup=2.0, quiet=True)
    in_small_pieces(monkeypatch, rows)
    where = {"ranks": ranks, "transport": "in-process", "partition": "round-robin"}
    assert drive(model, run, warmup=2.0, quiet=True, **where) == expected


def test_a_reports_sums_in_pieces_are_those_of_whole_columns(monkeypatch):
    model, period = pdes.load("jackson", stations=700), {"until": 12.0, "warmup": 1.0}
    expected = pdes.run(model, **period)
    monkeypatch.setattr(pairwise, "PIECE_LPS", 128)
    found = pdes.run(model, **period)
    assert (found.metrics, found.warnings) == (expected.metrics, expected.warnings)


@pytest.mark.parametrize("kept", ["in memory", "on ranks", "stored", "stored by ranks"])
def test_columns_and_ranges_of_lps_are_cuts_of_the_whole(tmp_path, monkeypatch, whole, kept):
    in_small_pieces(monkeypatch, 1)
    options = {"out": tmp_path} if "stored" in kept else {}
    result = run_in_process(diary.build(), "auto", 3 if "ranks" in kept else 1, **options)
    result = pdes.read_result(tmp_path) if options else result
    assert everything(result) == everything(whole)
    table, rows, names = whole.table("late"), whole.records(Entry), ["mood.p50", "pages"]
    for lps in (range(3, 5), range(3), range(4, 99), range(1, 1), range(7, 9), range(4, 2)):
        expected = table.loc[table.index.isin(lps), names]
        pd.testing.assert_frame_equal(result.table("late", columns=names, lps=lps), expected)
        assert result.column("late.pages", lps=lps).tolist() == expected["pages"].tolist()
        expected = rows.loc[rows["lp"].isin(lps), ["mood", "page"]].reset_index(drop=True)
        found = result.records(Entry, columns=["mood", "page"], lps=lps)
        pd.testing.assert_frame_equal(found, expected)
    for ask, name in [(result.table, "late"), (result.records, "Entry")]:
        with pytest.raises(pdes.InputError, match="Did you mean 'mood'"):
            ask(name, columns=["moood"])
        with pytest.raises(pdes.InputError, match="range of consecutive ids"):
            ask(name, lps=[1, 2])


def test_pandas_and_dask_read_the_folder_directly(tmp_path, whole):
    import dask.dataframe as dd

    run_in_process(diary.build(), "time-warp", 3, out=tmp_path)
    assert len(list(tmp_path.glob("tables/Diarist/*"))) == 3
    for read in (pd.read_parquet, lambda path: dd.read_parquet(path).compute()):
        table = read(tmp_path / "tables/Diarist").set_index("lp id").sort_index()
        assert table.loc[2:, "mood"].tolist() == whole.table("late")["mood"].tolist()
        rows = read(tmp_path / "records/Entry")
        assert sorted(rows["mood"]) == sorted(whole.records(Entry)["mood"])


def test_a_result_of_format_2_opens(whole):
    assert everything(pdes.read_result(SAMPLE)) == everything(whole)


def test_a_result_that_is_not_whole_says_so(tmp_path):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    for part in tmp_path.glob("*/**/*.parquet"):
        data = part.read_bytes()
        part.unlink()
        assert "not whole" in pdes.read_result(tmp_path).warnings[-1]
        with pytest.raises(pdes.InputError, match=part.name):
            everything(pdes.read_result(tmp_path))
        part.write_bytes(data)


def test_a_long_log_of_several_ranks_stays_with_them(tmp_path, monkeypatch, capsys, whole):
    monkeypatch.setattr(stored_log, "MAX_LINES_MERGED", 12)
    result = run_in_process(diary.build(), "window", out=tmp_path)
    *shown, last = capsys.readouterr().err.splitlines()
    assert (shown, "too long to show" in last) == (whole.logs[: len(shown)], True)
    assert len(shown) <= 12
    assert result.logs == pdes.read_result(tmp_path).logs == whole.logs
    assert not (tmp_path / "log.txt").exists()


class Tint(Enum):
    RED = "r"


class Reading(NamedTuple):
    tank: str | None
    level: float
    either: int | float
    count: int
    tint: Tint
    anything: object


class Tank(pdes.LP, compiled=False):
    @pdes.event(every=1.0)
    def drain(self, ctx):
        late = ctx.now > 2
        amount = 100 - 0.75 * ctx.now if late else 100
        ctx.record(Reading("north" if late else None, amount, amount, amount, Tint.RED, amount))


def test_records_keep_their_types_and_no_value_is_cut_to_fit(tmp_path):
    model = model_of(Tank, until=4.5)
    pdes.run(model, out=tmp_path / "short", until=1.5)
    kinds = pd.read_parquet(tmp_path / "short/records/Reading").dtypes
    assert list(map(str, kinds[["level", "either", "count"]])) == ["float64", "float64", "int64"]
    assert pd.api.types.is_string_dtype(kinds["tank"])

    def in_steps(simulation):
        simulation.advance(2.5)
        return simulation.finish()

    for rows in (
        drive(model, in_steps, out=out).records(Reading) for out in (None, tmp_path / "a")
    ):
        for name in ("level", "either", "count", "anything"):
            assert rows[name].tolist() == [100, 100, 97.75, 97]
        assert rows["tank"].isna().tolist() == [True, True, False, False]


def test_too_many_samples_are_refused_at_once_or_when_they_are_reached(monkeypatch):
    model = diary.build()
    model.sample("early.pages", every=1e-7)
    with pytest.raises(pdes.InputError, match="limit of 10,000,000 samples"):
        pdes.run(model)
    monkeypatch.setattr(series, "MAX_SAMPLES", 3)
    with pytest.raises(pdes.RunError, match="limit of 3 samples"):
        pdes.run(diary.build(), until=np.inf)


def test_a_launch_leaves_its_caller_tables_and_records_that_outlast_it(tmp_path, whole):
    for options in ({}, {"checkpoint": tmp_path}):
        result = pdes.run(diary.build(), ranks=2, partition="round-robin", **options)
        shutil.rmtree(tmp_path, ignore_errors=True)
        for each in (result, pickle.loads(pickle.dumps(result))):
            assert everything(each) == everything(whole)
            assert each.table("late")["secrets"].tolist() == whole.table("late")["secrets"].tolist()
        assert (result.warnings, len(result.engine["by_rank"])) == (["read"], 2)


JOINED = """
import json, sys
from pathlib import Path
from mpi4py import MPI
import pdes
from pdes.runtime.results import run_folders
from pdes.runtime.stats import key_order, pooling
from runtime.diary import build, everything

comm, folder = MPI.COMM_WORLD, Path(sys.argv[1])
expected, found = everything(pdes.run(build())), {}
pooling.MAX_BYTES_GATHERED, key_order.PIECE_ROWS = 0, 1

def run(name, **options):
    result = pdes.run(build(), comm=comm, partition="round-robin", **options)
    assert (result.digest, result.metrics) == expected[:2]
    try:
        found[name] = everything(result) == expected, len(result.engine["by_rank"])
    except pdes.InputError as error:
        found[name] = "gather=False" in str(error), len(result.engine["by_rank"]), "refused"
    assert "out" not in options or everything(pdes.read_result(options["out"])) == expected

run("gathered")
run("gathered and stored", out=folder / "a")
run("apart", gather=False)
run("apart and stored", gather=False, out=folder / "b")
run_folders.is_claimed_by = lambda *_: comm.rank == 0  # As with a disk on each node.
run("unshared", gather=False, out=folder / "c")
found["writers"] = [len(list(folder.glob(f"{name}/tables/*/*"))) for name in "abc"]
if every := comm.gather(found):
    print(json.dumps(every))
"""


def test_ranks_of_a_communicator_gather_unless_told_not_to(tmp_path):
    script, tests = write(tmp_path / "joined.py", JOINED), str(Path(__file__).parents[1])
    path = f"{tests}:{Path(pdes.__file__).parents[1]}"
    run = python(script, tmp_path, launcher=[MPIEXEC, "-n", "2"], PYTHONPATH=path)
    assert run.returncode == 0, run.stderr[-3000:]
    both = {"gathered": [True, 2], "gathered and stored": [True, 2], "writers": [2, 2, 1]}
    reading = ("apart and stored", "unshared")
    assert json.loads(run.stdout) == [
        both | {"apart": [True, 2, "refused"]} | dict.fromkeys(reading, [True, 2]),  # noqa: RUF024
        both | dict.fromkeys(("apart", *reading), [True, 0, "refused"]),  # noqa: RUF024
    ]


def test_peak_memory_covers_the_end_of_the_run(tmp_path):
    script = """
        import numpy, pdes
        from runtime.diary import build
        model = build()
        model.report = lambda result: {"size": numpy.ones(400 * 2**17).nbytes}
        result = pdes.run(model)
        peak = result.engine["peak_memory"]
        print(result.engine["by_rank"][0]["peak_memory"] == peak > 400 * 2**20)
    """
    path = f"{Path(__file__).parents[1]}:{Path(pdes.__file__).parents[1]}"
    assert python(write(tmp_path / "late.py", script), PYTHONPATH=path).stdout == "True\n"
