"""Extend one run until batch means has its answer, or it is plain that it will not get one."""

import math
from typing import TYPE_CHECKING, Any

from pdes.analysis.batches import AutomaticRule, ClassicRule, Counting, Rule
from pdes.analysis.warmup import Floats
from pdes.errors import InputError
from pdes.farm.steady_state.readings import MetricReader
from pdes.farm.study_spec import StudySpec

if TYPE_CHECKING:
    from pdes.runtime.simulation import Simulation

MAX_EVENTS = 1_000_000_000
# With no budget given, a metric that only drifts or stays at 0 is given up after this many events.
PATIENCE = 10_000_000
_PATIENCE_PER_LP = 10_000
_MSER_BATCH = 5
# A batch by time costs a pause of the run, which is worth some hundreds of events.
_FIRST_BATCH_EVENTS = 100
_CLASSIC_SIZE, _CLASSIC_DISCARD, _CLASSIC_LEAST = 2000, 0.1, 10
_FIRST_STEP = 2.0**-30
_MIN_EVENTS_A_STEP, _MAX_EVENTS_A_STEP = 2**10, 2**16


class _Clock:
    """Advance in steps of a bounded number of events, whatever the model's unit of time."""

    def __init__(self, simulation: "Simulation", until: float, max_events: int) -> None:
        self.now = 0.0
        self.events = 0
        self.ended: str | None = None
        self._simulation = simulation
        self._until = until
        self._max_events = max_events
        self._step = _FIRST_STEP

    def step(self, limit: float = math.inf) -> None:
        target = min(self.now + self._step, limit, self._until)
        is_whole_step = target == self.now + self._step
        is_alive = self._simulation.advance(target)
        events = self._simulation.events - self.events
        self.now = target if is_alive else self._simulation.now
        self.events += events
        wanted = min(max(self.events // 16, _MIN_EVENTS_A_STEP), _MAX_EVENTS_A_STEP)
        if events > 2 * wanted:
            self._step /= 2
        elif events < wanted and is_whole_step:
            self._step *= 2
        if not is_alive:
            self.ended = "model"
        elif self.events >= self._max_events or self.now >= self._until:
            self.ended = "budget"

    def reach(self, time: float) -> bool:
        while self.now < time and not self.ended:
            self.step(time)
        return self.now >= time


class _LongRun:
    def __init__(self, simulation: "Simulation", spec: StudySpec, lps: int) -> None:
        assert spec.batching is not None
        self.simulation, self.spec, self.options = simulation, spec, spec.batching
        self.clock = _Clock(
            simulation, spec.until or math.inf, self.options.max_events or MAX_EVENTS
        )
        self.patience = max(PATIENCE, _PATIENCE_PER_LP * lps)
        self.reader = MetricReader(simulation, spec.metrics)
        self.by = self._choose_axis()
        self.rules: dict[str, Rule] = {}
        self.start = 0.0

    def _choose_axis(self) -> str:
        timed = [name for name in self.spec.metrics if not self.reader.is_tally(name)]
        if timed and self.options.by == "count":
            raise InputError(f"{timed[0]!r} has no observations to count. Batch it by time.")
        by = self.options.by or ("time" if timed else "count")
        if by == "time" and self.options.method == "classic" and self.options.size is None:
            raise InputError("The classic rule by time needs batch_size, a length of time.")
        if by == "count" and any((n or 0) % 1 for n in (self.options.size, self.options.discard)):
            raise InputError("By count, batch_size and discard must be whole numbers.")
        return by

    def _begin(self, first_size: float) -> None:
        goal, least = self.spec.goal, self.options.least or _CLASSIC_LEAST
        for name in self.spec.metrics:
            if self.options.method == "classic":
                self.rules[name] = ClassicRule(goal, first_size, least)
            else:
                self.rules[name] = AutomaticRule(goal, first_size)

    def _size_and_discard(self) -> tuple[float, float]:
        if self.options.method == "auto":
            return _MSER_BATCH, 0
        size, discard = self.options.size or _CLASSIC_SIZE, self.options.discard
        return size, _CLASSIC_DISCARD * size if discard is None else discard

    def by_count(self) -> None:
        size, discard = self._size_and_discard()
        self.start = round(discard)
        self._begin(int(size))
        self.clock.reach(self.spec.warmup or 0.0)
        feeds = {name: Counting(rule, round(discard)) for name, rule in self.rules.items()}
        for name in feeds:
            self.simulation.watch(name)
        while self._goes_on():
            self.clock.step()
            for name, feed in feeds.items():
                feed.feed(self.simulation.observations(name))

    def by_time(self) -> None:
        size, discard = self._size_and_discard()
        edge = self.start = (self.spec.warmup or 0.0) + discard
        self.clock.reach(edge)
        before = self.reader.read()
        self._begin(size if self.options.method == "classic" else self._first_length())
        while rules := self._goes_on():
            edge += rules[0].size
            if not self.clock.reach(edge):
                return
            totals = self.reader.read()
            for rule, batch in zip(self.rules.values(), (totals - before).tolist(), strict=True):
                if not rule.met:
                    rule.add(*batch)
            before = totals

    def _first_length(self) -> float:
        """Advance through a first batch just long enough for some events."""
        length = max(_FIRST_STEP, math.ulp(self.start))
        self.clock.reach(self.start + length)
        # The events of the first instant set no time scale.
        enough = self.clock.events + _FIRST_BATCH_EVENTS
        while self.clock.events < enough and not self.clock.ended:
            length *= 2
            self.clock.reach(self.start + length)
        return length

    def _goes_on(self) -> list[Rule]:
        """Return the rules that want more, or none if the run is over."""
        clock, rules = self.clock, [rule for rule in self.rules.values() if not rule.met]
        for rule in rules:
            if isinstance(rule, AutomaticRule):
                rule.trust_agreement = clock.events >= self.patience // 10
        has_budget = self.spec.until is not None or self.options.max_events is not None
        is_overdue = not has_budget and clock.events >= self.patience
        if rules and is_overdue and all(map(self._is_hopeless, rules)):
            clock.ended = "budget"
        return [] if clock.ended else rules

    def _is_hopeless(self, rule: Rule) -> bool:
        batches = rule.batches
        stays_zero = not batches.sums.any() and self.spec.goal.tolerance is None
        return stays_zero or not batches.weights.any() or batches.drift() is not None

    def findings(self, rule: Rule) -> dict[str, Any]:
        if not rule.met:
            rule.look()
        drift = rule.batches.drift()
        reason = "no steady state" if drift else rule.met or self.clock.ended
        return rule.estimate._asdict() | {
            "stopped_by": reason,
            "drift": drift,
            "doubt": rule.doubt,
            "weight": rule.weight,
            "by": self.by,
            "start": self.start,
            "warmup": self.start + rule.dropped,
            "size": rule.batches.size,
            "means": window_means(rule.batches.sums, rule.batches.weights),
        }


def long_run(simulation: "Simulation", spec: StudySpec, lps: int) -> dict[str, Any]:
    """Return each metric's interval, why it stopped, and the batch means behind it."""
    run = _LongRun(simulation, spec, lps)
    if run.by == "count":
        run.by_count()
    else:
        run.by_time()
    metrics = {name: run.findings(rule) for name, rule in run.rules.items()}
    for name, found in metrics.items():
        found["per_time"] = run.reader.is_count(name)
        if not math.isfinite(found["half_width"] or found["mean"] or 0.0):
            raise ValueError(f"{name!r} was given a value that is not finite")
    return {"metrics": metrics, "end": run.clock.now, "events": run.clock.events}


def window_means(sums: Floats, weights: Floats) -> list[float | None]:
    """Return each window's mean, or None where it has none."""
    pairs = zip(sums.tolist(), weights.tolist(), strict=True)
    return [total / weight if weight and math.isfinite(total) else None for total, weight in pairs]
