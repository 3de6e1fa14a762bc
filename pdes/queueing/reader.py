"""Network files: read once into plain tables that settings can change."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from textwrap import dedent
from typing import Any

import pdes
from pdes.errors import InputError, did_you_mean
from pdes.files.text import read_text
from pdes.files.toml import parse_toml
from pdes.queueing.network import Network
from pdes.queueing.spec.arrival_log import as_gaps, inlined
from pdes.queueing.spec.distributions import with_parameter
from pdes.queueing.spec.recorded_values import FILE_KEYS, read_recorded
from pdes.queueing.spec.schema import NODES, JobClass, Place, Run, SpecError, Table

FORMAT = 1

Tables = dict[str, Any]

_KINDS = ("class", *NODES)
_NAMED_WITHIN = ("classes", "servers", "to", "job_class")
_ARRIVAL_KEYS = ("interarrival", "rate", "times")
_OVERRIDDEN_KEYS = ("service", "patience", "baulk", "to")
_KEY = r"""(?:[\w-]+|"[^"\n]*"|'[^'\n]*')"""
_HEADER_OR_KEY = re.compile(rf"\s*(\[?)\s*({_KEY}(?:\s*\.\s*{_KEY})*)\s*[\]=]")


@dataclass(frozen=True)
class NetworkFile:
    """A network's tables. They hold the values of its CSV files, and so need no file again."""

    name: str
    tables: Tables = field(repr=False)
    lines: dict[Place, int] = field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = ()
    comment: str = ""  # that with which the file opens

    @property
    def settings(self) -> dict[str, Any]:
        """The values that the file gives, each under the name that sets it."""
        owners = [("run", self.tables.get("run", {}))]
        owners += [owner for kind in _KINDS for owner in self.tables.get(kind, {}).items()]
        return dict(pair for name, keys in owners for pair in _flattened(name, keys))

    def __call__(self, /, **settings: Any) -> pdes.Model:
        """Build the model, with settings such as `{"cpu.servers": 2}` in place of the file's."""
        places = {name: self._place(name) for name in settings}
        with self._locating({place: name for name, place in places.items()}):
            tables = self.tables
            for name, value in settings.items():
                tables = _with_setting(tables, places[name], value)
            return self._build(self._network(tables))

    def parse(self, name: str, text: str) -> Any:
        """Read a setting's text as a TOML value, or failing that as a string."""
        place = self._place(name)
        if text.strip() in ("True", "False"):
            text = text.lower()
        try:
            value = parse_toml(f"value = {text}")["value"]
        except ValueError:
            return text.strip()
        if hasattr(value, "isoformat"):  # A date's text shows better in a table of settings.
            return text.strip()
        with self._locating({place: name}):
            return _with_columns(value, place, Path())

    def _build(self, network: Network) -> pdes.Model:
        return network.build()

    def _network(self, tables: Tables) -> Network:
        Run.read(("run",), tables.get("run", {}))
        network = Network(**tables.get("run", {}))
        network._description.notes += self.notes
        for kind in _KINDS:
            for name, keys in tables.get(kind, {}).items():
                if not isinstance(keys, dict):
                    problem = f"is no table. Put it under a name, as in [{kind}.NAME]."
                    raise SpecError((kind, name), problem)
                getattr(network, "job_class" if kind == "class" else kind)(name, **keys)
        return network

    def _place(self, setting: str) -> Place:
        """Find "cpu.servers" or "station.cpu.servers". A name may itself hold dots."""
        setting = unicodedata.normalize("NFC", setting)
        owners: dict[str, Place] = {"run": ("run",)}
        for kind in _KINDS:
            for name in self.tables.get(kind, {}):
                owners[name] = owners[f"{kind}.{name}"] = (kind, name)
        matches = [owner for owner in owners if setting.startswith(f"{owner}.")]
        if not matches:
            known = [f"{owner}.{key}" for owner, at in owners.items() for key in _keys(at[0])]
            meant = next((name for name in known if name.endswith(f".{setting}")), None)
            hint = f" Did you mean {meant!r}?" if meant else did_you_mean(setting, known)
            raise InputError(f"{self.name} has no setting {setting!r}.{hint}")
        owner = max(matches, key=len)
        place = (*owners[owner], *setting[len(owner) + 1 :].split("."))
        key, allowed = place[len(owners[owner])], _keys(place[0])
        if key not in allowed:
            hint = did_you_mean(f"{owner}.{key}", [f"{owner}.{each}" for each in allowed])
            raise InputError(f"{self.name} has no setting {setting!r}.{hint}")
        return place

    @contextmanager
    def _locating(self, settings: Mapping[Place, str]) -> Iterator[None]:
        """Add to an error its file, and its line or the setting that made it."""
        try:
            yield
        except SpecError as error:
            place, where = error.place, ""
            for changed, name in settings.items():
                if len(place) > 1 and changed[: len(place)] == place[: len(changed)]:
                    where = f", with {name} set"
            for length in range(len(place), 0, -1):
                if not where and place[:length] in self.lines:
                    where = f", line {self.lines[place[:length]]}"
            raise InputError(f"{self.name}{where}: {error}") from None


def read_toml(path: Path) -> NetworkFile:
    """Read a `.toml` file. Its values are checked when the model is built."""
    # An accent is one character from most editors and two from some.
    text = unicodedata.normalize("NFC", read_text(path))
    try:
        tables = parse_toml(text)
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}.{_toml_hint(text, error)}") from None
    file = NetworkFile(str(path), tables, _find_lines(text), comment=_opening_comment(text))
    with file._locating({}):
        _check_top_level(tables)
        for kind in tables.keys() & NODES.keys():
            tables[kind] = _with_columns(tables[kind], (kind,), path.parent)
    return file


