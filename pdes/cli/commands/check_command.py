"""`pdes check`: does a model give one answer however it is run?"""

from typing import Annotated, Any

import typer

import pdes
from pdes.cli import flags
from pdes.cli.console import figure, show, show_json, show_table, stdout_reserved
from pdes.errors import RunError


@flags.with_flags(**flags.run_flags(["until", "warmup", "seed"]))
def check(
    model: flags.ModelName,
    settings: flags.Settings = None,
    events: Annotated[int, typer.Option(min=1, metavar="N", help="Check about N events.")] = 5000,
    as_json: flags.Json = False,
    **given: Any,
) -> None:
    """Run a model in every way that must agree, and name the first event that differs."""
    with stdout_reserved():
        built = flags.build_model(model, settings)
        found = pdes.check(built, events=events, **given)
    if as_json:
        show_json(found.to_json())
    else:
        _summarise(found)
    if not found:
        raise RunError("\n".join(found.problems))


def _summarise(found: "pdes.Check") -> None:
    show(f"Checked {found.events:,} events against a sequential run.")
    outcomes = {run: outcome.partition(": ") for run, outcome in found.runs.items()}
    show_table(["run", "outcome"], [[run, word] for run, (word, _, _) in outcomes.items()])
    for reason in dict.fromkeys(reason for _, _, reason in outcomes.values() if reason):
        show(f"Skipped: {reason}")
    for tie in found.ties:
        show(f"Warning: {tie}")
    if found.lookahead is None:
        show("No link joins two LPs.")
    else:
        seen = "none" if found.shortest_delay is None else figure(found.shortest_delay)
        show(
            f"Shortest lookahead: {figure(found.lookahead)}. Shortest delay seen on a link: {seen}."
        )
    rows = [
        [
            edge["cause"],
            edge["effect"],
            "another LP" if edge["between_lps"] else "itself",
            f"{edge['count']:,}",
            figure(edge["shortest_delay"]),
        ]
        for edge in found.graph
    ]
    show_table(["event", "causes", "at", "times", "shortest delay"], rows, left=3)
