"""Node-link JSON, as NetworkX and D3 write it: `nodes`, and `edges` or `links`."""

import json
from collections.abc import Hashable, Iterator
from typing import Any

from pdes.errors import InputError
from pdes.files.graphs.graph import Ends, Graph
from pdes.files.graphs.graph_builder import GraphBuilder
from pdes.files.text import decode


def read_node_link(name: str, data: bytes, ends: Ends) -> Graph:
    """Read a node-link file. A node without an `id` is known by its position, from 0."""
    graph = GraphBuilder(name)
    document = _document(decode(data, name=name), name)
    for index, (place, node) in enumerate(_objects(document, "nodes", name)):
        graph.add_node(_identity(node.get("id", index)), node, place)
    directed = document.get("directed")
    if directed not in (True, False, None):
        raise InputError(f"{name}: 'directed' must be true or false, not {directed!r}.")
    keys = ends.source or "source", ends.target or "target"
    for place, edge in _objects(document, "links" if "links" in document else "edges", name):
        for end, key in zip(Ends._fields, keys, strict=True):
            if key not in edge:
                raise InputError(
                    f"{name}, {place}: there is no {key!r}. {end}_from names the key to use."
                )
        graph.add_edge(_identity(edge[keys[0]]), _identity(edge[keys[1]]), directed, edge, place)
    return graph.build(keys)


def _document(text: str, name: str) -> dict[str, Any]:
    if not text.strip():
        raise InputError(f"{name}: the file is empty.")
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: not valid JSON: {error.msg}.") from None
    except (RecursionError, ValueError):
        raise InputError(f"{name}: the JSON is nested too deeply or has a huge number.") from None
    if not isinstance(document, dict):
        raise InputError(f"{name}: expected a JSON object with 'nodes' and 'edges'.")
    if "links" in document and "edges" in document:
        raise InputError(f"{name}: there are both 'edges' and 'links'. Keep one.")
    return document


def _objects(document: dict[str, Any], key: str, name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    if not isinstance(document.get(key), list):
        raise InputError(f"{name}: a node-link graph needs a list called {key!r}.")
    for index, item in enumerate(document[key]):
        if not isinstance(item, dict):
            raise InputError(f"{name}, {key}[{index}]: expected an object, not {item!r:.40}.")
        yield f"{key}[{index}]", item


def _identity(value: object) -> Hashable:
    """Make any JSON value a key. 1, 1.0 and "1" are one node, as they are in the other formats."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value.strip() if isinstance(value, str) else json.dumps(value, sort_keys=True)
