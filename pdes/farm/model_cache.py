"""Each setting's model, the same in every process that runs it.

A function that builds a model may read a file or draw a random number, so calling it again on a
worker need not give the same model. Models are therefore built once and travel with the job. Those
that do not fit are built again where they run, and have to match their fingerprints.
"""

from typing import Any

from pdes.errors import InputError
from pdes.farm.target import OneModel
from pdes.loading.sources import Source
from pdes.model.model import Model
from pdes.model.structs.code_pickler import CodePickler
from pdes.runtime.fingerprint import fingerprint, value_fingerprint

MAX_BYTES = 32 * 2**20
_ADVICE = (
    "Read files and draw random numbers at the top of the model's module, whose data goes to "
    "every worker."
)


def _fingerprints(model: Model) -> tuple[str, str]:
    return fingerprint(model), value_fingerprint(model.report)


class SizeBudget:
    """The room that is left for models, measured by pickling them into nothing."""

    def __init__(self) -> None:
        self._left = MAX_BYTES
        self._pickler = CodePickler(self)  # one for all, so that what they share counts once

    def write(self, data: Any) -> None:
        self._left -= memoryview(data).nbytes

    def admits(self, model: Model) -> bool:
        if self._left >= 0:
            try:
                self._pickler.dump(model)
            except Exception:  # it holds a lock or the like, and so cannot travel
                self._left = -1
        return self._left >= 0


class ModelCache:
    def __init__(self, source: Source) -> None:
        self.fingerprints: list[tuple[str, str]] = []
        self._source = source
        self._kept: dict[int, Model] = {}
        self._latest: dict[int, Model] = {}

    def add(self, model: Model, budget: SizeBudget) -> None:
        """Take the next setting's model."""
        setting = len(self.fingerprints)
        self.fingerprints.append(_fingerprints(model))
        if isinstance(self._source, OneModel) or budget.admits(model):
            self._kept[setting] = model

    def drop_if_changed(self) -> None:
        """Keep none if a later build changed an earlier model, as by setting a global variable."""
        if len(self.fingerprints) > 1 and any(
            _fingerprints(model) != self.fingerprints[setting]
            for setting, model in self._kept.items()
        ):
            self._kept = {}

    def model(self, setting: int, values: dict[str, Any]) -> Model:
        if setting in self._kept:
            return self._kept[setting]
        if setting not in self._latest:
            self._latest = {}  # first, so that two large models are never held at once
            self._latest = {setting: self._build_again(setting, values)}
        return self._latest[setting]

    def _build_again(self, setting: int, values: dict[str, Any]) -> Model:
        problem = f"{self._source.name} had to be built again where it runs"
        try:
            model = self._source(**values)
        except (InputError, OSError) as error:
            reason = str(error).rstrip(".")
            raise InputError(f"{problem}, and that failed: {reason}. {_ADVICE}") from error
        if _fingerprints(model) != self.fingerprints[setting]:
            raise InputError(f"{problem}, and came out different. {_ADVICE}")
        return model
