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
from pdes.kernel.core import FAULTED
from pdes.kernel.rank import Rank, global_random_state
from pdes.kernel.watchdog import Watchdog
from pdes.model.lp import FINISH, START
from pdes.model.model import Model
from pdes.model.topology import Topology
from pdes.runtime import account, checkpoint, conclusion, stored
from pdes.runtime.identity import fingerprint, maths_fingerprint
from pdes.runtime.keeper import Keeper, identity
from pdes.runtime.listener import Listener
from pdes.runtime.options import Options
from pdes.runtime.outflow import Outflow
from pdes.runtime.plan import FEWEST_EVENTS_PER_WINDOW, TRIAL_WINDOWS, make_plan
from pdes.runtime.probes import Probes, Series
from pdes.runtime.result import Result
from pdes.sync.base import Counts
from pdes.sync.in_process import InProcess
from pdes.sync.ledger import Ledger
from pdes.sync.null_message import NullMessage
from pdes.sync.sequential import Sequential
from pdes.sync.time_warp import TimeWarp
from pdes.sync.transport import Floor, World
from pdes.sync.window import Window

T = TypeVar("T")

_PARALLEL = {"null-message": NullMessage, "window": Window, "time-warp": TimeWarp}
_MATHS_DIFFER = (
    "The ranks' maths libraries disagree, so handlers that call math.log, math.exp or ** may give "
    "results that depend on the partition. pdes.portable has versions that do not."
)


