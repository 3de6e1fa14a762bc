"""`pdes report`: stored results as one HTML page."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

import pdes
from pdes.cli.console import show
from pdes.cli.flags import OUTPUT_PANEL, option
from pdes.files.destinations import claim_file

Folder = Annotated[
    Path, typer.Argument(metavar="DIR", help="What a run or a study stored with --out.")
]
Metric = Annotated[
    list[str] | None, option(OUTPUT_PANEL, "NAME", "Plot this metric or series. Repeatable.")
]
Out = Annotated[Path | None, option(OUTPUT_PANEL, "FILE", "The page; DIR/report.html by default.")]


def report(folder: Folder, metric: Metric = None, out: Out = None) -> None:
    """Make one self-contained HTML page of a stored run or study."""
    out = out or folder / "report.html"
    is_page = out.suffix.lower() in (".html", ".htm")
    can_be_made = is_page and folder.is_dir() and out.parent.is_dir()  # If not, `report` says why.
    with claim_file(out, "the report", _is_report) if can_be_made else nullcontext():
        pdes.report(folder, metric=metric, out=out)
    show(str(out))


def _is_report(start: bytes) -> bool:
    return b'<meta name="generator" content="pdes">' in start
