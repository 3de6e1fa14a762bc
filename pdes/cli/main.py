"""The list of commands, and the one place where an error becomes an exit status."""

import functools
from collections.abc import Callable
from typing import Annotated

import typer

from pdes.cli.commands import (
    check_command,
    compile_command,
    fit_command,
    models_command,
    overhead_command,
    report_command,
    run_command,
    solve_command,
    study_commands,
)
from pdes.cli.console import exit_status, tell
from pdes.errors import InputError, RunError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _message(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "Error: the model does not fit in this machine's memory."
    if isinstance(error, KeyboardInterrupt):
        return " ".join(["Interrupted.", *getattr(error, "__notes__", ())])
    return f"Error: {error}"


def _add(name: str, function: Callable[..., None]) -> None:
    @functools.wraps(function)
    def command(**options: object) -> None:
        try:
            function(**options)
        except (InputError, RunError, MemoryError, KeyboardInterrupt) as error:
            tell(_message(error))
            raise typer.Exit(exit_status(error)) from None

    app.command(name)(command)


_add("run", run_command.run)
_add("replicate", study_commands.replicate)
_add("sweep", study_commands.sweep)
_add("batch-means", study_commands.batch_means)
_add("check", check_command.check)
_add("compile", compile_command.compile_model)
_add("overhead", overhead_command.overhead)
_add("solve", solve_command.solve)
_add("fit", fit_command.fit)
_add("report", report_command.report)
_add("models", models_command.models)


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
