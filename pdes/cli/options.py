"""The options that several commands share, so that each is spelt and explained once."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pdes.errors import InputError

if TYPE_CHECKING:
    from pdes import Model
    from pdes.loading import Source

MODEL_PANEL, PARALLEL_PANEL, OUTPUT_PANEL = "Model", "Parallel run", "Output"


def option(panel: str, metavar: str | None, help: str, *names: str, **details: Any) -> Any:
    """Declare an option in one of the help's panels. A flag has no `metavar`, and shows none."""
    return typer.Option(*names, metavar=metavar or "", help=help, rich_help_panel=panel, **details)


ModelName = Annotated[
    str,
    typer.Argument(
        metavar="MODEL",
        help="A built-in name, FILE.py or FILE.py:FUNCTION, a queueing network (.toml, .jsimg) "
        "or a graph (.graphml, .gml, .json, .csv).",
    ),
]
Settings = Annotated[
    list[str] | None,
    option(MODEL_PANEL, "NAME=VALUE", "Set a parameter of the model. Repeatable.", "--set"),
]
Until = Annotated[float | None, option(MODEL_PANEL, "T", "End time, in place of the model's.")]
Warmup = Annotated[float | None, option(MODEL_PANEL, "T", "Leave time before T out of statistics.")]
Seed = Annotated[int, option(MODEL_PANEL, "N", "Seed of all the random streams.")]
Ranks = Annotated[int | None, option(PARALLEL_PANEL, "N", "Split the model over N MPI ranks.")]
Sync = Annotated[
    str, option(PARALLEL_PANEL, "NAME", "auto, sequential, null-message, window or time-warp.")
]
Partition = Annotated[str, option(PARALLEL_PANEL, "NAME", "metis, pilot, block or round-robin.")]
Out = Annotated[Path | None, option(OUTPUT_PANEL, "DIR", "Store the results in this folder.")]
Json = Annotated[
    bool, option(OUTPUT_PANEL, None, "Print one JSON object and nothing else.", "--json")
]


def split_assignment(text: str, flag: str = "--set") -> tuple[str, str]:
    """Split NAME=VALUE at its first equals sign."""
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
    return name.strip(), value


def parse_settings(source: "Source", assignments: Iterable[str] | None) -> dict[str, Any]:
    """Return the values that the --set options give. Of two for one name, the later holds."""
    pairs = map(split_assignment, assignments or ())
    return {name: source.parse(name, text) for name, text in pairs}


def build_model(model: str, assignments: Iterable[str] | None) -> "Model":
    """Build the model that MODEL and the --set options describe."""
    from pdes.loading import load

    source = load(model)
    return source(**parse_settings(source, assignments))
