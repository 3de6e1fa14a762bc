"""Pending events from a checkpoint, brought up to date where their records have gained members."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from pdes.kernel.native.events import PICKLED, Event
from pdes.kernel.rank import Rank
from pdes.kernel.state_arrays import default_words, leaves
from pdes.kernel.struct_arrays import address, dtype_of
from pdes.model import lp
from pdes.model.initial import Words
from pdes.model.structs.memory import WORD

_HEADER = dtype_of(Event)


def _words(event: lp.Event) -> Iterator[tuple[str, bool, int]]:
    """Yield the name of each word of an event's arguments, whether it is added, and its default."""
    for number, shape in enumerate(event.shapes):
        for leaf, default in zip(leaves(shape), default_words(shape).tolist(), strict=True):
            yield f"{number}.{leaf.stored_path}", leaf.added, default


def _extended(rank: Rank) -> dict[int, list[tuple[str, bool, int]]]:
    events = (event for store in rank.stores for event in store.handlers.events.values())
    every = {event.kind: list(_words(event)) for event in events if event.codec is not None}
    return {kind: words for kind, words in every.items() if any(word[1] for word in words)}


def export_events(rank: Rank, slots: Words) -> dict[str, Any]:
    """Return the arrays that hold some pending events, and say which added words they have."""
    added = {kind: [w[0] for w in words if w[1]] for kind, words in _extended(rank).items()}
    return {
        "events": np.frombuffer(rank.kernel.pending_events(address(slots), len(slots)), np.uint8),
        "added_words": np.frombuffer(json.dumps(added).encode(), np.uint8),
    }


def import_events(rank: Rank, arrays: dict[str, Any]) -> bytes:
    """Return the events of `export_events` in today's layout."""
    data: bytes = arrays["events"].tobytes()
    stored = json.loads(arrays["added_words"].tobytes()) if "added_words" in arrays else {}
    missing = {
        kind: [
            (position, default)
            for position, (name, added, default) in enumerate(words)
            if added and name not in stored.get(str(kind), ())
        ]
        for kind, words in _extended(rank).items()
    }
    return b"".join(_widened(data, missing)) if any(missing.values()) else data


def _widened(data: bytes, missing: dict[int, list[tuple[int, int]]]) -> Iterator[bytes]:
    start = 0
    while start < len(data):
        header = np.frombuffer(data, _HEADER, 1, start).copy()
        start, count = start + _HEADER.itemsize, int(header["words"][0])
        if count == PICKLED:  # A hash, a size, and the pickle padded to whole words.
            count = 2 + -(-int(np.frombuffer(data, np.int64, 2, start)[1]) // WORD)
        payload = np.frombuffer(data, np.int64, count, start).tolist()
        for position, default in missing.get(int(header["kind"][0]), ()):
            payload.insert(position, default)
            header["words"] += 1
        start += count * WORD
        yield header.tobytes() + np.array(payload, np.int64).tobytes()
