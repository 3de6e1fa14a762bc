"""`checkpoint.json`, and what makes a checkpoint fit to resume."""

import copy
import dis
import json
from collections.abc import Callable, Iterator
from hashlib import sha256
from itertools import pairwise
from pathlib import Path
from types import CodeType

from pdes.compiler.code_hash import CodeHash
from pdes.compiler.handlers import handlers_of
from pdes.errors import InputError
from pdes.files.destinations import OutputFolder
from pdes.files.manifest import Manifest, read_manifest, write_manifest
from pdes.kernel.rank import KernelConfig
from pdes.model.initial import Objects
from pdes.model.model import Model

FORMAT = 2
DESCRIPTION = "checkpoint.json"
_NO_LOAD = ("COPY", "EXTENDED_ARG")


def _checksum(manifest: Manifest) -> str:
    contents = {name: value for name, value in manifest.items() if name != "checksum"}
    return sha256(json.dumps(contents, sort_keys=True).encode()).hexdigest()


def publish(folder: OutputFolder, description: Manifest) -> None:
    """Make the files just written the checkpoint."""
    manifest = json.loads(json.dumps({"format": FORMAT, "kind": "checkpoint"} | description))
    write_manifest(folder, manifest | {"checksum": _checksum(manifest)}, DESCRIPTION)


def read_description(folder: Path) -> Manifest:
    manifest = read_manifest(folder / DESCRIPTION, "checkpoint", {"checkpoint": FORMAT})
    if manifest.get("checksum") != _checksum(manifest):
        raise InputError(f"{folder / DESCRIPTION} is damaged: its checksum does not match.")
    return manifest


def identity(settings: KernelConfig) -> Manifest:
    """Return the options that decide a run's answer."""
    times = {"until": repr(settings.until), "warmup": repr(settings.warmup)}
    return {"seed": settings.seed, "replication": settings.replication} | times


def period_of(model: Model) -> list[str | None]:
    """Return a model's own end and warm-up, which its fingerprint covers."""
    return [None if time is None else repr(float(time)) for time in (model.until, model.warmup)]


def require_fit(
    manifest: Manifest,
    folder: Path,
    model: Model,
    settings: KernelConfig,
    fingerprint: Callable[[Model], str],
) -> None:
    """Refuse a checkpoint unless going on from it gives the answer of one uninterrupted run."""
    if manifest["fingerprint"] != fingerprint(model):
        as_written = copy.copy(model)
        period = manifest.get("model_period") or (manifest["until"], manifest["warmup"])
        as_written.until, as_written.warmup = (time and float(time) for time in period)
        if manifest["fingerprint"] != fingerprint(as_written):
            raise InputError(
                f"The checkpoint in {folder} is of a different model: the code, "
                "the parameters or the Python version have changed since it was written."
            )
    is_extended = settings.until > float(manifest["until"])
    for name, value in identity(settings).items():
        if manifest[name] != value and not (name == "until" and is_extended):
            advice = " A resumed run may end later, but not sooner." * (name == "until")
            raise InputError(
                f"The checkpoint is of a run with {name} {manifest[name]}, not {value}.{advice}"
            )
    if is_extended and (reader := next(_readers_of_until(model), None)):
        raise InputError(
            f"The checkpoint is of a run with until {manifest['until']}, and cannot be extended "
            f"to {settings.until!r}: {reader} reads the end time, so a longer run may have gone "
            "differently from the start."
        )


def _readers_of_until(model: Model) -> Iterator[str]:
    """Yield the functions that may have read `ctx.until`. `finish` runs after any checkpoint."""
    groups = model._groups.values()
    given = [v.values for g in groups for v in g._values.values() if isinstance(v, Objects)]
    hashes = [handlers_of(cls).code_hash for cls in dict.fromkeys(g._cls for g in groups)]
    functions = [f for each in (*hashes, CodeHash(given)) for f in each.functions]
    early = [function for function in functions if function.__name__ != "finish"]
    if any(_reads(function.__code__, "finish", of_self=True) for function in early):
        early = functions
    return (f.__qualname__ for f in early if _reads(f.__code__, "until", of_self=False))


def _reads(code: CodeType, attribute: str, *, of_self: bool) -> bool:
    """Say whether code reads an attribute of that name, or has the name as text for `getattr`."""
    for constant in code.co_consts:
        if isinstance(constant, CodeType) and _reads(constant, attribute, of_self=of_self):
            return True
    steps = (step for step in dis.get_instructions(code) if step.opname not in _NO_LOAD)
    return attribute in code.co_consts or any(
        load.opname in ("LOAD_ATTR", "LOAD_METHOD")
        and load.argval == attribute
        and (of_self or before.argval != "self")
        for before, load in pairwise(steps)
    )
