"""Which of a graph's attributes hold delays, lengths, bandwidths and places, and in what units."""

import math
import re
import shlex
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.errors import InputError, did_you_mean
from pdes.files.graphs.graph import Columns, Graph, RecordColumns, find_column
from pdes.models.network.link_arrays import Floats

_MAX_NAMES_LISTED = 8
_ROWS_TRIED = 1000


class Choice(NamedTuple):
    """The attribute and the unit that the user has named for a quantity."""

    attribute: str | None = None
    unit: str | None = None


class Quantity(NamedTuple):
    name: str
    attributes: tuple[str, ...]  # Those that are read unless the user names another.
    expected: str
    is_valid: Callable[[Floats], NDArray[np.bool_]]
    units: Mapping[str, Fraction] = {}  # The first is the default.
    likely: str = ""  # The words in the name of an attribute that may hold it.
    is_far_fetched: Callable[[Floats], NDArray[np.bool_]] = np.isinf  # In the default unit.


def _units(**sizes: str) -> dict[str, Fraction]:
    return {name: Fraction(size) for name, size in sizes.items()}


_RATES = {
    prefix + unit: Fraction(1000**power * bits)
    for unit, bits in (("bit/s", 1), ("bps", 1), ("b/s", 1), ("B/s", 8), ("Bps", 8))
    for prefix, power in (("", 0), ("k", 1), ("K", 1), ("M", 2), ("G", 3), ("T", 4))
}
DELAY = Quantity(
    "delay",
    ("delay",),
    "a number of {unit}, 0 or more",
    lambda x: (x >= 0) & (x < math.inf),
    _units(s="1", ms="1e-3", us="1e-6", ns="1e-9", min="60", h="3600"),
    "delay|latency|propagation|time",
    lambda x: x >= 1,
)
LENGTH = DELAY._replace(
    name="length",
    attributes=(),
    units=_units(km="1", m="1e-3", mi="1.609344", ft="0.0003048"),
    likely="dist|distance|len|length|km|miles",
    is_far_fetched=lambda x: x > 40_000,
)
BANDWIDTH = Quantity(
    "bandwidth",
    ("bandwidth", "linkspeedraw"),
    "a positive number of {unit}",
    lambda x: (x > 0) & (x < math.inf),
    _RATES,
    "bandwidth|bw|capacity|cap|speed|rate|datarate|throughput|[kmgt]?bps",
    lambda x: x <= 10_000,
)
_LATITUDE = Quantity(
    "latitude", ("latitude", "lat"), "degrees from -90 to 90", lambda x: abs(x) <= 90
)
_LONGITUDE = Quantity(
    "longitude",
    ("longitude", "lon", "lng", "long"),
    "degrees from -360 to 360",
    lambda x: abs(x) <= 360,
)
_IN_WORDS = {"s": "seconds", "bit/s": "bits a second"}
_SPELLINGS = {"µs": "us", "μs": "us", "seconds": "s", "sec": "s", "miles": "mi", "feet": "ft"}
_SPELLINGS |= {f"{prefix.lower()}bps": f"{prefix}bps" for prefix in "MGT"}
_SPELLINGS |= {f"{prefix.lower()}bit": f"{prefix}bit/s" for prefix in "kMGT"}
_SPELLINGS |= {"msec": "ms", "milliseconds": "ms", "usec": "us", "microseconds": "us"}
_SPELLINGS |= {"nanoseconds": "ns", "minutes": "min", "hours": "h", "meters": "m", "metres": "m"}


