"""The options that several commands share, so that each is spelt and explained once."""

import inspect
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pdes.errors import InputError
from pdes.runtime.options import MODEL, OPTIONS, OUTPUT, PARALLEL

if TYPE_CHECKING:
    from pdes import Model
    from pdes.loading.sources import Source

MODEL_PANEL, PARALLEL_PANEL, OUTPUT_PANEL = MODEL, PARALLEL, OUTPUT

Command = Callable[..., None]


def option(panel: str, metavar: str | None, help: str, *names: str, **details: Any) -> Any:
    """Declare an option in one of the help's panels. A flag has no `metavar`, and shows none."""
    return typer.Option(*names, metavar=metavar or "", help=help, rich_help_panel=panel, **details)


ModelName = Annotated[
    str,
    typer.Argument(
        metavar="MODEL",
        help="A built-in name, FILE.py or FILE.py:FUNCTION, a queueing network "
        "(.toml, or JMT's .jsimg, .jsimw, .jmva) or a graph (.graphml, .gml, .json, .csv).",
    ),
]
Settings = Annotated[
    list[str] | None,
    option(MODEL_PANEL, "NAME=VALUE", "Set a parameter of the model. Repeatable.", "--set"),
]


def _run_flag(name: str) -> Any:
    """Return the annotation that gives a run option its flag."""
    declared = OPTIONS[name]
    flag = declared.flag
    assert flag is not None
    names = [f"--{'no-' * declared.default}{name.replace('_', '-')}"] if flag.type is bool else []
    described = option(flag.panel, flag.metavar, flag.help or declared.help, *names)
    return Annotated[flag.type | None if declared.default is None else flag.type, described]


Json = Annotated[
    bool, option(OUTPUT_PANEL, None, "Print one JSON object and nothing else.", "--json")
]


def with_flags(**flags: tuple[Any, Any]) -> Callable[[Command], Command]:
    """Give a command these (annotation, default) flags too, which it receives as `**keywords`."""

    def extend(command: Command) -> Command:
        signature = inspect.signature(command)
        *own, keywords = signature.parameters.values()
        added = [
            inspect.Parameter(name, keywords.KEYWORD_ONLY, annotation=annotation, default=default)
            for name, (annotation, default) in flags.items()
        ]
        command.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
        command.__annotations__ |= {each.name: each.annotation for each in added}
        return command

    return extend


def run_flags(names: Iterable[str]) -> dict[str, tuple[Any, Any]]:
    """Return the flags of those run options that have one, for `with_flags`."""
    flagged = [(name, OPTIONS[name]) for name in names if OPTIONS[name].flag]
    return {
        name: (_run_flag(name), False if declared.default is True else declared.default)
        for name, declared in flagged
    }


def run_keywords(given: dict[str, Any]) -> dict[str, Any]:
    """Turn the values of `run_flags` into those of their options. Others pass as they are."""
    return {name: _run_value(name, value) for name, value in given.items()}


def _run_value(name: str, value: Any) -> Any:
    if name not in OPTIONS or (flag := OPTIONS[name].flag) is None or value is None:
        return value
    if OPTIONS[name].default is True:
        return not value
    return flag.parse(value) if flag.parse else value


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
    from pdes.loading.sources import build, load

    source = load(model)
    return build(source, parse_settings(source, assignments))
