"""`pdes models`: the built-in models, or one model's parameters."""

import inspect
import math
from enum import Enum
from typing import Annotated

import typer

from pdes.cli.console import show, show_json, show_table, stdout_reserved
from pdes.cli.flags import Json
from pdes.models.catalogue import BUILT_IN

_LONGEST_SHOWN = 80


def models(
    model: Annotated[
        str | None, typer.Argument(metavar="MODEL", help="Describe this model or model file.")
    ] = None,
    json: Json = False,
) -> None:
    """List the built-in models, or show one model's parameters."""
    if model is not None:
        _describe(model, json)
        return
    descriptions = {name: description for name, (_, description) in sorted(BUILT_IN.items())}
    if json:
        show_json({"format": 1, "models": descriptions})
    else:
        show_table(("model", "description"), descriptions.items(), left=2)
        show("\n`pdes models MODEL` shows a model's parameters; `pdes run MODEL` runs it.")


def _describe(model: str, json: bool) -> None:
    from pdes.loading.function import FunctionSource
    from pdes.loading.sources import load

    with stdout_reserved(json):
        source = load(model)
    if isinstance(source, FunctionSource):
        function = getattr(source.function, "func", source.function)
        details, defaults = inspect.getdoc(function) or "", source.defaults
    else:
        details, defaults = getattr(source, "comment", ""), getattr(source, "settings", {})
    headline = BUILT_IN[model][1] if model in BUILT_IN else ""
    if details.startswith(headline):
        headline = ""
    description = "\n\n".join(filter(None, [headline, details]))
    defaults = {name: _plain(value) for name, value in defaults.items()}
    if json:
        show_json({"format": 1, "model": model, "description": description, "parameters": defaults})
        return
    show(f"{model}: {description}" if description else model)
    if defaults:
        show()
        rows = [(name, _shown(value)) for name, value in defaults.items()]
        show_table(("parameter", "default"), rows, left=2)


def _shown(value: object) -> str:
    """Write a value as --set takes it."""
    text = str(value).lower() if value is None or isinstance(value, bool) else str(value)
    return text if len(text) <= _LONGEST_SHOWN else f"{text[: _LONGEST_SHOWN - 3]}..."


def _plain(value: object) -> object:
    if value is inspect.Parameter.empty:
        return "(required)"
    if isinstance(value, Enum):
        return value.name.lower()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)  # JSON would make it null
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if value is None or type(value) in (bool, int, float) else str(value)
