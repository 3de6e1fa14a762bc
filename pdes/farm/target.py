"""What a study runs: a model, a source of models, or a plain function of a NumPy generator."""

import inspect
import math
import os
from collections.abc import Callable, Collection, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

import pdes
from pdes.errors import InputError, did_you_mean
from pdes.loading import sources
from pdes.loading.function import FunctionSource

Settings = Mapping[str, Any]

_GENERATOR_NAMES = ("rng", "generator")


class PlainFunction:
    """`function(generator, **settings) -> {metric: number}`, which needs nothing of pdes."""

    def __init__(self, name: str, function: Callable[..., object]) -> None:
        self.name = name
        self.function = function

    def check(self, settings: Settings) -> None:
        """Refuse settings that the function cannot be called with."""
        signature = inspect.signature(self.function)
        try:
            signature.bind(None, **settings)
        except TypeError as error:
            known = list(signature.parameters)[1:]
            for name in settings:
                if name not in known and "unexpected" in str(error):
                    hint = did_you_mean(name, known)
                    raise InputError(f"{self.name} has no parameter {name!r}.{hint}") from None
            raise InputError(f"{self.name}: {error}.") from None

    def hint(self, error: BaseException) -> str:
        """Return words to add to an error, if the generator may have been taken for a number."""
        first = next(iter(inspect.signature(self.function).parameters))
        is_suspect = isinstance(error, TypeError) and first not in _GENERATOR_NAMES
        if is_suspect or "Generator" in str(error):
            return f"; the function's first parameter, {first}, was given the random generator."
        return ""

    def __call__(self, settings: Settings, seed: int, replication: int) -> dict[str, float | None]:
        entropy = np.random.SeedSequence(seed, spawn_key=[replication])
        metrics = self.function(np.random.default_rng(entropy), **settings)
        if not isinstance(metrics, Mapping):
            found = type(metrics).__name__
            raise TypeError(f"the function must return a dict of numbers, not a {found}")
        for name, value in metrics.items():
            if not isinstance(name, str) or not isinstance(value, Real | np.bool_ | None):
                found = type(value).__name__
                raise TypeError(f"metrics must be numbers with names, but {name!r} is a {found}")
        return finite(metrics)


class OneModel:
    """The source of a model that is already built."""

    name = "the model"

    def __init__(self, model: "pdes.Model") -> None:
        self._model = model

    def __call__(self, **settings: Any) -> "pdes.Model":
        if settings:
            raise InputError(
                f"A model that is already built has no parameter {next(iter(settings))!r}. "
                "Pass the function that builds it."
            )
        return self._model

    def parse(self, name: str, text: str) -> Any:
        return text


class FirstReleased:
    """A source whose models are those of release 0.1.0, with its default end and its readers."""

    def __init__(self, source: sources.Source) -> None:
        self.name, self.parse, self._source = source.name, source.parse, source

    def __call__(self, **settings: Any) -> "pdes.Model":
        return self._source(**settings)._as_first_released()


Target = PlainFunction | sources.Source


def function_of(target: Target) -> Callable[..., object] | None:
    """Return the function that a study calls, unless it runs a model that is built or read."""
    inner = target._source if isinstance(target, FirstReleased) else target
    return inner.function if isinstance(inner, PlainFunction | FunctionSource) else None


def with_defaults(target: Target, settings: Settings) -> Settings:
    """Add the defaults that a call could change, such as lists, so that they are copied too."""
    if (function := function_of(target)) is None:
        return settings
    parameters = list(inspect.signature(function).parameters.values())
    defaults = {
        each.name: each.default
        for each in parameters[isinstance(target, PlainFunction) :]
        if each.kind is not each.POSITIONAL_ONLY and type(each.default).__hash__ is None
    }
    return {**defaults, **settings}


def open_source(model: Any) -> sources.Source:
    """Return the source behind a MODEL name, a model or a function."""
    if isinstance(model, str | os.PathLike):
        return sources.load(model)
    if callable(model) and hasattr(model, "parse"):
        source: sources.Source = model
        return source
    if callable(model):
        inner = model.func if isinstance(model, partial) else model
        return FunctionSource(getattr(inner, "__name__", type(inner).__name__), model)
    if isinstance(model, pdes.Model):
        return OneModel(model)
    raise InputError(
        "A study needs a pdes.Model, a function, a built-in name or a file name, "
        f"not a {type(model).__name__}."
    )


def as_target(source: sources.Source, given: Collection[str]) -> Target:
    """Tell a plain function from one that builds a model, by its first parameter."""
    if not isinstance(source, FunctionSource):
        return source
    signature = inspect.signature(source.function)
    first = next(iter(signature.parameters.values()), None)
    if first is None or first.kind not in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD):
        return source
    if first.name in given or str(signature.return_annotation).rstrip("'>").endswith("Model"):
        return source
    if first.annotation is not first.empty and "Any" not in str(first.annotation):
        takes_generator = "Generator" in str(first.annotation)
    else:
        takes_generator = first.default is first.empty or first.name in _GENERATOR_NAMES
    return PlainFunction(source.name, source.function) if takes_generator else source


def finite(metrics: Mapping[str, Any]) -> dict[str, float | None]:
    """Return metrics as floats, with None for whatever cannot be averaged."""
    return {
        name: float(value) if value is not None and math.isfinite(value) else None
        for name, value in metrics.items()
    }
