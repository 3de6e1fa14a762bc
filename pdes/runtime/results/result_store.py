"""A run's result on disk: a JSON manifest and Parquet files, with no pickle.

Format 1: `manifest.json`; `tables/N.parquet`, the rows of all groups that have the same columns;
`records/`; `series.parquet`; `lps.parquet` and `links.parquet`; and `log.txt`.
"""

import json
import os
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from pdes.errors import InputError
from pdes.files.manifest import read_manifest
from pdes.runtime.results.final_state import Columns
from pdes.runtime.results.records import Records
from pdes.runtime.results.result import Network, Result

FORMAT = 1
MANIFEST, LOG, RECORDS = "manifest.json", "log.txt", "records"
_FIELDS = ("metrics", "digest", "engine", "seed", "replication", "warmup", "end")
_FIELDS_OF_REMARKS = ("notes", "warnings", "exact")


def claim(folder: Path, *, resuming: bool) -> None:
    """Make sure that a result can go in a folder, and will replace nothing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        taken = [name for name in (MANIFEST, LOG, RECORDS, "tables") if (folder / name).exists()]
    except OSError as error:
        raise InputError(f"Cannot use {folder} for results: {error.strerror}.") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write results to {folder}.")
    if MANIFEST in taken or (taken and not resuming):
        raise InputError(
            f"{folder} already holds results. Choose another folder, or remove that one."
        )


def _write(path: Path, columns: Columns) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def array(values: Any) -> Any:
        simple = values.dtype != object or all(isinstance(item, str | None) for item in values)
        return pa.array(values if simple else [repr(item) for item in values])

    path.parent.mkdir(exist_ok=True)
    pq.write_table(pa.table({name: array(values) for name, values in columns.items()}), path)


def _read(path: Path) -> Columns:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        table = pq.read_table(path)
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{path} is missing or damaged: {error}") from None
    return {name: table[name].to_numpy() for name in table.column_names}


def write_result(result: Result, folder: Path, fingerprint: str) -> None:
    layouts: dict[tuple[str, ...], list[Columns]] = {}
    groups = {}
    for name, ids in result._tables.groups.items():
        columns = {"lp id": np.arange(ids.start, ids.stop)} | result._tables.columns(name)
        key = tuple(f"{column} {values.dtype}" for column, values in columns.items())
        layouts.setdefault(key, []).append(columns)
        groups[name] = {"first": ids.start, "count": len(ids), "table": list(layouts).index(key)}
    for number, tables in enumerate(layouts.values()):
        joined = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        _write(folder / "tables" / f"{number}.parquet", joined)
    network, series = result._network, result._series
    place: Columns = (
        {} if network.positions is None else dict(zip("xy", network.positions.T, strict=True))
    )
    _write(folder / "lps.parquet", {"rank": network.owners, "sent": network.sent, **place})
    _write(folder / "links.parquet", {"source": network.sources, "target": network.targets})
    samples = {
        "name": np.array([name for name, (times, _) in series.items() for _ in times], object),
        "time": np.array([time for times, _ in series.values() for time in times]),
        "value": np.array([value for _, values in series.values() for value in values]),
    }
    _write(folder / "series.parquet", samples)
    manifest = {"format": FORMAT, "kind": "run", "fingerprint": fingerprint, "groups": groups}
    manifest |= {name: getattr(result, name) for name in (*_FIELDS, *_FIELDS_OF_REMARKS)}
    manifest["versions"] = {name: version(name) for name in ("pdes", "numpy", "numba")}
    # Last and all at once, since it is what marks the folder as whole.
    (folder / f"{MANIFEST}.part").write_text(json.dumps(manifest, indent=1), encoding="utf-8")
    (folder / f"{MANIFEST}.part").replace(folder / MANIFEST)


@dataclass
class _StoredTables:
    folder: Path
    groups: dict[str, range]
    files: dict[str, int]

    def columns(self, group: str, field: str | None = None) -> Columns:
        columns, ids = (
            _read(self.folder / "tables" / f"{self.files[group]}.parquet"),
            self.groups[group],
        )
        start, end = columns.pop("lp id").searchsorted((ids.start, ids.stop))
        return {name: values[start:end] for name, values in columns.items()}


def read_result(folder: str | os.PathLike[str]) -> Result:
    """Open a stored result. It needs no model.

    Args:
        folder: What the run was given as `out`.
    """
    folder = Path(folder).absolute()
    manifest = read_manifest(folder / MANIFEST, "run", {"run": FORMAT})
    lps, links, samples = (_read(folder / f"{name}.parquet") for name in ("lps", "links", "series"))
    try:
        groups = manifest["groups"].items()
        return Result(
            **{name: manifest[name] for name in (*_FIELDS, *_FIELDS_OF_REMARKS)},
            logs=read_log(folder / LOG),
            _tables=_StoredTables(
                folder,
                {name: range(own["first"], own["first"] + own["count"]) for name, own in groups},
                {name: int(own["table"]) for name, own in groups},
            ),
            _records=Records(folder / RECORDS),
            _network=Network(
                lps["rank"],
                links["source"],
                links["target"],
                np.column_stack([lps["x"], lps["y"]]) if "x" in lps else None,
                lps["sent"],
            ),
            _series={
                name: tuple(
                    samples[key][samples["name"] == name].tolist() for key in ("time", "value")
                )
                for name in dict.fromkeys(samples["name"])
            },
        )
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / MANIFEST} is damaged: it lacks {error}.") from None


def read_log(path: Path) -> list[str]:
    return path.read_text(encoding="utf-8").splitlines() if path.exists() else []
