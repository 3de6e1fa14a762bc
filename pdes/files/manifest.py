"""The JSON file that says what a stored folder holds, and in which format."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pdes.errors import InputError
from pdes.files.destinations import OutputFolder
from pdes.files.nesting import MAX_NESTING, nests_too_deep
from pdes.files.text import LARGEST_FILE, decode

MANIFEST = "manifest.json"

Manifest = dict[str, Any]


def require_no_results(folder: Path) -> None:
    """Refuse a folder that has a manifest. A finished result is never replaced."""
    if os.path.lexists(folder / MANIFEST):
        raise InputError(
            f"{folder} already holds results, or another {MANIFEST}. Choose another folder, or "
            "remove that one."
        )


def write_manifest(folder: OutputFolder, manifest: Manifest, name: str = MANIFEST) -> None:
    with folder.write(name) as file:
        file.write(json.dumps(manifest, indent=1).encode() + b"\n")


def read_manifest(path: Path, what: str, formats: Mapping[str, int] | None = None) -> Manifest:
    """Return a manifest whose kind and format this release can read.

    Args:
        path: The file.
        what: What the caller looks for, in errors, such as "checkpoint".
        formats: The newest format of each kind that will do. By default, any kind and format.
    """
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(
            f"{path.parent} holds no {what}: cannot read {path.name} ({error.strerror})."
        ) from None
    if len(data) > LARGEST_FILE:
        raise InputError(f"{path} is larger than the limit of {LARGEST_FILE // 2**20} MiB.")
    foreign = f"{path} is damaged, or is not a {what}'s manifest"
    too_deep = InputError(f"{foreign}: it nests deeper than the limit of {MAX_NESTING}.")
    text = decode(data, name=str(path))
    try:
        manifest = json.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{foreign}: {error}.") from None
    if nests_too_deep(manifest):
        raise too_deep
    if not isinstance(manifest, dict) or not isinstance(kind := manifest.get("kind"), str):
        raise InputError(f"{foreign}: it names no kind.")
    if formats and kind not in formats:
        raise InputError(f"{path.parent} holds a {kind[:40]!r} result, and no {what}.")
    if type(number := manifest.get("format")) is not int or number < 1:
        raise InputError(f"{foreign}: it names no format.")
    if formats and number > formats[kind]:
        raise InputError(f"{path} is in format {number}, which needs a newer pdes.")
    return manifest
