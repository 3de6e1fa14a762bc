"""Finding the source that a name or a file stands for."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from pdes import models
from pdes.errors import InputError, did_you_mean
from pdes.files.graphs import GRAPH_READERS, read_graph
from pdes.files.text import FilePath
from pdes.loading.function import FunctionSource
from pdes.models.catalogue import BUILT_IN

if TYPE_CHECKING:
    from pdes import Model

_QUEUEING_SUFFIXES = (".toml", ".jsimg")


class Source(Protocol):
    """A family of models, one for each choice of settings."""

    @property
    def name(self) -> str:
        """The built-in name or the file, for messages."""

    def __call__(self, **settings: Any) -> Model:
        """Build the model."""

    def parse(self, name: str, text: str) -> Any:
        """Return the value that `text` stands for as the setting `name`."""


def load(model: FilePath) -> Source:
    """Find a built-in name, `file.py[:function]`, a queueing network or a graph file."""
    spec = os.fspath(model)
    if spec in BUILT_IN:
        return _built_in(spec)
    file, colon, function = spec.rpartition(":")
    if not colon or not file.lower().endswith(".py"):
        file, function = spec, "build"
    suffix = Path(file).suffix.lower()
    if suffix == ".py":
        from pdes.loading.script import ScriptSource

        return ScriptSource(Path(file), function)
    if suffix in _QUEUEING_SUFFIXES:
        return _queueing_network(Path(file), str(Path(file)))
    if suffix in GRAPH_READERS:
        return FunctionSource(file, partial(models.packet_network, read_graph(file)))
    if suffix or os.path.exists(file):
        suffixes = ", ".join((".py", *_QUEUEING_SUFFIXES, *GRAPH_READERS))
        raise InputError(f"{file}: a model file's name must end in one of {suffixes}.")
    hint = did_you_mean(spec, BUILT_IN)
    raise InputError(f"There is no built-in model {spec!r}.{hint} `pdes models` lists them all.")


def _built_in(name: str) -> Source:
    home, _ = BUILT_IN[name]
    if home.endswith(_QUEUEING_SUFFIXES):
        return _queueing_network(Path(models.__file__).parent / home, name)
    module, _, function = home.partition(":")
    return FunctionSource(name, getattr(import_module(module), function))


def _queueing_network(path: Path, name: str) -> Source:
    from pdes.queueing.reader import read

    return replace(read(path), name=name)
