"""When a run writes checkpoints, and what makes one fit to resume."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pdes.errors import InputError
from pdes.kernel.rank import KernelConfig
from pdes.runtime import checkpoint
from pdes.runtime.options import CHECKPOINT_SECONDS, RunOptions

SIGNALS = (signal.SIGTERM, signal.SIGUSR1)


@contextmanager
def catching(handler: Any, wanted: bool) -> Iterator[None]:
    """Handle the signals that ask for a checkpoint and an end. Only a main thread can."""
    able = wanted and threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in SIGNALS if able}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


class Checkpointer:
    def __init__(self, options: RunOptions) -> None:
        self.source = Path(options.resume).absolute() if options.resume else None
        self.folder = Path(options.checkpoint).absolute() if options.checkpoint else self.source
        every = options.checkpoint_every
        self.every = CHECKPOINT_SECONDS if every is None else every
        self.written_at = time.monotonic()
        self.generation = 0
        self.terminating = False

    def terminate(self, *_: object) -> None:
        self.terminating = True

    def is_due(self) -> bool:
        overdue = time.monotonic() - self.written_at >= self.every
        return self.folder is not None and (self.terminating or overdue)

    def claim(self) -> None:
        if self.folder is None:
            return
        if self.folder != self.source and (self.folder / checkpoint.MANIFEST).exists():
            raise InputError(
                f"{self.folder} already holds a checkpoint. Use --resume, or another folder."
            )
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot use {self.folder} for checkpoints: {error.strerror}."
            ) from None

    def read(self, fingerprint: str, settings: KernelConfig) -> dict[str, Any]:
        assert self.source is not None
        manifest = checkpoint.read_description(self.source)
        if manifest["fingerprint"] != fingerprint:
            raise InputError(
                f"The checkpoint in {self.source} is of a different model: the code, "
                "the parameters or the Python version have changed since it was written."
            )
        for name, value in identity(settings).items():
            if manifest[name] != value:
                raise InputError(
                    f"The checkpoint is of a run with {name} {manifest[name]}, not {value}."
                )
        self.generation = manifest["generation"]
        return manifest


def identity(settings: KernelConfig) -> dict[str, Any]:
    """Return what a resumed run must share with the one that it continues, besides the model."""
    times = {"until": repr(settings.until), "warmup": repr(settings.warmup)}
    return {"seed": settings.seed, "replication": settings.replication} | times