class EdgeAttributes:
    """Reads quantities from the edges that are `kept`, and remembers what it has used."""

    def __init__(self, graph: Graph, kept: NDArray[np.bool_]) -> None:
        self._graph, self._kept = graph, kept
        self._used: dict[str, list[str]] = {}
        self._said: list[str] = []

    def read(self, quantity: Quantity, choice: Choice) -> Floats:
        """Return each edge's value in the quantity's first unit, or NaN."""
        graph, option = self._graph, f"{quantity.name}_from"
        if choice.attribute is not None:
            names = [find_column(graph.edges.names, choice.attribute, option, graph.name)]
        else:
            usual = quantity.attributes or (quantity.name,) * (choice.unit is not None)
            names = _named(graph.edges, usual)
        unit = _unit(quantity, choice.unit or graph.units.get(next(iter(names), "")))
        if choice.unit is not None and not names:
            raise InputError(
                f"{graph.name}: {quantity.name}_unit is given, but no edge has a {quantity.name}. "
                f"Name the column or attribute that holds it with {option}."
            )
        if not names:
            return np.broadcast_to(np.nan, int(self._kept.sum()))
        hinted = _unit_in(names[0], quantity) or unit
        if choice.unit is None and quantity.units[hinted] != quantity.units[unit]:
            raise InputError(
                f"{graph.name}: by its name, {names[0]!r} may be in {hinted}. Give "
                f"--set {quantity.name}_unit={hinted}, or else {quantity.name}_unit={unit}."
            )
        expected = quantity.expected.format(unit=_IN_WORDS.get(unit, unit))
        values = _read(graph, graph.edges, names, quantity._replace(expected=expected), self._kept)
        if not np.isnan(values).all():
            self._used[quantity.name] = names
        elif choice.attribute is not None:
            raise InputError(f"{graph.name}: {option} names {names[0]!r}, which is always empty.")
        if choice != Choice() or unit != next(iter(quantity.units)):
            self._said.append(f"Each link's {quantity.name} is its {names[0]!r}, in {unit}.")
        if choice.unit is None and quantity.is_far_fetched(values[:_ROWS_TRIED]).any():
            self._said.append(
                f"{names[0]!r} is read as {_IN_WORDS.get(unit, unit)}. If that is not its unit, "
                f"give {quantity.name}_unit."
            )
        size = quantity.units[unit]
        values *= size.numerator
        values /= size.denominator  # So that 9 ms is the same number as 0.009 s.
        return values[self._kept]

    def notes(self, has_no_delay: bool) -> list[str]:
        """Say what was read, and how to use a delay or a bandwidth that goes by another name."""
        used = {name for names in self._used.values() for name in names}
        known = ("id", "key", *DELAY.attributes, *BANDWIDTH.attributes)
        others = sorted({*self._graph.edges.names} - used - {*_named(self._graph.edges, known)})
        lacking = [] if {"delay", "length"} & self._used.keys() else [DELAY, LENGTH]
        lacking += [] if "bandwidth" in self._used else [BANDWIDTH]
        hints = [hint for quantity in lacking for hint in self._hints(quantity, others)]
        if has_no_delay and "pos" in self._graph.nodes.names:
            hints.append(
                "If the nodes' 'pos' is a longitude and a latitude, --set position_from=pos gives "
                "each link the delay of its great circle."
            )
        if not others or not (hints or has_no_delay or BANDWIDTH in lacking):
            return [*self._said, *hints]
        listed = ", ".join(map(repr, others[:_MAX_NAMES_LISTED]))
        if numeric := [name for name in others if not hints and self._suits(DELAY, name)]:
            options = " or ".join(_option(f"{q.name}_from", numeric[0]) for q in lacking)
            hints.append(f"To use one, name it, as in {options}.")
        return [*self._said, " ".join([f"Edge attributes that are not used: {listed}.", *hints])]

    def _hints(self, quantity: Quantity, names: list[str]) -> Iterator[str]:
        for name in names:
            is_likely = any(re.fullmatch(quantity.likely, word) for word in _words(name))
            if is_likely and self._suits(quantity, name):
                options = _option(f"{quantity.name}_from", name)
                if unit := _unit_in(name, quantity):
                    options += f" {_option(f'{quantity.name}_unit', unit)}"
                else:
                    options += (
                        f" (in {next(iter(quantity.units))}, or as {quantity.name}_unit says)"
                    )
                yield f"For {name!r} as each link's {quantity.name}, give {options}."

    def _suits(self, quantity: Quantity, name: str) -> bool:
        """Say whether the first edges have values that would be accepted."""
        try:
            values = self._graph.edges.numbers(name, _ROWS_TRIED)
        except InputError:
            return False
        values = values[~np.isnan(values)]
        return bool(len(values) and quantity.is_valid(values).all())


def node_places(graph: Graph, attribute: str | None) -> Floats:
    """Return each node's longitude and latitude, or NaN. `attribute` holds both as a pair."""
    nodes = graph.nodes
    if attribute is not None:
        name = find_column(nodes.names, attribute, "position_from", graph.name)
        pairs = [_pair(nodes.cell(name, row)) for row in range(graph.size)]
        nodes = RecordColumns(pairs, nodes.place)
    everywhere = np.ones(graph.size, bool)
    each = (_LONGITUDE, _LATITUDE)
    found = [_read(graph, nodes, _named(nodes, q.attributes), q, everywhere) for q in each]
    return np.column_stack(found)


def _pair(value: Any) -> dict[str, Any]:
    parts = re.findall(r"[^\s,;()\[\]]+", value) if isinstance(value, str) else value
    if isinstance(parts, list | tuple | np.ndarray) and len(parts) == 2:
        return {"longitude": parts[0], "latitude": parts[1]}
    return {"longitude": value if value is None or value == "" else f"one of two, in {value}"}


def _words(name: str) -> list[str]:
    return re.findall("[a-zµμ]+", re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def _unit_in(name: str, quantity: Quantity) -> str | None:
    """Return the unit that an attribute's name shows. Case comes first, since MBps is not Mbps."""
    exact = re.findall("[A-Za-zµμ/]+", name)
    words = reversed([*_words(re.sub(r"\w*/\w*", "", name)), *exact])
    spelt = (_SPELLINGS.get(word, word) for word in words)
    return next((each for each in spelt if each in quantity.units), None)


def _option(name: str, value: str) -> str:
    return f"--set {shlex.quote(f'{name}={value}')}"


def _named(columns: Columns, names: tuple[str, ...]) -> list[str]:
    """Return the columns that have one of these names, whatever its case."""
    return [each for name in names for each in columns.names if each.strip().lower() == name]


def _unit(quantity: Quantity, given: str | None) -> str:
    unit = next(iter(quantity.units)) if given is None else _SPELLINGS.get(str(given), str(given))
    if unit not in quantity.units:
        usual = [name for name in quantity.units if name not in _RATES or "bit" in name]
        advice = did_you_mean(unit, quantity.units) or f" Give one of {', '.join(usual)}."
        raise InputError(f"There is no {quantity.name}_unit {given!r}.{advice}")
    return unit


def _read(
    graph: Graph, columns: Columns, names: list[str], quantity: Quantity, rows: NDArray[np.bool_]
) -> Floats:
    """Return for each row the first of some columns that is not missing. Check the `rows`."""
    found = np.full(len(rows), np.nan)
    for name in names:
        values = columns.numbers(name)
        wanted = rows & np.isnan(found) & ~np.isnan(values)
        for row in np.flatnonzero(wanted & ~quantity.is_valid(values))[:1].tolist():
            raise InputError(
                f"{graph.name}, {columns.place(row)}: the {quantity.name} must be "
                f"{quantity.expected}, not {columns.cell(name, row)!r:.40}."
            )
        np.copyto(found, values, where=wanted)
    return found
