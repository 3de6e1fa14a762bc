"""Carry out a plan: check the model, resume what is stored, run the rest."""

import os
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Any, TypedDict

from pdes.analysis.intervals import require_count, require_positive
from pdes.compiler.handlers import handlers_of
from pdes.errors import InputError, did_you_mean
from pdes.farm.builds import Allowance, Builds
from pdes.farm.designs import Rows, by_name, shown
from pdes.farm.dispatch import Dispatcher
from pdes.farm.identity import digest, value_fingerprint
from pdes.farm.job import Job
from pdes.farm.ledger import Ledger, open_ledger
from pdes.farm.plan import BATCH_MEANS, Outcome, Plan
from pdes.farm.pool import open_pool
from pdes.farm.study import Study
from pdes.farm.subject import PlainFunction, as_subject, finite
from pdes.files.text import FilePath
from pdes.loading import Source
from pdes.runtime.listener import StatusLine

WAIT_SECONDS = 600.0
_PROGRESS_SECONDS = 0.5
_ENGINE_OPTIONS = ("ranks", "sync", "partition", "compile")


class Options(TypedDict, total=False):
    """The keywords that `replicate`, `sweep` and `batch_means` share."""

    set: Mapping[str, Any] | None
    seed: int
    until: float | None
    warmup: float | None
    workers: int | None
    scheduler: str | None
    client: Any
    wait: float
    ranks: int | None
    sync: str
    partition: str
    compile: bool
    out: FilePath | None
    keep_going: bool
    progress: bool


def conduct(source: Source, plan: Plan, varied: Rows, options: Options) -> Study:
    job = _make_job(source, plan, varied, options)
    workers, out = _count_workers(job.plan, options), options.get("out")
    if options.get("progress") and plan.kind == BATCH_MEANS and workers == 0:
        job.engine["progress"] = True  # a count of finished runs would show nothing
    about = _inspect(job)
    ledger = open_ledger(job.plan)
    with ExitStack() as stack:
        listeners: list[Callable[[list[Outcome]], None]] = []
        if out is not None:
            from pdes.farm.store import make_manifest, open_store

            fingerprint = cache(partial(_fingerprint, job))
            manifest = make_manifest(job.plan, fingerprint(len(varied)), about)
            store = stack.enter_context(open_store(Path(out), manifest, fingerprint))
            for outcome in store.earlier:
                if outcome.error is None:  # a failure gets another try
                    ledger.add(outcome)
            store.describe(manifest)
            listeners.append(store.append)
        if options.get("progress"):
            listeners.append(progress := _Progress(ledger))
            stack.callback(progress.clear)
        if not ledger.is_done:
            with open_pool(
                job,
                workers=workers,
                scheduler=options.get("scheduler"),
                client=options.get("client"),
                wait=options.get("wait", WAIT_SECONDS),
            ) as pool:
                Dispatcher(job, ledger, pool).run(listeners)
    return Study(ledger, about)


def _make_job(source: Source, plan: Plan, varied: Rows, options: Options) -> Job:
    for name in options.keys() - Options.__annotations__.keys():
        raise InputError(
            f"There is no option {name!r}.{did_you_mean(name, Options.__annotations__)} "
            "A model's parameters go in set={...}."
        )
    fixed = dict(by_name("set", options.get("set"), "{'load': 0.5}"))
    names = {name for row in varied for name in row}
    for name in sorted(names & fixed.keys()):
        raise InputError(f"{name!r} is both set and varied.")
    plan = replace(
        plan,
        model=source.name,
        fixed={name: shown(value) for name, value in fixed.items()},
        settings=[{name: shown(value) for name, value in row.items()} for row in varied],
        seed=options.get("seed", 0),
        until=options.get("until"),
        warmup=options.get("warmup"),
        keep_going=options.get("keep_going", False),
    )
    plan.check()
    require_positive("wait", options.get("wait", WAIT_SECONDS))
    engine = {name: value for name, value in options.items() if name in _ENGINE_OPTIONS}
    subject = as_subject(source, names | fixed.keys())
    if isinstance(subject, PlainFunction):
        if plan.kind == BATCH_MEANS:
            raise InputError("Batch means needs a pdes model, whose run it can extend.")
        for name in "until", "warmup", "ranks":
            if options.get(name) is not None:
                raise InputError(
                    f"{source.name} is a plain function, to which `{name}` does not apply. "
                    "Give it its own parameters with `set`."
                )
    return Job(plan, subject, [fixed | row for row in varied], engine)


def _count_workers(plan: Plan, options: Options) -> int | None:
    """Return how many local workers to start, or None if there is a cluster already."""
    if sum(options.get(name) is not None for name in ("workers", "scheduler", "client")) > 1:
        raise InputError("Give only one of workers, scheduler and client.")
    if isinstance(options.get("client"), str):
        raise InputError("client is a distributed.Client. Give an address as `scheduler`.")
    if (ranks := options.get("ranks")) is not None:
        require_count("ranks", ranks, 1)
    if options.get("scheduler") is not None or options.get("client") is not None:
        return None
    runs = plan.most * len(plan.settings)
    if (workers := options.get("workers")) is not None:
        require_count("workers", workers, 0)
        return min(workers, runs)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return 0 if runs == 1 else min(max((cores or 1) // (ranks or 1), 1), runs)


def _inspect(job: Job) -> list[dict[str, Any]]:
    """Try every setting here, so that a bad one is refused before any worker starts."""
    subject = job.subject
    if isinstance(subject, PlainFunction):
        for values in job.settings:
            subject.check(values)
        return [{"notes": [], "exact": {}} for _ in job.settings]
    job.builds, allowance, about = Builds(subject), Allowance(), []
    for setting, values in enumerate(job.settings):
        try:
            model = subject(**values)
        except InputError as error:
            if label := job.plan.label(setting):
                raise type(error)(f"At {label}: {error}") from error
            raise
        for group in model._groups.values():
            handlers_of(group._cls)  # checks it, and resolves annotations so that it can travel
        about.append({"notes": list(model.notes), "exact": finite(model.exact)})
        job.builds.add(model, allowance)
    job.builds.drop_if_changed()
    return about


def _fingerprint(job: Job, count: int) -> str:
    """Hash the model at its first `count` settings."""
    if isinstance(job.subject, PlainFunction):
        settings = [dict(sorted(values.items())) for values in job.settings[:count]]
        return digest([value_fingerprint([job.subject.function, settings])])
    assert job.builds is not None
    return digest(chain.from_iterable(job.builds.fingerprints[:count]))


class _Progress(StatusLine):
    def __init__(self, ledger: Ledger) -> None:
        super().__init__()
        self._ledger = ledger
        self._shown = time.monotonic()

    def __call__(self, arrived: list[Outcome]) -> None:
        if time.monotonic() - self._shown < _PROGRESS_SECONDS:
            return
        self._shown, ledger = time.monotonic(), self._ledger
        text = f"{sum(map(len, ledger.taken)):,} runs"
        if ledger.plan.replications:
            text += f" of {ledger.plan.replications * len(ledger.taken):,}"
        if len(ledger.taken) > 1:
            text += f"; {sum(map(bool, ledger.stopped_by))} of {len(ledger.taken)} settings done"
        elif ledger.plan.goal.is_set and ledger.plan.kind != BATCH_MEANS:
            mean, half_width, _ = ledger.estimate(0, ledger.plan.metrics[0])
            text += "" if half_width is None else f"; {mean:.4g} +- {half_width:.2g}"
        self.show(text)
