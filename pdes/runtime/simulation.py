"""A run in progress. With MPI, every rank has one and makes the same calls on it.

Between calls the ranks are at one simulated time, with nothing speculative and nothing in flight.
Within a call they also pause a few times a second, to pass on output and to agree on what is due.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pdes.compiler.handlers import handlers_of
from pdes.errors import InputError, RunError
from pdes.kernel.native.event_loop import FAULTED
from pdes.kernel.rank import Rank, global_random_state
from pdes.kernel.watchdog import Watchdog
from pdes.model.lp import FINISH, START
from pdes.model.model import Model
from pdes.model.topology import Topology
from pdes.runtime import checkpoint
from pdes.runtime.checkpointer import Checkpointer, identity
from pdes.runtime.configuration import kernel_config, sync_config
from pdes.runtime.fingerprint import fingerprint, maths_fingerprint
from pdes.runtime.options import RunOptions
from pdes.runtime.progress import Listener
from pdes.runtime.results import assembly, engine_stats, result_store
from pdes.runtime.results.committed_output import CommittedOutput
from pdes.runtime.results.result import Result
from pdes.runtime.stats.sampling import Sampler, Series
from pdes.runtime.sync_choice import MIN_EVENTS_PER_WINDOW, TRIAL_WINDOWS, choose_sync
from pdes.sync import synchroniser_class
from pdes.sync.gvt import Gvt
from pdes.sync.sequential import Sequential
from pdes.sync.synchroniser import Counts
from pdes.sync.timing import PhaseTimer
from pdes.sync.transports.in_process import InProcess
from pdes.sync.transports.protocol import World

T = TypeVar("T")

_MATHS_DIFFER = (
    "The ranks' maths libraries disagree, so handlers that call math.log, math.exp or ** may give "
    "results that depend on the partition. pdes.portable has versions that do not."
)


class Simulation:
    def __init__(self, model: Model, options: RunOptions, world: World, listener: Listener) -> None:
        self.model, self.options, self.world = model, options, world
        self.leader = 0 in world.local
        self.listener: Listener = listener if self.leader else lambda channel, message: None
        self.checkpointer = Checkpointer(options)
        self.now, self.events, self.warnings = 0.0, 0, list[str]()
        self._started = self._stopped = self._exhausted = False
        self._earlier_events, self._last_time = 0, 0.0
        self._watched: dict[str, int] = {}
        self.settings = self._on_all(lambda: kernel_config(options, model, world.size))
        self.topology = Topology(model)
        self._require_one_model()
        self._on_leader(self._claim_folders)
        self.sync_choice = self._on_leader(
            lambda: choose_sync(self.topology, self.settings, options, world.size)
        )
        self._on_all(self._build)

    def _on_all(self, action: Callable[[], T]) -> T:
        """Do something in each process. If it fails in any, it fails alike in all."""
        if len(self.world.local) == self.world.size:
            return action()
        value, failure = None, None
        try:
            value = action()
        except (InputError, RunError) as error:
            failure = error
        except OSError as error:
            failure = RunError(str(error))
        for failure in self.world.gather([failure]):  # noqa: B020
            if failure is not None:
                raise failure
        return value  # type: ignore[return-value]

    def _on_leader(self, action: Callable[[], T]) -> T:
        value = self._on_all(action if self.leader else lambda: None)
        return self.world.gather([value])[0]  # type: ignore[return-value]

    @cached_property
    def _fingerprint(self) -> str:
        return fingerprint(self.model)

    def _require_one_model(self) -> None:
        if len(self.world.local) == self.world.size:
            return
        code = (handlers_of(cls).code_hash.semantic for cls in self.topology.classes)
        options = identity(self.settings), self.options.sync
        own = self._on_all(lambda: (*code, self._fingerprint, options))
        models, maths = zip(*self.world.gather([(own, maths_fingerprint())]), strict=True)
        if any(each != models[0] for each in models):
            raise InputError(
                "The ranks were given different models or options. Build the model in the same way "
                "on each, with no unseeded randomness."
            )
        self.warnings += [_MATHS_DIFFER] * (len(set(maths)) > 1)

    def _claim_folders(self) -> None:
        self.checkpointer.claim()
        if self.options.out is not None:
            result_store.claim(
                Path(self.options.out), resuming=self.checkpointer.source is not None
            )
        if self.options.timeline is not None and not Path(self.options.timeline).parent.is_dir():
            raise InputError(f"There is no folder for the timeline {self.options.timeline}.")

    def _build(self) -> None:
        world, settings, owners = self.world, self.settings, self.sync_choice.partition.owners
        if self.model.positions is not None and np.shape(self.model.positions) != (len(owners), 2):
            raise InputError(
                f"A model's positions are an x and a y for each of its {len(owners)} LPs."
            )
        self.ranks = [
            Rank(self.topology, settings, owners, number, world.size) for number in world.local
        ]
        self.sampler = Sampler(self.ranks, world)
        self.series = [
            Series(s, self.sampler, settings.seed, settings.replication)
            for s in self.model._samples
        ]
        folder = self.checkpointer.folder and self.checkpointer.folder / "output"
        folder = Path(self.options.out).absolute() if self.options.out is not None else folder
        self.committed_output = CommittedOutput(
            self.topology, folder, self.listener, self.leader, settings.max_memory
        )
        self._profile = self.ranks[0].start_profile() if self.options.profile else None
        self._plain = any(not cls._compiled for cls in self.topology.classes)

    @property
    def kinds(self) -> dict[str, str]:
        """The metrics that have totals, and whether each is a tally, level, counter or rate."""
        return {name: metric.kind for name, metric in self.sampler.catalogue.metrics.items()}

    def totals(self, names: list[str]) -> list[tuple[float, float]]:
        """Return the sum and the weight of each metric, since the warm-up."""
        self._start()
        return self.sampler.totals(list(names), self.now)

    def watch(self, name: str) -> None:
        """Keep a tally's observations from now on, for `observations`."""
        self._watched[name] = self.sampler.metric(name).number + 1
        self.committed_output.observations.setdefault(self._watched[name], [])
        self.sampler.watch(name)

    def observations(self, name: str) -> NDArray[np.float64]:
        """Return those that have committed since the last call, in the order of events."""
        chunks = self.committed_output.observations[self._watched[name]]
        values, chunks[:] = np.concatenate([np.empty(0), *chunks]), []
        return values

    def _start(self) -> None:
        if self._started:
            return
        self._started = True
        self._random_state = global_random_state() if self._plain else None
        if self.checkpointer.source is None:
            for rank in self.ranks:
                rank.kernel.run_lifecycle(START, 0.0)
        else:
            self._on_all(self._resume)
        for name in self._watched:
            self.sampler.watch(name)  # For the arrays that `start` has sized.
        self.transports = [
            self.world.transport(
                rank.number, rank.kernel, self.sync_choice.partition.neighbours(rank.number)
            )
            for rank in self.ranks
        ]
        self.counts = [Counts() for _ in self.ranks]
        self.world.gather([None] * len(self.ranks))  # So that all the clocks start together.
        keep_spans = self.options.timeline is not None
        self.timers = [PhaseTimer(transport.clock, keep_spans) for transport in self.transports]
        self._make_synchronisers()
        self._trial_from = self.now
        self._run_to(self.now)

    def _make_synchronisers(self) -> None:
        sync, extra = (
            self.sync_choice.sync,
            (self.sync_choice.partition.lookaheads, sync_config(self.options)),
        )
        each = zip(self.ranks, self.timers, self.counts, self.transports, strict=True)
        self.synchronisers = [
            Sequential(*own[:3]) if sync == "sequential" else synchroniser_class(sync)(*own, *extra)
            for own in each
        ]
        for rank in self.ranks:
            rank.kernel.checking_rollback = self.options.rollback_check
        guessing = [rank for rank in self.ranks if rank.kernel.optimistic and rank.python_lps_of]
        self.watchdog = Watchdog([rank.kernel for rank in guessing])

    def advance(self, time: float) -> bool:
        """Commit all events before `time`. Return False once the model has stopped or run dry."""
        self._start()
        target = min(time, self.settings.until)
        while self.now < target and not self._is_over():
            shortest = float(self.sync_choice.partition.lookaheads.min())
            trial_end = (
                self._trial_from + TRIAL_WINDOWS * shortest
                if self.sync_choice.on_trial
                else math.inf
            )
            self._run_to(min(target, trial_end, *(series.due for series in self.series)))
            for series in self.series:
                if series.due <= self.now and not self._is_over():
                    series.take()
            if self.now >= trial_end:
                self._end_trial()
        return not (self._stopped or self._exhausted)

    def _is_over(self) -> bool:
        return self._stopped or (self._exhausted and self.settings.until == math.inf)

    def _run_to(self, horizon: float) -> None:
        """Run to the horizon, or to an earlier time at which a checkpoint is written."""
        checkpointing = False
        while True:
            try:
                with self.watchdog.watching():
                    gvt = self.world.run([each.run(horizon) for each in self.synchronisers])
            except MemoryError as error:  # Outside any handler, as when mail arrives.
                raise RunError(f"A rank has no room: {str(error) or 'memory ran out'}.") from None
            latest, due = self._pause(gvt)
            if gvt.halt or gvt.time >= horizon:
                break
            if due and not checkpointing:
                checkpointing, horizon = True, min(horizon, math.nextafter(latest, math.inf))
        self._stopped, self._exhausted = bool(gvt.halt), gvt.time == math.inf
        self.now = gvt.time if gvt.halt else self._last_time if self._is_over() else horizon
        if (checkpointing or due) and not self._is_over() and self.now < self.settings.until:
            self._write_checkpoint()

    def _pause(self, gvt: Gvt) -> tuple[float, bool]:
        """Pass on what has committed. Return the furthest time run, and if a checkpoint is due."""
        escaped = self._plain and self._escaped_the_seed()
        reports = self.world.gather(
            [
                (
                    rank.spool.take(gvt[:5], inclusive=bool(gvt.halt)),
                    rank.committed,
                    rank.last_time,
                    rank.kernel.latest_time(),
                    self.checkpointer.is_due(),
                    self.checkpointer.terminating,
                    escaped or rank.failure_at(gvt[:5]),
                )
                for rank in self.ranks
            ]
        )
        output, events, last_times, latest, due, terminating, failures = zip(*reports, strict=True)
        self.events, self._last_time = self._earlier_events + sum(events), max(last_times)
        self.checkpointer.terminating |= any(terminating)
        self._terminating = any(terminating)
        if any(output):
            self._on_all(lambda: self.committed_output.add(list(output)))
        for failure in filter(None, failures):
            raise failure
        self.listener(
            "progress", (min(gvt.time, self.settings.until), self.settings.until, self.events)
        )
        return max(gvt.time, *latest), any(due)

    def _escaped_the_seed(self) -> RunError | None:
        before, self._random_state = self._random_state, global_random_state()
        if before is None or before == self._random_state:
            return None
        return RunError(
            "A handler drew from NumPy's global generator, which escapes the seed and rollback. "
            "Give a SciPy call random_state=ctx.random.integers(0, 2**32)."
        )

    def _end_trial(self) -> None:
        density = (self.events - self._earlier_events) / (TRIAL_WINDOWS * self.world.size)
        sparse = density < MIN_EVENTS_PER_WINDOW
        found = f"a rank has {'only ' * sparse}{density:.3g} events in that time"
        reason = f"{self.sync_choice.reason}, {'but' if sparse else 'and'} {found}"
        self.sync_choice = replace(self.sync_choice, reason=reason, on_trial=False)
        if sparse:
            self.sync_choice = replace(self.sync_choice, sync="time-warp")
            self._make_synchronisers()

    def _write_checkpoint(self) -> None:
        checkpointer, folder = self.checkpointer, self.checkpointer.folder
        assert folder is not None
        checkpointer.generation += 1
        pieces = checkpoint.state_folder(folder, checkpointer.generation)
        own = self._on_all(lambda: [checkpoint.write_piece(rank, pieces) for rank in self.ranks])
        description = identity(self.settings) | {
            "fingerprint": self._fingerprint,
            "generation": checkpointer.generation,
            "pieces": dict(self.world.gather(own)),
            "time": self.now,
            "last_event_time": self._last_time,
            "events": self.events,
            "series": [list(map(repr, series.values)) for series in self.series],
        }
        self._on_leader(
            lambda: checkpoint.publish(
                folder, description | {"output": self.committed_output.mark(folder)}
            )
        )
        checkpointer.written_at = time.monotonic()
        if self._terminating:
            raise RunError(
                f"The run was told to end, and wrote a checkpoint at time {self.now:.9g}. "
                f"Continue it with --resume {folder}"
            )

    def _resume(self) -> None:
        assert self.checkpointer.source is not None
        manifest = self.checkpointer.read(self._fingerprint, self.settings)
        checkpoint.restore(self.ranks, self.checkpointer.source, manifest)
        self.now, self._earlier_events = manifest["time"], manifest["events"]
        for series, values in zip(self.series, manifest["series"], strict=True):
            for value in values:
                series.add(float(value))
        if self.leader:
            self.committed_output.resume(manifest["output"], self.checkpointer.source)

    def finish(self) -> Result:
        """Run to the end, and return the result."""
        self.advance(math.inf)
        virtual = isinstance(self.world, InProcess)
        each = zip(self.ranks, self.timers, self.counts, strict=True)
        by_rank = [(engine_stats.rank_stats(*own, virtual), own[1].spans) for own in each]
        self._run_finish_methods()
        rank_results = self._on_all(
            lambda: [assembly.rank_result(rank, self.sampler) for rank in self.ranks]
        )
        self.close()
        everything = self.world.gather(list(zip(rank_results, by_rank, strict=True)))
        rank_results, by_rank = [part for part, _ in everything], [own for _, own in everything]
        settings, model = self.settings, self.model
        state = assembly.final_state(rank_results, self.sampler, settings.warmup, self.now)
        result = Result(
            metrics=self.sampler.catalogue.evaluate(state.column_data, settings.warmup, self.now),
            digest=assembly.digest_of(rank_results),
            engine=engine_stats.engine_stats_of(
                self.sync_choice, [own for own, _ in by_rank], self._earlier_events
            ),
            seed=settings.seed,
            replication=settings.replication,
            warmup=settings.warmup,
            end=self.now,
            notes=list(model.notes),
            warnings=self.warnings,
            exact={name: float(value) for name, value in model.exact.items()},
            logs=list(self.committed_output.logs),
            _tables=state,
            _records=self.committed_output.records,
            _network=assembly.network_of(
                model, self.sampler, self.sync_choice.partition.owners, rank_results
            ),
            _series={series.sample.name: (series.times, series.values) for series in self.series},
        )
        if self._profile is not None:
            result.engine["critical_path"] = int(self._profile[2].max())
        self._on_all(lambda: assembly.add_derived_metrics(model, result))
        self._on_leader(lambda: self._store(result, [spans for _, spans in by_rank]))
        return result

    def _run_finish_methods(self) -> None:
        for rank in self.ranks:
            rank.kernel.halt = 0
            rank.spool.discard()  # What a rank wrote beyond a stop.
            rank.kernel.run_lifecycle(FINISH, self.now)
        halts = self.world.gather([rank.halt_key() for rank in self.ranks])
        first = min(filter(None, halts), default=(math.inf, 0, 0, 0, 0))
        self._pause(Gvt(*first, halt=FAULTED if any(halts) else 0, pause=False))

    def _store(self, result: Result, spans: list[Any]) -> None:
        if self.options.timeline is not None:
            engine_stats.write_timeline(Path(self.options.timeline), spans)
        if self.options.out is not None:
            result_store.write_result(result, Path(self.options.out), self._fingerprint)

    def close(self) -> None:
        self.committed_output.records.close_part()
        for rank in self.ranks:
            rank.close()
