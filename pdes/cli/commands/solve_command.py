"""`pdes solve`: a model's exact results, with no simulation."""

from pdes.cli import flags
from pdes.cli.console import figure, show, show_json, show_table, stdout_reserved


def solve(
    model: flags.ModelName, settings: flags.Settings = None, json: flags.Json = False
) -> None:
    """Give the exact steady-state metrics of a queueing network, where theory has them."""
    from pdes.queueing import network

    with stdout_reserved(json):
        built = flags.build_model(model, settings)
    metrics, unsolved = network.solve(built), network.unsolved(built)
    if json:
        show_json({"format": 1, "metrics": metrics, "unsolved": unsolved})
        return
    show_table(["metric", "exact"], [[name, figure(value)] for name, value in metrics.items()])
    if unsolved:
        show(f"\nTheory gives no more. {' '.join(unsolved)}")