class Simulation:
    def __init__(self, model: Model, options: Options, world: World, listener: Listener) -> None:
        self.model, self.options, self.world = model, options, world
        self.leader = 0 in world.local
        self.listener: Listener = listener if self.leader else lambda channel, message: None
        self.keeper = Keeper(options)
        self.now, self.events, self.warnings = 0.0, 0, list[str]()
        self._started = self._stopped = self._exhausted = False
        self._earlier_events, self._last_time = 0, 0.0
        self._watched: dict[str, int] = {}
        self.settings = self._on_all(lambda: options.settings(model, world.size))
        self.topology = Topology(model)
        self._require_one_model()
        self._on_leader(self._claim_folders)
        self.plan = self._on_leader(
            lambda: make_plan(self.topology, self.settings, options, world.size)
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
        code = (handlers_of(cls).survey.meaning for cls in self.topology.classes)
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
        self.keeper.claim()
        if self.options.out is not None:
            stored.claim(Path(self.options.out), resuming=self.keeper.source is not None)
        if self.options.timeline is not None and not Path(self.options.timeline).parent.is_dir():
            raise InputError(f"There is no folder for the timeline {self.options.timeline}.")

    def _build(self) -> None:
        world, settings, owners = self.world, self.settings, self.plan.partition.owners
        if self.model.positions is not None and np.shape(self.model.positions) != (len(owners), 2):
            raise InputError(
                f"A model's positions are an x and a y for each of its {len(owners)} LPs."
            )
        self.ranks = [
            Rank(self.topology, settings, owners, number, world.size) for number in world.local
        ]
        self.probes = Probes(self.ranks, world)
        self.series = [
            Series(s, self.probes, settings.seed, settings.replication) for s in self.model._samples
        ]
        folder = self.keeper.folder and self.keeper.folder / "output"
        folder = Path(self.options.out).absolute() if self.options.out is not None else folder
        self.outflow = Outflow(
            self.topology, folder, self.listener, self.leader, settings.max_memory
        )
        self._profile = self.ranks[0].start_profile() if self.options.profile else None
        self._plain = any(not cls._compiled for cls in self.topology.classes)

    @property
    def kinds(self) -> dict[str, str]:
        """The metrics that have totals, and whether each is a tally, level, counter or rate."""
        return {name: metric.kind for name, metric in self.probes.catalogue.metrics.items()}

    def totals(self, names: list[str]) -> list[tuple[float, float]]:
        """Return the sum and the weight of each metric, since the warm-up."""
        self._start()
        return self.probes.totals(list(names), self.now)

    def watch(self, name: str) -> None:
        """Keep a tally's observations from now on, for `observations`."""
        self._watched[name] = self.probes.metric(name).number + 1
        self.outflow.observations.setdefault(self._watched[name], [])
        self.probes.watch(name)

    def observations(self, name: str) -> NDArray[np.float64]:
        """Return those that have committed since the last call, in the order of events."""
        chunks = self.outflow.observations[self._watched[name]]
        values, chunks[:] = np.concatenate([np.empty(0), *chunks]), []
        return values

    def _start(self) -> None:
        if self._started:
            return
        self._started = True
        self._random_state = global_random_state() if self._plain else None
        if self.keeper.source is None:
            for rank in self.ranks:
                rank.kernel.visit(START, 0.0)
        else:
            self._on_all(self._resume)
        for name in self._watched:
            self.probes.watch(name)  # For the arrays that `start` has sized.
        self.transports = [
            self.world.transport(
                rank.number, rank.kernel, self.plan.partition.neighbours(rank.number)
            )
            for rank in self.ranks
        ]
        self.counts = [Counts() for _ in self.ranks]
        self.world.gather([None] * len(self.ranks))  # So that all the clocks start together.
        keep_spans = self.options.timeline is not None
        self.ledgers = [Ledger(transport.clock, keep_spans) for transport in self.transports]
        self._make_synchronisers()
        self._trial_from = self.now
        self._run_to(self.now)

    def _make_synchronisers(self) -> None:
        sync, extra = self.plan.sync, (self.plan.partition.lookaheads, self.options.tuning())
        each = zip(self.ranks, self.ledgers, self.counts, self.transports, strict=True)
        self.synchronisers = [
            Sequential(*own[:3]) if sync == "sequential" else _PARALLEL[sync](*own, *extra)  # type: ignore[abstract]
            for own in each
        ]
        for rank in self.ranks:
            rank.kernel.rehearsing = self.options.rehearse
        guessing = [rank for rank in self.ranks if rank.kernel.optimistic and rank.populations]
        self.watchdog = Watchdog([rank.kernel for rank in guessing])

    def advance(self, time: float) -> bool:
        """Commit all events before `time`. Return False once the model has stopped or run dry."""
        self._start()
        target = min(time, self.settings.until)
        while self.now < target and not self._is_over():
            shortest = float(self.plan.partition.lookaheads.min())
            trial_end = (
                self._trial_from + TRIAL_WINDOWS * shortest if self.plan.on_trial else math.inf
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
                    floor = self.world.run([each.run(horizon) for each in self.synchronisers])
            except MemoryError as error:  # Outside any handler, as when mail arrives.
                raise RunError(f"A rank has no room: {str(error) or 'memory ran out'}.") from None
            latest, due = self._pause(floor)
            if floor.halt or floor.time >= horizon:
                break
            if due and not checkpointing:
                checkpointing, horizon = True, min(horizon, math.nextafter(latest, math.inf))
        self._stopped, self._exhausted = bool(floor.halt), floor.time == math.inf
        self.now = floor.time if floor.halt else self._last_time if self._is_over() else horizon
        if (checkpointing or due) and not self._is_over() and self.now < self.settings.until:
            self._write_checkpoint()

    def _pause(self, floor: Floor) -> tuple[float, bool]:
        """Pass on what has committed. Return the furthest time run, and if a checkpoint is due."""
        escaped = self._plain and self._escaped_the_seed()
        reports = self.world.gather(
            [
                (
                    rank.spool.take(floor[:5], inclusive=bool(floor.halt)),
                    rank.committed,
                    rank.last_time,
                    rank.kernel.latest_time(),
                    self.keeper.is_due(),
                    self.keeper.terminating,
                    escaped or rank.failure_at(floor[:5]),
                )
                for rank in self.ranks
            ]
        )
        output, events, last_times, latest, due, terminating, failures = zip(*reports, strict=True)
        self.events, self._last_time = self._earlier_events + sum(events), max(last_times)
        self.keeper.terminating |= any(terminating)
        self._terminating = any(terminating)
        if any(output):
            self._on_all(lambda: self.outflow.add(list(output)))
        for failure in filter(None, failures):
            raise failure
        self.listener(
            "progress", (min(floor.time, self.settings.until), self.settings.until, self.events)
        )
        return max(floor.time, *latest), any(due)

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
        sparse = density < FEWEST_EVENTS_PER_WINDOW
        found = f"a rank has {'only ' * sparse}{density:.3g} events in that time"
        reason = f"{self.plan.reason}, {'but' if sparse else 'and'} {found}"
        self.plan = replace(self.plan, reason=reason, on_trial=False)
        if sparse:
            self.plan = replace(self.plan, sync="time-warp")
            self._make_synchronisers()

    def _write_checkpoint(self) -> None:
        keeper, folder = self.keeper, self.keeper.folder
        assert folder is not None
        keeper.generation += 1
        pieces = checkpoint.state_folder(folder, keeper.generation)
        own = self._on_all(lambda: [checkpoint.write_piece(rank, pieces) for rank in self.ranks])
        description = identity(self.settings) | {
            "fingerprint": self._fingerprint,
            "generation": keeper.generation,
            "pieces": dict(self.world.gather(own)),
            "time": self.now,
            "last_event_time": self._last_time,
            "events": self.events,
            "series": [list(map(repr, series.values)) for series in self.series],
        }
        self._on_leader(
            lambda: checkpoint.publish(folder, description | {"output": self.outflow.mark(folder)})
        )
        keeper.written_at = time.monotonic()
        if self._terminating:
            raise RunError(
                f"The run was told to end, and wrote a checkpoint at time {self.now:.9g}. "
                f"Continue it with --resume {folder}"
            )

    def _resume(self) -> None:
        assert self.keeper.source is not None
        manifest = self.keeper.read(self._fingerprint, self.settings)
        checkpoint.restore(self.ranks, self.keeper.source, manifest)
        self.now, self._earlier_events = manifest["time"], manifest["events"]
        for series, values in zip(self.series, manifest["series"], strict=True):
            for value in values:
                series.add(float(value))
        if self.leader:
            self.outflow.resume(manifest["output"], self.keeper.source)

    def finish(self) -> Result:
        """Run to the end, and return the result."""
        self.advance(math.inf)
        virtual = isinstance(self.world, InProcess)
        each = zip(self.ranks, self.ledgers, self.counts, strict=True)
        accounts = [(account.rank_account(*own, virtual), own[1].spans) for own in each]
        self._run_finish_methods()
        shares = self._on_all(
            lambda: [conclusion.share_of(rank, self.probes) for rank in self.ranks]
        )
        self.close()
        everything = self.world.gather(list(zip(shares, accounts, strict=True)))
        shares, accounts = [share for share, _ in everything], [own for _, own in everything]
        settings, model = self.settings, self.model
        state = conclusion.final_state(shares, self.probes, settings.warmup, self.now)
        result = Result(
            metrics=self.probes.catalogue.evaluate(state.sheets, settings.warmup, self.now),
            digest=conclusion.digest_of(shares),
            engine=account.engine_account(
                self.plan, [own for own, _ in accounts], self._earlier_events
            ),
            seed=settings.seed,
            replication=settings.replication,
            warmup=settings.warmup,
            end=self.now,
            notes=list(model.notes),
            warnings=self.warnings,
            exact={name: float(value) for name, value in model.exact.items()},
            logs=list(self.outflow.logs),
            _tables=state,
            _records=self.outflow.records,
            _network=conclusion.network_of(model, self.probes, self.plan.partition.owners, shares),
            _series={series.sample.name: (series.times, series.values) for series in self.series},
        )
        if self._profile is not None:
            result.engine["critical_path"] = int(self._profile[2].max())
        self._on_all(lambda: conclusion.add_derived_metrics(model, result))
        self._on_leader(lambda: self._store(result, [spans for _, spans in accounts]))
        return result

    def _run_finish_methods(self) -> None:
        for rank in self.ranks:
            rank.kernel.halt = 0
            rank.spool.discard()  # What a rank wrote beyond a stop.
            rank.kernel.visit(FINISH, self.now)
        halts = self.world.gather([rank.halt_key() for rank in self.ranks])
        first = min(filter(None, halts), default=(math.inf, 0, 0, 0, 0))
        self._pause(Floor(*first, halt=FAULTED if any(halts) else 0, pause=False))

    def _store(self, result: Result, spans: list[Any]) -> None:
        if self.options.timeline is not None:
            account.write_timeline(Path(self.options.timeline), spans)
        if self.options.out is not None:
            stored.write_result(result, Path(self.options.out), self._fingerprint)

    def close(self) -> None:
        self.outflow.records.close_part()
        for rank in self.ranks:
            rank.close()
