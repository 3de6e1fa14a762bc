"""Object code on disk.

An entry is named for its key and starts with a checksum of both key and contents, so a stale,
truncated or misplaced file is simply a miss. It appears by an atomic rename, so no reader sees half
of one. The lock only saves work: whoever cannot take it compiles alone.
"""

import os
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from hashlib import sha256
from pathlib import Path

from pdes.files.atomic import WriteError, atomic_write

_MAX_ENTRIES = 2000
_MAX_WAIT_SECONDS = 180


def folder() -> Path:
    if chosen := os.environ.get("PDES_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "pdes"


def fetch(key: str, make: Callable[[], bytes] | None) -> bytes | None:
    """Return the entry for a key, calling `make`, if given, where there is no sound one."""
    path = folder() / f"{key}.code"
    if (contents := _read(path)) is not None or make is None:
        return contents
    from filelock import FileLock

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_suffix(".lock"), timeout=_MAX_WAIT_SECONDS))
        if (contents := _read(path)) is None:
            contents = make()
            try:
                _write(path, contents)
            except WriteError as error:
                print(
                    f"pdes: cannot keep compiled code in {path.parent} ({error.reason}), so "
                    "every run will compile again. Set PDES_CACHE_DIR to a writable folder.",
                    file=sys.stderr,
                )
        return contents


def _checksum(path: Path, contents: bytes) -> bytes:
    return sha256(path.name.encode() + contents).digest()


def _read(path: Path) -> bytes | None:
    try:
        data = path.read_bytes()
    except OSError:
        return None
    size = sha256().digest_size
    return data[size:] if data[:size] == _checksum(path, data[size:]) else None


def _write(path: Path, contents: bytes) -> None:
    with atomic_write(path) as file:
        file.write(_checksum(path, contents) + contents)
    with suppress(OSError):  # Another process may be pruning too.
        entries = sorted(path.parent.glob("*.code"), key=lambda entry: entry.stat().st_mtime)
        for entry in entries[:-_MAX_ENTRIES]:
            entry.unlink()
            entry.with_suffix(".lock").unlink(missing_ok=True)
