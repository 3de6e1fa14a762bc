"""GML: nested lists of keys and values. Nodes are known by `id`, since labels may repeat."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from pdes.errors import InputError
from pdes.files.graphs.graph import Ends, Graph
from pdes.files.graphs.graph_builder import GraphBuilder
from pdes.files.text import decode

_TOKEN = re.compile(r'\n|#[^\n]*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")


@dataclass
class _List:
    key: str
    line: int
    values: dict[str, str] = field(default_factory=dict)
    lists: list["_List"] = field(default_factory=list)


def read_gml(name: str, data: bytes, ends: Ends) -> Graph:
    """Read the one graph of a GML file."""
    ends.refuse(name)
    graph = GraphBuilder(name)
    text = decode(data, name=name, declared="latin-1")
    if not text.strip():
        raise InputError(f"{name}: the file is empty.")
    bodies = [item for item in _parse(text, name).lists if item.key == "graph"]
    if len(bodies) != 1:
        raise InputError(f"{name}: expected one `graph [ ... ]`, and found {len(bodies)}.")
    directed = bodies[0].values.get("directed", "0").lower() in ("1", "true")

    def required(item: _List, key: str) -> str:
        if key not in item.values:
            raise InputError(f"{name}, line {item.line}: this {item.key} has no {key!r}.")
        return item.values[key]

    for item in bodies[0].lists:
        place = f"line {item.line}"
        if item.key == "node":
            graph.add_node(required(item, "id"), item.values, place)
        elif item.key == "edge":
            source, target = required(item, "source"), required(item, "target")
            graph.add_edge(source, target, directed, item.values, place)
    return graph.build()


def _parse(text: str, name: str) -> _List:
    open_lists = [_List("", 1)]
    tokens = _tokens(text, name)
    for line, key in tokens:
        if key == "]" and len(open_lists) > 1:
            open_lists.pop()
            continue
        if not _KEY.fullmatch(key):
            raise InputError(f"{name}, line {line}: expected a GML key, and found {key[:40]!r}.")
        _, value = next(tokens, (line, "]"))
        if value == "]":
            raise InputError(f"{name}, line {line}: {key!r} has no value.")
        if value == "[":
            inner = _List(key, line)
            open_lists[-1].lists.append(inner)
            open_lists.append(inner)
        else:
            open_lists[-1].values[key] = value.strip('"')
    if len(open_lists) > 1:
        last = open_lists[-1]
        raise InputError(f"{name}, line {last.line}: `{last.key} [` is never closed.")
    return open_lists[0]


def _tokens(text: str, name: str) -> Iterator[tuple[int, str]]:
    line = 1
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token == '"':
            raise InputError(f"{name}, line {line}: a quotation mark is never closed.")
        if token[0] not in "\n#":
            yield line, token
        line += token.count("\n")
