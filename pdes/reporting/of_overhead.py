"""The report of an overhead study. A prediction is labelled as one wherever it appears."""

import statistics
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter

from pdes.reporting import curves, drawing
from pdes.reporting.document import Document, Plot, Table
from pdes.reporting.drawing import BLUE, GREEN, GREY, INK, ORANGE, PINK
from pdes.reporting.wording import figure
from pdes.scaling.findings import Case, Overhead, Row, assumptions, options_given

_COLOURS = {"null-message": BLUE, "window": GREEN, "time-warp": ORANGE}
_MARKERS = "osD^vP<>"
_CROWDED = "more ranks than cores"
_LOGARITHMIC_SPEEDUP = 8


def describe_overhead(study: Overhead) -> Document:
    summary = (
        f"Seed {study.seed}; repeats: {study.repeats}; cores: {study.cores}; speed-up is over the "
        f"sequential kernel, with {100 * study.confidence:g}% intervals."
    )
    summary = f"{summary} {options_given(study)}".strip()
    document = Document(f"Synchronisation overhead: {study.model}", [summary], study.warnings)
    if len(study.cases) > 1:
        document.add("Across settings", "", [Plot("speed-up", partial(_across, study.cases), 3.8)])
    for number, case in enumerate(study.cases, 1):
        label = curves.setting_label(case.setting)
        # Values can differ beyond the digits that are shown, and plots need names of their own.
        suffix = f" {number}: {label}" if len(study.cases) > 1 else ""
        names, times = [_name(row) for row in case.rows], [row.time for row in case.rows]
        breakdown = partial(drawing.draw_breakdown, names=names, times=times)
        blocks: list[str | Plot | Table] = [
            f"{case.events:,} events, of which {case.critical_path:,} lie on the critical path, so "
            f"no speed-up can exceed {case.speedup_bound:,.1f}.",
            Plot(f"speed-up{suffix}", partial(_by_ranks, case), 3.8),
            Plot(f"time breakdown{suffix}", breakdown, drawing.height_for(len(names) + 2)),
            _table(case.rows),
            _advice(case.rows),
            _assumptions(case),
        ]
        document.add(label or "Speed-up", case.verdict, blocks)
    return document


def _basis(row: Row) -> str:
    return "predicted" if row.predicted else _CROWDED if row.oversubscribed else "measured"


def _name(row: Row) -> str:
    mark = " (predicted)" if row.predicted else " (too few cores)" * row.oversubscribed
    return row.sync if row.ranks == 1 else f"{row.sync} × {row.ranks:,}{mark}"


def _table(rows: Sequence[Row]) -> Table:
    counts = {"null_messages_per_event": "null messages per event"}
    counts |= {name: name for name in ("efficiency", "imbalance", "cut")}
    cells = [
        [
            row.sync,
            _basis(row),
            figure(row.ranks),
            f"{statistics.median(row.seconds):.3g}" if row.seconds else "",
            f"{row.speedup:.2f}",
            "{:.3g} to {:.3g}".format(*row.interval) if row.interval else "",
            *(f"{row.engine[name]:.3g}" if name in row.engine else "" for name in counts),
        ]
        for row in rows
    ]
    header = ["synchroniser", "basis", "ranks", "seconds", "speed-up", "interval", *counts.values()]
    return Table(header, cells, 2)


def _advice(rows: Sequence[Row]) -> Table:
    cells = [[_name(row), row.limit, row.advice] for row in rows if row.limit or row.advice]
    return Table(["run", "what limits it", "what to try"], cells, 3)


def _assumptions(case: Case) -> str:
    costs = ", ".join(f"{name} {value:.3g}" for name, value in (case.costs or {}).items())
    return costs and f"{assumptions(case)} Their costs, in seconds and bytes a second: {costs}."


