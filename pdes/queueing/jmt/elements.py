"""JMT's XML, which is its Java objects written out, and the distributions in it."""

import math
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from pdes.errors import InputError
from pdes.files.xml import line_of


@dataclass(frozen=True)
class Item:
    """An element that can say where it is."""

    element: Element
    file: str
    owner: str = ""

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
        return InputError(f"{self.file}, line {self.line}:{owner} {problem}.")

    def refuse(self, feature: str) -> InputError:
        return self.error(f"JMT's {feature} is not supported")

    def get(self, attribute: str, default: str | None = None) -> str:
        value = self.element.get(attribute, default)
        if value is None:
            raise self.error(f"<{self.tag}> lacks its {attribute!r}")
        return _tidy(value)

    def number(self, text: str | None = None) -> float:
        text = self.text if text is None else text
        try:
            if math.isfinite(number := float(text)):
                return number
        except ValueError:
            pass
        raise self.error(f"{text!r} is not a number")

    def children(self, *tags: str) -> list["Item"]:
        chosen = (child for child in self.element if not tags or child.tag in tags)
        return [Item(child, self.file, self.owner) for child in chosen]

    @property
    def parts(self) -> list["Item"]:
        return self.children("parameter", "subParameter")

    def part(self, name: str) -> "Item":
        for part in self.parts:
            if part.get("name", "") == name:
                return part
        raise self.error(f"{self.kind or self.tag} lacks its {name!r}")

    def by_class(self) -> dict[str, "Item"]:
        classes = [child.text for child in self.children("refClass")]
        if len(classes) != len(self.parts):
            raise self.error(f"{self.get('name', self.tag)!r} needs one value for each class")
        return dict(zip(classes, self.parts, strict=True))

    def leaves(self) -> Iterator[str]:
        return (_tidy(value.text or "") for value in self.element.iter("value"))


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def _lognormal(mu: float, sigma: float) -> str:
    mean = math.exp(mu + sigma**2 / 2)
    return f"lognormal(mean={mean}, sd={mean * math.sqrt(math.expm1(sigma**2))})"


# Java class: (its parameters, the same law as a network file writes it)
_LAWS: dict[str, tuple[str, Callable[..., str]]] = {
    "Exponential": ("lambda", "exponential(rate={})".format),
    "DeterministicDistr": ("t", "constant(value={})".format),
    "Uniform": ("min max", "uniform(low={}, high={})".format),
    "Normal": ("mean standardDeviation", "normal(mean={}, sd={})".format),
    "GammaDistr": ("alpha beta", "gamma(shape={}, scale={})".format),
    "Pareto": ("alpha k", "pareto(shape={}, scale={})".format),
    "Weibull": ("r alpha", "weibull(shape={}, scale={})".format),
    "Lognormal": ("mu sigma", _lognormal),
    "Erlang": ("r alpha", lambda k, rate: f"erlang(k={k}, mean={k / rate})"),
    "HyperExp": ("p lambda1 lambda2", "hyperexponential(p={}, mean1=1/{}, mean2=1/{})".format),
    "CoxianDistr": ("phi0 lambda0 lambda1", "coxian(p={}, mean1=1/{}, mean2=1/{})".format),
}


def read_distribution(strategy: Item) -> str | None:
    """Return a time strategy as a distribution's string, or None if it is switched off."""
    if strategy.kind == "DisabledServiceTimeStrategy" or strategy.text == "null":
        return None
    if strategy.kind == "ZeroServiceTimeStrategy":
        return "constant(value=0)"
    if strategy.kind != "ServiceTimeStrategy":
        raise strategy.refuse(strategy.kind)
    parameters, distribution = strategy.part("distrPar"), strategy.parts[0]
    if distribution.kind not in _LAWS:
        raise distribution.refuse(f"distribution {distribution.get('name', distribution.kind)!r}")
    names, write = _LAWS[distribution.kind]
    try:
        return write(*(parameters.part(name).number() for name in names.split()))
    except ArithmeticError:
        raise parameters.error(f"the parameters of {distribution.kind} are out of range") from None
