"""Public names that are listed once, in a package's `__init__.pyi`, and imported on first use."""

import sys
from collections.abc import Callable
from typing import Any

import lazy_loader


def export_from_stub(package: str, file: str) -> tuple[Callable[[str], Any], Any, list[str]]:
    """Return the `__getattr__`, `__dir__` and `__all__` of a package."""
    load, list_names, names = lazy_loader.attach_stub(package, file)

    def load_once(name: str) -> Any:
        value = load(name)
        setattr(sys.modules[package], name, value)  # A handler may look it up in every event.
        return value

    return load_once, list_names, names
