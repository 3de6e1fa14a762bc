"""JMT's XML, which is its Java objects written out."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any
from xml.etree.ElementTree import Element

from pdes.errors import InputError, did_you_mean
from pdes.files.xml import line_of

Keys = dict[str, Any]

_JAVA_MAX_INT = 2**31 - 1
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True)
class Item:
    """An element that can say where it is."""

    element: Element
    file: str
    owner: str = ""
    classes: tuple[str, ...] = ()

    @property
    def line(self) -> int:
        return line_of(self.element)

    @property
    def tag(self) -> str:
        return self.element.tag

    @property
    def kind(self) -> str:
        """The Java class, without its package."""
        path = self.element.get("classPath") or self.element.get("className") or ""
        return path.rpartition(".")[2]

    @property
    def text(self) -> str:
        value = self.element.find("value")
        return _tidy((self.element if value is None else value).text or "")

    def error(self, problem: str) -> InputError:
        owner = f" {self.owner}:" if self.owner else ""
        return InputError(
            f"{self.file}, line {self.line}:{owner} {problem}{'' if problem[-1] in '.?' else '.'}"
        )

    def refuse(self, feature: str) -> InputError:
        return self.error(f"JMT's {feature} is not supported")

    def get(self, attribute: str, default: str | None = None) -> str:
        value = self.element.get(attribute, default)
        if value is None:
            raise self.error(f"<{self.tag}> lacks its {attribute!r}")
        return _tidy(value)

    def number(self, attribute: str = "", default: str | None = None) -> float:
        """Read the text, or an attribute. It may be Java's `Infinity`."""
        return self.as_number(self.get(attribute, default) if attribute else self.text)

    def as_number(self, text: str) -> float:
        if not _NUMBER.fullmatch(text.strip()):
            raise self.error(f"{text[:60]!r} is not a number")
        return float(text)

    def count(self, attribute: str = "", most: int = _JAVA_MAX_INT) -> int:
        number = self.number(attribute)
        if not (0 <= number <= most and number.is_integer()):
            raise self.error(f"{number:g} is not a whole number from 0 to {most:,}")
        return int(number)

    def limit(self, attribute: str = "", default: str | None = None) -> float:
        """Read a bound, for the lack of which JMT and its wrappers have three spellings."""
        number = self.number(attribute, default)
        return math.inf if number in (-1, _JAVA_MAX_INT) else number

    def known(self, name: str, names: Collection[str], what: str) -> str:
        if name not in names:
            raise self.error(f"there is no {what} {name!r}.{did_you_mean(name, names)}")
        return name

    def children(self, *tags: str) -> list["Item"]:
        chosen = (child for child in self.element if not tags or child.tag in tags)
        return [replace(self, element=child) for child in chosen]

    def descendants(self, tag: str) -> list["Item"]:
        return [replace(self, element=each) for each in self.element.iter(tag)]

    @property
    def parts(self) -> list["Item"]:
        return self.children("parameter", "subParameter")

    def part(self, name: str) -> "Item":
        for part in self.parts:
            if part.get("name", "") == name:
                return part
        raise self.error(f"{self.kind or self.tag} lacks its {name!r}")

    def by_class(self) -> dict[str, "Item"]:
        """Return an array's items. Without labels, they are in the order of the classes."""
        labels = self.children("refClass")
        classes = [each.known(each.text, self.classes, "class") for each in labels] or self.classes
        if len(classes) != len(self.parts):
            raise self.error(f"{self.get('name', self.tag)!r} needs one value for each class")
        return dict(zip(classes, self.parts, strict=True))

    def leaves(self) -> Iterator[str]:
        return (_tidy(value.text or "") for value in self.element.iter("value"))


def by_name(items: Iterable[Item]) -> dict[str, Item]:
    named: dict[str, Item] = {}
    for item in items:
        if named.setdefault(item.get("name"), item) is not item:
            raise item.error(f"the name {item.get('name')!r} is used twice")
    return named


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())
