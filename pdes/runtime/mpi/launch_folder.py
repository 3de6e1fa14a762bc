"""The private folder through which a launcher and the ranks that it has started talk.

The job goes to the ranks as a file that they all map. They append their messages (progress, lines,
and at last the outcome) to another, which the launcher follows, and what they print to a third.
"""

import os
import pickle
import shutil
import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from pdes.model.structs.code_pickler import dump_anything

JOB, CALLER, MESSAGES, PRINTED, TERMINATE = "job", "caller", "messages", "printed", "terminate"
_MESSAGE_SIZE = struct.Struct("q")


@contextmanager
def new_folder() -> Iterator[Path]:
    # Not a TemporaryDirectory, which a forked rank would remove as it exits.
    folder = Path(tempfile.mkdtemp(prefix="pdes-"))
    try:
        (folder / MESSAGES).touch()
        (folder / PRINTED).touch()
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def write_message(folder: Path, channel: str, message: Any) -> None:
    data = dump_anything((channel, message))
    with (folder / MESSAGES).open("ab") as file:
        file.write(_MESSAGE_SIZE.pack(len(data)) + data)


def read_messages(file: BinaryIO) -> Iterator[tuple[str, Any]]:
    """Yield those that have been written whole since the last call."""
    while (left := os.fstat(file.fileno()).st_size - file.tell()) >= _MESSAGE_SIZE.size:
        (size,) = _MESSAGE_SIZE.unpack(file.read(_MESSAGE_SIZE.size))
        if left < _MESSAGE_SIZE.size + size:
            file.seek(-_MESSAGE_SIZE.size, os.SEEK_CUR)
            return
        yield pickle.loads(file.read(size))
