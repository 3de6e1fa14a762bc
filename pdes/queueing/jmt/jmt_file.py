"""A JMT file as a source of models: a network's tables, its measures and its what-if analysis."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import pdes
from pdes.errors import InputError
from pdes.queueing.jmt.asked_metrics import add_measures
from pdes.queueing.jmt.first_reading import FirstReading
from pdes.queueing.jmt.jmt_measures import Asked
from pdes.queueing.jmt.what_if import SETTING, WhatIf
from pdes.queueing.network import Network
from pdes.queueing.reader import NetworkFile


@dataclass(frozen=True)
class JmtFile(NetworkFile):
    asked: Asked = field(default_factory=Asked)
    what_if: WhatIf | None = None
    first: NetworkFile | None = None  # as release 0.1.0 read it

    @property
    def design(self) -> list[dict[str, Any]]:
        """The settings of a sweep that is given none."""
        return [{SETTING: value} for value in self.what_if.values] if self.what_if else []

    def with_what_if(self, read: Callable[[], WhatIf]) -> "JmtFile":
        """Add a what-if analysis. One that cannot be read leaves the model usable, and says so."""
        try:
            return replace(self, what_if=read())
        except ValueError as error:
            why = str(error).removeprefix(f"{self.name}, ")
            return replace(self, notes=(*self.notes, f"The what-if analysis is left out; {why}"))

    def __call__(self, /, **settings: Any) -> pdes.Model:
        what_if, file = self.what_if, self
        first = None if SETTING in settings else self.first
        if what_if is not None:
            note = f"`{SETTING}` is {what_if.meaning}."
            if SETTING in settings:
                self._check_overlap(what_if, settings.keys() - {SETTING})
                try:
                    file = replace(self, tables=what_if.applied(self.tables, settings.pop(SETTING)))
                except ValueError as error:
                    raise InputError(f"{self.name}: {SETTING} {error}") from None
            else:
                note = f"`pdes sweep` runs the file's what-if analysis, in which {note}"
            file = replace(file, notes=(*self.notes, note))
        model = NetworkFile.__call__(file, **settings)
        if first is not None:
            FirstReading.attach(model, first, settings)
        return model

    def _check_overlap(self, what_if: WhatIf, names: Iterable[str]) -> None:
        """Refuse a setting that would undo each step of the analysis, or be undone by it."""
        for name in sorted(names):
            if what_if.varies(self.tables, self._place(name)):
                raise InputError(
                    f"{self.name}: {name} is set, and `{SETTING}` changes it too, as it is "
                    f"{what_if.meaning}. Leave out the one, or vary {name} itself."
                )

    def parse(self, name: str, text: str) -> Any:
        if name != SETTING or self.what_if is None:
            return super().parse(name, text)
        try:
            return int(text) if text.strip().isdecimal() else float(text)
        except ValueError:
            raise InputError(f"{self.name}: {SETTING} needs a number, not {text!r}.") from None

    def _build(self, network: Network) -> pdes.Model:
        model = network.build()
        add_measures(model, network._description, self.asked)
        return model
