"""XML that is safe to read from a stranger, and whose elements know their line.

Entity declarations are refused, which rules out both expansion bombs and the reading of other
files. Namespaces are dropped from tags and attribute names: no format read here mixes them.
"""

import re
from typing import cast
from xml.etree import ElementTree
from xml.parsers import expat

from pdes.errors import InputError
from pdes.files.text import FilePath, decode, read_bytes

DEEPEST_NESTING = 200

_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")


class Element(ElementTree.Element):
    """An ElementTree element that remembers the line of its opening tag."""

    line: int


def line_of(element: ElementTree.Element) -> int:
    """Return the line of any element that `read_xml` made."""
    return cast(Element, element).line


def read_xml(path: FilePath) -> ElementTree.Element:
    """Return the root element of an XML file."""
    return parse_xml(read_bytes(path), str(path))


def parse_xml(data: bytes, name: str) -> ElementTree.Element:
    """Return the root element of an XML file's contents."""
    declared = _DECLARED_ENCODING.match(data)
    text = decode(data, name=name, declared=declared[1].decode() if declared else None)
    if not text.strip():
        raise InputError(f"{name}: the file is empty.")
    return _Reader(name).parse(text)


class _Reader:
    def __init__(self, name: str) -> None:
        self.name = name
        self.depth = 0
        self.skipped_lines = 0
        self.tree = ElementTree.TreeBuilder(element_factory=Element)
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = self.tree.data
        self.parser.EntityDeclHandler = self.refuse_entity
        self.parser.SkippedEntityHandler = self.refuse_entity

    def parse(self, text: str) -> ElementTree.Element:
        body = text.lstrip()
        self.skipped_lines = text.count("\n", 0, len(text) - len(body))
        try:
            self.parser.Parse(body, True)
        except expat.ExpatError as error:
            raise self.error(f"not well-formed XML: {expat.ErrorString(error.code)}") from None
        return self.tree.close()

    @property
    def line(self) -> int:
        return self.parser.CurrentLineNumber + self.skipped_lines

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.name}, line {self.line}: {problem}.")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.depth += 1
        if self.depth > DEEPEST_NESTING:
            raise self.error(f"elements are nested deeper than the limit of {DEEPEST_NESTING}")
        local = {_local_name(name): value for name, value in attributes.items()}
        cast(Element, self.tree.start(_local_name(tag), local)).line = self.line

    def end(self, tag: str) -> None:
        self.depth -= 1
        self.tree.end(_local_name(tag))

    def refuse_entity(self, entity: str, *_: object) -> None:
        raise self.error(f"XML entity declarations are refused, and the file has {entity!r}")


def _local_name(name: str) -> str:
    return name.rpartition(":")[2]
