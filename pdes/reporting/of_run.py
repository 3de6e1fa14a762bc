"""The report of one run."""

from collections.abc import Sequence
from functools import partial

from matplotlib.axes import Axes

from pdes.reporting.document import MAX_PLOTTED, Document, Plot, Table, left_out
from pdes.reporting.drawing import GREY, MAX_VECTOR_MARKS, draw_breakdown, height_for, literal
from pdes.reporting.link_loads import add_link_loads
from pdes.reporting.network_plots import NetworkPlots
from pdes.reporting.wording import choose, engine_rows, figure, metric_rows, metric_table
from pdes.runtime.results.result import MAX_LINKS_KEPT, MAX_LPS_IN_NETWORK, Result

_BY_RANK = {
    "lps": "LPs",
    "events": "events",
    "remote_events": "remote events",
    "null_messages": "null messages",
    "rolled_back": "rolled back",
    "anti_messages": "anti-messages",
    "bytes": "bytes sent",
    "peak_memory": "peak memory, bytes",
}


def describe_run(result: Result, folder: str, asked: Sequence[str]) -> Document:
    summary = (
        f"One run with seed {result.seed}, replication {result.replication}; statistics from time "
        f"{figure(result.warmup)} to {figure(result.end)}. One run gives no confidence interval."
    )
    what = ", in ".join(filter(None, (result._model_name, folder)))
    document = Document(
        f"Run: {what}" if what else "Run", [summary, *result.notes], result.warnings
    )
    rows = metric_rows(result.metrics, result.exact)
    document.add("Metrics", "", [Table(*metric_table(rows, list(rows)))])
    known = list(result._series)
    sampled = choose(asked, known, "sampled series") or known[:MAX_PLOTTED]
    plots = [Plot(f"series: {name}", partial(_draw_series, result, name)) for name in sampled]
    cut = left_out(len(sampled), len(result._series), "series")
    document.add("Over time", "", [cut, *plots])
    add_link_loads(document, result.metrics)
    if result._network is None:
        limits = f"{MAX_LPS_IN_NETWORK:,} LPs or {MAX_LINKS_KEPT:,} links"
        document.add("Network", "", [f"A network of more than {limits} is not kept, or drawn."])
    else:
        document.add("Network", "", NetworkPlots(result, result._network).blocks())
    facts = Table((), [*engine_rows(result.engine), ("digest", result.digest)], left=2)
    document.add("Engine", "", [facts, *_by_rank(result)])
    return document


def _by_rank(result: Result) -> list[Plot | Table]:
    ranks = result.engine["by_rank"]
    if len(ranks) <= 1:
        return []
    names = [f"rank {number}" for number in range(len(ranks))]
    draw = partial(draw_breakdown, names=names, times=[rank["time"] for rank in ranks])
    shown = [key for key in _BY_RANK if any(rank[key] for rank in ranks)]
    rows = [[str(n), *(figure(rank[key]) for key in shown)] for n, rank in enumerate(ranks)]
    table = Table(["rank", *map(_BY_RANK.__getitem__, shown)], rows)
    return [Plot("time breakdown", draw, height_for(len(ranks))), table]


def _draw_series(result: Result, name: str, axes: Axes) -> None:
    times, values = result._series[name]
    axes.plot(times, values, linewidth=0.8, rasterized=len(times) > MAX_VECTOR_MARKS)
    if result.warmup:
        axes.axvspan(0, result.warmup, color=GREY, alpha=0.2, linewidth=0)
    shading = " (the warm-up is shaded)" * bool(result.warmup)
    axes.set(title=literal(name), xlabel=f"time{shading}")
