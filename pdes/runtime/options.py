"""A run's options, checked before anything starts."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from pdes.errors import InputError, ModelError, did_you_mean
from pdes.kernel.rank import Settings
from pdes.kernel.trace import Trace
from pdes.model.model import Model
from pdes.sync.base import Tuning
from pdes.sync.in_process import Costs
from pdes.sync.partition import METHODS

SYNCHRONISERS = ("auto", "sequential", "null-message", "window", "time-warp")
MOST_RANKS = 4096
MAX_DEPTH, MAX_PENDING = 1_000_000, 50_000_000
CHECKPOINT_SECONDS = 600.0
_BYTES_PER_PENDING_EVENT = 100

Folder = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `pdes.run`, and then a few that only pdes itself sets."""

    seed: int = 0
    replication: int = 0
    until: float | None = None
    warmup: float | None = None
    ranks: int | None = None
    sync: str = "auto"
    partition: Any = "metis"
    transport: str = "mpi"
    compile: bool = True
    trace: Trace | bool | None = None
    out: Folder | None = None
    checkpoint: Folder | None = None
    checkpoint_every: float | None = None
    resume: Folder | None = None
    timeline: Folder | None = None
    leaps: bool = True
    nulls: str = "eager"
    cancellation: str = "aggressive"
    optimism: int | None = None
    gvt_interval: int | None = None
    max_depth: int | None = None
    max_pending: int | None = None
    max_memory: int | None = None

    costs: Costs = Costs()  # noqa: RUF009  Of the in-process transport, whose chance `timing` seeds.
    timing: int = 0
    profile: bool = False  # Count events by LP and link, and find the critical path.
    rehearse: bool = False  # Undo every event and run it again.
    exact_trace: bool = False
    quiet: bool = False  # Keep the log, but do not print it.

    def __post_init__(self) -> None:
        _choice("sync", self.sync, SYNCHRONISERS)
        _choice("transport", self.transport, ("mpi", "in-process"))
        _choice("nulls", self.nulls, ("eager", "on-demand"))
        _choice("cancellation", self.cancellation, ("aggressive", "lazy"))
        if isinstance(self.partition, str):
            _choice("partition", self.partition, METHODS)
        _whole("seed", self.seed, 0, 2**63 - 1)
        _whole("replication", self.replication, 0, 2**31 - 1)
        limits = {"ranks": MOST_RANKS, "max_depth": 2**31 - 3, "max_pending": 2**31 - 3}
        limits |= {"max_memory": 2**62, "optimism": 2**31, "gvt_interval": 2**31}
        for name, most in limits.items():
            if getattr(self, name) is not None:
                _whole(name, getattr(self, name), 1, most)
        if self.checkpoint_every is not None:
            _time("checkpoint_every", self.checkpoint_every)
            if self.checkpoint is None and self.resume is None:
                raise InputError("checkpoint_every needs a checkpoint folder.")
        if not isinstance(self.trace, Trace | bool | None):
            raise InputError(f"trace is True or a pdes.Trace, not {self.trace!r}.")

    def settings(self, model: Model, ranks: int) -> Settings:
        if not isinstance(model, Model):
            advice = " Call the function to build one." if callable(model) else ""
            advice = " Call its build method." if hasattr(model, "build") else advice
            advice = " pdes.load opens a name or a file." if isinstance(model, str) else advice
            raise InputError(f"A pdes.Model is needed, not {type(model).__name__}.{advice}")
        if model._size == 0:
            raise ModelError("The model has no LPs. Add some with model.add.")
        until = model.until if self.until is None else self.until
        until = math.inf if until is None else _time("until", until)
        warmup = _time("warmup", model.warmup if self.warmup is None else self.warmup)
        if warmup >= until and warmup > 0:
            raise InputError(
                f"The warm-up, {warmup:g}, must end before the run does, at {until:g}."
            )
        trace = Trace() if self.trace is True else self.trace or None
        for lp in (trace and trace.lps) or ():
            _whole("A traced LP", lp, 0, model._size - 1)
        # A quarter each for events and for containers, shared by ranks that may be on one machine.
        share = _memory() // 4 // min(ranks, os.cpu_count() or 1)
        return Settings(
            seed=int(self.seed),
            replication=int(self.replication),
            until=until,
            warmup=warmup,
            stoppable=bool(model.stoppable),
            compile=self.compile,
            max_depth=self.max_depth or MAX_DEPTH,
            max_pending=self.max_pending or min(MAX_PENDING, share // _BYTES_PER_PENDING_EVENT),
            max_memory=self.max_memory or share,
            trace=trace,
            exact_trace=self.exact_trace,
        )

    def tuning(self) -> Tuning:
        return Tuning(
            leaps=self.leaps,
            nulls_on_demand=self.nulls == "on-demand",
            lazy_cancellation=self.cancellation == "lazy",
            optimism=self.optimism,
            gvt_interval=self.gvt_interval,
        )


def _choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"There is no {name} {value!r}.{did_you_mean(str(value), choices)}")


def _whole(name: str, value: object, least: int, most: int) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")


def _time(name: str, value: object) -> float:
    if not isinstance(value, Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a number, 0 or more, not {value!r}.")
    return float(value)


@cache
def _memory() -> int:
    """Return the machine's memory, or the container's if that is less."""
    size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        size = min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return size
