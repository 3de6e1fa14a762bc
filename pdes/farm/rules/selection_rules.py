"""The stopping rules of `best`: the settings move forward together, and stop as they drop out."""

import math
from collections.abc import Iterator, Sequence
from numbers import Real

import numpy as np

from pdes.analysis.constrained_selection import ConstrainedSelection, Excess
from pdes.analysis.intervals import is_look
from pdes.analysis.quantiles import Sketch, pool_quantile, quantile_of
from pdes.analysis.selection import TIE_AFTER, KimNelson
from pdes.errors import InputError, RunError
from pdes.farm.cautions import About, listed
from pdes.farm.rules.constraints import Constraint
from pdes.farm.rules.stopping import QUANTILE_LOOKS, TIE, StoppingRule, describe_failure
from pdes.farm.study_spec import Outcome, StudySpec


class SelectionRule(StoppingRule):
    """Stop each setting when Kim and Nelson's procedure drops it."""

    def __init__(self, spec: StudySpec, about: Sequence[About] = ()) -> None:
        super().__init__(spec, about)
        self._sign = 1 if spec.best == "max" else -1
        self._procedure: KimNelson | None = None
        self._first_stage: list[list[float]] = []

    def wanted(self, setting: int) -> int:
        have = len(self.taken[setting])
        return self.spec.least if have < self.spec.least else min(have * 5 // 4, self.spec.most)

    def _catch_up(self, setting: int) -> None:
        while not self.is_done:
            going = [each for each, reason in enumerate(self.stopped_by) if not reason]
            if not all(map(self._next_is_here, going)):
                return
            self._screen([self._take(each) for each in going])

    def _value(self, outcome: Outcome, name: str) -> float:
        if (value := outcome.metrics.get(name)) is None:
            error = f"it has no value of {name!r}, which selection needs"
            raise RunError(describe_failure(self.spec, outcome._replace(error=error)))
        return value

    def _screen(self, outcomes: list[Outcome]) -> None:
        spec = self.spec
        scores = [self._sign * self._value(each, spec.metrics[0]) for each in outcomes]
        if self._procedure is not None:
            self._procedure.add(np.array(scores))
        else:
            self._first_stage.append(scores)
            awaits = any(self.awaits_rare_events(run.setting) for run in outcomes)
            if len(self._first_stage) < spec.least or (awaits and spec.rules >= 2):
                return
            assert spec.indifference is not None
            self._procedure = KimNelson(
                np.array(self._first_stage).T,
                spec.indifference,
                spec.goal.confidence,
                waits=spec.rules >= 2,
            )
        alive = self._procedure.alive
        if len(alive) == 1:
            self.best = alive[0]
        self._stop_all_but(alive if len(alive) > 1 else [], is_tie=self._procedure.is_tie)

    def _stop_all_but(self, going: list[int], *, is_tie: bool = False) -> None:
        for setting, runs in enumerate(self.taken):
            if setting not in going:
                self.stopped_by[setting] = "selection"
            elif is_tie or len(runs) >= self.spec.most:
                self.stopped_by[setting] = TIE if is_tie else "budget"

    def _labels(self, settings: Sequence[int]) -> str:
        return "; ".join(map(self.spec.label, settings))

    def _stopped(self, reason: str) -> list[int]:
        return [setting for setting, why in enumerate(self.stopped_by) if why == reason]

    def verdict(self) -> str:
        if self.best is None:
            return ""
        spec = self.spec
        return (
            f"Best: {spec.label(self.best)}. With probability {spec.goal.confidence:g} this "
            f"finds the setting that leads by {spec.indifference:g} or more, if one does."
        )

    def doubts(self) -> list[str]:
        if tied := self._stopped(TIE):
            return [
                f"No setting is selected: after {len(self.taken[tied[0]]):,} replications there is "
                f"a tie between {self._labels(tied)}. Either they are alike, or they differ in an "
                "event too rare for runs this short."
            ]
        if self.is_done and (left := self._stopped("budget")):
            return [
                f"Stopped on the budget of {self.spec.most:,} replications with no selection. "
                f"Still in the running: {self._labels(left)}."
            ]
        return []


class ConstrainedRule(SelectionRule):
    """Stop each setting when it is known to miss a target, to be beaten, or to be the best.

    It also selects on a quantile with no target, since that of all the runs together is not a sum
    of scores, as Kim and Nelson's procedure needs.
    """

    def __init__(self, spec: StudySpec, about: Sequence[About] = ()) -> None:
        super().__init__(spec, about)
        self._targets = [Constraint.parse(text) for text in spec.where]
        self._objective = name = spec.objective or spec.metrics[0]
        self._is_exact = name not in spec.metrics
        known = None
        if self._is_exact:
            known = [self._sign * self._parameter(s, name) for s in range(len(spec.settings))]
        self._selection = ConstrainedSelection(
            len(spec.settings),
            [target.is_strict for target in self._targets],
            spec.goal.confidence,
            spec.indifference or 0.0,
            known,
        )

    @property
    def feasible(self) -> list[bool | None] | None:
        if not self._targets:
            return None
        return [self._selection.feasible(each) for each in range(len(self.spec.settings))]

    def _parameter(self, setting: int, name: str) -> float:
        value = self.spec.settings[setting].get(name)
        if not isinstance(value, Real) or math.isnan(value):
            raise InputError(f"{name} must be a number to be compared, and is {value!r}.")
        return float(value)

    def _excess(self, run: Outcome, target: Constraint) -> Excess:
        if target.name not in self.spec.metrics:
            return target.of_mean(self._parameter(run.setting, target.name), is_exact=True)
        statistic, _ = quantile_of(target.name) or ("", 0.0)
        if sketch := (run.details or {}).get("sketches", {}).get(statistic):
            return target.of_quantile(Sketch.decode(sketch))
        return target.of_mean(self._value(run, target.name))

    def _screen(self, outcomes: list[Outcome]) -> None:
        selection, scores = self._selection, {}
        # A setting's first run is its oldest, and may have been stored with no sketch.
        is_pooled = all(self._sketches([runs[0] for runs in self.taken]))
        for run in outcomes:
            self._refuse_namesakes(run)
            if not (self._is_exact or is_pooled):
                scores[run.setting] = self._sign * self._value(run, self._objective)
        excesses = {run.setting: [self._excess(run, t) for t in self._targets] for run in outcomes}
        selection.add(scores, excesses)
        if (have := outcomes[0].replication + 1) < self.spec.least:
            return
        if is_pooled and (
            is_look(have, QUANTILE_LOOKS) or have in (self.spec.least, self.spec.most, TIE_AFTER)
        ):
            self._pool_objective([run.setting for run in outcomes])
        if not any(self.awaits_rare_events(run.setting) for run in outcomes):
            selection.screen()
        if selection.wanted:
            self._stop_all_but(selection.wanted)
        elif len(selection.alive) > 1 and not self._is_exact:
            self._stop_all_but(selection.alive, is_tie=True)
        else:
            self.best = next(iter(selection.alive), None)
            self._stop_all_but([])

    def _sketches(self, runs: Sequence[Outcome]) -> list[str | None]:
        statistic, _ = quantile_of(self._objective) or ("", 0.0)
        return [(run.details or {}).get("sketches", {}).get(statistic) for run in runs]

    def _pool_objective(self, settings: list[int]) -> None:
        """Compare the quantiles of all the runs together. Each run's own is biased in the tail."""
        _, share = quantile_of(self._objective) or ("", 0.0)
        scores, shown = {}, {}
        for setting in settings:
            sketches = [sketch or "" for sketch in self._sketches(self.taken[setting])]
            pooled = pool_quantile(sketches, share, 1 - 2 * self._selection.error)
            if pooled.values and pooled.is_resolved:
                shown[setting] = rounded = pooled.estimate.mean or 0.0
                scores[setting] = self._sign * (
                    np.array(pooled.values) - rounded + pooled.unrounded
                )
        self._selection.restate(scores, shown)

    def _refuse_namesakes(self, run: Outcome) -> None:
        for name in (self._objective, *(target.name for target in self._targets)):
            value = self.spec.settings[run.setting].get(name)
            if name not in self.spec.metrics and run.metrics.get(name, value) != value:
                raise InputError(f"{name!r} is both a parameter and a metric. Rename one.")

    def verdict(self) -> str:
        if not self._targets:
            return super().verdict()
        spec, targets = self.spec, " and ".join(self.spec.where)
        sure = f"With probability {spec.goal.confidence:g} or more"
        if self.best is None:
            return "" if self._selection.alive else f"{sure}, no setting has {targets}."
        most = "greatest" if spec.best == "max" else "least"
        within = f", to within {spec.indifference:g}," if spec.indifference else ""
        return (
            f"Best: {spec.label(self.best)}. {sure}, it has the {most} {self._objective}{within} "
            f"of the settings with {targets}."
        )

    def doubts(self) -> list[str]:
        return [*self._of_the_choice(), *self._of_rounded_limits()]

    def _of_rounded_limits(self) -> Iterator[str]:
        """A quantile that rounds to its limit may lie on either side, unless values are whole."""
        for target in (each for each in self._targets if not each.tolerance):
            largest = f"{(quantile_of(target.name) or [''])[0]}.max"
            close = [
                setting
                for setting, runs in enumerate(self.taken)
                if (setting == self.best or self._selection.feasible(setting) is False)
                and (pooled := self.quantile(setting, target.name))
                and pooled.rounding
                and Sketch.key_of(pooled.estimate.mean or 0.0) == Sketch.key_of(target.limit)
                and (target.limit % 1 or any((run.metrics.get(largest) or 0) % 1 for run in runs))
            ]
            if close:
                yield (
                    f"At {self._labels(close)}, {target.name} is within its rounding of the limit, "
                    f"{target.limit:g}, and may lie on either side of it."
                )

    def _of_the_choice(self) -> list[str]:
        alive, texts = self._selection.alive, super().doubts()
        if not alive:
            return ["No setting meets the targets."]
        if self.best is not None and len(alive) > 1:
            return [
                f"{self._labels(alive)} all meet the targets and tie in {self._objective}. "
                "The first is given as the best."
            ]
        if texts and self._stopped("budget"):
            proven = [setting for setting in alive if self._selection.feasible(setting)]
            if proven and self._targets:
                texts[0] += f" Known to meet the targets: {self._labels(proven)}."
            if any(self._selection.feasible(setting) is None for setting in alive):
                names = listed(target.name for target in self._targets)
                texts[0] += f" If {names} is close to its limit, allow a tolerance, as in '+- 0.5'."
            elif not self.spec.indifference:
                texts[0] += " Give `indifference`, the smallest difference that matters."
        return texts


def stopping_rule(spec: StudySpec, about: Sequence[About] = ()) -> StoppingRule:
    """Return the rule that a study's question calls for."""
    if spec.best is None:
        return StoppingRule(spec, about)
    is_model = any("until" in each for each in about)  # A plain function has no sketches.
    is_pooled = spec.rules >= 2 and is_model and quantile_of(spec.metrics[0])
    return (ConstrainedRule if spec.where or is_pooled else SelectionRule)(spec, about)