def _draw_line(axes: Axes, x: Sequence[float], rows: Sequence[Row], marker: str = "o") -> Line2D:
    """Draw rows of one synchroniser that are all measured or all predicted."""
    colour, y = _COLOURS.get(rows[0].sync, PINK), [row.speedup for row in rows]
    style: Any = {"color": colour, "marker": marker, "markersize": 5}
    if rows[0].predicted:
        style |= {"linestyle": "--", "markerfacecolor": "white"}
    for at, row in zip(x, rows, strict=True):
        if row.interval:
            axes.plot([at, at], row.interval, color=colour, marker="_", linewidth=1)
        if row.oversubscribed and not row.predicted:
            axes.plot(at, row.speedup, "x", color=INK, markersize=8, zorder=3)
    return axes.plot(x, y, **style)[0]


def _finish(axes: Axes, rows: Sequence[Row], key: dict[str, Any]) -> None:
    key["sequential"] = axes.axhline(1, color=GREY, linewidth=1, zorder=0)
    if any(_basis(row) == _CROWDED for row in rows):
        key[_CROWDED] = Line2D([], [], color=INK, marker="x", markersize=8, linestyle="")
    # An interval from few repeats can be so wide that it would flatten the rest.
    speedups = [1.0, *(row.speedup for row in rows)]
    top = min(axes.get_ylim()[1], 1.5 * max(speedups))
    if max(speedups) > _LOGARITHMIC_SPEEDUP:
        axes.set(yscale="log", ylim=(min(filter(None, speedups)) / 1.5, 1.5 * max(speedups)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(0, top)
    axes.set_title("Speed-up")
    drawing.legend(axes, key, 2)


def _by_ranks(case: Case, axes: Axes) -> None:
    lines: dict[str, list[Row]] = {}
    for row in sorted(case.rows[1:], key=lambda row: (row.predicted, row.ranks)):
        lines.setdefault(row.sync + " (predicted)" * row.predicted, []).append(row)
    key = {name: _draw_line(axes, [r.ranks for r in rows], rows) for name, rows in lines.items()}
    for name, rows in lines.items():  # Each line starts from the sequential run.
        style = key[name].get_linestyle()
        axes.plot([1, rows[0].ranks], [1, rows[0].speedup], color=key[name].get_color(), ls=style)
    ranks = sorted({row.ranks for row in case.rows})
    if case.speedup_bound <= 1.4 * max(row.speedup for row in case.rows):
        key["critical-path bound"] = axes.axhline(case.speedup_bound, color=INK, linestyle=":")
    axes.set_xscale("log", base=2)
    axes.set_xticks(ranks, [f"{count:,}" for count in ranks])
    axes.set_xlabel("ranks")
    axes.xaxis.set_minor_formatter(NullFormatter())
    _finish(axes, case.rows, key)


def _across(cases: Sequence[Case], axes: Axes) -> None:
    """Draw the measured runs, or failing those the predicted, against the varied parameter."""
    settings = [case.setting for case in cases]
    if len(settings[0]) == 1 and (numeric := curves.numeric_parameters(settings)):
        x = [setting[numeric[0]] for setting in settings]
        curves.scale_to(axes, numeric[0], x)
    else:
        x = list(range(len(cases)))
        labels = [drawing.literal(curves.setting_label(each), 32) for each in settings]
        axes.set_xticks(x, labels, rotation=30, ha="right")
    rows = [(x[index], row) for index in np.argsort(x) for row in cases[index].rows[1:]]
    rows = [(at, row) for at, row in rows if not row.predicted] or rows
    ranks, lines = sorted({row.ranks for _, row in rows}), dict[str, list[tuple[float, Row]]]()
    for at, row in rows:
        lines.setdefault(_name(row), []).append((at, row))
    key = {}
    for name, points in lines.items():
        marker = _MARKERS[ranks.index(points[0][1].ranks) % len(_MARKERS)]
        key[name] = _draw_line(axes, [at for at, _ in points], [row for _, row in points], marker)
    _finish(axes, [row for _, row in rows], key)
