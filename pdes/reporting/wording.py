"""How figures, metrics and engine statistics are put into words. It imports nothing heavy."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pdes.errors import InputError, did_you_mean
from pdes.sync import is_optimistic

Metrics = Mapping[str, float | None]
MetricRows = dict[str, dict[str, float | None]]

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_DETAIL = re.compile(r"(?P<metric>.+)\.(?P<detail>variance|min|max|count|p\d[\d._]*)")
_FIRST_DETAILS = ("variance", "min", "max", "count")


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey, or that XML cannot hold."""
    return _CONTROL_CHARACTERS.sub(lambda match: ascii(match[0])[1:-1], text)


def figure(value: float | None) -> str:
    """Write a count in full and any other number to six significant digits."""
    if value is None or math.isnan(value):
        return "-"
    if abs(value) < 1e15 and (value == int(value) or abs(value) >= 1e5):
        return f"{value:,.0f}"
    return f"{value:,.6g}"


def metric_rows(metrics: Metrics, exact: Metrics) -> MetricRows:
    """Return a row for each metric, with its variance, extremes and quantiles beside it."""
    rows: MetricRows = {}
    for name, value in metrics.items():
        match = _DETAIL.fullmatch(name)
        if match and match["metric"] in metrics and name not in exact:
            rows.setdefault(match["metric"], {})[match["detail"]] = value
        else:
            rows.setdefault(name, {})["value"] = value
            if name in exact:
                rows[name]["exact"] = exact[name]
    return rows


def metric_table(rows: MetricRows, shown: Sequence[str]) -> tuple[list[str], list[list[str]]]:
    """Return the header and the cells of some rows."""
    present = dict.fromkeys(column for name in shown for column in rows[name])
    columns = [column for column in ("value", "exact", *_FIRST_DETAILS) if column in present]
    columns += [column for column in present if column not in columns]
    cells = [
        [name, *(figure(rows[name][column]) if column in rows[name] else "" for column in columns)]
        for name in shown
    ]
    return ["metric", *columns], cells


def most_telling(names: list[str], most: int) -> list[str]:
    """Choose what fits: figures of the whole system first, and those split by label last."""

    def detail(name: str) -> tuple[bool, bool]:
        return "." in name and not name.startswith("system."), "[" in name

    chosen = set(sorted(names, key=detail)[:most])
    return [name for name in names if name in chosen]


def choose(asked: Sequence[str], known: list[str], what: str) -> list[str]:
    """Return the names that were asked for, once each, if they are all known."""
    for name in asked:
        if name not in known:
            raise InputError(f"There is no {what} {name!r}.{did_you_mean(name, known)}")
    return list(dict.fromkeys(asked))


def engine_rows(engine: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    speed = f"{engine['seconds']:,.3f} s, {engine['events_per_second']:,.0f} a second"
    yield "events", f"{engine['events']:,} in {speed}"
    if engine["sync"] == "sequential":
        yield "synchroniser", f"sequential: {engine['reason']}"
        return
    ranks = "1 rank" if engine["ranks"] == 1 else f"{engine['ranks']} ranks"
    yield "synchroniser", f"{engine['sync']} on {ranks}: {engine['reason']}"
    cut = f"{engine['cut']:.1%} of links cut"
    if engine["lookahead"] is not None:
        cut += f", least lookahead {engine['lookahead']:.3g}"
    yield "partition", f"{cut}, busiest rank {engine['imbalance']:.2f} times the mean"
    yield "remote events", _share_of_events(engine, "remote_events")
    if engine["sync"] == "null-message" or engine["null_messages"]:
        yield "null messages", _share_of_events(engine, "null_messages")
        yield "leaps", f"{engine['leaps']:,}"
    if is_optimistic(engine["sync"]):
        yield "rolled back", _share_of_events(engine, "rolled_back")
        yield "anti-messages", _share_of_events(engine, "anti_messages")
    if engine["gvt_rounds"]:
        yield "GVT rounds", f"{engine['gvt_rounds']:,}"
    if total := sum(engine["time"].values()):
        parts = (f"{part} {time / total:.0%}" for part, time in engine["time"].items() if time)
        yield "wall time", ", ".join(parts)


def _share_of_events(engine: Mapping[str, Any], count: str) -> str:
    return f"{engine[count]:,} ({engine[count] / max(engine['events'], 1):.3g} per event)"
