"""Extend one run until batch means has its answer, or it is plain that it will not get one."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from pdes.analysis.batches import AutomaticRule, ClassicRule, Counting, QuantileRule, Rule
from pdes.analysis.quantiles import Sketch
from pdes.analysis.warmup import ROUNDING, Floats
from pdes.errors import InputError
from pdes.farm.cautions import too_rare
from pdes.farm.steady_state.level_watch import LevelWatch
from pdes.farm.steady_state.readings import MetricReader
from pdes.farm.steady_state.run_checkpoints import RunCheckpoints
from pdes.farm.study_spec import StudySpec
from pdes.model.output_traits import MIN_RARE_EVENTS, heavy_tail_cause

if TYPE_CHECKING:
    from pdes.runtime.simulation import Simulation

MAX_EVENTS = 1_000_000_000
# With no budget given, a metric that only drifts or stays at 0 is given up after this many events.
PATIENCE = 10_000_000
_PATIENCE_PER_LP = 10_000
# A shorter run is cheap to extend, and shows too little of its tail.
_MIN_EVENTS = 40_000
MIN_CYCLES = 16
_MSER_BATCH = 5
# A batch by time costs a pause of the run, which is worth some hundreds of events.
_FIRST_BATCH_EVENTS = 100
_CLASSIC_SIZE, _CLASSIC_DISCARD, _CLASSIC_LEAST = 2000, 0.1, 10
_FIRST_STEP = 2.0**-30
_MIN_EVENTS_A_STEP, _MAX_EVENTS_A_STEP = 2**10, 2**16


class _Clock:
    """Advance in steps of a bounded number of events, whatever the model's unit of time."""

    KEPT = ("now", "events", "ended", "_step")

    def __init__(
        self, simulation: "Simulation", until: float, max_events: int, pause: Callable[[], None]
    ) -> None:
        self._pause = pause
        self.now = 0.0
        self.events = 0
        self.ended: str | None = None
        self._simulation = simulation
        self._until = until
        self._max_events = max_events
        self._step = _FIRST_STEP

    def step(self, limit: float = math.inf) -> None:
        self._pause()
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
    """A checkpoint may come before any step of the clock, so all progress is kept in attributes."""

    KEPT = ("rules", "feeds", "_before", "_sketches", "_length", "_enough", "_edge")

    def __init__(self, simulation: "Simulation", spec: StudySpec, lps: int) -> None:
        assert spec.batching is not None
        self.simulation, self.spec, self.options = simulation, spec, spec.batching
        self.traits = simulation.model._traits
        self.replays: dict[str, float] = getattr(simulation.model, "_replays", {})  # A network's.
        self.is_automatic = self.options.method == "auto"
        self.max_events = self.options.max_events or MAX_EVENTS
        self.checkpoints = checkpoints = RunCheckpoints(simulation)
        pause = partial(checkpoints.write_if_due, self._state)
        self.clock = _Clock(simulation, spec.until or math.inf, self.max_events, pause)
        self.patience = max(PATIENCE, _PATIENCE_PER_LP * lps)
        self.reader = MetricReader(simulation, spec.metrics)
        self.levels = LevelWatch(simulation)
        self.by = self._choose_axis()
        self.rules: dict[str, Rule] = {}
        self.start = 0.0
        self.warmup = spec.fixed_warmup or 0.0
        if self.is_automatic:
            self.warmup = max(self.warmup, self.traits.last_change)
        self.feeds: dict[str, Counting] = {}
        self._before: Floats | None = None
        self._sketches: dict[str, Sketch] = {}
        self._length = self._edge = 0.0
        self._enough = 0
        if (resumed := checkpoints.resumed) is not None:
            for name, part in self._parts().items():
                vars(part).update(resumed[name])
            self.rules |= {name: feed.rule for name, feed in self.feeds.items()}  # Not copies.

    def _parts(self) -> dict[str, Any]:
        return {"run": self, "clock": self.clock, "reader": self.reader, "levels": self.levels}

    def _state(self) -> dict[str, Any]:
        parts = self._parts().items()
        return {name: {key: getattr(part, key) for key in part.KEPT} for name, part in parts}

    def _choose_axis(self) -> str:
        if self.reader.quantiles and (self.options.by == "count" or not self.is_automatic):
            raise InputError(
                f"A quantile such as {next(iter(self.reader.quantiles))!r} needs the automatic "
                "method, with batches by time."
            )
        timed = [name for name in self.spec.metrics if not self.reader.is_tally(name)]
        if timed and self.options.by == "count":
            raise InputError(f"{timed[0]!r} has no observations to count. Batch it by time.")
        is_cyclic = self.is_automatic and self.traits.cycles
        by = self.options.by or ("time" if timed or is_cyclic else "count")
        if by == "time" and not self.is_automatic and self.options.size is None:
            raise InputError("The classic rule by time needs batch_size, a length of time.")
        if by == "count" and any((n or 0) % 1 for n in (self.options.size, self.options.discard)):
            raise InputError("By count, batch_size and discard must be whole numbers.")
        return by

    def _begin(self, first_size: float, sketches: dict[str, Sketch]) -> None:
        goal, least = self.spec.goal, self.options.least or _CLASSIC_LEAST
        for name in self.spec.metrics:
            if not self.is_automatic:
                self.rules[name] = ClassicRule(goal, first_size, least)
            elif name in sketches:
                _, share = self.reader.quantiles[name]
                self.rules[name] = QuantileRule(goal, first_size, share, sketches[name])
            else:
                self.rules[name] = AutomaticRule(goal, first_size)

    def _size_and_discard(self) -> tuple[float, float]:
        if self.is_automatic:
            return _MSER_BATCH, 0
        size, discard = self.options.size or _CLASSIC_SIZE, self.options.discard
        return size, _CLASSIC_DISCARD * size if discard is None else discard

    def by_count(self) -> None:
        size, discard = self._size_and_discard()
        self.start = round(discard)
        if not self.rules:
            self._begin(int(size), {})
            self.feeds = {name: Counting(rule, round(discard)) for name, rule in self.rules.items()}
        self.clock.reach(self.warmup)
        for name in self.feeds:
            self.simulation.watch(name)
        while self._goes_on():
            self.clock.step()
            for name, feed in self.feeds.items():
                feed.feed(self.simulation.observations(name))

    def by_time(self) -> None:
        size, discard = self._size_and_discard()
        self.start = self.warmup + discard
        if self._before is None:
            self.clock.reach(self.start)
            self.reader.start_sketches()
            self._before, self._sketches = self.reader.read(), self.reader.sketches()
        if not self.rules:
            self._begin(self._first_length() if self.is_automatic else size, self._sketches)
            self._edge = self.start
        while self.clock.reach(edge := self._edge + self._unmet()[0].size):
            totals, sketches = self.reader.read(), self.reader.sketches()
            self._brief_rules()
            for name, batch in zip(self.rules, (totals - self._before).tolist(), strict=True):
                if not (rule := self.rules[name]).met:
                    if isinstance(rule, QuantileRule):
                        rule.sketch = sketches[name]
                    rule.add(*batch)
            self._before, self._edge = totals, edge
            if not self._goes_on():
                return

    def _first_length(self) -> float:
        """Advance through a first batch of whole cycles, just long enough for some events."""
        if not self._length:
            instant = max(_FIRST_STEP, math.ulp(self.start))
            self.clock.reach(self.start + instant)
            # The events of the first instant set no time scale.
            self._enough = self.clock.events + _FIRST_BATCH_EVENTS
            self._length = self.traits.cycle or instant
        while self.clock.reach(self.start + self._length) and self.clock.events < self._enough:
            self._length *= 2
        return self._length

    def _unmet(self) -> list[Rule]:
        return [rule for rule in self.rules.values() if not rule.met]

    def _shortfalls(self) -> Iterator[tuple[float, str]]:
        """Yield what the model declares that the run has yet to cover: by what time, and what."""
        covered = max(self.clock.now - self.warmup, 0.0)
        if self.clock.now < (change := self.traits.last_change) or self.warmup < change:
            yield change, f"it begins before the model's last scheduled change, at time {change:g}"
        if (cycle := self.traits.cycle) and covered < MIN_CYCLES * cycle * (1 - ROUNDING):
            text = f"it covers {covered / cycle:.3g} of the model's cycles, and needs {MIN_CYCLES}"
            yield self.warmup + MIN_CYCLES * cycle, text
        for name, length in self.replays.items():
            if covered < MIN_CYCLES * length:
                text = f"it makes {covered / length:.3g} passes through the values of each {name}"
                yield self.warmup + MIN_CYCLES * length, f"{text}, and needs {MIN_CYCLES}"
        for name, gap in self.traits.rare_events.items():
            if covered < MIN_RARE_EVENTS * gap:
                yield self.warmup + MIN_RARE_EVENTS * gap, too_rare(name, covered / gap)

    def _brief_rules(self) -> None:
        """Tell the automatic rules what only the whole run shows."""
        events, is_covered = self.clock.events, not any(self._shortfalls())
        is_long = events >= self.patience // 10
        self.levels.read_if_due(events)
        is_settled = is_long or not self.levels.drifts
        for rule in self._unmet():
            if isinstance(rule, AutomaticRule):
                rule.trust_agreement = is_long
                rule.has_light_tail = self.traits.has_light_tails
                rule.may_stop = is_covered and is_settled and events >= _MIN_EVENTS
                if is_long and self.by == "time" and self.traits.cycles:
                    rule.min_batches = MIN_CYCLES

    def _goes_on(self) -> bool:
        self._brief_rules()
        clock, unmet = self.clock, [name for name, rule in self.rules.items() if not rule.met]
        has_budget = self.spec.until is not None or self.options.max_events is not None
        if unmet and not has_budget and clock.events >= self.patience:
            needed = max((time for time, _ in self._shortfalls()), default=0.0)
            if needed > clock.now and self.is_automatic:
                is_hopeless = clock.events * needed > self.max_events * clock.now
            else:
                is_hopeless = all(map(self._is_hopeless, unmet))
            clock.ended = "budget" if is_hopeless else clock.ended
        return bool(unmet) and not clock.ended

    def _is_hopeless(self, name: str) -> bool:
        rule = self.rules[name]
        batches = rule.batches
        stays_zero = not batches.sums.any() and self.spec.goal.tolerance is None
        if isinstance(rule, QuantileRule) and rule.estimate[:2] == (0, 0):
            stays_zero = self.spec.goal.tolerance is None
        if stays_zero or not batches.weights.any() or batches.drift() is not None:
            return True
        # Without a finite variance the interval narrows too slowly to wait for.
        is_overdue = self.clock.events >= 10 * self.patience
        return bool(heavy_tail_cause(self.traits.heavy_tails, name)) or (
            is_overdue and _looks_heavy_tailed(rule)
        )

    def findings(self, rule: Rule) -> dict[str, Any]:
        if not rule.met:
            if isinstance(rule, AutomaticRule) and self.by == "time" and self.traits.cycles:
                rule.min_batches = MIN_CYCLES
            rule.look()
        shortfall = next((text for _, text in self._shortfalls()), None)
        met = None if shortfall and self.is_automatic else rule.met
        drift = None if self.clock.now < self.warmup else rule.batches.drift()
        return rule.estimate._asdict() | {
            "stopped_by": "no steady state" if drift else met or self.clock.ended,
            "drift": drift,
            "doubt": shortfall or rule.doubt,
            "heavy_tailed": _looks_heavy_tailed(rule),
            "rounding": rule.rounding if isinstance(rule, QuantileRule) else 0.0,
            "weight": rule.weight,
            "by": self.by,
            "start": self.start,
            "warmup": self.start + rule.dropped,
            "size": rule.batches.size,
            "means": rule.means(),
        }


def _looks_heavy_tailed(rule: Rule) -> bool:
    return isinstance(rule, AutomaticRule) and rule.is_heavy_tailed


def long_run(simulation: "Simulation", spec: StudySpec, lps: int) -> dict[str, Any]:
    """Return each metric's interval, why it stopped, and the batch means behind it."""
    simulation.monitoring.tolerates = False  # After a deadlock there is no steady state.
    run = _LongRun(simulation, spec, lps)
    if run.by == "count":
        run.by_count()
    else:
        run.by_time()
    simulation.monitoring.look(simulation.events)
    metrics = {name: run.findings(rule) for name, rule in run.rules.items()}
    for name, found in metrics.items():
        found["per_time"] = run.reader.is_count(name)
        if not math.isfinite(found["half_width"] or found["mean"] or 0.0):
            raise ValueError(f"{name!r} was given a value that is not finite")
    details = {"metrics": metrics, "end": run.clock.now, "events": run.clock.events}
    extras = {"drifts": run.levels.drifts, "no_checkpoints": run.checkpoints.obstacle}
    return details | {name: value for name, value in extras.items() if value}
