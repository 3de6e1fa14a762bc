"""The list of commands, and the one place where an error becomes an exit status."""

import functools
from collections.abc import Callable
from typing import Annotated

import typer

from pdes.cli import check, fit, models, overhead, report, run, solve, studies
from pdes.cli.output import exit_status, tell
from pdes.errors import InputError, RunError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _message(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "Error: the model does not fit in this machine's memory."
    return "Interrupted." if isinstance(error, KeyboardInterrupt) else f"Error: {error}"


def _add(name: str, function: Callable[..., None]) -> None:
    @functools.wraps(function)
    def command(**options: object) -> None:
        try:
            function(**options)
        except (InputError, RunError, MemoryError, KeyboardInterrupt) as error:
            tell(_message(error))
            raise typer.Exit(exit_status(error)) from None

    app.command(name)(command)


_add("run", run.run)
_add("replicate", studies.replicate)
_add("sweep", studies.sweep)
_add("batch-means", studies.batch_means)
_add("check", check.check)
_add("overhead", overhead.overhead)
_add("solve", solve.solve)
_add("fit", fit.fit)
_add("report", report.report)
_add("models", models.models)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"pdes {version('pdes')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", metavar="", callback=_show_version, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """Parallel discrete-event simulation: the same answer on one core or many."""


def main() -> None:
    """Run the command line."""
    app(prog_name="pdes")
