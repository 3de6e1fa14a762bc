"""A function that builds a model: its parameters are the model's settings."""

from __future__ import annotations

import inspect
import typing
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import pdes
from pdes.errors import InputError, ModelError, did_you_mean
from pdes.loading.parameters import parse_value


class FunctionSource:
    """The source of the models that one function builds."""

    def __init__(self, name: str, function: Callable[..., object]) -> None:
        self.name = name
        self.function = function
        every = inspect.signature(function).parameters.values()
        self._takes_any_name = any(p.kind is p.VAR_KEYWORD for p in every)
        named = [p for p in every if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        self.defaults = {p.name: p.default for p in named}
        self._kinds = {p.name: _kind(p, function) for p in named}

    def __call__(self, **settings: Any) -> pdes.Model:
        for name in settings:
            self._check_known(name)
        for name, default in self.defaults.items():
            if default is inspect.Parameter.empty and name not in settings:
                raise InputError(f"{self.name} needs a value for {name!r}: --set {name}=VALUE.")
        model = self._build(settings)
        if not isinstance(model, pdes.Model):
            found = "None" if model is None else f"a {type(model).__name__}"
            hint = " Return its build()." if hasattr(model, "build") else ""
            raise ModelError(
                f"{self.name}: the function must return a pdes.Model, not {found}.{hint}"
            )
        return model

    def parse(self, name: str, text: str) -> Any:
        """Return the value that `text` stands for as the parameter `name`."""
        self._check_known(name)
        try:
            return parse_value(text, self._kinds.get(name, Any))
        except ValueError as expected:
            raise InputError(f"{self.name}: {name} must be {expected}, not {text!r}.") from None

    def _build(self, settings: dict[str, Any]) -> object:
        return self.function(**settings)

    def _check_known(self, name: str) -> None:
        if name in self.defaults or self._takes_any_name:
            return
        hint = did_you_mean(name, self.defaults) or " It has none."
        if name in ("until", "warmup", "seed"):
            hint = f" Use --{name}, or {name}= of the run."
        raise InputError(f"{self.name} has no parameter {name!r}.{hint}")


def _kind(parameter: inspect.Parameter, function: Callable[..., object]) -> Any:
    """Return a parameter's type, from its annotation or else its default."""
    if parameter.annotation is not parameter.empty:
        inner = inspect.unwrap(function.func if isinstance(function, partial) else function)
        # One at a time, since another annotation may name something imported only for typing.
        holder = SimpleNamespace(__annotations__={"kind": parameter.annotation})
        try:
            return typing.get_type_hints(holder, getattr(inner, "__globals__", {}))["kind"]
        except (NameError, AttributeError, TypeError, SyntaxError):
            pass
    if parameter.default is None or parameter.default is parameter.empty:
        return Any
    # `rate=1` does not mean that the rate must be whole.
    return int | float if type(parameter.default) is int else type(parameter.default)
