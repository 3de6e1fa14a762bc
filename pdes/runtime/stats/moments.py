"""From the words of statistics to means, variances, extremes and quantiles."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.model.statistics import DROPPED_BITS, Level, Tally
from pdes.model.structs.shapes import struct_shape
from pdes.runtime.stats.columns import ColumnData

Floats = NDArray[np.float64]


class Moments(NamedTuple):
    """Arrays with an entry for each statistic, then the sketches of those that have one."""

    weight: Floats  # Observations for a tally, and time for a level or a counter.
    total: Floats
    spread: Floats  # The weighted sum of squares about the mean.
    least: Floats
    most: Floats
    sketch_rows: NDArray[np.int64]
    sketch_values: Floats
    sketch_weights: Floats

    def into(self, pools: NDArray[Any]) -> tuple["Moments", NDArray[Any]]:
        """Keep the entries whose pool is not -1, and return them with their pools."""
        kept = pools >= 0
        if kept.all():
            return self, pools
        sketched = kept[self.sketch_rows]
        rows = (kept.cumsum() - 1)[self.sketch_rows[sketched]]
        sketch = rows, self.sketch_values[sketched], self.sketch_weights[sketched]
        return Moments._make([*(array[kept] for array in self[:5]), *sketch]), pools[kept]


class Pools(NamedTuple):
    """Like `Moments`, but each pool's sketch is in order and has the weight up to each value."""

    weight: Floats
    total: Floats
    spread: Floats
    least: Floats
    most: Floats
    sketch_rows: NDArray[np.int64]
    sketch_values: Floats
    sketch_weights: Floats
    cumulative_weights: Floats

    def sketch(self, pool: int) -> tuple[Floats, Floats]:
        """Return a pool's rounded values, and their weights."""
        rows = slice(*self.sketch_rows.searchsorted((pool, pool + 1)))
        return self.sketch_values[rows], self.sketch_weights[rows]


def pools_of(moments: Moments) -> Pools:
    """Sum the sketches that `pooled` has put in order."""
    by_pool = np.split(moments.sketch_weights, np.flatnonzero(np.diff(moments.sketch_rows)) + 1)
    return Pools(*moments, np.concatenate([weights.cumsum() for weights in by_pool]))


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)


def moments_of(kind: str, data: ColumnData, warmup: float, end: float) -> Moments:
    floats, span = data.words.view(np.float64), max(0.0, end - warmup)
    sketch: Any = data[3:]
    if kind == "counter":
        zeros = np.zeros(len(floats))
        return Moments(zeros + span, floats[:, 0], zeros, zeros, zeros, *sketch)
    shape = struct_shape(Tally if kind == "tally" else Level)
    names = ("_origin", "_sum", "_squares", "_min", "_max")
    origin, offsets, squares, least, most = (floats[:, shape.word(name)] for name in names)
    if kind == "tally":
        weight = data.words[:, shape.word("_count")].astype(np.float64)
        least, most = np.where(weight > 0, least, np.inf), np.where(weight > 0, most, -np.inf)
    else:
        # The interval that is still open counts too.
        value, since = (floats[:, shape.word(name)] for name in ("_value", "_since"))
        begun, held = since > warmup, np.maximum(0.0, end - np.maximum(since, warmup))
        origin = np.where(begun, origin, value)
        offsets = offsets + (value - origin) * held
        squares = squares + (value - origin) ** 2 * held
        least = np.minimum(np.where(begun, least, np.inf), np.where(held > 0, value, np.inf))
        most = np.maximum(np.where(begun, most, -np.inf), np.where(held > 0, value, -np.inf))
        weight = np.full(len(value), span)
        rows = np.flatnonzero(data.words[:, shape.word("_extras") + 1])
        if len(rows):
            half, bits = 1 << DROPPED_BITS - 1, (value[rows] + 0.0).view(np.int64)
            rounded = ((bits + half) >> DROPPED_BITS << DROPPED_BITS).view(np.float64)
            sketch = map(np.concatenate, zip(sketch, (rows, rounded, held[rows]), strict=True))
    spread = np.maximum(0.0, squares - _ratio(offsets * offsets, weight))
    return Moments(weight, origin * weight + offsets, spread, least, most, *sketch)


def spread_about(
    pool_weight: Floats, pool_total: Floats, pools: NDArray[Any], *own: Floats
) -> Floats:
    """Return the squares of statistics about their pools' means, from their `own` three sums."""
    weight, total, spread = own
    apart = _ratio(total, weight) - _ratio(pool_total, pool_weight)[pools]
    about: Floats = spread + weight * apart * apart
    return about


def pooled(parts: Sequence[tuple[Moments, NDArray[Any]]], count: int) -> Moments:
    """Merge statistics into `count` pools, adding in the order given."""
    pools = np.concatenate([part[1] for part in parts])
    each = Moments(*map(np.concatenate, zip(*(part[0] for part in parts), strict=True)))
    weight, total = (np.bincount(pools, array, count).astype(float) for array in each[:2])
    spread = np.bincount(pools, spread_about(weight, total, pools, *each[:3]), count).astype(float)
    least, most = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(least, pools, each.least)
    np.maximum.at(most, pools, each.most)
    rows = np.concatenate([own_pools[moments.sketch_rows] for moments, own_pools in parts])
    order = np.lexsort((each.sketch_values, rows))
    sketch = rows[order], each.sketch_values[order], each.sketch_weights[order]
    return Moments(weight, total, spread, least, most, *sketch)


def figures(kind: str, moments: Moments | Pools, span: float) -> dict[str, Floats]:
    """Return a kind of statistic's figures by their suffix. NaN stands for no observation."""
    weight, total, spread, least, most = moments[:5]
    if kind == "counter":
        return {"": total}
    if kind == "rate":
        return {"": total / span if span > 0 else total * np.nan}
    seen, freedom = weight > 0, weight - (kind == "tally")
    found = {
        "": np.where(seen, _ratio(total, weight), np.nan),
        ".variance": np.where(freedom > 0, _ratio(spread, freedom), np.nan),
        ".min": np.where(seen, least, np.nan),
        ".max": np.where(seen, most, np.nan),
    }
    return found | {".count": weight} if kind == "tally" else found


def quantile(pools: Pools, pool: int, share: float) -> float:
    """Return the smallest value that has at least `share` of a pool's weight at or below it."""
    start, end = pools.sketch_rows.searchsorted((pool, pool + 1))
    cumulative = pools.cumulative_weights[start:end]
    if start == end or cumulative[-1] == 0:
        return np.nan
    value = pools.sketch_values[
        start + cumulative.searchsorted(share * cumulative[-1] * (1 - 1e-15))
    ]
    return float(min(max(value, pools.least[pool]), pools.most[pool]))


def quantile_suffix(share: float) -> str:
    return f".p{100 * share:.10g}"
