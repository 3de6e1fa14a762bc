"""The report of replications, of batch means, or of a sweep of either."""

from collections.abc import Callable, Sequence
from functools import partial

from matplotlib.axes import Axes

from pdes.analysis.intervals import Estimate
from pdes.analysis.quantiles import quantile_of
from pdes.farm.outcomes.study import Study
from pdes.farm.study_spec import BATCH_MEANS
from pdes.reporting import curves, settling
from pdes.reporting.document import MAX_PLOTTED, Document, Plot, Table, left_out
from pdes.reporting.load_curves import add_load_curves
from pdes.reporting.through_the_day import add_windows
from pdes.reporting.wording import choose, figure, metric_rows, most_telling

_MAX_FAILURES = 100
_UNITS = {"count": "observations", "time": "units of time"}
_CONVERGENCE = {
    False: "The mean and its interval after each replication. For a quantile, that is the mean of "
    "each replication's own, and not the pooled estimate.",
    True: "The average of the batch means since the warm-up. The band is the final interval.",
}
_PILOTS = (
    "The mean in each window of time from 0, averaged over the pilot replications (Welch's plot). "
    "The dotted line is the warm-up that was chosen."
)
_WARM_UP = {
    False: "The mean in each window of time, averaged over the first replications (Welch's plot). "
    "It starts where the model's warm-up ends, so a slope at the left asks for a longer one. "
    "Counts are per unit of time.",
    True: "The batch means along the run. Crosses are the batches dropped as warm-up.",
}


def describe_study(study: Study, asked: Sequence[str]) -> Document:
    is_long = study.kind == BATCH_MEANS
    kind = {"replicate": "Replications", "sweep": "Sweep", BATCH_MEANS: "Batch means"}[study.kind]
    summary = study._headline().removeprefix(f"{study.model}: ").splitlines()
    if fixed := study._spec.fixed:
        summary.append(f"With {', '.join(f'{name}={value}' for name, value in fixed.items())}.")
    document = Document(f"{kind}: {study.model}", summary + study.notes, study.warnings)
    known = list(dict.fromkeys(name for metrics in study.estimates for name in metrics))
    names = choose(asked, known, "metric") or _worth_plotting(study, known)
    settings = _followed_settings(study)

    def plots(label: str, draw: Callable[[Study, list[int], str, Axes], None]) -> list[Plot]:
        return [Plot(f"{label}: {name}", partial(draw, study, settings, name)) for name in names]

    add_load_curves(document, study)
    level = f"Intervals are at {100 * study.confidence:g}%, each on its own."
    drawn = [plot for name in names for plot in curves.estimate_plots(study, name)]
    cut = left_out(len(names), len(known), "metrics as plots, and all in the table")
    document.add("Estimates", f"{level} {cut}", [_estimates(study, names, known), *drawn])
    _add_differences(document, study, names)
    add_windows(document, study, settings, names)
    cut = left_out(len(settings), len(study.settings), "settings")
    draw = settling.draw_running_batches if is_long else settling.draw_convergence
    document.add("Convergence", f"{_CONVERGENCE[is_long]} {cut}", plots("convergence", draw))
    followed = (n for s in settings for n in study._about[s].get("pilot", {}).get("metrics", ()))
    if piloted := list(dict.fromkeys(followed)):
        behind = (name if name in piloted else (quantile_of(name) or [name])[0] for name in names)
        shown = [name for name in dict.fromkeys(behind) if name in piloted] or piloted[:MAX_PLOTTED]
        draw_pilots = partial(settling.draw_pilots, study, settings)
        welch = [Plot(f"pilots: {name}", partial(draw_pilots, name)) for name in shown]
        document.add("Choice of the warm-up", f"{_PILOTS} {cut}", welch)
    names = [name for name in names if any(settling.profiles(study, s, name) for s in settings)]
    draw = settling.draw_batches if is_long else settling.draw_welch
    blocks: list[str | Table | Plot] = [
        *plots("warm-up", draw),
        _long_runs(study) if is_long else "",
    ]
    document.add("Warm-up", f"{_WARM_UP[is_long]} {cut}", blocks)
    document.add("Failed replications", "", _failures(study))
    return document


