"""`help` is enough: public names explain their parameters, and packages their idea."""

import ast
import inspect
import re
from pathlib import Path
from typing import Never

from released.surface import parameters_of, public_objects

import pdes

PACKAGE = Path(pdes.__file__).parent


def documented_objects():
    for name, value in public_objects():
        if inspect.isroutine(value) or inspect.isclass(value) or isinstance(value, property):
            yield name, value


def test_each_public_name_has_a_docstring():
    assert [name for name, value in documented_objects() if not value.__doc__] == []


def test_each_parameter_has_an_entry_under_args():
    missing = []
    for name, value in documented_objects():
        section = (inspect.getdoc(value) or "").partition("\nArgs:\n")[2]
        entries = re.findall(r"^    \**(\w+(?:, \w+)*): \S", section, re.MULTILINE)
        explained = {word for entry in entries for word in entry.split(", ")}
        for parameter in parameters_of(name, value):
            # A study lists its `**options` one by one, and `Never` marks what is only refused.
            exempt = parameter.name == "options" or parameter.annotation is Never
            if not exempt and parameter.name not in explained:
                missing.append(f"{name}({parameter.name})")
    assert missing == []


def test_each_package_has_a_docstring_of_more_than_a_title():
    folders = {path.parent for path in PACKAGE.rglob("*.py")}
    texts = {f: ast.get_docstring(ast.parse((f / "__init__.py").read_text())) for f in folders}
    assert [folder.name for folder, text in texts.items() if "\n\n" not in (text or "")] == []
