"""Keep a pool busy with the runs that a stopping rule still wants.

A Dask task costs milliseconds, so short runs travel in chunks sized from their measured time.
"""

import math
import time
from collections import Counter, deque
from collections.abc import Callable

from pdes.farm.execution.executors import Delivery, Pool
from pdes.farm.execution.job import Afresh, Job
from pdes.farm.repeats import compared, differing_metrics, run_to_repeat
from pdes.farm.rules.stopping import StoppingRule
from pdes.farm.study_spec import Key, Outcome

_CHUNK_SECONDS = 0.25
# One client serves every worker, so chunks lengthen as the cluster grows.
_CHUNK_SECONDS_PER_SLOT = 0.01
_MAX_DEATHS = 4


class Dispatcher:
    def __init__(self, job: Job, rule: StoppingRule, pool: Pool, *, repeats: bool = False) -> None:
        self._job, self._rule, self._pool, self._repeats = job, rule, pool, repeats
        self._issued = [0] * len(job.settings)
        self._again: deque[Key] = deque()
        self._on_trial: deque[Key] = deque()
        self._deaths: Counter[Key] = Counter()
        self._seconds_each = math.inf

    def run(self, listeners: list[Callable[[list[Outcome]], None]]) -> None:
        """Run until the rule is done. Listeners see each outcome before it is counted."""
        under_way, began, is_resumed = 0, time.monotonic(), any(self._rule.taken)
        while not self._rule.is_done:
            seconds = max(_CHUNK_SECONDS, _CHUNK_SECONDS_PER_SLOT * self._pool.slots)
            while keys := self._next_task(under_way, seconds):
                self._pool.submit(keys, 2 * seconds)
                under_way += 1
            deliveries = self._pool.collect()
            under_way -= len(deliveries)
            if outcomes := [each for delivery in deliveries for each in self._unpack(delivery)]:
                for listener in listeners:
                    listener(outcomes)
            for outcome in outcomes:
                self._rule.add(outcome)
        if self._repeats and (noted := self._repeat(time.monotonic() - began, is_resumed)):
            self._rule.taken[noted.setting][noted.replication] = noted
            for listener in listeners:
                listener([noted])

    def _repeat(self, seconds: float, is_resumed: bool) -> Outcome | None:
        """Make an early run again after all the others, and the last as if none came before.

        The second finds what an early run left for all the rest, such as a cached draw. Return
        the one that differs most, if either does, with a note.
        """
        runs = [run for runs in self._rule.taken for run in runs]
        if (first := run_to_repeat(runs, seconds, is_resumed=is_resumed)) is None:
            return None
        self._pool.withdraw()
        last = next(run for run in reversed(runs) if run.error is None)
        is_cheap = last.seconds <= max(2 * first.seconds, 1.0)
        self._pool.submit([first.key, *[Afresh(*last.key)] * is_cheap], math.inf)
        while not (deliveries := self._pool.collect()):
            pass
        noted = filter(None, map(compared, (first, last), deliveries[0].outcomes or ()))
        return max(noted, key=lambda run: len(differing_metrics(run)), default=None)

    def _unpack(self, delivery: Delivery) -> list[Outcome]:
        keys, outcomes = delivery
        was_on_trial = self._deaths[keys[0]] >= _MAX_DEATHS - 1
        if was_on_trial:
            self._on_trial.popleft()
        if outcomes is not None:
            self._again.extend(keys[len(outcomes) :])
            self._seconds_each = max(sum(each.seconds for each in outcomes) / len(outcomes), 1e-5)
            return outcomes
        self._deaths.update(keys)
        if was_on_trial:
            error = "its worker died every time; it may crash, or use up the memory."
            return [self._job.failure(keys[0], error)]
        if self._deaths[keys[0]] >= _MAX_DEATHS - 1:
            self._on_trial.extend(keys)
        else:
            self._again.extendleft(reversed(keys))
        return []

    def _next_task(self, under_way: int, seconds: float) -> list[Key]:
        if self._on_trial:
            # A death takes with it all that the worker had queued, so the last try runs by itself.
            return [] if under_way else [self._on_trial[0]]
        wanted = max(
            self._pool.slots, self._pool.backlog_seconds / max(seconds, self._seconds_each)
        )
        return self._next_chunk(seconds) if under_way < wanted else []

    def _next_chunk(self, seconds: float) -> list[Key]:
        size = max(int(seconds / self._seconds_each), 1)
        keys: list[Key] = []
        while self._again and len(keys) < size:
            if self._rule.stopped_by[self._again[0][0]]:
                self._again.popleft()
            elif self._again[0] in self._deaths:
                return keys or [self._again.popleft()]  # a suspect has a task of its own
            else:
                keys.append(self._again.popleft())
        return keys or self._fresh(size)

    def _fresh(self, size: int) -> list[Key]:
        rule, issued, slots = self._rule, self._issued, self._pool.slots
        unfinished = [setting for setting, reason in enumerate(rule.stopped_by) if not reason]
        # Run a little ahead of what is wanted rather than leave a worker idle.
        ahead = math.ceil(slots / len(unfinished))
        limits = {
            s: min(max(rule.wanted(s), len(rule.taken[s]) + ahead), rule.spec.most)
            for s in unfinished
        }
        remaining = sum(max(limit - issued[setting], 0) for setting, limit in limits.items())
        size = min(size, math.ceil(remaining / slots))
        keys: list[Key] = []
        for setting in sorted(unfinished, key=issued.__getitem__):
            while issued[setting] < limits[setting] and len(keys) < size:
                if not rule.has(key := (setting, issued[setting])):
                    keys.append(key)
                issued[setting] += 1
        return keys
