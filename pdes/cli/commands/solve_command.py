"""`pdes solve`: a model's exact results, with no simulation."""

from typing import Any

from pdes.cli import flags
from pdes.cli.console import figure, show, show_json, show_table, stdout_reserved


def solve(
    model: flags.ModelName, settings: flags.Settings = None, json: flags.Json = False
) -> None:
    """Give the exact steady-state metrics of a queueing network, where theory has them."""
    from pdes.loading.sources import load
    from pdes.queueing import network

    with stdout_reserved(json):
        source = load(model)
        given = flags.parse_settings(source, settings)
        built = source(**given)
    metrics, unsolved = network.solve(built), network.unsolved(built)
    steps = [
        {"settings": step, "metrics": dict(source(**given, **step).exact)}
        for step in getattr(source, "design", [])
        if not step.keys() & given.keys()
    ]
    if json:
        found = {"format": 1, "metrics": metrics, "unsolved": unsolved}
        show_json(found | ({"what_if": steps} if steps else {}))
        return
    show_table(["metric", "exact"], [[name, figure(value)] for name, value in metrics.items()])
    if steps:
        _show_what_if(steps)
    if unsolved:
        show(f"\nTheory gives no more. {' '.join(unsolved)}")


def _show_what_if(steps: list[dict[str, Any]]) -> None:
    kinds = ("system.throughput", "system.response")
    names = sorted({name for step in steps for name in step["metrics"] if name.startswith(kinds)})
    rows = [
        [*map(figure, step["settings"].values()), *map(figure, map(step["metrics"].get, names))]
        for step in steps
    ]
    show("\nThe file's what-if analysis. --json gives every metric at each step.")
    show_table([*steps[0]["settings"], *names], rows)
