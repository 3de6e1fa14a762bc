"""Checkpoints: all committed state and pending events, at one simulated time.

Format 1: `checkpoint.json` names a folder `state-N` that has a NumPy archive from each rank, with
their checksums. The JSON is replaced last and at once, so a kill at any moment leaves the previous
checkpoint whole. State is stored by LP, so any number of ranks can read it.
"""

import io
import json
import os
import shutil
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from pdes.errors import InputError
from pdes.files.manifest import read_manifest
from pdes.kernel.native.events import PENDING, Event
from pdes.kernel.rank import Rank
from pdes.kernel.state_arrays import Matrix
from pdes.kernel.struct_arrays import copied, dtype_of
from pdes.runtime.stored_events import export_events, import_events

FORMAT = 1
MANIFEST = "checkpoint.json"


def _write_durably(path: Path, data: bytes) -> None:
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def state_folder(folder: Path, generation: int) -> Path:
    return folder / f"state-{generation}"


def write_piece(rank: Rank, folder: Path) -> tuple[str, str]:
    """Write one rank's share, and return its name and checksum."""
    arrays = export_events(rank)
    for number, store in enumerate(rank.stores):
        arrays |= {f"{number}:ids": store.ids, **dict(store.matrix.export(str(number)))}
        if not store.handlers.cls._compiled:
            pickles = rank.python_lps_of[store].pickles()
            arrays[f"{number}:pickles"] = np.frombuffer(b"".join(pickles), np.uint8)
            arrays[f"{number}:sizes"] = np.array([len(each) for each in pickles], np.int64)
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    folder.mkdir(parents=True, exist_ok=True)
    _write_durably(folder / f"{rank.number}.npz", archive.getvalue())
    return f"{rank.number}.npz", sha256(archive.getvalue()).hexdigest()


def _checksum(manifest: dict[str, Any]) -> str:
    contents = {name: value for name, value in manifest.items() if name != "checksum"}
    return sha256(json.dumps(contents, sort_keys=True).encode()).hexdigest()


def publish(folder: Path, description: dict[str, Any]) -> None:
    """Make the pieces just written the checkpoint, and remove the one before."""
    manifest = {"format": FORMAT, "kind": "checkpoint"} | description
    text = json.dumps(manifest | {"checksum": _checksum(manifest)}, indent=1)
    _write_durably(folder / f"{MANIFEST}.part", text.encode())
    (folder / f"{MANIFEST}.part").replace(folder / MANIFEST)
    for old in folder.glob("state-[0-9]*"):
        if old != state_folder(folder, description["generation"]):
            shutil.rmtree(old, ignore_errors=True)


def read_description(folder: Path) -> dict[str, Any]:
    manifest = read_manifest(folder / MANIFEST, "checkpoint", {"checkpoint": FORMAT})
    if manifest.get("checksum") != _checksum(manifest):
        raise InputError(f"{folder / MANIFEST} is damaged: its checksum does not match.")
    return manifest


def restore(ranks: list[Rank], folder: Path, manifest: dict[str, Any]) -> None:
    for name, checksum in manifest["pieces"].items():
        path = state_folder(folder, manifest["generation"]) / name
        try:
            data = path.read_bytes()
        except OSError as error:
            raise InputError(
                f"The checkpoint is damaged: cannot read {path} ({error.strerror})."
            ) from None
        if sha256(data).hexdigest() != checksum:
            raise InputError(f"The checkpoint is damaged: the checksum of {path} does not match.")
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            arrays = dict(archive)
        for rank in ranks:
            _restore_piece(rank, arrays)
    for rank in ranks:
        _index_timers(rank)
        rank.kernel.ctx.now = manifest["last_event_time"]


def _restore_piece(rank: Rank, arrays: dict[str, Any]) -> None:
    rank.kernel.restore_events(import_events(rank, arrays))
    for number, store in enumerate(rank.stores):
        ids = arrays[f"{number}:ids"]
        chosen = np.isin(ids, store.ids)
        rows = store.ids.searchsorted(ids[chosen])
        matrix = Matrix(rank.kernel, store.matrix.shape, store.matrix.words[rows])
        matrix.restore(arrays, chosen, str(number))
        store.matrix.words[rows] = matrix.words
        if not store.handlers.cls._compiled:
            pickles = np.split(arrays[f"{number}:pickles"], arrays[f"{number}:sizes"].cumsum())
            for row, position in zip(rows.tolist(), np.flatnonzero(chosen), strict=True):
                rank.python_lps_of[store].unpickle(row, pickles[position].tobytes())


def _index_timers(rank: Rank) -> None:
    """Let timers find their events, which are no longer in the slots that the timers remember."""
    pool, header = rank.kernel.calendar.pool, dtype_of(Event)
    fields: Any = {name: header.fields[name] for name in ("sender", "count", "status")}  # type: ignore[index]
    formats, offsets = zip(*fields.values(), strict=True)
    layout = {
        "names": list(fields),
        "formats": formats,
        "offsets": offsets,
        "itemsize": pool.stride,
    }
    events = copied(pool.base, pool.used, np.dtype(layout))  # type: ignore[call-overload]
    slots = np.flatnonzero(events["status"] == PENDING)
    slots = slots[np.lexsort((events["count"][slots], events["sender"][slots]))]
    index = np.column_stack([events["sender"][slots], events["count"][slots], slots])
    rank.kernel.restored.address, rank.kernel.restored_count = rank.keep(index), len(index)
