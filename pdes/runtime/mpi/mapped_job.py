"""A pickled job in a file, whose arrays all the ranks of a machine map and do not copy.

The mapping is private, so a rank that writes to an array gets its own copy of that page.
"""

import mmap
import pickle
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pdes.compiler.handlers import handlers_of
from pdes.errors import ModelError
from pdes.files.atomic import WriteError
from pdes.model.library_generators import get_state, global_generators, set_state
from pdes.model.model import Model
from pdes.runtime.sending.received import ReceivedProgram
from pdes.runtime.sending.serialize import pack

_ALIGNMENT = 64
_INDEX_START = struct.Struct("q")


def write_job(path: Path, model: Model, rest: object = None, *, share_classes: bool) -> None:
    classes = dict.fromkeys(group._cls for group in model._groups.values())
    # This also resolves annotations, whose names do not travel with a class.
    code_hashes = {cls: handlers_of(cls).code_hash.semantic for cls in classes if cls._compiled}
    # An LP's initial value, such as one of SciPy's distributions, may refer to a global generator.
    job = model, rest, code_hashes, [get_state(each) for each in global_generators()]
    buffers: list[pickle.PickleBuffer] = []
    advice = "Create that object in the LP's start."
    payload = pack(job, advice, share_classes=share_classes, buffers=buffers)
    try:
        _write(path, payload, buffers)
    except OSError as error:
        raise WriteError(path, f"{error.strerror}; set TMPDIR to a folder with room") from None


def _write(path: Path, payload: bytes, buffers: Iterable[pickle.PickleBuffer]) -> None:
    with path.open("wb") as file:
        spans = []
        for buffer in buffers:
            file.write(bytes(-file.tell() % _ALIGNMENT))
            spans.append((file.tell(), file.write(buffer.raw())))
        index_start = file.tell()
        pickle.dump((payload, spans), file)
        file.write(_INDEX_START.pack(index_start))


@contextmanager
def opened_job(path: Path) -> Iterator[tuple[Model, Any]]:
    """Give the model and the rest, with their program installed. Arrays outlast the file's name."""
    with path.open("rb") as file:
        memory = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    (index_start,) = _INDEX_START.unpack(memory[-_INDEX_START.size :])
    payload, spans = pickle.loads(memory[index_start:])
    program = ReceivedProgram(payload, [memory[start : start + size] for start, size in spans])
    model, rest, code_hashes, generators = program.job
    for generator, state in zip(global_generators(), generators, strict=True):
        set_state(generator, state)
    with program.installed():
        for cls, semantic in code_hashes.items():
            if handlers_of(cls).code_hash.semantic != semantic:
                raise ModelError(
                    f"A module that {cls.__name__} uses, perhaps a library, is not as it was in "
                    "the caller, so the ranks would run another model. Pass values as fields."
                )
        yield model, rest
