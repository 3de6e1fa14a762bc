"""One rank's file in a checkpoint: blocks of LPs and of their events, and then an index of them.

A block is a NumPy archive with a checksum of its own, so a rank that resumes reads only the blocks
that hold LPs of its own, one at a time.
"""

import io
import json
from collections.abc import Iterator
from hashlib import sha256
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from pdes.errors import InputError
from pdes.files.atomic import atomic_write, make_folder, naming_failure
from pdes.kernel.rank import Rank
from pdes.model.initial import Words
from pdes.runtime.checkpoint.state_blocks import Block, export_blocks, holds_any, restore_block


class Extent(NamedTuple):
    """Some bytes of a file."""

    offset: int
    size: int
    checksum: str


class StateFile(NamedTuple):
    """A file, as `checkpoint.json` lists it."""

    name: str
    first: int  # No LP in it has a lower id,
    last: int  # or a higher.
    contents: Extent


def write_state(rank: Rank, folder: Path, name: str, token: str, parts: list[Any]) -> StateFile:
    """Write a rank's state, with the list of the `parts` of output that it answers for."""
    path = folder / name
    with naming_failure(path):
        make_folder(path.parent)
    with atomic_write(path, token) as file:
        blocks = [_write_block(file, block) for block in export_blocks(rank)]
        contents = _append(file, json.dumps({"blocks": blocks, "parts": parts}).encode())
    first = min((block["first"] for block in blocks), default=0)
    return StateFile(name, first, max((block["last"] for block in blocks), default=-1), contents)


def _append(file: BinaryIO, data: bytes) -> Extent:
    offset = file.tell()
    file.write(data)
    return Extent(offset, len(data), sha256(data).hexdigest())


def _write_block(file: BinaryIO, block: Block) -> dict[str, Any]:
    archive, first, last = io.BytesIO(), int(block.ids[0]), int(block.ids[-1])
    np.savez(archive, **block.arrays)
    has_gaps = last - first + 1 > len(block.ids)
    ids = _append(file, block.ids.astype("<i4").tobytes()) if has_gaps else None
    return {"first": first, "last": last, "ids": ids, "arrays": _append(file, archive.getvalue())}


def read_checked(path: Path, extent: Extent) -> bytes:
    """Return some of a checkpoint's bytes. A size of -1 is all of the file."""
    try:
        with path.open("rb") as file:
            file.seek(extent.offset)
            data = file.read(extent.size)
    except OSError as error:
        raise unreadable(path, error) from None
    if sha256(data).hexdigest() != extent.checksum:
        raise mismatch(path)
    return data


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"The checkpoint is damaged: cannot read {path} ({error.strerror}).")


def mismatch(path: Path) -> InputError:
    return InputError(f"The checkpoint is damaged: the checksum of {path} does not match.")


def read_arrays(path: Path, extent: Extent) -> dict[str, Any]:
    with np.load(io.BytesIO(read_checked(path, extent)), allow_pickle=False) as archive:
        return dict(archive)


def read_contents(folder: Path, file: StateFile) -> dict[str, Any]:
    return json.loads(read_checked(folder / file.name, file.contents))  # type: ignore[no-any-return]


def restore_rank(rank: Rank, folder: Path, files: list[StateFile]) -> None:
    missing = sum(len(store.ids) for store in rank.stores)
    # With the partition that wrote them, the file of the rank's own number has all that it needs.
    for file in files[rank.number :] + files[: rank.number]:
        if missing and _has_between(rank, file.first, file.last):
            for arrays in _own_blocks(rank, folder, file):
                missing -= restore_block(rank, arrays)
    if missing:
        raise InputError(f"The checkpoint in {folder} is damaged: it lacks {missing:,} LPs.")


def _has_between(rank: Rank, first: int, last: int) -> bool:
    return any(np.diff(store.ids.searchsorted((first, last + 1)))[0] > 0 for store in rank.stores)


def _own_blocks(rank: Rank, folder: Path, file: StateFile) -> Iterator[dict[str, Any]]:
    path = folder / file.name
    for block in read_contents(folder, file)["blocks"]:
        if _has_between(rank, block["first"], block["last"]) and (
            block["ids"] is None or holds_any(rank, _read_ids(path, Extent(*block["ids"])))
        ):
            yield read_arrays(path, Extent(*block["arrays"]))


def _read_ids(path: Path, extent: Extent) -> Words:
    return np.frombuffer(read_checked(path, extent), "<i4").astype(np.int64)