def _opening_comment(text: str) -> str:
    lines = takewhile(lambda line: line.startswith("#"), text.lstrip().split("\n"))
    return dedent("\n".join(line[1:] for line in lines)).strip()


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, dict):
        yield name, value
        return
    for key, item in value.items():
        yield from _flattened(f"{name}.{key}", item)


def _keys(kind: str) -> list[str]:
    tables: dict[str, type[Table]] = {"run": Run, "class": JobClass, **NODES}
    return tables[kind].allowed()


def _toml_hint(text: str, error: Exception) -> str:
    found = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if "\u00a0" in line:
        return " The line has a no-break space. Type an ordinary one."
    if re.search("[“”‘’]", line):
        return ' Use straight quotation marks, as in "this".'
    if re.match(r"\s*\[[^\"']*[^\x00-\x7f]|\s*\[[\w.]+ \w", line):
        return ' A name with accents or spaces needs quotation marks: [station."café"].'
    if re.search(r"=\s*\d+,\d", line):
        return " Decimals take a point, not a comma."
    if re.search(r"=\s*[^\W\d]\w*\s*(\(|$)", line):
        return " A name or a distribution goes in quotation marks."
    return ""


def _check_top_level(tables: Tables) -> None:
    version = tables.get("format", FORMAT)
    if version != FORMAT or isinstance(version, bool):
        raise SpecError(("format",), f"is {version!r}, and this release reads format {FORMAT}.")
    for key, value in tables.items():
        if key in Run.allowed():
            raise SpecError((key,), "belongs under [run].")
        if key not in ("format", "run", *_KINDS):
            raise SpecError((key,), f"there is no such table.{did_you_mean(key, ['run', *_KINDS])}")
        if key != "format" and not isinstance(value, dict):
            header = "[run]" if key == "run" else f"[{key}.NAME]"
            raise SpecError((key,), f"needs to be written as {header}.")


def _find_lines(text: str) -> dict[Place, int]:
    """Return the line of each table and key, which `tomllib` does not keep."""
    lines: dict[Place, int] = {}
    table: Place = ()
    for number, line in enumerate(text.split("\n"), start=1):
        if match := _HEADER_OR_KEY.match(line):
            place = tuple(key.strip("\"'") for key in re.findall(_KEY, match[2]))
            table = place if match[1] else table
            place = table if match[1] else table + place
            for length in range(1, len(place) + 1):
                lines.setdefault(place[:length], number)
    return lines


def _with_columns(value: Any, place: Place, folder: Path) -> Any:
    """Return a value with the numbers of each CSV column in place of its `file` and `column`."""
    if not isinstance(value, dict):
        return value
    if len(place) < 3 or place[-1] in _NAMED_WITHIN or not isinstance(value.get("file"), str):
        return {key: _with_columns(item, (*place, key), folder) for key, item in value.items()}
    rest = {key: item for key, item in value.items() if key not in FILE_KEYS}
    if set(rest) - {"order"}:
        return value  # to be refused, by the name of the stray key
    keys: Mapping[str, Any] = value | {"file": folder / value["file"]}
    try:
        if place[0] == "source" and place[2:] == ("times",):
            return rest | {"values": inlined(keys)}
        is_gaps = place[0] == "source" and place[2:] == ("interarrival",)
        return rest | {"values": read_recorded(as_gaps(keys) if is_gaps else keys)}
    except ValueError as error:
        raise SpecError(place, str(error)) from None


def _with_setting(tables: Tables, place: Place, value: Any) -> Tables:
    kind, name, key = (*place, "")[:3]
    if kind == "source" and len(place) == 3 and key in _ARRIVAL_KEYS:
        for other in _ARRIVAL_KEYS:
            tables = with_value(tables, (kind, name, other), None, place)
    tables = dict(with_value(tables, place, value, place))
    if kind in NODES and key in _OVERRIDDEN_KEYS:
        for within, names in (("classes", tables.get("class")), ("servers", None)):
            own = tables[kind][name].get(within)
            if isinstance(own, dict) and own and all(_has(own.get(n), key) for n in names or own):
                problem = f"would change nothing. Set {name}.{within}.NAME.{key}, which each has."
                raise SpecError(place, problem)
    return tables


def _has(table: Any, key: str) -> bool:
    return isinstance(table, dict) and key in table


def with_value(table: Any, path: Place, value: Any, place: Place) -> Any:
    """Return a copy of a table in which `path` has a new value."""
    if not path:
        return value
    if isinstance(table, str) and len(path) == 1 and "(" in table:
        try:
            return with_parameter(table, path[0], value)
        except ValueError as error:
            raise SpecError(place, str(error)) from None
    if isinstance(table, list) and place[-len(path) - 1] == "servers":
        table = {str(name): {} for name in table}
    if not isinstance(table, dict):
        raise SpecError(place[: -len(path)], f"has no part {path[0]!r}. Set the whole value.")
    if table and len(place) - len(path) == 3 and place[2] == "servers" and path[0] not in table:
        raise SpecError(place, f"there is no server {path[0]!r}.{did_you_mean(path[0], table)}")
    return table | {path[0]: with_value(table.get(path[0], {}), path[1:], value, place)}