def _worth_plotting(study: Study, known: list[str]) -> list[str]:
    """Return the metrics that the study was asked about, or else the most telling."""
    valued = [n for n in known if any(e[n].n for e in study.estimates if n in e)]
    if watched := [name for name in study._spec.metrics if name in valued]:
        return watched
    main = list(metric_rows(dict.fromkeys(valued), {}))
    varying = [n for n in main if any(e[n].half_width for e in study.estimates if n in e)]
    # What a report derives, such as a cost, has no course to show, but is often the point. A
    # network's derived `system` figures repeat its stations' or check the run.
    measured = [name for name in varying if settling.profiles(study, 0, name)]
    derived = [name for name in varying if name not in measured and not name.startswith("system.")]
    if not measured:
        return most_telling(varying or main, MAX_PLOTTED)
    derived = most_telling(derived, max(MAX_PLOTTED // 2, MAX_PLOTTED - len(measured)))
    return derived + most_telling(measured, MAX_PLOTTED - len(derived))


def _followed_settings(study: Study) -> list[int]:
    """Return settings from first to last at even steps, with the best among them."""
    last = len(study.settings) - 1
    spaced = [step * last // (MAX_PLOTTED - 1) for step in range(MAX_PLOTTED)]
    if study.best is not None and study.best not in spaced:
        spaced[-2] = study.best
    return sorted(set(spaced))


def _cells(estimate: Estimate) -> list[str]:
    mean, half_width, n = estimate
    return [figure(mean), figure(half_width and float(f"{half_width:.3g}")), figure(n)]


def _estimates(study: Study, first: list[str], known: list[str]) -> Table:
    varied = list(dict.fromkeys(name for setting in study.settings for name in setting))
    has_exact = any(about["exact"] for about in study._about)
    rows = []
    for name in dict.fromkeys([*first, *metric_rows(dict.fromkeys(known), {}), *known]):
        for values, metrics, about in zip(
            study.settings, study.estimates, study._about, strict=True
        ):
            mean, half_width, _ = estimate = metrics.get(name, Estimate(None, None, 0))
            row = [
                name,
                *(curves.shown(values.get(each, "")) for each in varied),
                *_cells(estimate),
            ]
            row.append(f"{half_width / abs(mean):.1%}" if mean and half_width is not None else "")
            if (exact := about["exact"].get(name)) is not None:
                covers = "" if half_width is None else "yes" if estimate.covers(exact) else "no"
                row += [figure(exact), covers]
            elif has_exact:
                row += ["", ""]
            rows.append(row)
    count = "batches" if study.kind == BATCH_MEANS else "replications"
    header = ["metric", *varied, "mean", "±", count, "± / mean"]
    return Table(header + ["exact", "in the interval"] * has_exact, rows, 1 + len(varied))


def _add_differences(document: Document, study: Study, names: list[str]) -> None:
    rows, plots, label = [], [], partial(curves.label_of, study)
    for name in names:
        if found := [each for each in study._differences if each.metric == name]:
            plots.append(curves.difference_plot(study, name, found))
        for _, setting, other, estimate in found:
            verdict = "no" if estimate.covers(0) else "yes"
            verdict *= estimate.half_width is not None
            rows.append([name, label(setting), label(other), *_cells(estimate), verdict])
    table = Table(["metric", "setting", "minus", "mean", "±", "pairs", "excludes 0"], rows, 3)
    about = "Paired by replication. A metric's intervals hold together (Bonferroni)."
    document.add("Differences", about, [table, *plots])


def _long_runs(study: Study) -> Table:
    rows = [
        [
            curves.label_of(study, setting),
            name,
            found["stopped_by"],
            *map(figure, (run["replication"], run["events"], run["end"])),
            f"{figure(found['warmup'])} {_UNITS[found['by']]}",
        ]
        for setting in range(len(study.settings))
        for run in study._setting_json(setting)["runs"]
        for name, found in run["metrics"].items()
    ]
    return Table(["setting", "metric", "stopped by", "run", "events", "end", "warm-up"], rows, 3)


def _failures(study: Study) -> list[str | Table]:
    rows = [
        [curves.label_of(study, f["setting"]), str(f["replication"]), str(f["seed"]), f["error"]]
        for f in study.failures[:_MAX_FAILURES]
    ]
    table = Table(["setting", "replication", "seed", "error"], rows, 4)
    return [table, left_out(len(rows), len(study.failures), "failures")]
