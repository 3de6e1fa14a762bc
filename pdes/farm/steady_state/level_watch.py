"""Watch a long run's Levels, whichever metrics were asked for.

A metric can be steady while the model is not. Throughput is, for as long as a backlog drains or a
large buffer fills, and then it moves to another value.
"""

from typing import TYPE_CHECKING

import numpy as np

from pdes.analysis.warmup import Floats, direction

if TYPE_CHECKING:
    from pdes.runtime.simulation import Simulation

_MAX_LEVELS = 256
# Noise goes one way through this many windows less than once in a million times.
_MIN_WINDOWS = 11
_MAX_READINGS = 32
_FIRST_SPACING = 1024  # events


class LevelWatch:
    KEPT = ("_readings", "_spacing", "_due", "drifts")  # In a checkpoint.

    def __init__(self, simulation: "Simulation") -> None:
        self._simulation = simulation
        levels = [name for name, kind in simulation.kinds.items() if kind == "level"]
        self._names = sorted(levels, key=lambda name: "[" in name)[:_MAX_LEVELS]
        self._readings: list[Floats] = []
        self._spacing, self._due = _FIRST_SPACING, 0
        # By name, "rising" or "falling", of those that have gone one way all through the run.
        self.drifts: dict[str, str] = {}

    def read_if_due(self, events: int) -> None:
        if events < self._due or not self._names:
            return
        self._readings.append(np.array(self._simulation.totals(self._names)))
        if len(self._readings) > _MAX_READINGS:
            del self._readings[1::2]
            self._spacing *= 2
        self._due = events + self._spacing
        if len(self._readings) > _MIN_WINDOWS:
            areas, times = np.diff(self._readings, axis=0).T
            ways = (
                (name, direction(area / time))
                for name, area, time in zip(self._names, areas, times, strict=True)
                if time.all() and np.isfinite(area).all()
            )
            self.drifts = {name: way for name, way in ways if way}
