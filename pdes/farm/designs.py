"""The settings of a sweep: a grid, a table, a Latin hypercube, or the product of several."""

import math
import os
from collections.abc import Iterable, Mapping
from enum import Enum
from itertools import product
from numbers import Integral, Real
from typing import Any

import numpy as np

from pdes.checks import require_count
from pdes.errors import InputError
from pdes.files.csv import read_table
from pdes.files.text import FilePath
from pdes.loading.sources import Source

MAX_SETTINGS = 100_000

Rows = list[dict[str, Any]]


def settings_of(
    source: Source,
    *,
    vary: Mapping[str, Iterable[Any]] | None,
    design: Any,
    hypercube: Mapping[str, tuple[float, float]] | None,
    points: int | None,
    seed: int,
) -> Rows:
    """Cross the table's rows, the hypercube's points and the grid. The last varies fastest."""
    factors = [] if design is None else [_table(source, design)]
    hypercube = by_name("hypercube", hypercube, "{'load': (0.5, 0.9)}")
    vary = by_name("vary", vary, "{'load': [0.5, 0.9]}")
    if hypercube or points is not None:
        factors.append(latin_hypercube(hypercube, points, seed))
    factors += [_axis(name, values) for name, values in vary.items()]
    names = [name for rows in factors for name in {name: 0 for row in rows for name in row}]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{name!r} is varied twice.")
    if (count := math.prod(map(len, factors))) > MAX_SETTINGS:
        raise InputError(f"The design has {count:,} settings; the limit is {MAX_SETTINGS:,}.")
    return [{k: v for row in rows for k, v in row.items()} for rows in product(*factors)]


def by_name(option: str, given: object, example: str) -> Mapping[str, Any]:
    """Return an option that gives something for each of some parameters."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{option} must be a dict such as {example}, not {given!r}.")
    return given or {}


def _axis(name: str, values: Iterable[Any]) -> Rows:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"vary needs a list of values for {name!r}, not {values!r}.")
    rows = [{name: value.item() if isinstance(value, np.generic) else value} for value in values]
    if not rows:
        raise InputError(f"vary has no values for {name!r}.")
    return rows


def _table(source: Source, design: Any) -> Rows:
    if isinstance(design, str | os.PathLike):
        return _read(source, design)
    rows = design.to_dict("records") if hasattr(design, "to_dict") else design
    rows = list(rows) if isinstance(rows, Iterable) else []
    if not rows or not all(isinstance(row, Mapping) for row in rows):
        raise InputError("design must be a CSV file, a DataFrame or a list of dicts, with a row.")
    return [dict(row) for row in rows]


def _read(source: Source, path: FilePath) -> Rows:
    known = list(getattr(source, "defaults", ()))
    table = read_table(path, expect=known)
    spelling = {table.find(name): name for name in known} | {name: name for name in known}
    if not table.has_header:
        raise InputError(f"{path}: the first row must name the parameters.")
    rows: Rows = [{} for _ in table.rows]
    for column in table.columns:
        name = spelling.get(column, column)
        for row, text in enumerate(table.values(column)):
            if not text:
                raise InputError(f"{table.where(row)}: column {name!r} is empty.")
            try:
                rows[row][name] = source.parse(name, text)
            except InputError as error:
                raise InputError(f"{table.where(row)}: {error}") from None
    return rows


def latin_hypercube(
    ranges: Mapping[str, tuple[float, float]], points: int | None, seed: int
) -> Rows:
    """Cut each range into `points` strata and use each once. Whole bounds give whole values."""
    if not ranges or points is None:
        raise InputError("A Latin hypercube needs both its ranges and a number of points.")
    require_count("points", points, 1)
    if points > MAX_SETTINGS:
        raise InputError(f"points is {points:,}; the limit is {MAX_SETTINGS:,}.")
    require_count("seed", seed, 0)
    # Only raw uniforms are drawn: NumPy keeps those the same from release to release.
    generator = np.random.Generator(np.random.PCG64(seed))
    columns = {}
    for name, bounds in ranges.items():
        low, high = _bounds(name, bounds)
        strata = np.argsort(generator.random(points), kind="stable")
        unit = (strata + generator.random(points)) / points
        if all(isinstance(bound, Integral) for bound in (low, high)):
            columns[name] = (low + np.floor(unit * (high - low + 1)).astype(int)).tolist()
        else:
            columns[name] = (low + unit * (high - low)).tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _bounds(name: str, bounds: Any) -> tuple[Any, Any]:
    pair = tuple(bounds) if isinstance(bounds, Iterable) else ()
    is_numeric = all(isinstance(bound, Real) and math.isfinite(bound) for bound in pair)
    if len(pair) != 2 or not is_numeric or pair[0] >= pair[1]:
        raise InputError(f"The range of {name!r} must be a low and a higher number: {bounds!r}.")
    return pair[0], pair[1]


def shown(value: Any) -> Any:
    """Return a parameter's value as JSON and a table can hold it."""
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, np.generic | np.ndarray) and value.size <= 100:
        value = value.tolist()
    if isinstance(value, list | tuple) and len(value) <= 100:
        return [shown(item) for item in value]
    if isinstance(value, dict) and len(value) <= 100:
        return {str(key): shown(item) for key, item in value.items()}
    if isinstance(value, float | os.PathLike):
        return value if isinstance(value, float) and math.isfinite(value) else str(value)
    if isinstance(value, str | int | None):
        return value
    return getattr(value, "__name__", f"<{type(value).__name__}>")
